/* Functions that an optimiser splits, clones, inlines or merges. Each is called a known number of times. */
#define APART __attribute__((noinline))
volatile long sink;
int twin_caller(int);

/* Becomes scale.constprop.N for each constant. */
static APART long scale(long value, int by) {
    for (int i = 0; i < by; i++) sink += value * by;
    return value;
}

/* Becomes field.isra.0, which takes the field in place of the pointer. */
struct pair { long first, second; };
static APART long field(const struct pair *pair) { return sink += pair->second * 11; }

/* Gets a cold part that jumps back. */
__attribute__((cold, noipa)) void complain(long value) { sink -= value; }
__attribute__((noipa)) long checked(long value) {
    if (value % 10 == 0) {
        complain(value);
        complain(value + 1);
    }
    return sink += value;
}

/* Both become a test and a .part.0. Only the second has its test inlined into a caller. */
#define TIMES_8(step) step step step step step step step step
#define SPLIT(name, by) \
    long name(long value) { \
        if (__builtin_expect(value % 4 != 0, 1)) return 0; \
        TIMES_8(TIMES_8(sink += value * by;)) \
        return sink; \
    }
SPLIT(split, 3)
SPLIT(split_inlined, 5)
long (*volatile through_split)(long) = split;
long (*volatile through_split_inlined)(long) = split_inlined;
APART long inlines_head(long value) { return split_inlined(value) + 1; }
/* gcc splits only what has a direct caller. The linker then drops this one. */
long never_linked(long value) { return split(value) + 1; }

long both_ways(long value) { return sink += value * 3; }
long (*volatile through_both_ways)(long) = both_ways;
/* The linker keeps this name as the end of "subtotal". */
static inline long total(long value) { return sink += value * 5; }
APART long subtotal(long value) { return total(value) + 1; }

/* twin.c has another of this name. */
static __attribute__((noipa)) int twin(int value) { return value + 1; }

int main(void) {
    struct pair pair = {1, 2};
    for (long i = 0; i < 100; i++) {
        scale(i, 3);
        scale(i, 5);
        pair.second = i;
        sink += field(&pair);
        checked(i);
        through_split(i);
        through_split_inlined(i);
        inlines_head(i);
        both_ways(i);
        through_both_ways(i);
        sink += subtotal(i) + twin(i) + twin_caller(i);
    }
    return 0;
}
