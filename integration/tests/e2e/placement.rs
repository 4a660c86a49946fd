//! Where the probe goes: the cheap place must count what the entry counts.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use execproof_integration::*;

use crate::functions::Count::{self, AtLeast, Exactly};
use crate::functions::{address, assert_refused, build, count, symbol, symbols, watch};

const LIBRARIES: &str = "/usr/lib/x86_64-linux-gnu";
/// How many of a file's functions are probed in one run.
const SAMPLE: usize = 700;

/// Runs `command` once, under one observer at the entries and another at the cheapest places.
fn count_both_ways(scratch: &Scratch, binary: &Path, names: &[&str], command: &[&str]) -> Vec<[Count; 2]> {
    let outs = ["entry", "cheapest"].map(|placement| (placement, scratch.path(placement)));
    let [mut outer, inner] = outs
        .each_ref()
        .map(|(placement, out)| watch(out, binary, names.iter().copied(), &["--placement", placement]));
    outer.arg(inner.get_program()).args(inner.get_args()).args(command).succeed();
    let evidence = outs.map(|(_, out)| read_folder(&out));
    names.iter().map(|name| evidence.each_ref().map(|evidence| count(evidence, name))).collect()
}

#[test]
fn every_kind_of_entry_gets_its_place_and_its_true_count() {
    needs!(has_root());
    let scratch = Scratch::new();
    let program = build(&scratch, "entries", "gcc -O2 -fcf-protection=full entries.c entries.S");
    let vector_calls = if std::arch::is_x86_feature_detected!("avx") { 100 } else { 0 };
    let mut expected = vec![
        ("pushes", "push", Exactly(100)),
        ("returns_early", "je", Exactly(100)),
        ("tail_calls", "jmp", Exactly(100)),
        ("leaf", "endbr64", Exactly(400)),
        ("loops_in_block", "mov", Exactly(100)),
        ("loops_to_top", "ret", AtLeast(100)),
        ("rejoined_from_cold", "mov", Exactly(100)),
        ("restarted_from_cold", "ret", AtLeast(100)),
        ("dispatches", "mov", Exactly(100)),
        ("dispatches_to_top", "ret", AtLeast(100)),
        ("entered_midway", "mov", Exactly(100)),
        ("entered_from_afar", "mov", Exactly(100)),
        ("enters_midway", "jmp", Exactly(100)),
        ("falls_through", "add", Exactly(100)),
        ("fallen_into", "push", Exactly(200)),
        ("may_fault", "endbr64", Exactly(100)),
        ("locks", "mov", Exactly(100)),
        ("vector_or", "ret", Exactly(vector_calls)),
        ("repeats", "ret", Exactly(100)),
    ];
    if std::fs::read_to_string("/proc/cpuinfo").unwrap().contains("user_shstk") {
        expected.extend([("calls", "sub", Exactly(100)), ("calls_at_once", "ret", AtLeast(100))]);
        expected.push(("returns_twice", "endbr64", Exactly(100)));
    } else {
        expected.extend(["calls", "calls_at_once", "returns_twice"].map(|name| (name, "call", Exactly(100))));
    }
    let names: Vec<&str> = expected.iter().map(|&(name, ..)| name).collect();
    let counts = count_both_ways(&scratch, &program, &names, &[program.to_str().unwrap()]);
    for ((name, instruction, calls), counts) in expected.into_iter().zip(counts) {
        assert_eq!(symbol(&program, name)["sites"][0]["instruction"], instruction, "{name}");
        assert_eq!(counts, [calls; 2], "{name}");
    }
    assert_refused(
        &program,
        "loops_then_leaves",
        "it loops back to its first instruction, so no instruction is sure",
    );
    assert_refused(&program, "traps", "it begins with int3, and the kernel cannot step a trap");
}

#[test]
fn a_cold_part_without_a_name_still_rules_places_out() {
    needs!(has_root());
    let scratch = Scratch::new();
    let program = build(&scratch, "entries", "gcc -O2 entries.c entries.S");
    Command::new("strip").args(["--wildcard", "--strip-symbol=*.cold"]).arg(&program).succeed();
    let counts = count_both_ways(
        &scratch,
        &program,
        &["rejoined_from_cold", "restarted_from_cold"],
        &[program.to_str().unwrap()],
    );
    assert_eq!(counts, [[Exactly(100); 2], [AtLeast(100); 2]]);
}

