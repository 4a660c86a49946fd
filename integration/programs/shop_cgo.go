// Built together with shop.go, this adds C to the program.
package main

// __attribute__((noinline)) int weigh(int grams) { __asm__ volatile(""); return grams + 1; }
import "C"

func init() { viaC = func() { C.weigh(1) } }
