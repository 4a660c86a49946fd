// What libshop.dylib exports. Between them, these use every register that can carry an argument, and the stack.

typedef double pair __attribute__((vector_size(16)));
struct large {
    long parts[5];
};

long integers(long a, long b, long c, long d, long e, long f, long g, long h, long i, long j);
double floats(double a, double b, double c, double d, double e, double f, double g, float h, double i);
double variadic(int pairs, ...);
pair vectors(pair a, pair b);
struct large returned(long seed);
long never_called(long value);
