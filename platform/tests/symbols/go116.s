# The tables of a Go 1.16 program with two functions, the first of which inlines the second and a third.
    .intel_syntax noprefix
    .text
    .globl _start
_start:
outer:
    mov rcx, qword ptr fs:[-8]
    cmp rsp, [rcx + 16]
    jbe 1f
    sub rsp, 24
    call inner
    add rsp, 24
    ret
1:  call inner
    jmp outer
inner:
    mov eax, 1
    ret
end:

    .section .gopclntab, "a"
    .p2align 3
header:
    .long 0xfffffffa
    .byte 0, 0, 1, 8
    .quad 2, 0, names - header, values - header, values - header, values - header, functions - header
names:
    .asciz "main.outer"
inner_name:
    .asciz "main.inner"
gone_name:
    .asciz "main.gone"
values:
    .byte 0
indexes:
    .byte 2, 4, 2, 4, 0
    .p2align 3
functions:
    .quad outer, outer_record - functions, inner, inner_record - functions, end
outer_record:
    .quad outer
    .long 0, 0, 0, 0, 0, 0, 3, 0
    .byte 0, 0, 0, 4
    .long 0, 0, indexes - values
    .quad 0, 0, 0, tree
inner_record:
    .quad inner
    .long inner_name - names, 0, 0, 0, 0, 0, 0, 0
    .byte 0, 0, 0, 0
tree:
    .long 0, 0, 0, inner_name - names, 0
    .long 0, 0, 0, gone_name - names, 0

    .data
    .p2align 3
    .quad header, names
    .fill 18, 8, 0
    .quad outer, end, outer, end

    .section .note.GNU-stack, "", @progbits
