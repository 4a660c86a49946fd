//! `trace import` on recordings that Windows made.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::conformance::data_set;
use crate::sandbox::{Outcome, Sandbox};

const DOT_NET: &str = "net.4.5.2.x64.etl";
const SHUTDOWN: &str = "ShutdownPerfDiagLogger.etl";

fn with_recordings() -> Option<Sandbox> {
    let (folder, sandbox) = (data_set("etw")?, Sandbox::new());
    let mut unzip = Command::new("unzip");
    assert!(
        unzip
            .arg("-q")
            .arg(folder.join(format!("{DOT_NET}.zip")))
            .arg("-d")
            .arg(sandbox.path(""))
            .status()
            .unwrap()
            .success()
    );
    sandbox.write(SHUTDOWN, fs::read(folder.join(SHUTDOWN)).unwrap());
    Some(sandbox)
}

/// Imports into `out`, verifies all that is written, and gives the summary and the predicates.
fn import(sandbox: &Sandbox, arguments: &str, out: &str) -> (Value, Vec<Value>) {
    let imported = sandbox.run(&format!("trace import {arguments} --json --out {out}"));
    imported.assert_says(0, "recording_digest");
    let files = sandbox.path(out).read_dir().unwrap().map(|entry| entry.unwrap().path());
    let envelopes = Vec::from_iter(files.filter(|path| path.to_string_lossy().ends_with(".dsse.json")));
    let verify = format!("verify --key {out}/public-key.pem");
    Outcome::of(sandbox.command(&verify).args(&envelopes)).assert_says(0, "and not seen live");
    let predicate = |path| {
        let envelope = execproof_evidence::dsse::Envelope::parse(&fs::read(path).unwrap()).unwrap();
        serde_json::from_slice::<Value>(&envelope.unverified_payload().bytes).unwrap()["predicate"].take()
    };
    (serde_json::from_str(&imported.stdout).unwrap(), envelopes.iter().map(predicate).collect())
}

#[test]
fn both_recordings_have_their_published_counts_and_yield_evidence_that_says_it_is_imported() {
    let Some(sandbox) = with_recordings() else { return };
    for (file, counts, day) in
        [(DOT_NET, [360, 179_474, 79_528], "2020-07-29"), (SHUTDOWN, [49, 17_078, 0], "2020-02-28")]
    {
        let (summary, predicates) = import(&sandbox, file, day);
        assert_eq!(["buffers", "events", "samples"].map(|name| summary[name].as_u64().unwrap()), counts);
        assert!(predicates.len() > 15 && summary["attestations"] == predicates.len());
        for predicate in &predicates {
            let (seen, start) = (
                &predicate["observation"],
                predicate.get("window_start").unwrap_or(&predicate["observation_window"]["start"]),
            );
            let mark = json!({"recording_digest": summary["recording_digest"], "file_hashed": false, "lost_events": 0});
            assert!(
                seen["imported"] == mark
                    && seen["binary_digest"].is_null()
                    && start.as_str().unwrap().starts_with(day),
                "{predicate}"
            );
            assert!(!predicate.to_string().to_lowercase().contains(".exe"), "{predicate}");
        }
    }
}

#[test]
fn a_program_gets_its_own_samples_stacks_and_events() {
    let Some(sandbox) = with_recordings() else { return };
    // The runtime's event for a method that it has compiled, of which PerfView's own reading has 290.
    let compiled = "etw:e13c0d23-ccbc-4e12-931b-d9cc2eee27e4/143";
    let (_, predicates) = import(&sandbox, &format!("{DOT_NET} --symbol {compiled}"), "all");
    let events = predicates.iter().filter(|predicate| predicate["observation"]["kind"] == "provider_event");
    assert_eq!(events.map(|beacon| beacon["observation"]["hit_count"].as_u64().unwrap()).sum::<u64>(), 290);

    let (summary, predicates) = import(&sandbox, &format!("{DOT_NET} --program TEST.x64.exe"), "one");
    let trace =
        &predicates.iter().find(|predicate| predicate["trace_source"] == "etw").unwrap()["trace_summary"];
    // A separate decoder finds this many on the process's threads, outside interrupts.
    assert_eq!(summary["artifacts"][0]["samples"], 5103);
    assert!(
        trace["syscall_families_observed"] == json!(["filesystem"])
            && trace["unique_call_paths"].as_u64() > trace["hot_symbol_count"].as_u64()
    );
}

#[test]
fn a_cut_or_damaged_recording_is_refused_or_read_and_never_crashes() {
    let Some(sandbox) = with_recordings() else { return };
    let import = |bytes: &[u8]| {
        sandbox.write("bad.etl", bytes);
        let _ = fs::remove_dir_all(sandbox.path("out"));
        sandbox.run("trace import bad.etl --program svchost.exe --out out")
    };
    import(b"").assert_error("not an ETL file");
    import(&sandbox.read("LogFile.txt")).assert_error("not an ETL file");
    let mut random = fastrand::Rng::with_seed(10);
    for (file, first_buffers) in [(DOT_NET, 32_074), (SHUTDOWN, 3 << 16)] {
        let whole = sandbox.read(file);
        for length in [100, first_buffers, first_buffers + 30, whole.len() - 1] {
            import(&whole[..length]).assert_error("cut short");
        }
        // The header is told that these few buffers are all.
        let mut few = whole[..first_buffers].to_vec();
        few[140..144].copy_from_slice(&3_u32.to_le_bytes());
        for _ in 0..60 {
            let mut copy = few.clone();
            for _ in 0..20 {
                copy[random.usize(..first_buffers) >> random.u8(..3)] = random.u8(..);
            }
            let outcome = import(&copy);
            assert!(matches!(outcome.code, 0 | 2) && !outcome.stderr.contains("panicked"), "{outcome:?}");
        }
    }
}
