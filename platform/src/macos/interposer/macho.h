// The few Mach-O records that the interposer reads, as <mach-o/loader.h> lays them out. With these and no SDK,
// the same code is tested on Linux.
#pragma once

#include <stdint.h>

#define MH_MAGIC_64 0xfeedfacf
#define MH_DYLIB_IN_CACHE 0x80000000
#define LC_SEGMENT_64 0x19
#define LC_UUID 0x1b
#define SG_READ_ONLY 0x10
#define SECTION_TYPE 0xff
#define S_NON_LAZY_SYMBOL_POINTERS 6
#define S_LAZY_SYMBOL_POINTERS 7

#ifdef __aarch64__
#define OWN_CPU_TYPE 0x0100000c
#else
#define OWN_CPU_TYPE 0x01000007
#endif

struct mach_header_64 {
    uint32_t magic, cputype, cpusubtype, filetype, ncmds, sizeofcmds, flags, reserved;
};

struct load_command {
    uint32_t cmd, cmdsize;
};

struct segment_command_64 {
    uint32_t cmd, cmdsize;
    char segname[16];
    uint64_t vmaddr, vmsize, fileoff, filesize;
    uint32_t maxprot, initprot, nsects, flags;
};

struct section_64 {
    char sectname[16], segname[16];
    uint64_t addr, size;
    uint32_t offset, align, reloff, nreloc, flags, reserved1, reserved2, reserved3;
};

// The next load command of this type, or the first if `after` is null. dyld has checked their sizes.
static inline const void *next_command(const struct mach_header_64 *header, uint32_t type, const void *after) {
    const struct load_command *command = (const void *)(header + 1);
    for (uint32_t index = 0; index < header->ncmds; index++) {
        if (command->cmd == type && (uintptr_t)command > (uintptr_t)after)
            return command;
        command = (const void *)((const char *)command + command->cmdsize);
    }
    return 0;
}

#define FOR_EACH_SEGMENT(segment, header) \
    for (const struct segment_command_64 *segment = 0; (segment = next_command(header, LC_SEGMENT_64, segment));)
