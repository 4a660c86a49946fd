// The interposer: a library that dyld loads into a watched process.
//
// It tells the agent which images are loaded (channel.c). The agent reads those files and answers with the
// pointers through which they call watched functions. Each is pointed (images.c) at a trampoline that adds one
// to a counter in shared memory (trampolines.S, hooks.c). After that no descriptor, thread or lock is left.
//
// ../../interpose/wire.rs is the other half of these limits and records.
#pragma once

#define MAX_IMAGES 1024
#define MAX_PAGES 32
#define MAX_HOOKS 4096
#define TRAMPOLINES 2048
#define TRAMPOLINE_BYTES 64
#define COUNTERS_PER_PAGE 512

#ifndef __ASSEMBLER__

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define REQUEST_MAGIC 0x31515045 // EPQ1
#define ANSWER_MAGIC 0x31415045  // EPA1

struct request {
    uint32_t magic, cpu_type;
    // The images follow. Those before `first_new` were in an earlier request.
    uint32_t image_count, first_new;
    struct image {
        uint64_t address;
        uint8_t uuid[16];
    } images[MAX_IMAGES];
};

// Comes with one descriptor for each page, and is followed by the pages' ids and then the hooks.
struct answer {
    uint32_t magic, page_count, hook_count, reserved;
};

struct hook {
    uint64_t pointer;
    // If not zero, the pointer is left alone unless it leads here.
    uint64_t function;
    uint32_t page, counter;
};

// Each has a cache line of its own.
struct counter {
    uint64_t calls;
    // Not zero once some pointer leads to this counter.
    uint64_t hooked;
    uint8_t padding[112];
};

struct orders {
    uint32_t hook_count;
    // Every hook's page and counter are within bounds. A page that could not be mapped is null.
    struct hook hooks[MAX_HOOKS];
    struct counter *pages[MAX_PAGES];
};

// False if the agent is absent, refuses, or does not answer in time.
bool ask_agent(const char *socket_path, const struct request *request, struct orders *orders);

// A function that counts a call and goes on to `function`, or null if none is left.
void *trampoline_for(struct counter *counter, void *function);
// Where `function` leads in the end, past any of our trampolines.
void *behind_trampolines(void *function);

// False for an image that is not to be touched: our own, or one in dyld's shared cache.
bool describe_image(const void *header, struct image *image);
// Carries out the hook, if its pointer is one of this image's symbol pointers.
void hook_image(const void *header, const struct hook *hook, struct counter *counter);

#endif
