// A Windows program that needs no runtime. The tests read it, and never run it.

#define KEEP __declspec(noinline)

volatile int sink;

namespace shop {
struct Cart {
    int items;
    __declspec(dllexport) KEEP int total(int tax);
    KEEP int subtotal();
};

KEEP int Cart::subtotal() {
    for (int step = 0; step < items; step++)
        sink = sink + step;
    return sink;
}

KEEP int Cart::total(int tax) { return subtotal() * tax + subtotal(); }
} // namespace shop

extern "C" {
__declspec(dllexport) KEEP int checkout(int items) { return shop::Cart{items}.total(3) + 1; }

// It calls nothing, so it has no entry in the unwind table.
__declspec(dllexport) KEEP int leaf(int value) { return value * sink + 5; }

// The linker gives these two one body.
KEEP int add_tax(int value) { return value * 7 + sink; }
KEEP int add_tip(int value) { return value * 7 + sink; }

int start() { return checkout(sink) + leaf(sink) + add_tax(sink) + add_tip(sink); }
}
