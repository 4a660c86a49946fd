// Handing out the trampolines. None is ever taken back, since a thread may be inside it.

#include "interposer.h"

// trampolines.S reads these.
__attribute__((visibility("hidden"))) struct route {
    struct counter *counter;
    void *function;
} routes[TRAMPOLINES];

__attribute__((visibility("hidden"))) extern char trampolines[];

static size_t used;

void *trampoline_for(struct counter *counter, void *function) {
    size_t index = 0;
    while (index < used && (routes[index].counter != counter || routes[index].function != function))
        index++;
    if (index == TRAMPOLINES)
        return NULL;
    if (index == used)
        routes[used++] = (struct route){counter, function};
    return trampolines + index * TRAMPOLINE_BYTES;
}

void *behind_trampolines(void *function) {
    for (;;) {
        uintptr_t index = ((uintptr_t)function - (uintptr_t)trampolines) / TRAMPOLINE_BYTES;
        if (index >= used)
            return function;
        function = routes[index].function;
    }
}
