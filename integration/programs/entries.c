/* Calls each function of entries.S 100 times, and fails if one of them computes something wrong. */
#include <assert.h>
#include <emmintrin.h>
#include <setjmp.h>
#include <signal.h>

typedef long function(long);
function pushes, returns_early, tail_calls, calls, calls_at_once, loops_in_block, loops_to_top, loops_then_leaves,
    rejoined_from_cold, restarted_from_cold, dispatches, dispatches_to_top, entered_midway, enters_midway,
    entered_from_afar, enters_from_afar, falls_through, fallen_into;
long may_fault(long *), locks(long *), vector_or(__m128i, __m128i);
void repeats(char *to, long, long, long count);

static sigjmp_buf recovery;
static void recover(int signal) { siglongjmp(recovery, signal); }

__attribute__((noipa)) int returns_twice(void) {
    jmp_buf place;
    if (!_setjmp(place)) _longjmp(place, 1);
    return 1;
}

int main(void) {
    static long counter;
    static char buffer[16];
    signal(SIGSEGV, recover);
    for (volatile long i = 0; i < 100; i++) {
        assert(pushes(i) == i + 1 && tail_calls(i) == i + 1 && calls(i) == i && calls_at_once(i) == i);
        assert(entered_midway(i) == i && enters_midway(i) == i + 1 && locks(&counter) == i + 1);
        assert(!__builtin_cpu_supports("avx") || vector_or(_mm_set1_epi64x(i), _mm_set1_epi64x(256)) == i + 256);
        returns_early(i), loops_in_block(i), loops_to_top(3), loops_then_leaves(3), returns_twice();
        rejoined_from_cold(i), restarted_from_cold(3), dispatches(i), dispatches_to_top(3);
        entered_from_afar(i), enters_from_afar(i);
        falls_through(i), fallen_into(i), repeats(buffer, 0, 0, sizeof buffer);
        if (!sigsetjmp(recovery, 1)) may_fault(i % 2 ? &counter : 0);
    }
    return 0;
}
