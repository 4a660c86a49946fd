/* Ways for a function to begin that could mislead the placing of a probe. entries.c calls them. */
#define FUNCTION(name) .globl name; .type name, @function; .p2align 4; name: .cfi_startproc
#define END(name) .cfi_endproc; .size name, . - name
    .intel_syntax noprefix
    .text

FUNCTION(pushes)
    endbr64
    push rbx
    lea rax, [rdi + 1]
    pop rbx
    ret
END(pushes)

FUNCTION(returns_early)
    endbr64
    test edi, 1
    jz 1f
    push rbx
    pop rbx
1:  ret
END(returns_early)

FUNCTION(tail_calls)
    endbr64
    add rdi, 1
    jmp leaf
END(tail_calls)

FUNCTION(leaf)
    endbr64
    mov rax, rdi
    ret
END(leaf)

FUNCTION(calls)
    sub rsp, 8
    call leaf
    add rsp, 8
    ret
END(calls)

FUNCTION(calls_at_once)
    call leaf
    ret
END(calls_at_once)

FUNCTION(loops_in_block)
    mov ecx, 5
1:  dec ecx
    jnz 1b
    ret
END(loops_in_block)

FUNCTION(loops_to_top)
1:  dec rdi
    jns 1b
    ret
END(loops_to_top)

FUNCTION(loops_then_leaves)
1:  dec rdi
    jns 1b
    jmp leaf
END(loops_then_leaves)

FUNCTION(rejoined_from_cold)
    mov ecx, 3
.Lrejoin:
    dec ecx
    jnz rejoined_from_cold.cold
    ret
END(rejoined_from_cold)

FUNCTION(restarted_from_cold)
.Lrestart:
    dec rdi
    jns restarted_from_cold.cold
    ret
END(restarted_from_cold)

/* Only the table leads back to the loop's head. */
FUNCTION(dispatches)
    mov ecx, 3
.Lagain:
    dec ecx
    js .Ldone
    lea rdx, [rip + .Lcases]
    movsxd rax, dword ptr [rdx]
    add rax, rdx
    jmp rax
.Ldone:
    ret
END(dispatches)

FUNCTION(dispatches_to_top)
.Ltop:
    dec rdi
    js 1f
    lea rdx, [rip + .Ltop_cases]
    movsxd rax, dword ptr [rdx]
    add rax, rdx
    jmp rax
1:  ret
END(dispatches_to_top)

/* As mempcpy enters memcpy. */
FUNCTION(entered_midway)
    mov rax, rdi
.Lmidway:
    test rdi, rdi
    jz 1f
1:  ret
END(entered_midway)

FUNCTION(entered_from_afar)
    mov rax, rdi
.Lafar:
    jmp 1f
1:  ret
END(entered_from_afar)

FUNCTION(enters_midway)
    lea rax, [rdi + 1]
    jmp .Lmidway
END(enters_midway)

/* Runs on into a function that is also called by itself. */
FUNCTION(falls_through)
    add rdi, 1
    .globl fallen_into
    .type fallen_into, @function
fallen_into:
    push rbx
    pop rbx
    ret
    .size fallen_into, . - fallen_into
END(falls_through)

FUNCTION(may_fault)
    endbr64
    mov rax, [rdi]
    test rax, rax
    jz 1f
1:  ret
END(may_fault)

FUNCTION(locks)
    lock inc qword ptr [rdi]
    mov rax, [rdi]
    ret
END(locks)

/* The kernel would take this vpor for a jump, since both have the opcode 0xEB. */
FUNCTION(vector_or)
    vpor xmm0, xmm0, xmm1
    vmovq rax, xmm0
    ret
END(vector_or)

FUNCTION(repeats)
    rep stosb
    ret
END(repeats)

FUNCTION(traps)
    int3
    ud2
END(traps)

FUNCTION(padding)
    .fill 200, 1, 0xCC
END(padding)

FUNCTION(enters_from_afar)
    test edi, 1
    jz .Lafar
    ret
END(enters_from_afar)

    .section .text.unlikely, "ax"
FUNCTION(rejoined_from_cold.cold)
    jmp .Lrejoin
END(rejoined_from_cold.cold)

FUNCTION(restarted_from_cold.cold)
    jmp .Lrestart
END(restarted_from_cold.cold)

    .section .rodata
    .p2align 2
.Lcases:
    .long .Lagain - .Lcases
.Ltop_cases:
    .long .Ltop - .Ltop_cases

    .section .note.GNU-stack, "", @progbits
