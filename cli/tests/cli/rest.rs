//! The examples of `docs/rest.md`, run with bash and curl against a server on loopback.

#![cfg(unix)]

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use clap::Parser;
use serde_json::Value;

use crate::sandbox::{Outcome, Sandbox, has_tool};

const PAGE: &str = include_str!("../../../docs/rest.md");
const SEPARATOR: &str = "=== next example";

/// The language and text of each fenced block.
fn blocks() -> Vec<(&'static str, &'static str)> {
    PAGE.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()).collect()
}

/// A sandbox with a server whose data folder is `server`. It ends with the test process.
pub fn with_server() -> Sandbox {
    #[derive(Parser)]
    struct Arguments {
        #[command(flatten)]
        options: execproof_server::Options,
    }
    let sandbox = Sandbox::new();
    let folder = format!("--data-dir={}", sandbox.path("server").display());
    let Arguments { options } = Arguments::parse_from(["execproof-server", &folder, "--listen=127.0.0.1:0"]);
    let server = std::thread::spawn(|| {
        tokio::runtime::Runtime::new().unwrap().block_on(execproof_server::run(options)).unwrap()
    });
    let deadline = Instant::now() + Duration::from_secs(60);
    while !sandbox.path("server/admin.context").exists() {
        assert!(!server.is_finished() && Instant::now() < deadline, "the server did not start");
        std::thread::sleep(Duration::from_millis(10));
    }
    sandbox
}

/// What each script printed. They share one shell.
fn run(sandbox: &Sandbox, scripts: &[&str]) -> Vec<String> {
    let commands = Path::new(env!("CARGO_BIN_EXE_execproof")).parent().unwrap();
    let mut bash = Command::new("bash");
    bash.current_dir(sandbox.path("")).env_clear();
    bash.env("PATH", format!("{}:{}", commands.display(), std::env::var("PATH").unwrap()));
    let outcome =
        Outcome::of(bash.args(["-euo", "pipefail", "-c", &scripts.join(&format!("\necho '{SEPARATOR}'\n"))]));
    assert_eq!(outcome.code, 0, "{}\n{}", outcome.stdout, outcome.stderr);
    outcome.stdout.split(SEPARATOR).map(|printed| printed.trim().to_owned()).collect()
}

/// Equal, but for what the page cuts short with an ellipsis.
fn resembles(shown: &Value, real: &Value) -> bool {
    match (shown, real) {
        (Value::String(shown), _) if shown == "…" => !real.is_null(),
        (Value::String(shown), Value::String(real)) if shown.ends_with('…') => {
            real.starts_with(shown.trim_end_matches('…'))
        }
        (Value::Object(shown), Value::Object(real)) => {
            shown.keys().eq(real.keys()) && shown.iter().all(|(key, value)| resembles(value, &real[key]))
        }
        (Value::Array(shown), Value::Array(real)) => {
            shown.len() == real.len() && shown.iter().zip(real).all(|(shown, real)| resembles(shown, real))
        }
        _ => shown == real,
    }
}

fn examples() -> Vec<&'static str> {
    blocks().into_iter().filter(|(language, _)| *language == "sh").map(|(_, script)| script).collect()
}

#[test]
fn every_route_has_an_example_that_prints_what_the_page_shows() {
    if !(has_tool("bash") && has_tool("curl")) {
        return;
    }
    let sandbox = with_server();
    let (mut printed, mut last, mut compared) = (run(&sandbox, &examples()).into_iter(), String::new(), 0);
    for (language, text) in blocks() {
        if language == "sh" {
            last = printed.next().unwrap();
        } else if language == "json" {
            let (shown, real) = (serde_json::from_str(text).unwrap(), serde_json::from_str(&last).unwrap());
            assert!(resembles(&shown, &real), "the page shows {shown:#}\nand the server said {real:#}");
            compared += 1;
        }
    }
    let document: Value = serde_json::from_slice(&sandbox.read("openapi.json")).unwrap();
    let routes = document["paths"].as_object().unwrap();
    assert!(routes.len() >= 4 && compared >= routes.len());
    for route in routes.keys() {
        let url = route
            .replace("{artifactId}", "$artifact")
            .replace("{environmentId}", "staging")
            .replace("{id}", "$id")
            .replace("{runId}", "$run")
            .replace("{type}", "input");
        assert!(examples().concat().contains(&format!("\"$url{url}\"")), "{route} has no example");
    }
}

#[test]
fn the_commands_show_what_was_posted_and_curl_sees_a_refusal_of_a_large_body() {
    if !(has_tool("bash") && has_tool("curl")) {
        return;
    }
    let sandbox = with_server();
    sandbox.write("large.json", vec![b' '; 9 << 20]);
    let large = |options| {
        format!(
            r#"curl -sS {options} -H "Authorization: Bearer $ingest" --data-binary @large.json "$url/signals/beacons""#
        )
    };
    let large = ["", "--http1.1", "--http1.1 -H Expect:"].map(large);
    let checks = [
        r#"curl -fsS -H "Authorization: Bearer $reader" "$url/signals/beacons/rate/$artifact/staging""#,
        r#"execproof rate --artifact "${artifact:7:8}" --environment staging --json"#,
        r#"execproof rate --artifact "$artifact" --environment staging"#,
        "execproof evidence list",
        "execproof evidence list --type execution --json",
        "execproof verify --trust <(execproof root show) evidence/*.dsse.json",
        &large[0],
        &large[1],
        &large[2],
    ];
    let printed = run(&sandbox, &[&examples()[..], &checks].concat());
    let [route, command, words, table, listed, verified, refusals @ ..] = &printed[examples().len()..] else {
        unreachable!()
    };

    let [mut route, mut command, listed] =
        [route, command, listed].map(|text| serde_json::from_str::<Value>(text).unwrap());
    assert!(route["since"].take().is_string() && command["since"].take().is_string());
    assert_eq!(route, command);
    assert!(words.contains("observed  no data\nreported  0.75: 3 arrived and 1 lost"), "{words}");
    assert!(table.matches("(reported)").count() == 2 && table.contains("filesystem, network"), "{table}");
    assert!(
        listed[1].is_null() && listed[0]["predicate_type"] == "stella.ops/executionEvidence@v1",
        "{listed}"
    );
    assert!(verified.contains("follows from it") && verified.ends_with("2 of 2 files passed."), "{verified}");
    let id = listed[0]["id"].as_str().unwrap().trim_start_matches("sha256:");
    sandbox
        .run(&format!("trace replay evidence/{id}.dsse.json"))
        .assert_says(0, "gives the signed predicate");
    let by_id = sandbox.run(&format!("--context server/admin.context evidence list --id {}", &id[..12]));
    assert!(by_id.stdout.lines().count() == 2 && by_id.stdout.contains(&id[..12]), "{by_id:#?}");
    assert!(refusals.iter().all(|refusal| refusal.contains("body is larger than 4 MiB")), "{refusals:?}");
}
