/* Calls each new version in library.c 10 times, and each old one 100 times. */
typedef long function(long);
function open_cart, close_cart, pay, old_open, old_close, old_pay, weigh, measure, sum, cloned;
__asm__(".symver old_open, open_cart@SHOP_1\n.symver old_close, close_cart@SHOP_1\n.symver old_pay, pay@SHOP_1");

/* Without PIE, this gives the import an address in this program: that of its stub. */
function *volatile taken;

int main(void) {
    taken = weigh;
    for (long i = 0; i < 10; i++) {
        open_cart(i), close_cart(i), pay(i);
        taken(i), measure(i), sum(i), cloned(i);
    }
    for (long i = 0; i < 100; i++) old_open(i), old_close(i), old_pay(i);
    return 0;
}
