//! The programs that benchmarks probe.

use std::fmt::Write;
use std::path::PathBuf;

use execproof_integration::Scratch;

const FLAGS: [&str; 4] = ["-fcf-protection=full", "-shared", "-fPIC", "-Wl,-Bsymbolic"];

/// `subject.c`, as a file of its own, so that a probe in it touches no other copy.
pub fn library(scratch: &Scratch, name: &str) -> PathBuf {
    scratch.compile(name, "subject.c", &FLAGS)
}

pub fn meter(scratch: &Scratch) -> PathBuf {
    scratch.compile("meter", "meter.c", &[])
}

/// A program with functions `f0`, `f1` and so on. `PROGRAM ROUNDS PAUSE` calls each of them ROUNDS
/// times, sleeping PAUSE microseconds after each round.
pub fn many_functions(scratch: &Scratch, count: usize) -> PathBuf {
    let mut source =
        "#include <stdlib.h>\n#include <unistd.h>\n__attribute__((noipa)) long h(long v) { return v; }\n"
            .to_owned();
    let mut calls = String::new();
    for number in 0..count {
        writeln!(source, "__attribute__((noipa)) long f{number}(long v) {{ return h(v) + {number}; }}")
            .unwrap();
        write!(calls, "f{number}(n);").unwrap();
    }
    writeln!(
        source,
        "int main(int c, char **a) {{ for (long n = atol(a[1]); n--; usleep(atol(a[2]))) {{ {calls} }} }}"
    )
    .unwrap();
    scratch.compile("many", scratch.write("many.c", source).to_str().unwrap(), &["-fcf-protection=full"])
}

/// One entry of `Functions`, in the default mode, which is budget.
pub fn budget_beacon(file: &std::path::Path, symbol: &str) -> String {
    format!("{{ArtifactPattern: \"{}\", SymbolName: \"{symbol}\"}}", file.display())
}
