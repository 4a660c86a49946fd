use execproof_evidence::beacon::window::{Stream, Window};
use execproof_evidence::beacon::{Kind, Source};
use execproof_evidence::dsse::Envelope;
use execproof_evidence::keys::PrivateKey;
use execproof_evidence::statement::{PAYLOAD_TYPE, Statement};
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use serde_json::{Value, json};

use crate::sandbox::{Outcome, Sandbox};

/// Holds `ours/` and `other/` key pairs, and `good.json`, signed by ours.
fn prepared() -> Sandbox {
    let sandbox = Sandbox::new();
    for folder in ["ours", "other"] {
        sandbox.run(&format!("key generate --out {folder}")).assert_says(0, "public-key.pem");
    }
    sign(&sandbox, "good.json", |_| {});
    sandbox
}

/// Signs a window of events 1 to 50 with 47 seen, after `edit` has changed its statement.
fn sign(sandbox: &Sandbox, name: &str, edit: impl FnOnce(&mut Value)) {
    let stream = Stream {
        producer: "agent.1".into(),
        artifact: ArtifactId(Digest::of(b"program")),
        environment: "prod".parse().unwrap(),
        function: "healthCheck".into(),
        source: Source::EbpfUprobe,
        kind: Kind::FunctionEntry,
        binary_digest: Some(Digest::of(b"program")),
    };
    let [start, end] = [0, 1000].map(Timestamp::from_unix_millis);
    let window = Window {
        stream,
        start,
        end,
        first_sequence: 1,
        last_sequence: 50,
        events: 47,
        hits: 900,
        exact: true,
        armed_ms: 1000,
    };
    let mut statement = json!(Statement::new(window.into_predicate(end)));
    edit(&mut statement);
    let key = PrivateKey::from_pem(&sandbox.read("ours/private-key.pem")).unwrap();
    sandbox.write(
        name,
        Envelope::sign(PAYLOAD_TYPE, statement.to_string().as_bytes(), &key).unwrap().into_bytes(),
    );
}

#[test]
fn a_good_attestation_passes_and_is_explained() {
    let outcome = prepared().run("verify --key ours/public-key.pem good.json");
    outcome.assert_says(0, "Function healthCheck was called 900 times in environment prod.");
    outcome.assert_says(0, "47 arrived and 3 lost, numbered 1 to 50 (verification rate 0.94)");
}

#[test]
fn weaker_evidence_gets_weaker_words_and_signed_text_cannot_steer() {
    let sandbox = prepared();
    let cases = [
        ("count_exact", json!(false), "at least 900 times"),
        ("kind", json!("reported"), "execproof did not see"),
        ("producer", json!("a\u{1b}[2J\nPASS"), "a\\u{1b}[2J\\nPASS"),
    ];
    for (field, value, words) in cases {
        sign(&sandbox, "odd.json", |statement| statement["predicate"]["observation"][field] = value);
        sandbox.run("verify --key ours odd.json").assert_says(0, words);
    }
}

#[test]
fn any_changed_byte_outside_the_key_hint_fails() {
    let sandbox = prepared();
    let good = String::from_utf8(sandbox.read("good.json")).unwrap();
    // DSSE leaves `keyid` unsigned.
    let hint = good.find("keyid").unwrap()..good.find("\",\"sig\"").unwrap();
    let mut arguments = "verify --json --key ours".to_owned();
    for index in (0..good.len()).filter(|index| !hint.contains(index)) {
        let mut bytes = good.clone().into_bytes();
        bytes[index] ^= 1;
        sandbox.write(&index.to_string(), bytes);
        arguments += &format!(" {index}");
    }
    let outcome = sandbox.run(&arguments);
    let verdicts: Vec<Value> = serde_json::from_str(&outcome.stdout).unwrap();
    assert_eq!((outcome.code, verdicts.len()), (1, good.len() - hint.len()));
    assert_eq!(verdicts.iter().find(|item| item["verdict"] != "fail"), None);
}

#[test]
fn a_signed_but_inconsistent_attestation_fails() {
    let sandbox = prepared();
    sign(&sandbox, "gaps.json", |statement| statement["predicate"]["sequence_gaps"] = json!(0));
    sandbox
        .run("verify --key ours gaps.json")
        .assert_says(1, "sequence_gaps is not the number of missing events");
    sign(&sandbox, "subject.json", |statement| statement["subject"] = json!([]));
    sandbox.run("verify --key ours subject.json").assert_says(1, "the subject must be");
}

#[test]
fn another_producers_content_passes_on_its_signature_and_says_so() {
    let sandbox = prepared();
    sign(&sandbox, "sbom.json", |statement| statement["predicateType"] = json!("https://spdx.dev/Document"));
    sign(&sandbox, "bare.json", |statement| {
        drop(statement["predicate"].as_object_mut().unwrap().remove("observation"))
    });
    for name in ["sbom.json", "bare.json"] {
        sandbox.run(&format!("verify --key ours {name}")).assert_says(0, "only its signature was checked");
    }
}

#[test]
fn any_of_several_keys_or_a_folder_of_them_will_do() {
    let sandbox = prepared();
    sandbox.run("verify --key other/public-key.pem good.json").assert_says(1, "another key signed this");
    sandbox
        .run("verify --key other/public-key.pem --key ours/public-key.pem good.json")
        .assert_says(0, "PASS");
    sandbox.write("other/second.pem", sandbox.read("ours/public-key.pem"));
    sandbox.run("verify --key other good.json").assert_says(0, "PASS");
}

#[test]
fn what_cannot_be_read_is_not_judged_and_never_hides_a_failure() {
    let sandbox = prepared();
    sandbox.write("empty.json", "");
    sandbox.run("verify --key ours absent.json").assert_error("cannot read absent.json");
    sandbox.run("verify --key absent.pem good.json").assert_error("cannot read absent.pem");
    sandbox.run("verify --key ours/private-key.pem good.json").assert_error("PRIVATE KEY");
    sandbox.run("verify --key . good.json").assert_error("holds no public key");
    sandbox.run("verify --key ours good.json absent.json").assert_says(2, "1 of 2 files passed");
    sandbox.run("verify --key ours empty.json absent.json").assert_says(1, "not a DSSE envelope");
}

#[test]
fn a_closed_pipe_is_quiet_and_does_not_change_the_verdict() {
    let sandbox = prepared();
    sandbox.write("bad.json", "{}");
    for (files, code) in [("good.json", 0), ("good.json bad.json", 1)] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let outcome = Outcome::of(sandbox.command(&format!("verify --key ours {files}")).stdout(writer));
        assert_eq!((outcome.code, &*outcome.stderr), (code, ""));
    }
}