/// Compares the counts of the functions whose probe moves, those with a `preferred` word in their names first.
#[track_caller]
fn assert_agreement(
    scratch: &Scratch,
    binary: &Path,
    preferred: &[&str],
    command: &[&str],
    least_called: usize,
) {
    let mut functions = symbols(binary, "");
    functions.retain(|function| {
        function["sites"].as_array().unwrap().iter().any(|site| site["offset"] != site["entry_offset"])
    });
    functions.sort_by_key(|function| address(&function["address"]));
    functions.dedup_by_key(|function| function["address"].clone());
    let mut names: Vec<&str> = functions.iter().map(|function| function["name"].as_str().unwrap()).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut names);
    names.sort_by_key(|name| !preferred.iter().any(|word| name.contains(word)));
    names.truncate(SAMPLE);

    let counts = count_both_ways(scratch, binary, &names, command);
    let differing: Vec<_> =
        names.iter().zip(&counts).filter(|(_, [entry, cheapest])| entry != cheapest).collect();
    assert!(differing.is_empty(), "{differing:?}");
    let calls: Vec<u64> =
        counts.iter().map(|&[Exactly(calls) | AtLeast(calls), _]| calls).filter(|&calls| calls > 0).collect();
    println!("{} probed, {} called, {} calls", names.len(), calls.len(), calls.iter().sum::<u64>());
    assert!(calls.len() >= least_called, "only {} of {} functions were called", calls.len(), names.len());
}

/// A private copy of a system library, and the setting that makes a command load it.
fn private_library(scratch: &Scratch, name: &str) -> (PathBuf, String) {
    let copy = scratch.copy(Path::new(LIBRARIES).join(name), &format!("lib/{name}"));
    (copy, format!("LD_LIBRARY_PATH={}", scratch.path("lib").display()))
}

#[test]
fn both_places_agree_in_libc() {
    needs!(has_root(), has_tool("/usr/bin/python3.11"));
    let scratch = Scratch::new();
    let (libc, setting) = private_library(&scratch, "libc.so.6");
    let script = "ls -laR /usr/include/linux | sort | sed -E 's/[a-z]+/x/' | grep -c x; date; id
        /usr/bin/python3.11 -c 'import threading, time; threading.Thread(target=time.ctime).start()'";
    let command = ["env", &setting, "LC_ALL=C.UTF-8", "bash", "-c", script];
    assert_agreement(
        &scratch,
        &libc,
        &["str", "mem", "alloc", "_IO_", "pthread", "get", "sig"],
        &command,
        50,
    );
}

#[test]
fn both_places_agree_in_openssl() {
    needs!(has_root(), has_tool("openssl"));
    for (name, preferred, least_called) in
        [("libcrypto.so.3", &["EVP_", "ASN1_", "X509_", "BIO_"][..], 50), ("libssl.so.3", &[], 5)]
    {
        let scratch = Scratch::new();
        let (library, setting) = private_library(&scratch, name);
        let script = r#"cd "$0"; openssl ciphers -s -v; openssl ciphers -tls1_2 -stdname
            openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=a -keyout key -out cert
            openssl x509 -in cert -text; openssl verify -CAfile cert cert"#;
        let folder = scratch.path(".");
        let command = ["env", &setting, "sh", "-ec", script, folder.to_str().unwrap()];
        assert_agreement(&scratch, &library, preferred, &command, least_called);
    }
}

#[test]
fn both_places_agree_in_python() {
    needs!(has_root(), has_tool("/usr/bin/python3.11"));
    let scratch = Scratch::new();
    let python = scratch.copy("/usr/bin/python3.11", "python");
    let script = "import json, re; print(json.dumps(sorted({str(n): n / 3 for n in range(99)}.items())), re.sub('a+', 'b', 'caat'))";
    let command = ["env", "PYTHONHOME=/usr", python.to_str().unwrap(), "-S", "-c", script];
    assert_agreement(&scratch, &python, &[], &command, 50);
}

