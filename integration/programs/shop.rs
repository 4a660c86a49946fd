//! Rust whose functions are each called a known number of times.

use std::hint::black_box;

mod cart {
    use std::hint::black_box;

    pub struct Cart(pub u64);
    pub struct Order(pub u64);

    pub trait Priced {
        fn price(&self) -> u64;
    }

    impl Cart {
        #[inline(never)]
        pub fn total(&self) -> u64 {
            black_box(self.0) + 1
        }

        #[inline(never)]
        pub fn subtotal(&self) -> u64 {
            black_box(self.0) + 2
        }
    }

    impl Priced for Cart {
        #[inline(never)]
        fn price(&self) -> u64 {
            black_box(self.0) + 3
        }
    }

    impl Priced for Order {
        #[inline(never)]
        fn price(&self) -> u64 {
            black_box(self.0) + 4
        }
    }

    #[inline(never)]
    pub fn tax<T: Into<u64>>(amount: T) -> u64 {
        black_box(amount).into() + size_of::<T>() as u64
    }

    #[inline(always)]
    pub fn vanished(amount: u64) -> u64 {
        black_box(amount) * 9
    }
}

fn main() {
    use cart::*;
    for i in 0..black_box(10) {
        let (cart, order) = (Cart(i), Order(i));
        let priced: [&dyn Priced; 3] = black_box([&cart, &order, &order]);
        black_box(priced.map(|item| item.price()));
        black_box([cart.total(), cart.subtotal(), cart.subtotal(), vanished(i)]);
        black_box([tax(i as u8), tax(i as u32), tax(i as u32 + 1)]);
    }
}
