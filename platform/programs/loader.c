// loader LIBRARY PROGRAM PLUGIN ROUNDS: as much of dyld as it takes to run Mach-O code on Linux under the interposer,
// which is linked in. It runs the program's `main` on four threads and in a forked child, and then loads the plugin
// and runs that. It exits with the number of wrong results.

#define _GNU_SOURCE
#include "macho.h"

#include <assert.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#define LC_SYMTAB 2
#define LC_DYSYMTAB 11
#define MH_EXECUTE 2
#define DEFINED_AND_EXTERNAL 0x0f
#define NOT_A_SYMBOL 0xc0000000
// The tests take the file that is open here for the process's program.
#define PROGRAM_DESCRIPTOR 100
#define THREADS 4

struct symbol {
    uint32_t name;
    uint8_t type, section;
    uint16_t description;
    uint64_t value;
};

static struct image {
    const struct mach_header_64 *header;
    const char *file;
    uintptr_t slide;
} images[3];
static int image_count;
static void (*on_add)(const struct mach_header_64 *, intptr_t);

void _dyld_register_func_for_add_image(void (*callback)(const struct mach_header_64 *, intptr_t)) {
    on_add = callback;
    for (int index = 0; index < image_count; index++)
        callback(images[index].header, images[index].slide);
}

void _dyld_register_func_for_remove_image(void (*callback)(const struct mach_header_64 *, intptr_t)) { (void)callback; }

static void *defined_in(const struct image *image, const char *name) {
    const uint32_t *table = next_command(image->header, LC_SYMTAB, NULL);
    const struct symbol *symbols = (const void *)(image->file + table[2]);
    for (uint32_t index = 0; index < table[3]; index++)
        if (symbols[index].type == DEFINED_AND_EXTERNAL && strcmp(image->file + table[4] + symbols[index].name, name) == 0)
            return (void *)(symbols[index].value + image->slide);
    return NULL;
}

static void bind_section(const struct image *image, const struct section_64 *section) {
    const uint32_t *table = next_command(image->header, LC_SYMTAB, NULL);
    const uint32_t *dynamic = next_command(image->header, LC_DYSYMTAB, NULL);
    const uint32_t *indirect = (const uint32_t *)(image->file + dynamic[14]) + section->reserved1;
    const struct symbol *symbols = (const void *)(image->file + table[2]);
    void **pointers = (void **)(section->addr + image->slide);
    for (uint64_t index = 0; index < section->size / sizeof *pointers; index++) {
        const char *name = indirect[index] & NOT_A_SYMBOL ? "" : image->file + table[4] + symbols[indirect[index]].name;
        pointers[index] = strcmp(name, "_access") == 0     ? (void *)access
                          : strcmp(name, "_shutdown") == 0 ? (void *)shutdown
                                                           : defined_in(&images[0], name);
    }
}

static void load(const char *path) {
    int file = open(path, O_RDONLY);
    struct image *image = &images[image_count++];
    image->file = mmap(NULL, lseek(file, 0, SEEK_END), PROT_READ, MAP_PRIVATE, file, 0);
    char *base = mmap(NULL, 1 << 20, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert(image->file != MAP_FAILED && base != MAP_FAILED);
    image->header = (const void *)base;
    FOR_EACH_SEGMENT(segment, (const struct mach_header_64 *)image->file) {
        if (segment->filesize == 0)
            continue;
        if (segment->fileoff == 0)
            image->slide = (uintptr_t)base - segment->vmaddr;
        void *start = (void *)(segment->vmaddr + image->slide);
        assert(mmap(start, segment->filesize, segment->initprot, MAP_PRIVATE | MAP_FIXED, file, segment->fileoff) == start);
        const struct section_64 *sections = (const void *)(segment + 1);
        for (uint32_t index = 0; index < segment->nsects; index++) {
            uint32_t type = sections[index].flags & SECTION_TYPE;
            if (type == S_LAZY_SYMBOL_POINTERS || type == S_NON_LAZY_SYMBOL_POINTERS)
                bind_section(image, &sections[index]);
        }
        if (segment->flags & SG_READ_ONLY)
            mprotect(start, segment->filesize, PROT_READ);
    }
    if (image->header->filetype == MH_EXECUTE)
        dup2(file, PROGRAM_DESCRIPTOR);
    close(file);
    if (on_add)
        on_add(image->header, image->slide);
}

// Before the interposer's own constructor, as with dyld.
__attribute__((constructor(101))) static void launch(int count, char **arguments) {
    assert(count == 5);
    load(arguments[1]);
    load(arguments[2]);
}

static int rounds;

static void *run(void *image) { return (void *)(intptr_t)((int (*)(int))defined_in(image, "_main"))(rounds); }

int main(int count, char **arguments) {
    pthread_t threads[THREADS];
    intptr_t wrong = 0;
    int status;
    (void)count;
    rounds = atoi(arguments[4]);
    pid_t child = fork();
    if (child == 0)
        _exit(run(&images[1]) != NULL);
    for (int index = 0; index < THREADS; index++)
        pthread_create(&threads[index], NULL, run, &images[1]);
    for (int index = 0; index < THREADS; index++) {
        void *result;
        pthread_join(threads[index], &result);
        wrong += (intptr_t)result;
    }
    load(arguments[3]);
    wrong += (intptr_t)run(&images[2]) + (waitpid(child, &status, 0) != child || status != 0);
    printf("%ld wrong; inserts: %s\n", (long)wrong, getenv("DYLD_INSERT_LIBRARIES") ?: "nothing");
    return wrong != 0;
}