#[test]
fn both_places_agree_in_a_packaged_go_program() {
    needs!(has_root(), has_tool("/usr/sbin/runc"));
    let scratch = Scratch::new();
    let (runc, bundle) = (scratch.copy("/usr/sbin/runc", "runc"), scratch.path("."));
    let command = [runc.to_str().unwrap(), "spec", "--bundle", bundle.to_str().unwrap()];
    // The runtime's own threads are left out: the program's exit may stop one between the two places.
    assert_agreement(
        &scratch,
        &runc,
        &["regexp", "reflect.", "encoding/json", "strconv.", "strings.", "urfave", "sort."],
        &command,
        50,
    );
}

#[test]
fn on_arm64_every_place_is_where_objdump_shows_such_an_instruction() {
    const LIBC: &str = "/usr/aarch64-linux-gnu/lib/libc.so.6";
    needs!(has_tool("aarch64-linux-gnu-objdump"), has_tool(LIBC));
    let text = Command::new("aarch64-linux-gnu-objdump").args(["-d", "--no-show-raw-insn", LIBC]).succeed();
    let (mut mnemonics, mut targets) = (HashMap::new(), std::collections::BTreeSet::new());
    let is_branch = |mnemonic: &str| {
        ["b", "bl", "cbz", "cbnz", "tbz", "tbnz"].contains(&mnemonic) || mnemonic.starts_with("b.")
    };
    for (at, instruction) in text.lines().filter_map(|line| line.split_once(":\t")) {
        let mnemonic = instruction.split_whitespace().next().unwrap();
        mnemonics.insert(u64::from_str_radix(at.trim(), 16).unwrap(), mnemonic);
        if is_branch(mnemonic) {
            let target = instruction.split(" <").next().unwrap().split_whitespace().last().unwrap();
            targets.insert(u64::from_str_radix(target, 16).unwrap());
        }
    }
    let functions = symbols(Path::new(LIBC), "");
    let exact = functions.iter().filter(|function| function["count"] == "exact");
    let mut moved = 0;
    for site in exact.flat_map(|function| function["sites"].as_array().unwrap()) {
        let (entry, place) = (address(&site["function_address"]), address(&site["address"]));
        let simulated =
            |mnemonic| is_branch(mnemonic) || ["adr", "adrp", "br", "blr", "ret"].contains(&mnemonic);
        assert_eq!(site["cost"] == "emulated", simulated(mnemonics[&place]), "{site}");
        if site["cost"] == "emulated" {
            let shown = if mnemonics[&place].starts_with("b.") { "b.cond" } else { mnemonics[&place] };
            assert_eq!(site["instruction"], shown);
        }
        assert!(
            (entry..place).step_by(4).all(|at| !is_branch(mnemonics[&at]) && !targets.contains(&(at + 4))),
            "{site}"
        );
        moved += usize::from(place > entry);
    }
    assert!(moved > 1000, "{moved}");
}

#[test]
fn on_arm64_names_versions_and_ifuncs_resolve_as_on_x86() {
    needs!(has_tool("aarch64-linux-gnu-gcc"));
    let scratch = Scratch::new();
    let line = "aarch64-linux-gnu-gcc -O2 -shared -fPIC -mbranch-protection=standard -Wl,--version-script=library.map library.c";
    let library = build(&scratch, "libshop.so", line);
    let table = Command::new("nm").arg(&library).succeed();
    let start = |name: &str| {
        let line = table.lines().find(|line| line.ends_with(&format!(" {name}"))).unwrap();
        u64::from_str_radix(&line[..16], 16).unwrap()
    };
    for (name, bodies) in [
        ("sum", &["sum_slow", "sum_fast"][..]),
        ("open_cart", &["open_new"]),
        ("close_cart", &["close_new", "close_old"]),
    ] {
        let function = symbol(&library, name);
        let found: Vec<u64> = function["sites"]
            .as_array()
            .unwrap()
            .iter()
            .map(|site| address(&site["function_address"]))
            .collect();
        let mut expected: Vec<u64> = bodies.iter().map(|body| start(body)).collect();
        expected.sort_unstable();
        assert_eq!((function["count"].as_str(), found), (Some("exact"), expected), "{name}");
    }
}
