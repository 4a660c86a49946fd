//! Every page of the console in Chromium, by keyboard alone, on a real server and agent.
//!
//! `EXECPROOF_SCREENSHOTS` names a folder for a picture of each page, wide and narrow.

use std::path::Path;
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use execproof_evidence::ArtifactId;
use execproof_integration::*;
use serde_json::json;

const HTML: &str = "<xss autofocus>alert(1)</xss>";
const RUST_FUNCTION: &str = "shop::render";
const MANGLED: &str = "_ZN4shop6render17h0123456789abcdefE";

/// Waits for the page, checks what must hold on every one, and gives its text.
#[track_caller]
fn look(browser: &Browser, name: &str, words: &str) -> String {
    let text = browser.shows(words);
    assert_eq!(browser.evaluate("document.querySelectorAll('xss').length"), 0, "{name}");
    assert_eq!(
        browser.evaluate("[...document.images].every(image => image.naturalWidth > 0)"),
        true,
        "{name}"
    );
    // A refusal's own status is logged too.
    let complaints = browser.complaints();
    assert!(
        complaints.iter().all(|line| line.contains("status of 401") || name == "missing"),
        "{name}: {complaints:?}"
    );
    for width in [375, 1200] {
        browser.set_size(width, 400);
        let overflow = "document.documentElement.scrollWidth - document.documentElement.clientWidth";
        assert_eq!(browser.evaluate(overflow), 0, "{name} scrolls sideways at {width} pixels");
        if let Some(folder) = std::env::var_os("EXECPROOF_SCREENSHOTS") {
            browser
                .set_size(width, browser.evaluate("document.documentElement.scrollHeight").as_u64().unwrap());
            let picture = BASE64_STANDARD.decode(browser.screenshot()).unwrap();
            std::fs::write(Path::new(&folder).join(format!("{name}-{width}.png")), picture).unwrap();
        }
    }
    text
}

#[track_caller]
fn follow(browser: &Browser, words: &str) {
    browser.press(&format!("//*[self::a or self::button][contains(., '{words}')]"), "\n");
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "wanted {part:?} in:\n{text}");
    }
}

#[test]
fn an_empty_server_asks_for_a_token_and_then_says_which_commands_fill_it() {
    needs!(has_browser());
    let (fleet, browser) = (Fleet::without_agent(), Browser::start());
    browser.open(&format!("https://{}/console/fleet", fleet.address));
    look(&browser, "sign-in", "execproof token create --role reader");
    browser.press("//input", "wrong\n");
    look(&browser, "refused", "not valid");
    browser.press("//input", &fleet.cli().args(["token", "create", "--role", "reader"]).succeed());
    assert_has(&look(&browser, "empty-fleet", "No host has enrolled"), &["execproof-agent"]);
    assert_eq!(browser.evaluate("document.cookie"), "");
    follow(&browser, "Agents");
    look(&browser, "empty-agents", "Host or id");
    follow(&browser, "Artifacts");
    look(&browser, "empty-artifacts", "execproof config push");
    browser.open(&format!("https://{}/console/artifacts/{}", fleet.address, "0".repeat(64)));
    look(&browser, "missing", "No artifact with this digest");
    follow(&browser, "Sign out");
    browser.shows("Sign in");
    browser.open(&format!("https://{}/", fleet.address));
    browser.shows("Sign in");
}

/// Two findings, of which the milder names the function that ran.
fn evaluate(fleet: &Fleet, artifact: ArtifactId) {
    let scratch = &fleet.scratch;
    let package = json!({"name": HTML, "purl": "pkg:cargo/shop@1.0.0"});
    scratch.write(
        "sbom.json",
        json!({"bomFormat": "CycloneDX", "specVersion": "1.6", "components": [package]}).to_string(),
    );
    for (id, symbol, impact) in [("A-GRAVE<xss>", "shop::absent", "H"), ("B-MILD", RUST_FUNCTION, "L")] {
        let details = json!({"functions": [symbol]});
        let affected = json!({"package": {"ecosystem": "crates.io", "name": "shop"}, "versions": ["1.0.0"], "ecosystem_specific": {"affects": details}});
        let severity = json!({"type": "CVSS_V3", "score": format!("CVSS:3.1/AV:N/AC:L/PR:N/UI:N/S:U/C:{impact}/I:N/A:N")});
        let advisory = json!({"id": id, "modified": "2026-01-05T00:00:00Z", "severity": [severity], "affected": [affected]});
        scratch.write(&format!("feed/{impact}.json"), advisory.to_string());
    }
    for (command, code) in [
        ("key generate --out keys".to_owned(), 0),
        ("evidence export --type beacon --out evidence".to_owned(), 0),
        (format!("evidence add --artifact {artifact} sbom.json"), 0),
        (
            format!(
                "evaluate --image {artifact} --sbom sbom.json --feed feed --evidence evidence --key keys/private-key.pem --out verdict"
            ),
            1,
        ),
    ] {
        let finished = fleet.cli().current_dir(scratch.path("")).args(command.split(' ')).finish();
        assert_eq!(finished.code, Some(code), "{command}: {finished:?}");
    }
}

