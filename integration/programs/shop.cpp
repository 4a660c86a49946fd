// C++ whose functions are each called a known number of times.
#include <string>

#define APART __attribute__((noinline))
volatile long sink;

namespace shop {
struct Named {
    virtual ~Named() {}
    virtual long name() { return 0; }
    long id = 0;
};
struct Priced {
    virtual ~Priced() {}
    virtual long price() = 0;
};

// The virtual base keeps the variants of the constructor and destructor apart; the second base needs thunks.
struct Stock { long count = 0; };
struct Cart : Named, Priced, virtual Stock {
    APART Cart();
    APART ~Cart() override;
    APART long price() override;
    APART long total() const;
    APART long total(const char *currency, int digits);
    APART long subtotal();
    APART std::string label();
    APART bool operator<(const Cart &) const;
};
struct Basket : Cart {};

Cart::Cart() { sink = sink + 1; }
Cart::~Cart() { sink = sink + 2; }
long Cart::price() { return sink = sink + id + 3; }
long Cart::total() const { return sink = sink + 4; }
long Cart::total(const char *currency, int digits) { return sink = sink + *currency + digits; }
long Cart::subtotal() { return sink = sink + 5; }
std::string Cart::label() { return std::string(sink % 3, 'x'); }
bool Cart::operator<(const Cart &other) const { return (sink = sink + other.id) < id; }

struct Order { APART long total(); };
long Order::total() { return sink = sink + 6; }

template <typename T> APART T tax(T amount) { return sink = sink + sizeof(T), amount; }
APART long audit(long value) { return sink = sink + value * 7; }
namespace {
APART long hidden(long value) { return sink = sink + value * 8; }
}
long rounded(long value) { return sink = sink + value * 9; }
inline long vanished(long value) { return sink = sink + value * 10; }
}

extern "C" APART long audit(long value) { return sink = sink - value; }
long (*volatile through_rounded)(long) = shop::rounded;

int main(int count, char **arguments) {
    for (int i = 0; i < 10; i++) {
        shop::Cart *volatile cart = new shop::Cart;
        shop::Priced *volatile priced = cart;
        shop::Basket basket;
        cart->price(), priced->price();
        cart->total(), cart->total(*arguments, i), cart->total(*arguments, count);
        cart->subtotal(), cart->label(), shop::Order().total();
        sink = *cart < basket;
        shop::tax<int>(i), shop::tax<double>(i), shop::tax<double>(count);
        audit(i), shop::audit(i), shop::audit(count), shop::hidden(i);
        shop::rounded(i), through_rounded(i), shop::vanished(i);
        delete priced;
    }
}
