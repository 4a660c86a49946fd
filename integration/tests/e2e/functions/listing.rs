//! `execproof symbols`.

use execproof_integration::*;

use super::*;

#[test]
fn the_table_gives_the_place_the_cost_and_the_reason() {
    let scratch = Scratch::new();
    let program = build(&scratch, "entries", "gcc -O2 entries.c entries.S");
    let lines = |pattern: &str| -> Vec<String> {
        let table = execproof().arg("symbols").arg(&program).arg(pattern).succeed();
        let cells = |line: &str| {
            line.split_whitespace().filter(|cell| !cell.starts_with("0x")).collect::<Vec<_>>().join(" ")
        };
        table.lines().map(cells).collect()
    };
    assert_eq!(lines("ushe"), ["ADDRESS COUNT PROBE PER CALL NAME", "exact push at +4 0.9 µs pushes"]);
    assert_eq!(lines("l??f")[1..], ["exact endbr64 at +0 2.7-12 µs leaf"]);
    let looping = lines("loops_t*");
    assert_eq!(
        [&looping[1], &looping[3]],
        ["refused - - loops_then_leaves", "inexact ret at +5 2.7-12 µs loops_to_top"]
    );
    assert!(looping[2].contains("it loops back to its first instruction"), "{looping:?}");
    assert_eq!(lines("no such name"), [""; 0]);
}

#[test]
fn every_listed_name_finds_the_function_that_it_is_listed_for() {
    needs!(has_tool("g++"), has_tool("rustc"));
    let scratch = Scratch::new();
    let cpp = build(&scratch, "cpp", "g++ -O2 -static shop.cpp");
    let rust = build(&scratch, "rust", "rustc --edition 2021 shop.rs");
    for (program, name) in [(cpp, "shop::Cart::total(char const*, int)"), (rust, "shop::cart::Cart::total")] {
        let functions = symbols(&program, "");
        assert!(functions.len() > 400 && functions.iter().any(|function| function["name"] == name));
        let is_lost =
            |function: &&Value| function["reason"].as_str().is_some_and(|why| why.starts_with("no function"));
        assert_eq!(functions.iter().find(is_lost), None);
    }
}

#[test]
fn a_name_cannot_steer_the_terminal() {
    let scratch = Scratch::new();
    let program = build(&scratch, "program", "gcc -O2 folded.c");
    let renames = ["--redefine-sym=debit=de\u{202e}bit", "--redefine-sym=credit=cre\u{1b}[2Jdit"];
    Command::new("objcopy").args(renames).arg(&program).succeed();
    for format in [&[][..], &["--json"]] {
        let text = execproof().arg("symbols").args(format).arg(&program).succeed();
        assert!(text.contains("202e") && !text.contains(['\u{1b}', '\u{202e}']), "{text}");
    }
}

#[test]
fn what_is_not_a_program_is_an_error_and_never_a_wait() {
    let scratch = Scratch::new();
    Command::new("mkfifo").arg(scratch.path("fifo")).succeed();
    scratch.write("script", "#!/bin/sh\n");
    build(&scratch, "object", "gcc -c folded.c");
    scratch.write("cut", &std::fs::read(build(&scratch, "whole", "gcc folded.c")).unwrap()[..5000]);
    let not_elf = "not a program or library";
    for (name, reason) in
        [("fifo", "not a regular file"), ("script", not_elf), ("object", not_elf), ("cut", "it is cut short")]
    {
        let finished = execproof().arg("symbols").arg(scratch.path(name)).finish();
        assert_eq!(finished.code, Some(2));
        assert!(finished.stderr.contains(reason), "{}", finished.stderr);
    }
}
