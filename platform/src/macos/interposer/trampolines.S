// Trampoline n adds one to the counter that routes[n] names, and jumps to the function that it names.
//
// It does not know the function's signature, so it leaves the stack, the return address and every register
// that can carry an argument as they were. Nothing returns through it, so unwinders never meet it.

#include "interposer.h"

#ifdef __APPLE__
#define NAME(name) _##name
#define HIDDEN .private_extern
#define PAGE(name) NAME(name)@PAGE
#define PAGE_OFFSET(name) NAME(name)@PAGEOFF
#else
#define NAME(name) name
#define HIDDEN .hidden
#define PAGE(name) name
#define PAGE_OFFSET(name) :lo12:name
    .section .note.GNU-stack, "", %progbits
#endif

#ifdef __aarch64__
    // Every Mac with this processor has the atomic instructions.
    .arch_extension lse
#endif

    .text
    .globl NAME(trampolines)
    HIDDEN NAME(trampolines)
    .balign TRAMPOLINE_BYTES
NAME(trampolines):
    .set Lroute, 0
    .rept TRAMPOLINES
#if defined(__aarch64__)
    // Any call between images may lose x16 and x17.
    adrp x16, PAGE(routes)
    add x16, x16, PAGE_OFFSET(routes)
    ldr x17, [x16, Lroute]
    mov x16, 1
    stadd x16, [x17]
    adrp x16, PAGE(routes)
    add x16, x16, PAGE_OFFSET(routes)
    ldr x16, [x16, Lroute + 8]
    br x16
#elif defined(__x86_64__)
    // A few runtime helpers promise to keep even r11. A caller keeps nothing below its return address.
    pushq %r11
    movq NAME(routes) + Lroute(%rip), %r11
    lock incq (%r11)
    popq %r11
    jmpq *NAME(routes) + Lroute + 8(%rip)
#else
#error "the interposer has no trampoline for this processor"
#endif
    .balign TRAMPOLINE_BYTES
    .set Lroute, Lroute + 16
    .endr
