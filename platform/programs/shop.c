// libshop.dylib. Each result depends on every argument, and on its place.

#include "shop.h"

#include <stdarg.h>

long integers(long a, long b, long c, long d, long e, long f, long g, long h, long i, long j) {
    return a + 2 * b + 3 * c + 4 * d + 5 * e + 6 * f + 7 * g + 8 * h + 9 * i + 10 * j;
}

double floats(double a, double b, double c, double d, double e, double f, double g, float h, double i) {
    return a + 2 * b + 3 * c + 4 * d + 5 * e + 6 * f + 7 * g + 8 * h + 9 * i;
}

double variadic(int pairs, ...) {
    va_list rest;
    double sum = 0;
    va_start(rest, pairs);
    while (pairs-- > 0) {
        long factor = va_arg(rest, long);
        sum = 2 * sum + factor * va_arg(rest, double);
    }
    va_end(rest);
    return sum;
}

pair vectors(pair a, pair b) { return a - b * b; }

struct large returned(long seed) { return (struct large){{seed, seed + 1, seed + 2, seed + 3, seed + 4}}; }

long never_called(long value) { return value * 31; }
