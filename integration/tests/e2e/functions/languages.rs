//! What compilers do to C, C++ and Rust: mangling, clones, thunks and inlining.

use execproof_integration::*;

use super::Count::{AtLeast, Exactly};
use super::*;

const ONLY_INLINED: &str = "was inlined into all its callers";

#[test]
fn clones_parts_and_static_twins_add_up_to_one_hit_for_each_call() {
    needs!(has_root());
    let scratch = Scratch::new();
    let program = build(&scratch, "clones", "gcc -O3 -ffunction-sections -Wl,--gc-sections clones.c twin.c");
    let made =
        ["scale.constprop.1.isra.0", "field.isra.0", "checked.cold", "split.part.0", "split_inlined.part.0"];
    assert_has_symbols(&program, &made);
    let expected = [
        ("scale", Exactly(200)),
        ("scale.constprop.1.isra.0", Exactly(100)),
        ("field", Exactly(100)),
        ("checked", Exactly(100)),
        ("split", Exactly(100)),
        ("split.part.0", Exactly(25)),
        ("split_inlined", AtLeast(100)),
        ("twin", Exactly(300)),
    ];
    assert_counts(&program, &expected);
    assert_refused(&program, "checked.cold", "is only the cold part of a function");

    let program = build(&scratch, "lto", "gcc -O2 -flto -flto-partition=max clones.c twin.c");
    assert_has_symbols(&program, &["twin.lto_priv.1"]);
    assert_counts(&program, &[("twin", Exactly(300)), ("scale", Exactly(200))]);
}

#[test]
fn debug_information_in_every_form_shows_inlining() {
    needs!(has_root(), has_tool("clang"));
    let scratch = Scratch::new();
    let compilers = [
        "gcc -g",
        "gcc -gdwarf-4 -gz=zlib-gnu",
        "gcc -g -gdwarf64 -gz",
        "gcc -g -Wl,--compress-debug-sections=zstd",
        "gcc -g -flto",
        "clang -gdwarf-5 -Wno-unknown-attributes",
    ];
    for (index, compiler) in compilers.iter().enumerate() {
        let program = build(&scratch, &format!("clones{index}"), &format!("{compiler} -O2 clones.c twin.c"));
        assert_counts(&program, &[("both_ways", AtLeast(100)), ("subtotal", Exactly(100))]);
        assert_refused(&program, "total", ONLY_INLINED);
    }
}

#[test]
fn cpp_names_work_as_people_write_them() {
    needs!(has_root(), has_tool("g++"), has_tool("clang++"));
    let scratch = Scratch::new();
    for (index, compiler) in ["g++ -O0", "g++ -O2", "clang++ -O0", "clang++ -O2"].iter().enumerate() {
        let program = build(&scratch, &format!("shop{index}"), &format!("{compiler} shop.cpp"));
        let expected = [
            ("shop::Cart::total", Exactly(30)),
            ("Cart::total", Exactly(30)),
            ("total", Exactly(40)),
            ("shop::Cart::total() const", Exactly(10)),
            ("Cart::total(const char *, int)", Exactly(20)),
            ("_ZNK4shop4Cart5totalEv", Exactly(10)),
            ("subtotal", Exactly(10)),
            ("Cart::label", Exactly(10)),
            ("Cart::operator<", Exactly(10)),
            ("Cart::price", Exactly(20)),
            ("Cart::Cart", Exactly(20)),
            ("Cart::~Cart", Exactly(20)),
            ("tax", Exactly(30)),
            ("shop::tax<double>", Exactly(20)),
            ("shop::hidden", Exactly(10)),
            ("audit", Exactly(10)),
            ("shop::audit", Exactly(20)),
        ];
        assert_counts(&program, &expected);
        assert_refused(
            &program,
            "Cart::totl",
            r#"no function "Cart::totl"; did you mean "shop::Cart::total""#,
        );
        assert_refused(&program, "::total", r#"no function "::total""#);
    }
}

#[test]
fn cpp_variants_that_call_each_other_through_the_plt_count_once() {
    needs!(has_root(), has_tool("g++"));
    let scratch = Scratch::new();
    for (index, flags) in ["-fplt", "-fno-plt"].iter().enumerate() {
        let library = build(
            &scratch,
            &format!("libshop{index}.so"),
            &format!("g++ -O2 -shared -fPIC {flags} shop.cpp"),
        );
        let program = build(&scratch, &format!("shop{index}"), &format!("g++ {}", library.display()));
        assert_counts_in(
            &library,
            &[program.as_ref()],
            &[("Cart::~Cart", Exactly(20)), ("Cart::price", Exactly(20))],
        );
    }
}

#[test]
fn inlined_cpp_is_inexact_or_refused() {
    needs!(has_root(), has_tool("g++"), has_tool("clang++"));
    let scratch = Scratch::new();
    for compiler in ["g++", "clang++"] {
        let program = build(&scratch, compiler, &format!("{compiler} -O2 -g shop.cpp"));
        assert_counts(&program, &[("shop::rounded", AtLeast(10)), ("Cart::total", Exactly(30))]);
        assert_refused(&program, "shop::vanished", ONLY_INLINED);
    }
}

#[test]
fn rust_names_work_in_both_manglings() {
    needs!(has_root(), has_tool("rustc"));
    let scratch = Scratch::new();
    for (name, flags, made) in
        [("legacy", "", "_ZN4shop4cart3tax17h"), ("v0", "-Csymbol-mangling-version=v0", "_RINv")]
    {
        let program = build(&scratch, name, &format!("rustc --edition 2021 -O -g {flags} shop.rs"));
        assert_has_symbols(&program, &[made]);
        let mut expected = vec![
            ("shop::cart::Cart::total", Exactly(10)),
            ("total", Exactly(10)),
            ("Cart::subtotal", Exactly(20)),
            ("Cart::price", Exactly(10)),
            ("<Order as Priced>::price", Exactly(20)),
            ("Priced::price", Exactly(30)),
            ("cart::tax", Exactly(30)),
        ];
        expected.extend((name == "v0").then_some(("tax::<u32>", Exactly(20))));
        let table = Command::new("nm").arg(&program).succeed();
        let mangled = table.split_whitespace().find(|word| word.contains("4Cart5total")).unwrap();
        let hashed = format!("Cart::total::{}", &mangled[mangled.len() - 18..mangled.len() - 1]);
        expected.push((mangled, Exactly(10)));
        expected.extend((name == "legacy").then_some((hashed.as_str(), Exactly(10))));
        assert_counts(&program, &expected);
        assert_refused(&program, "cart::vanished", ONLY_INLINED);
    }
}
