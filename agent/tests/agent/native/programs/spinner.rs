//! Spends two seconds in `beacon`, writing a file now and then, and exits with the status that it is given.

use std::hint::black_box;
use std::time::{Duration, Instant};

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn beacon(seed: u64) -> u64 {
    (0..5_000_000).fold(seed, |state, step| black_box(state.rotate_left(5) ^ step))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn never_called(seed: u64) -> u64 {
    black_box(seed).wrapping_mul(31)
}

fn main() {
    black_box(never_called as extern "C" fn(u64) -> u64);
    let (started, mut state) = (Instant::now(), 1);
    while started.elapsed() < Duration::from_secs(2) {
        state = beacon(state);
        std::fs::write("state", state.to_string()).unwrap();
    }
    println!("spun");
    std::process::exit(std::env::args().nth(1).map_or(0, |status| status.parse().unwrap()));
}
