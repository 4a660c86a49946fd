/* Two functions with the same code, for a linker to fold, and one function with two names. */
volatile long sink;

__attribute__((noinline)) void credit(long value) { sink += value; }
__attribute__((noinline)) void refund(long value) { sink += value; }
__attribute__((noinline)) void debit(long value) { sink -= value; }
#ifndef __cplusplus
void charge(long) __attribute__((alias("debit")));
#else
#define charge debit
#endif

int main(void) {
    for (long i = 0; i < 10; i++) {
        credit(i);
        refund(i);
        debit(i);
        charge(i);
    }
    return 0;
}
