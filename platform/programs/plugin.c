// A library that is loaded after the launch, and calls libshop.dylib once.

#include "shop.h"

int main(int rounds) { return integers(rounds, 0, 0, 0, 0, 0, 0, 0, 0, 1) != rounds + 10; }
