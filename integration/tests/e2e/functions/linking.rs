//! What linkers do: layouts, versions, aliases, IFUNCs, stubs and folding. And ranges of addresses.

use std::path::PathBuf;
use std::process::Command;

use execproof_integration::*;

use super::Count::{AtLeast, Exactly};
use super::*;

const LINKERS: [&str; 3] = ["bfd", "lld", "mold"];

fn has_linkers() -> bool {
    has_tool("ld.lld") && has_tool("mold")
}

/// `library.c`, and a program that calls it.
fn library(scratch: &Scratch, linker: &str) -> (PathBuf, PathBuf) {
    let line = format!("gcc -O2 -shared -fPIC -fuse-ld={linker} -Wl,--version-script=library.map library.c");
    let library = build(scratch, &format!("{linker}/libshop.so"), &line);
    let line = format!("gcc -O2 -no-pie -fno-pie -fuse-ld={linker} library_user.c {}", library.display());
    let user = build(scratch, &format!("{linker}/user"), &line);
    (library, user)
}

#[test]
fn every_kind_of_program_from_every_linker_counts_exactly() {
    needs!(has_root(), has_linkers());
    let scratch = Scratch::new();
    for linker in LINKERS {
        for kind in ["-pie", "-no-pie", "-static", "-static-pie"] {
            let line = format!("gcc -O2 -fcf-protection=full -fuse-ld={linker} {kind} folded.c");
            let program = build(&scratch, &format!("{linker}{kind}"), &line);
            assert_counts(&program, &[("debit", Exactly(20)), ("charge", Exactly(20)), ("main", Exactly(1))]);
        }
    }
}

#[test]
fn versions_aliases_and_ifuncs_count_once_with_or_without_symbols_and_sections() {
    needs!(has_root(), has_linkers());
    let scratch = Scratch::new();
    for linker in LINKERS {
        let (library, user) = library(&scratch, linker);
        let check = || {
            let expected = [
                ("open_cart", Exactly(110)),
                ("open_cart@SHOP_1", Exactly(100)),
                ("close_cart", Exactly(110)),
                ("close_cart@SHOP_1", Exactly(100)),
                ("close_cart@@SHOP_2", Exactly(10)),
                ("pay", AtLeast(60)),
                ("weigh", Exactly(20)),
                ("measure", Exactly(20)),
                ("sum", Exactly(10)),
                ("cloned", Exactly(10)),
            ];
            assert_counts_in(&library, &[user.as_ref()], &expected);
        };
        check();
        Command::new("strip").arg(&library).succeed();
        check();
        std::fs::rename(without_sections(&scratch, &library, "bare"), &library).unwrap();
        check();
    }
}

#[test]
fn an_ifunc_that_cannot_be_pinned_down_is_refused() {
    needs!(has_root());
    let scratch = Scratch::new();
    let (library, _) = library(&scratch, "bfd");
    assert_refused(&library, "hidden", "its resolver's code does not show which function it picks");
    assert_refused(&library, "copy_items", r#"it shares an implementation with "move_items""#);
    assert_refused(
        &library,
        "open_cart@SHOP_3",
        r#"no function "open_cart@SHOP_3"; did you mean "open_cart""#,
    );
}

#[test]
fn an_import_is_not_a_function_even_when_its_stub_has_an_address() {
    needs!(has_root(), has_linkers());
    let scratch = Scratch::new();
    for linker in LINKERS {
        let (_, user) = library(&scratch, linker);
        assert_refused(&user, "weigh", r#"no function "weigh""#);
        assert_eq!(symbols(&user, "weigh"), [] as [serde_json::Value; 0], "{linker}");
    }
}

#[test]
fn functions_that_a_linker_folded_are_refused_and_their_range_counts_both() {
    needs!(has_root(), has_linkers(), has_tool("clang"), has_tool("g++"));
    let scratch = Scratch::new();
    for (index, compiler) in
        ["gcc -g -fuse-ld=lld", "clang -g -fuse-ld=mold", "g++ -fuse-ld=lld"].iter().enumerate()
    {
        let line = format!("{compiler} -O1 -ffunction-sections -Wl,--icf=all folded.c");
        let program = build(&scratch, &format!("folded{index}"), &line);
        let start = address(&symbols(&program, "credit")[0]["address"]);
        let range = format!("{start:#x}-{:#x}", start + 1);
        assert_refused(&program, "credit", r#""credit" shares its code with "refund"#);
        assert_refused(&program, "refund", &format!("to count both, watch the range {range}"));
        assert_counts(&program, &[(&range, Exactly(20)), ("debit", Exactly(20))]);
    }
}

#[test]
fn a_range_counts_the_functions_that_start_in_it_with_or_without_symbols() {
    needs!(has_root());
    let scratch = Scratch::new();
    let program = build(&scratch, "program", "gcc -O1 -no-pie folded.c");
    let [credit, refund, debit] =
        ["credit", "refund", "debit"].map(|name| address(&symbol(&program, name)["address"]));
    let range = |start: u64, end: u64| format!("{start:#x}-{end:#x}");
    let stripped = scratch.copy(&program, "stripped");
    Command::new("strip").arg(&stripped).succeed();
    for file in [&program, &stripped, &without_sections(&scratch, &stripped, "bare")] {
        let (two, three, late) = (range(credit, debit), range(credit, debit + 1), range(credit + 1, debit));
        assert_counts(file, &[(&two, Exactly(20)), (&three, Exactly(40)), (&late, Exactly(10))]);
        assert_refused(
            file,
            &range(credit + 1, refund),
            &format!("inside the code that starts at {credit:#x}"),
        );
        assert_refused(file, "0x10-0x20", r#"no function "0x10-0x20""#);
    }
}

#[test]
fn a_range_never_counts_a_cold_part() {
    needs!(has_root());
    let scratch = Scratch::new();
    let program = build(&scratch, "program", "gcc -O2 entries.c entries.S");
    let table = Command::new("nm").arg(&program).succeed();
    let cold = table.lines().find(|line| line.ends_with("rejoined_from_cold.cold")).unwrap();
    let start = u64::from_str_radix(&cold[..16], 16).unwrap();
    let range = format!("{start:#x}-{:#x}", start + 1);
    assert_refused(&program, &range, "no function");
    Command::new("strip").arg(&program).succeed();
    assert_refused(&program, &range, "it is the cold part of a function");
}

#[test]
fn code_that_the_loader_rewrites_or_another_processor_runs_is_refused() {
    needs!(has_root(), has_tool("aarch64-linux-gnu-gcc"));
    let scratch = Scratch::new();
    let line = "gcc -O2 -shared -fno-pic -mcmodel=large -Wl,-z,notext folded.c";
    assert_refused(&build(&scratch, "relocated.so", line), "debit", "it has text relocations");
    let line = "gcc -O2 -static -nostdlib -Wl,-N,-e,main folded.c";
    assert_refused(&build(&scratch, "writable", line), "debit", "its code is in a writable segment");
    let arm64 = build(&scratch, "arm64", "aarch64-linux-gnu-gcc -O2 folded.c");
    assert_refused(&arm64, "debit", "it is built for arm64, which this host does not run");
    let narrow = build(&scratch, "i386.so", "gcc -O2 -m32 -shared -fPIC -nostdlib folded.c");
    assert_refused(&narrow, "debit", "it is built for a 32-bit processor");
}
