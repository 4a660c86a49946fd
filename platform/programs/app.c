// A macOS program that calls each function of libshop.dylib `rounds` times, and returns how many results were wrong.

#include "shop.h"

int access(const char *path, int mode);
int shutdown(int socket, int how);

__attribute__((noinline)) int internal(long n) {
    pair vector = vectors((pair){n, 0.5}, (pair){3, 4});
    struct large large = returned(n);
    return (integers(n, 2, 3, 4, 5, 6, 7, 8, 9, 10) != n + 384) + (floats(n, 1.5, 2.5, 3.5, 4.5, 5.5, 6.5, 7.5f, 8.5) != n + 262) +
           (variadic(3, n, 0.25, 2L, 1.5, 3L, 2.5) != n + 13.5) + (vector[0] != n - 9 || vector[1] != -15.5) +
           (large.parts[0] != n || large.parts[4] != n + 4);
}

int main(int rounds) {
    int wrong = rounds < 0 ? never_called(rounds) : 0;
    for (long round = 0; round < rounds; round++)
        wrong += internal(round);
    return wrong + (access("/", 0) != 0) + (shutdown(-1, 0) != -1);
}
