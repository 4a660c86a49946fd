//! `config suggest`, on programs that are built here.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::rest::with_server;
use crate::sandbox::{Outcome, Sandbox, has_tool};

const SUGGEST: &str = "config suggest --sbom sbom.json --feed feed.json";

const GO_LIBRARY: &str = "package codec
type Reader struct{ N int }
type List[T any] struct{ Items []T }
//go:noinline
func Parse(n int) int { return n * 3 }
//go:noinline
func (r *Reader) Read() int { r.N++; return r.N }
//go:noinline
func (r Reader) Size() int { return r.N * 5 }
//go:noinline
func (l *List[T]) Push(item T) { l.Items = append(l.Items, item) }
//go:noinline
func First[T any](items []T) T { return items[0] }
func Tiny(n int) int { return Parse(n) + 1 }
func Unused() {}
";

const GO_PROGRAM: &str = r#"package main
import ("os"; "example.com/codec.v2")
func main() {
    reader, list := &codec.Reader{N: len(os.Args)}, &codec.List[int]{}
    list.Push(codec.Tiny(reader.Read() + reader.Size()))
    println(codec.First(list.Items))
}
"#;

const RUST_PROGRAM: &str = "
mod inner {
    pub struct Stack<T>(pub Vec<T>);
    impl<T> Stack<T> { pub fn push(&mut self, item: T) { self.0.push(item) } }
    impl<T> crate::Measured for Stack<T> { fn size(&self) -> usize { self.0.len() } }
}
pub use inner::Stack;
pub trait Measured { fn size(&self) -> usize; }
pub fn parse() -> u8 { 3 }
fn main() {
    let (mut bytes, mut words) = (Stack(Vec::new()), Stack(Vec::new()));
    bytes.push(parse());
    words.push(bytes.size());
}";

fn write_inputs(sandbox: &Sandbox, purl: &str, (ecosystem, name): (&str, &str), specific: Value) {
    let sbom =
        json!({"bomFormat": "CycloneDX", "specVersion": "1.6", "components": [{"name": name, "purl": purl}]});
    let record = |id: &str, specific: Value| {
        let ranges = json!([{"type": "SEMVER", "events": [{"introduced": "0"}, {"fixed": "9.0.0"}]}]);
        let package = json!({"ecosystem": ecosystem, "name": name});
        json!({"id": id, "affected": [{"package": package, "ranges": ranges, "ecosystem_specific": specific}]})
    };
    sandbox.write("sbom.json", sbom.to_string());
    sandbox.write(
        "feed.json",
        json!([record("X-1", specific), record("X-2", json!({})), {"id": 3}]).to_string(),
    );
}

fn write_go_inputs(sandbox: &Sandbox, symbols: Value) {
    let module = "example.com/codec.v2";
    let imports = json!({"imports": [{"path": module, "symbols": symbols}]});
    write_inputs(sandbox, &format!("pkg:golang/{module}@v1.0.0"), ("Go", module), imports);
}

/// The names to watch, and the reason for each thing that is left out.
fn suggested(sandbox: &Sandbox, options: &str) -> (Vec<String>, Vec<String>) {
    let outcome = sandbox.run(&format!("{SUGGEST} {options}"));
    let report: Value = serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome:?}"));
    let text = |value: &Value| value.as_str().unwrap_or("-").to_owned();
    let left_out = report["left_out"].as_array().unwrap().iter();
    let left_out = left_out.map(|one| format!("{} {}", text(&one["function"]), text(&one["reason"])));
    (report["symbols"].as_array().unwrap().iter().map(text).collect(), left_out.collect())
}

fn succeed(command: &mut Command) {
    let outcome = Outcome::of(command);
    assert_eq!(outcome.code, 0, "{outcome:?}");
}

