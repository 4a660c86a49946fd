//! Stripped programs whose symbols are elsewhere. The platform crate tests the search below other roots.

use execproof_integration::*;

use super::Count::{AtLeast, Exactly};
use super::*;

fn shell(scratch: &Scratch, script: &str) {
    Command::new("sh").current_dir(scratch.path(".")).args(["-ec", script]).succeed();
}

#[test]
fn a_debug_link_gives_names_and_inlining_unless_its_checksum_is_wrong() {
    needs!(has_root());
    let scratch = Scratch::new();
    let program = build(&scratch, "program", "gcc -O2 -g clones.c twin.c");
    shell(
        &scratch,
        "objcopy --only-keep-debug --compress-debug-sections program program.debug
        objcopy --strip-all --add-gnu-debuglink=program.debug program",
    );
    assert_counts(&program, &[("twin", Exactly(300)), ("both_ways", AtLeast(100))]);
    shell(&scratch, "mkdir .debug; mv program.debug .debug");
    assert_counts(&program, &[("twin", Exactly(300))]);
    shell(&scratch, "echo >>.debug/program.debug");
    assert_refused(&program, "twin", r#"no function "twin""#);
}

#[test]
fn inlining_is_seen_in_what_dwz_moved_to_a_shared_file() {
    needs!(has_root(), has_tool("dwz"), has_tool("g++"));
    let scratch = Scratch::new();
    let program = build(&scratch, "program", "g++ -O2 -g shop.cpp");
    shell(&scratch, "cp program other; dwz -m shared.debug program other");
    assert_counts(&program, &[("shop::rounded", AtLeast(10)), ("Cart::total", Exactly(30))]);
}

#[test]
fn mini_debug_info_gives_the_names_that_stripping_took() {
    needs!(has_root(), has_tool("xz"));
    let scratch = Scratch::new();
    let program = build(&scratch, "program", "gcc -O2 clones.c twin.c");
    shell(&scratch, "objcopy --only-keep-debug program mini; xz mini; strip program");
    assert_refused(&program, "twin", r#"no function "twin""#);
    shell(&scratch, "objcopy --add-section .gnu_debugdata=mini.xz program");
    assert_counts(&program, &[("twin", Exactly(300)), ("checked", Exactly(100))]);
}
