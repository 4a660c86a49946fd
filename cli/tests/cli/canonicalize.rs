use std::fs::File;

use crate::sandbox::{Outcome, Sandbox};

#[test]
fn a_file_or_standard_input_gives_the_exact_bytes() {
    let sandbox = Sandbox::new();
    sandbox.write("in.json", "\u{FEFF}{\r\n \"b\": 1.0, \"a\": [\"\\u00e9\"]}\r\n");
    let piped =
        Outcome::of(sandbox.command("canonicalize -").stdin(File::open(sandbox.path("in.json")).unwrap()));
    for outcome in [sandbox.run("canonicalize in.json"), piped] {
        assert_eq!((outcome.code, &*outcome.stdout), (0, r#"{"a":["é"],"b":1}"#));
    }
}

#[test]
fn json_that_readers_could_disagree_on_is_refused() {
    let sandbox = Sandbox::new();
    let cases =
        [("{\"a\":1,\n\"a\":2}", "line 2"), ("[9007199254740993]", "a double cannot hold"), ("", "in.json")];
    for (json, words) in cases {
        sandbox.write("in.json", json);
        sandbox.run("canonicalize in.json").assert_error(words);
    }
    sandbox.run("canonicalize absent.json").assert_error("cannot read absent.json");
}
