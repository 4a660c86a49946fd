//! Go, through its own table of functions.

use std::path::PathBuf;

use execproof_integration::*;

use super::Count::{AtLeast, Exactly};
use super::*;

/// Debian's Go, whose table has the layout of Go 1.18.
const OLD_GO: &str = "/usr/lib/go-1.19/bin/go";

const EXPECTED: [(&str, Count); 12] = [
    ("main.descend", Exactly(10_000)),
    ("descend", Exactly(10_000)),
    ("main.huge", Exactly(10)),
    ("main.(*Cart).Total", Exactly(10)),
    ("Cart.Total", Exactly(10)),
    ("Total", Exactly(10)),
    ("main.Cart.Price", Exactly(20)),
    ("Price", Exactly(20)),
    ("main.Tax", Exactly(20)),
    ("main.rounded", AtLeast(10)),
    ("reflect.callReflect", Exactly(10)),
    ("main.main", Exactly(1)),
];

fn go_build(go: &str, scratch: &Scratch, name: &str, flags: &[&str], cgo: bool) -> PathBuf {
    let (path, mut build) = (scratch.path(name), Command::new(go));
    build.current_dir(Scratch::source("programs")).env("CGO_ENABLED", if cgo { "1" } else { "0" });
    build
        .env("GOCACHE", Path::new(env!("CARGO_TARGET_TMPDIR")).join("go"))
        .env("GOPROXY", "off")
        .env_remove("GOROOT");
    build.env("GOARCH", if name == "arm64" { "arm64" } else { "amd64" });
    build
        .args(["build", "-o"])
        .arg(&path)
        .args(flags)
        .arg("shop.go")
        .args(cgo.then_some("shop_cgo.go"))
        .succeed();
    path
}

fn check_every_build(go: &str) {
    let scratch = Scratch::new();
    let builds: [(&str, &[&str], bool); 5] = [
        ("plain", &[], false),
        ("stripped", &["-ldflags=-s -w"], false),
        ("pie", &["-buildmode=pie", "-ldflags=-s -w"], false),
        ("cgo", &[], true),
        ("cgo-pie-lld", &["-buildmode=pie", "-ldflags=-s -w -extldflags=-fuse-ld=lld"], true),
    ];
    for (name, flags, cgo) in builds {
        assert_counts(&go_build(go, &scratch, name, flags, cgo), &EXPECTED);
    }
    assert_counts(&without_sections(&scratch, &scratch.path("stripped"), "bare"), &EXPECTED);
    assert_counts(&scratch.path("cgo"), &[("weigh", Exactly(10))]);
    assert_refused(&scratch.path("stripped"), "main.vanished", "was inlined into all its callers");
    assert_refused(&scratch.path("stripped"), "main.desend", r#"did you mean "main.descend""#);
}

#[test]
fn one_call_is_one_hit_in_every_build_of_a_current_go() {
    needs!(has_root(), has_tool("go"), has_tool("ld.lld"));
    check_every_build("go");
}

#[test]
fn one_call_is_one_hit_in_every_build_of_an_older_go() {
    needs!(has_root(), has_tool(OLD_GO), has_tool("ld.lld"));
    check_every_build(OLD_GO);
}

#[test]
fn on_arm64_the_probe_comes_after_the_stack_check() {
    needs!(has_tool("go"), has_tool("aarch64-linux-gnu-objdump"));
    let scratch = Scratch::new();
    let program = go_build("go", &scratch, "arm64", &["-ldflags=-w"], false);
    for name in ["main.descend", "main.huge"] {
        let function = symbol(&program, name);
        let code = Command::new("aarch64-linux-gnu-objdump")
            .arg(format!("--disassemble={name}"))
            .arg(&program)
            .succeed();
        let check = code.lines().find(|line| line.contains("\tb.ls\t")).unwrap();
        let check = u64::from_str_radix(check.split(':').next().unwrap().trim(), 16).unwrap();
        let site = &function["sites"][0];
        let entry = address(&site["address"])
            - (site["offset"].as_u64().unwrap() - site["entry_offset"].as_u64().unwrap());
        assert_eq!(function["count"], "exact");
        // An instruction that the runtime may restart is passed over.
        assert!((check + 4..=check + 12).contains(&entry), "{name}: {function}\n{code}");
    }
}
