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

#[test]
fn a_mistaken_path_or_digest_says_what_to_give() {
    let sandbox = Sandbox::new();
    sandbox.run("key generate --out keys").assert_says(0, "Made");
    for (arguments, words) in [
        ("agent list", "/var/lib/execproof-server/admin.context, readable by root"),
        ("symbols bash", "command -v bash"),
        ("graph show keys", "`execproof graph export`"),
        ("verify --key keys keys", "keys/*.dsse.json"),
        ("replay diff keys keys", "`execproof evaluate`"),
        ("evaluate --artifact 9f86d081884c", "execproof where 9f86d081884c --json"),
    ] {
        sandbox.run(arguments).assert_error(words);
    }
    sandbox.write("shop.tar.gz", b"\x1f\x8b\x08");
    sandbox.run("verify --key keys shop.tar.gz").assert_says(1, "--bundle");
}

#[test]
fn a_closed_pipe_changes_no_exit_code() {
    let sandbox = Sandbox::new();
    sandbox.write("empty.json", "{}");
    for (arguments, code) in [
        ("--help", 0),
        ("verfy", 2),
        ("agent list", 2),
        ("key generate --out keys", 0),
        ("canonicalize empty.json", 0),
        ("verify --key keys empty.json", 1),
        ("verify --key keys empty.json --json", 1),
    ] {
        let (_, closed) = std::io::pipe().unwrap();
        let status = sandbox.command(arguments).stdout(closed.try_clone().unwrap()).stderr(closed).status();
        assert_eq!(status.unwrap().code(), Some(code), "{arguments}");
    }
}

#[cfg(unix)]
#[test]
fn on_a_terminal_slow_work_has_a_line_that_goes_and_no_color_is_obeyed() {
    // The server says nothing until the line has appeared, and then hangs up.
    const SCRIPT: &str = r#"
import os, socket, subprocess, sys
server = socket.create_server(("127.0.0.1", 0))
os.environ["EXECPROOF_CONTEXT"] = f"execproof-context-v1/127.0.0.1:{server.getsockname()[1]}/{'0' * 64}/{'5e' * 32}"
screen, device = os.openpty()
command = subprocess.Popen(sys.argv[1:], stdout=device, stderr=device)
os.close(device)
shown = b""
try:
    while more := os.read(screen, 4096):
        shown += more
        if b"Connecting" in shown:
            server.close()
except OSError:
    pass
command.wait()
sys.stdout.buffer.write(shown)
"#;
    if !crate::sandbox::has_tool("python3") {
        return;
    }
    let shown = |arguments: &str, no_color: &str| {
        let mut python = std::process::Command::new("python3");
        python.args(["-c", SCRIPT, env!("CARGO_BIN_EXE_execproof")]).args(arguments.split(' '));
        python.envs([("TERM", "xterm"), ("EXECPROOF_PROXY", ""), ("NO_COLOR", no_color)]);
        Outcome::of(python.env_remove("CLICOLOR").env_remove("CLICOLOR_FORCE")).stdout
    };
    let slow = shown("agent list", "");
    assert!(slow.starts_with("\r\x1b[KConnecting to 127.0.0.1:"), "{slow:?}");
    assert!(slow.contains("s)\r\x1b[Kexecproof: cannot connect"), "{slow:?}");
    let [styled, plain] = ["", "1"].map(|no_color| shown("--help", no_color));
    assert!(styled.contains('\x1b') && !plain.contains('\x1b') && plain.contains("Example:"), "{plain:?}");
}
