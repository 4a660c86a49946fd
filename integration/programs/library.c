/* A shared library with symbol versions, an alias and IFUNCs. library_user.c calls it. */
#include <stdlib.h>

#define APART __attribute__((noipa))
volatile long sink;

/* The old version passes every call on to the new one. */
APART long open_new(long flags) { return sink += flags; }
APART long open_old(long flags) { return open_new(flags | 1) + 1; }
__asm__(".symver open_new, open_cart@@SHOP_2\n.symver open_old, open_cart@SHOP_1");

/* These two have nothing to do with each other. */
APART long close_new(long flags) { return sink -= flags; }
APART long close_old(long flags) { return sink ^= flags; }
__asm__(".symver close_new, close_cart@@SHOP_2\n.symver close_old, close_cart@SHOP_1");

/* This old version passes some calls on, by way of a third function. */
APART long pay_new(long amount) { return sink += amount * 3; }
static APART long convert(long amount) { return pay_new(amount * 100) + 1; }
APART long pay_old(long amount) { return amount % 2 ? convert(amount) + 1 : 0; }
__asm__(".symver pay_new, pay@@SHOP_2\n.symver pay_old, pay@SHOP_1");

APART long weigh(long grams) { return sink += grams + abs((int)sink); }
long measure(long) __attribute__((alias("weigh")));

typedef long function(long);
static volatile int fast = 1;
static APART long sum_slow(long value) { return sink += value; }
static APART long sum_fast(long value) { return sink += value + 1; }
static function *pick_sum(void) { return fast ? sum_fast : sum_slow; }
long sum(long) __attribute__((ifunc("pick_sum")));

#ifdef __x86_64__
__attribute__((target_clones("avx2", "default")))
#endif
long cloned(long value) { return sink += value * 9; }

static APART long either(long value) { return sink -= value; }
static function *pick_copy(void) { return either; }
static function *pick_move(void) { return fast ? either : 0; }
long copy_items(long) __attribute__((ifunc("pick_copy")));
long move_items(long) __attribute__((ifunc("pick_move")));

static APART long stored(long value) { return sink |= value; }
static function *volatile choice = stored;
static function *pick_hidden(void) { return choice; }
long hidden(long) __attribute__((ifunc("pick_hidden")));
