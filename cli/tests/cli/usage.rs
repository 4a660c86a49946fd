use std::net::TcpListener;

use crate::sandbox::{Outcome, Sandbox};

#[test]
fn a_usage_mistake_exits_2_and_says_what_was_expected() {
    let sandbox = Sandbox::new();
    let cases = [
        ("verfy", "'verify'"),
        ("verify file.json", "--key"),
        ("token create --environment a/b", "not an environment name"),
        ("token create --environment a --ttl soon", "such as 90s"),
        ("token create", "--environment"),
        ("token create --role reader --uses 1", "cannot be used with"),
        ("evidence list --type trace", "execution"),
        ("rate --artifact a", "--environment"),
        ("evidence list --since yesterday", "an age (2h)"),
        ("evidence list --artifact=", "a value is required"),
        ("evidence list --function=", "--function"),
    ];
    for (arguments, words) in cases {
        sandbox.run(arguments).assert_error(words);
    }
    sandbox.run("--help").assert_says(0, "Example:");
}

#[test]
fn a_missing_or_wrong_context_says_where_to_find_one() {
    let sandbox = Sandbox::new();
    sandbox.write("notes", "hello");
    sandbox.run("agent list").assert_error("EXECPROOF_CONTEXT");
    sandbox.run("agent list --context absent").assert_error("cannot read absent");
    sandbox.run("--context notes agent list --json").assert_error("admin.context");
}

#[test]
fn a_server_that_hangs_up_is_named_and_the_secret_is_not() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, secret) = (listener.local_addr().unwrap(), "5e".repeat(32));
    std::thread::spawn(move || listener.incoming().for_each(drop));
    let context = format!("execproof-context-v1/{address}/{}/{secret}", "0".repeat(64));
    let sandbox = Sandbox::new();
    sandbox.write("admin.context", &context);
    let cases = [
        ("admin.context", format!("cannot connect to {address}")),
        (&context, format!("cannot connect to {address}")),
        (&context.replace("context", "join"), "not a context".to_owned()),
    ];
    for (value, words) in cases {
        let outcome = Outcome::of(sandbox.command("agent list").env("EXECPROOF_CONTEXT", value));
        outcome.assert_error(&words);
        assert!(!outcome.stderr.contains(&secret));
    }
}