/// Events 1, 2 and 5 of a function, so two are missing.
fn report_with_a_gap(fleet: &Fleet, artifact: ArtifactId) {
    let config = fleet.scratch.write("small.yaml", "Signals: {Beacon: {MaxBatchSize: 3}}");
    fleet.cli().args(["config", "push", "--environment", "production"]).arg(config).succeed();
    let event = |sequence: u64| {
        json!({
            "artifact_id": artifact, "environment_id": "production", "beacon_source": "ebpf_uprobe",
            "beacon_function": "checkout", "nonce": format!("nonce-{sequence}"), "sequence": sequence,
        })
    };
    let answer =
        Client::connect(&fleet.context()).unwrap().post("/signals/beacons", &json!([1, 2, 5].map(event)));
    assert_eq!(answer.unwrap().0, 202);
}

#[test]
fn a_link_leads_from_what_ran_to_proofs_that_verify_and_hostile_names_stay_text() {
    needs!(has_root(), has_browser());
    let fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    Command::new("objcopy")
        .args([format!("--redefine-sym=beacon={HTML}"), format!("--redefine-sym=main={MANGLED}")])
        .arg(&program)
        .succeed();
    let artifact = Scratch::artifact(&program);
    let functions = [HTML, RUST_FUNCTION, "<xss>absent"].map(|symbol| beacon(program.display(), symbol));
    fleet.push_command(&config("BatchWindowSeconds: 1", &functions)).finish();
    for (calls, hits) in [("7", 8), ("1200", 1209)] {
        Command::new(&program).arg(calls).succeed();
        fleet.wait_for_hits(hits);
    }
    let mut scripted = ScriptedAgent::join(&fleet);
    scripted.upload_trace(artifact);
    scripted.tags = vec!["registry.example.com/shop:1.4".into()];
    scripted.upload_beacons(Scratch::artifact(&fleet.scratch.caller("other", 1)), HTML, 1..=3);
    let token = fleet.token(ENVIRONMENT).parse().unwrap();
    tokio::runtime::Runtime::new().unwrap().block_on(Enrolled::join(&token, "<xss>host")).unwrap();
    report_with_a_gap(&fleet, artifact);
    evaluate(&fleet, artifact);

    let browser = Browser::start();
    browser.open(&format!("https://{}/console#token={}", fleet.address, fleet.context().secret.0));
    assert_has(
        &look(&browser, "artifacts", "shop:1.4"),
        &[HTML, "production", "staging", "reported, not seen", "100%"],
    );
    assert_eq!(browser.evaluate("location.hash"), "");
    follow(&browser, "shop:1.4");
    look(&browser, "bare-artifact", "execproof evaluate");
    follow(&browser, "Artifacts");
    browser.shows("Digest, image or function");
    browser.press("//input", "RENDER\n");
    wait_for("the search", || {
        browser.evaluate("location.search").eq("?search=RENDER").then_some(()).ok_or_else(String::new)
    });
    assert!(!browser.shows(RUST_FUNCTION).contains("shop:1.4"));

    browser.press("//tbody//a", "\n");
    let page = look(&browser, "artifact", "Hits and gaps");
    assert_has(&page, &[HTML, "1,207 hits, 0 gaps", "3 hits, 2 gaps", "pkg:cargo/shop"]);
    assert!(page.find("B-MILD").unwrap() < page.find("A-GRAVE").unwrap(), "what ran comes first: {page}");
    let address = browser.evaluate("location.href");
    browser.press("//div[@aria-label='Execution evidence']//a", "\n");
    look(&browser, "execution", "a trace is short");
    browser.open(address.as_str().unwrap());
    browser.press("//section[contains(., 'checkout')]//a", "\n");
    look(&browser, "reported", "the word of whoever holds a token");
    browser.open(address.as_str().unwrap());
    browser.press("//section[contains(., 'xss')]//a", "\n");
    assert_has(
        &look(&browser, "attestation", "What it does not prove"),
        &[HTML, fleet.agent_status()["id"].as_str().unwrap()],
    );
    for (button, ending, flag) in
        [("Download the envelope", ".dsse.json", None), ("Download a bundle", ".tar.gz", Some("--bundle"))]
    {
        follow(&browser, button);
        let root = fleet.scratch.path("server/trust-root.pem");
        execproof().args(["verify", "--trust"]).arg(root).args(flag).arg(browser.download(ending)).succeed();
    }

    // Whoever is signed in already must not be left with a token in the address.
    browser.open(&format!("https://{}/console/agents#token=other", fleet.address));
    assert_eq!(browser.evaluate("location.hash"), "");
    follow(&browser, "Fleet");
    assert_has(&look(&browser, "fleet", "Rollout"), &["<xss>absent", "<xss>host", "1 reported"]);
    follow(&browser, "Agents");
    assert_has(&look(&browser, "agents", "Host or id"), &["connected", "scripted"]);
}
