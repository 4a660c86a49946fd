// Loaded Mach-O images, and the symbol pointers through which their stubs call other images.
//
// Since macOS 12, dyld binds lazy pointers too before any code of an image runs. It writes one again only if its
// symbol was missing and a later library brings it, and then the hook is lost.
// Only data is changed here. Changing code would break its signature.

#include "interposer.h"
#include "macho.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static uintptr_t slide_of(const struct mach_header_64 *header) {
    FOR_EACH_SEGMENT(segment, header)
        if (segment->fileoff == 0 && segment->filesize != 0)
            return (uintptr_t)header - segment->vmaddr;
    return 0;
}

bool describe_image(const void *start, struct image *image) {
    const struct mach_header_64 *header = start;
    if (header->magic != MH_MAGIC_64 || header->flags & MH_DYLIB_IN_CACHE)
        return false;
    uintptr_t own_code = (uintptr_t)describe_image - slide_of(header);
    FOR_EACH_SEGMENT(segment, header)
        if (own_code - segment->vmaddr < segment->filesize)
            return false;
    *image = (struct image){.address = (uintptr_t)header};
    const struct load_command *uuid = next_command(header, LC_UUID, NULL);
    if (uuid)
        memcpy(image->uuid, uuid + 1, sizeof image->uuid);
    return true;
}

// The segment in which `pointer` is a symbol pointer, or null.
static const struct segment_command_64 *home_of(const struct mach_header_64 *header, uint64_t pointer) {
    uint64_t address = pointer - slide_of(header);
    FOR_EACH_SEGMENT(segment, header) {
        const struct section_64 *section = (const void *)(segment + 1);
        for (uint32_t index = 0; index < segment->nsects; index++, section++) {
            uint32_t type = section->flags & SECTION_TYPE;
            if ((type == S_LAZY_SYMBOL_POINTERS || type == S_NON_LAZY_SYMBOL_POINTERS) &&
                address - section->addr < section->size && pointer % sizeof(void *) == 0)
                return segment;
        }
    }
    return NULL;
}

// Has the kernel write the pointer's own value back to it. Where a store would crash the process, that only
// fails, and some protections hold although mprotect succeeds.
static bool is_writable(void **pointer) {
    int ends[2];
    if (pipe(ends) != 0)
        return false;
    fcntl(ends[0], F_SETFD, FD_CLOEXEC);
    fcntl(ends[1], F_SETFD, FD_CLOEXEC);
    bool writable = write(ends[1], pointer, sizeof *pointer) == sizeof *pointer &&
                    read(ends[0], pointer, sizeof *pointer) == sizeof *pointer;
    close(ends[0]);
    close(ends[1]);
    return writable;
}

static bool store(void **pointer, void *value) {
    bool writable = is_writable(pointer);
    if (writable)
        __atomic_store_n(pointer, value, __ATOMIC_RELEASE);
    return writable;
}

// dyld makes a segment with SG_READ_ONLY, such as __DATA_CONST, read-only once it is bound.
static bool store_in_constant(void **pointer, void *value) {
    size_t size = (size_t)sysconf(_SC_PAGESIZE);
    void *page = (void *)((uintptr_t)pointer & ~(size - 1));
    if (mprotect(page, size, PROT_READ | PROT_WRITE) != 0)
        return false;
    bool stored = store(pointer, value);
    mprotect(page, size, PROT_READ);
    return stored;
}

void hook_image(const void *header, const struct hook *hook, struct counter *counter) {
    const struct segment_command_64 *segment = home_of(header, hook->pointer);
    void **pointer = (void **)hook->pointer;
    // A weak import that is missing must stay null.
    if (!segment || !*pointer || (hook->function && (uintptr_t)behind_trampolines(*pointer) != hook->function))
        return;
    void *trampoline = trampoline_for(counter, *pointer);
    if (trampoline &&
        (store(pointer, trampoline) || (segment->flags & SG_READ_ONLY && store_in_constant(pointer, trampoline))))
        __atomic_store_n(&counter->hooked, 1, __ATOMIC_RELAXED);
}
