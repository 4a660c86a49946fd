//! A damaged or malicious file gives an answer or an error, and soon.

use std::fmt::Write;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use super::*;

/// Far more than any of these takes in a debug build on a busy machine, and far less than a stall.
const PATIENCE: Duration = Duration::from_secs(30);
const NAMES: [&str; 12] = [
    "total",
    "Cart::~Cart",
    "shop::rounded",
    "open_cart",
    "pay",
    "sum",
    "split",
    "dispatches",
    "loops_to_top",
    "main.outer",
    "main.inner",
    "0x0-0xffffffffffffffff",
];

fn samples() -> (Folder, [&'static str; 7]) {
    let folder = Folder::new();
    folder.shell(
        r"gcc -O2 -g -shared -fPIC -Wl,--version-script=$programs/library.map,-z,noseparate-code -o library $programs/library.c
         cp library bare; printf '\0\0\0\0' | dd of=bare bs=1 seek=60 conv=notrunc
         gcc -O2 -g -gz -Wl,-z,noseparate-code -o clones $programs/clones.c $programs/twin.c
         gcc -O2 -Wl,-z,noseparate-code -o entries $programs/entries.c $programs/entries.S
         gcc -O2 -g1 -shared -fPIC -Wl,-z,noseparate-code -o cpp $programs/shop.cpp
         gcc -static -nostdlib -s -Wl,-z,noseparate-code -o go $here/go116.s
         cp library arm64; printf '\267' | dd of=arm64 bs=1 seek=18 conv=notrunc",
    );
    (folder, ["library", "bare", "clones", "entries", "cpp", "go", "arm64"])
}

/// Returns whether the file as a whole could be read.
fn survives(file: &File) -> bool {
    let (started, length) = (Instant::now(), file.metadata().unwrap().len());
    let resolved = symbols::resolve(file, &Surroundings::default(), &NAMES.map(function));
    let listed = symbols::list(file, &Surroundings::default(), |_| true);
    let all = resolved.iter().flatten().chain(listed.iter().flatten().map(|listed| &listed.resolved));
    for site in all.flatten().flat_map(|resolved| &resolved.sites) {
        assert!(site.entry_offset <= site.offset && site.offset < length, "{site:?}");
    }
    assert!(started.elapsed() < PATIENCE);
    listed.is_ok()
}

fn open(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

#[test]
fn a_file_cut_anywhere_is_an_error() {
    let (folder, names) = samples();
    for name in names.into_iter().filter(|&name| name != "bare") {
        let file = open(&folder.path(name));
        assert!(survives(&file), "{name}");
        for length in (0..file.metadata().unwrap().len()).rev().step_by(37) {
            file.set_len(length).unwrap();
            assert!(!survives(&file), "{name} cut at {length}");
        }
    }
}

/// `EXECPROOF_MUTATIONS` asks for a longer search.
#[test]
fn mutations_never_cause_a_panic_or_a_stall() {
    let (folder, names) = samples();
    let rounds = std::env::var("EXECPROOF_MUTATIONS").map_or(200, |rounds| rounds.parse().unwrap());
    for name in names {
        let (original, file) = (std::fs::read(folder.path(name)).unwrap(), open(&folder.path(name)));
        let used: Vec<usize> = (0..original.len()).filter(|&at| original[at] != 0).collect();
        let mut readable = 0;
        for seed in 0..rounds {
            let mut random = fastrand::Rng::with_seed(seed);
            file.write_all_at(&original, 0).unwrap();
            for _ in 0..random.usize(1..12) {
                let at = used[random.usize(..used.len())];
                let extremes =
                    [0, 1, u64::MAX, u64::MAX - 7, 1 << 63, 1 << 31, u32::MAX.into(), random.u64(..)];
                let (value, width) = (random.choice(extremes).unwrap().to_le_bytes(), 1 << random.usize(..4));
                file.write_all_at(&value[..width], (at / width * width) as u64).unwrap();
            }
            let outcome = std::panic::catch_unwind(|| survives(&file));
            readable += u64::from(outcome.unwrap_or_else(|_| panic!("{name} with seed {seed}")));
        }
        assert!(0 < readable && readable < rounds, "{name}: {readable} of {rounds} mutants were readable");
    }
}

#[test]
fn a_symbol_table_that_claims_a_terabyte_is_an_error() {
    let folder = Folder::new();
    folder.shell("gcc -O2 -o program $programs/folded.c");
    let (bytes, file) = (std::fs::read(folder.path("program")).unwrap(), open(&folder.path("program")));
    let table = u64::from_le_bytes(bytes[0x28..0x30].try_into().unwrap()) as usize;
    let header = (table..bytes.len()).step_by(64).find(|&at| bytes[at + 4] == 2).unwrap();
    file.write_all_at(&(1_u64 << 40).to_le_bytes(), header as u64 + 32).unwrap();
    let error = resolve(&folder.path("program"), &Surroundings::default(), "debit").unwrap_err();
    assert_eq!(error.to_string(), "cannot be read: it is cut short, or a header points past its end");
}

#[test]
fn debug_information_that_is_a_bomb_only_makes_the_count_inexact() {
    let folder = Folder::new();
    folder.shell(
        "gcc -O2 -g -o plain $programs/folded.c; head -c 100M /dev/zero | tr '\\0' a >bomb
         objcopy --update-section .debug_str=bomb plain; objcopy --compress-debug-sections=zstd plain program",
    );
    let resolved = resolve(&folder.path("program"), &Surroundings::default(), "debit").unwrap();
    assert!(resolved.inexact.unwrap().ends_with("it unpacks to too much"));
}

#[test]
fn names_that_explode_or_nest_without_end_are_given_up_on() {
    let mut doubling = "_Z5total1AIiE".to_owned();
    for level in 0..30 {
        let last = char::from_digit(level, 36).unwrap().to_ascii_uppercase();
        write!(doubling, "S_IS{last}_S{last}_E").unwrap();
    }
    let mut names = vec![doubling, format!("_RINvC4shop5total{}hE", "R".repeat(5000))];
    for opening in [
        "P", "1AI", "Z", "N1AI", "DT", "DTcl", "Fv", "1AIX", "1AILZ", "cv", "NcvT_I", "1AIJ", "DTsr",
        "DTsrN1AI", "M", "A_", "U1aI", "T_I",
    ] {
        names.extend([
            format!("_Z5total{}", opening.repeat(200)),
            format!("_ZN5total{}", opening.repeat(200)),
        ]);
    }
    // A demangler that backtracks takes twice as long for each repetition of these.
    for (start, opening) in [("DT", "nw"), ("", "S_I"), ("", "C1I"), ("", "DTL")] {
        names.extend([24, 30, 45, 80].map(|depth| format!("_Z5total{start}{}", opening.repeat(depth))));
    }
    let folder = Folder::new();
    let define = |name: &String| format!(".type {name}, @function\n{name}: ret\n");
    folder
        .write("names.s", names.iter().map(define).chain([define(&"total".to_owned())]).collect::<String>());
    folder.shell("gcc -shared -nostdlib -o names names.s");
    assert!(survives(&open(&folder.path("names"))));
    let resolved = resolve(&folder.path("names"), &Surroundings::default(), "total").unwrap();
    assert!(resolved.inexact.unwrap().contains("could not be demangled"));
}