#[test]
fn go_functions_resolve_in_a_real_program_or_are_explained() {
    // Go's command has no `--version`.
    if Command::new("go").arg("version").output().is_err() && !has_tool("go") {
        return;
    }
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.path("codec")).unwrap();
    sandbox.write("codec/go.mod", "module example.com/codec.v2\ngo 1.19\n");
    sandbox.write("codec/codec.go", GO_LIBRARY);
    let needs = "require example.com/codec.v2 v1.0.0\nreplace example.com/codec.v2 => ./codec";
    sandbox.write("go.mod", format!("module shop\ngo 1.19\n{needs}\n"));
    sandbox.write("main.go", GO_PROGRAM);
    let mut build = Command::new("go");
    build.current_dir(sandbox.path("")).args(["build", "-ldflags=-s -w", "-o", "shop"]).env_remove("GOROOT");
    succeed(build.env("GOPROXY", "off").env("GOCACHE", Path::new(env!("CARGO_TARGET_TMPDIR")).join("go")));
    write_go_inputs(
        &sandbox,
        json!(["Parse", "Reader.Read", "Reader.Size", "List.Push", "First", "Tiny", "Unused"]),
    );

    let (symbols, left_out) = suggested(&sandbox, "--json --binary shop");
    let present = ["First", "List.Push", "Parse", "Reader.Read", "Reader.Size"];
    assert_eq!(symbols, present.map(|name| format!("example.com/codec%2ev2.{name}")));
    assert_eq!(
        left_out,
        ["example.com/codec.v2.Tiny inlined", "example.com/codec.v2.Unused absent", "- no_symbol"]
    );
    assert_eq!(suggested(&sandbox, "--json").0.len(), 7);
    let outcome = sandbox.run(&format!("{SUGGEST} --binary shop"));
    outcome.assert_says(0, "- ArtifactPattern: \"sha256:");
    assert!(
        outcome.stderr.contains("Left out example.com/codec.v2.Tiny (X-1): it was inlined"),
        "{outcome:?}"
    );
}

#[test]
fn rust_functions_are_found_behind_re_exports_and_traits() {
    let sandbox = Sandbox::new();
    sandbox.write("tiny_stack.rs", RUST_PROGRAM);
    let paths = ["parse", "Stack::push", "Stack::size", "Measured::size", "gone"]
        .map(|end| format!("tiny_stack::{end}"));
    write_inputs(
        &sandbox,
        "pkg:cargo/tiny-stack@1.0.0",
        ("crates.io", "tiny-stack"),
        json!({"affects": {"functions": paths}}),
    );
    succeed(Command::new("rustc").arg(sandbox.path("tiny_stack.rs")).arg("-o").arg(sandbox.path("stack")));
    let (symbols, left_out) = suggested(&sandbox, "--json --binary stack");
    let defined = ["Measured::size", "inner::Stack::push", "inner::Stack::size", "parse"];
    assert_eq!(symbols, defined.map(|end| format!("tiny_stack::{end}")));
    assert_eq!(left_out, ["tiny_stack::gone absent", "- no_symbol"]);
    assert!(sandbox.run(SUGGEST).stderr.contains("give --binary"));
}

#[test]
fn the_server_takes_the_config_whatever_the_feed_holds() {
    let sandbox = with_server();
    let many: Vec<String> = (0..5000).map(|number| format!("F{number}")).collect();
    let long: Vec<String> = (0..2000).map(|number| format!("F{number}{}", "x".repeat(900))).collect();
    for (symbols, beacons) in [
        (json!([]), 0..=0),
        (json!(["a\": {b} # \\ 'é\u{202e}", "line\nMode: exact"]), 1..=1),
        (json!(many), 4096..=4096),
        (json!(long), 900..=1100),
    ] {
        write_go_inputs(&sandbox, symbols);
        let outcome = sandbox.run(&format!("{SUGGEST} --artifact */shop:*"));
        assert!(beacons.contains(&outcome.stdout.matches("SymbolName: ").count()), "{}", outcome.stderr);
        assert!(outcome.stderr.contains("warning: feed.json: "), "{}", outcome.stderr);
        sandbox.write("beacons.yaml", outcome.stdout);
        let push = "--context server/admin.context config push --environment staging beacons.yaml";
        sandbox.run(push).assert_says(0, "Pushed version");
    }
}

#[test]
fn an_unusable_input_is_named_and_nothing_is_printed() {
    let sandbox = Sandbox::new();
    write_go_inputs(&sandbox, json!(["Parse"]));
    sandbox.run(&format!("{SUGGEST} absent.zip")).assert_error("absent.zip: No such file");
    sandbox.run(&format!("{SUGGEST} --binary absent")).assert_error("absent: No such file");
    sandbox.run(&format!("{SUGGEST} --artifact ./shop")).assert_error("not an artifact pattern");
    sandbox
        .run("config suggest --sbom feed.json --feed feed.json")
        .assert_error("feed.json: the file is not an SBOM");
    sandbox
        .run("config suggest --sbom sbom.json --feed sbom.json")
        .assert_error("sbom.json: the file is an SBOM");
    sandbox.write("feed.json", "[]");
    sandbox.run(SUGGEST).assert_error("hold no advisory");
}
