//! OpenVEX and SARIF.

use std::io::Write;
use std::process::{Command, Stdio};

use execproof_policy::cvss::Rating;
use execproof_policy::export::{openvex, sarif};
use execproof_policy::vex::{Status, Vex};
use serde_json::{Value, json};

use crate::conformance::data_set;
use crate::engine::busy;
use crate::scene::{Scene, host, matched, vex};

fn statuses(document: &Value) -> Vec<Status> {
    let read = Vex::parse(document.to_string().as_bytes()).unwrap();
    read.statements.iter().map(|statement| statement.status).collect()
}

#[test]
fn only_an_authors_statement_becomes_not_affected() {
    let document = openvex(&busy().evaluate(), "us").unwrap();
    let open = Status::UnderInvestigation;
    assert_eq!(statuses(&document), [Status::NotAffected, Status::Affected, open, open, open, open]);
    assert!(document["statements"][2]["status_notes"].as_str().unwrap().contains("not_seen"));
    assert_eq!(openvex(&Scene::of([]).evaluate(), "us"), None);

    // Read back as an input, it finds this artifact's packages and clears nothing more.
    let mut again = busy();
    again.vex = vec![Vex::parse(document.to_string().as_bytes()).unwrap()];
    let outcome = again.evaluate();
    assert!(outcome.findings.iter().all(|finding| finding.vex.is_some()));
    assert_eq!(outcome.summary, busy().evaluate().summary);
}

#[test]
fn every_form_of_our_openvex_passes_its_schema() {
    let Some(folder) = data_set("openvex") else { return };
    if !Command::new("python3")
        .args(["-c", "import jsonschema"])
        .output()
        .is_ok_and(|run| run.status.success())
    {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "CI may not skip the schema check");
        return std::io::stderr()
            .write_all(b"SKIPPED: the OpenVEX schema needs Python with jsonschema\n")
            .unwrap();
    }
    let mut documents = vec![openvex(&busy().evaluate(), "us").unwrap()];
    for status in ["not_affected", "affected", "fixed", "under_investigation"] {
        for more in [
            json!({"impact_statement": "none"}),
            json!({"justification": "component_not_present", "action_statement": "wait"}),
        ] {
            let mut scene = Scene::of([matched("GO-1", Rating::High, &["F"])]);
            scene.vex.push(vex("a", 1, status, more));
            documents.extend(openvex(&scene.evaluate(), "us"));
            scene.evidence.push(host("a").beacon("F", 1, 1));
            documents.extend(openvex(&scene.evaluate(), "us"));
        }
    }
    let mut spoiled = documents[0].clone();
    spoiled["statements"][1].as_object_mut().unwrap().remove("action_statement");
    documents.push(spoiled);

    let script = "import json, sys, jsonschema
check = jsonschema.Draft202012Validator(json.load(open(sys.argv[1])), format_checker=jsonschema.FormatChecker())
print(json.dumps([error.message for document in json.load(sys.stdin) for error in check.iter_errors(document)]))";
    let mut python = Command::new("python3");
    python.args(["-c", script]).arg(folder.join("schema/openvex_json_schema.json"));
    let mut python = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    python.stdin.take().unwrap().write_all(json!(documents).to_string().as_bytes()).unwrap();
    let errors: Value = serde_json::from_slice(&python.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(errors, json!(["'action_statement' is a required property"]), "only the spoiled one may fail");
}

#[test]
fn sarif_has_a_result_for_each_finding_and_keeps_a_feeds_text_as_text() {
    let log = sarif(&busy().evaluate(), "out\\my sbom.json");
    let run = &log["runs"][0];
    let (rules, results) = (&run["tool"]["driver"]["rules"], run["results"].as_array().unwrap());
    let shown: Vec<_> = results
        .iter()
        .map(|one| (one["level"].as_str().unwrap(), one["suppressions"] != json!([])))
        .collect();
    let (cleared, warning) = (("note", true), ("warning", false));
    assert_eq!(shown, [cleared, ("error", false), warning, warning, cleared, warning]);
    assert!(
        results.iter().all(|one| rules[one["ruleIndex"].as_u64().unwrap() as usize]["id"] == one["ruleId"])
    );
    assert_eq!(rules[3]["shortDescription"]["text"], r"\[click\](https://example.com) {{0}}");
    assert_eq!(
        results[0]["locations"][0]["physicalLocation"]["artifactLocation"]["uri"],
        "out/my%20sbom.json"
    );
    assert_eq!(run["invocations"][0]["toolExecutionNotifications"].as_array().unwrap().len(), 2);
}
