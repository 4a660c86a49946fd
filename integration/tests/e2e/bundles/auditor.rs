//! Checking a bundle, with our command and without it.

use std::fs;

use serde_json::Value;

use super::*;

fn docs(name: &str) -> PathBuf {
    Scratch::source("../docs").join(name)
}

/// A folder with a bundle and its trust root, under the names that the docs use.
fn desk(bundle: &Path, trust_root: &Path) -> Scratch {
    let desk = Scratch::new();
    desk.copy(bundle, "bundle.tar.gz");
    desk.copy(trust_root, "trust-root.pem");
    desk
}

fn sample() -> Scratch {
    desk(&docs("samples/bundle.tar.gz"), &docs("samples/trust-root.pem"))
}

fn verify_at(desk: &Scratch) -> Command {
    verify(&desk.path("trust-root.pem"), &desk.path("bundle.tar.gz"))
}

fn report_at(desk: &Scratch) -> Value {
    serde_json::from_slice(&fs::read(desk.path("verify.json")).unwrap()).unwrap()
}

/// Runs the very blocks that the docs show.
fn follow_the_docs(desk: &Scratch) -> Finished {
    let page = Page(include_str!("../../../../docs/bundles.md"));
    let script = page.section("Check a bundle with OpenSSL and jq").blocks("sh").concat();
    Command::new("sh")
        .args(["-c", &script])
        .current_dir(desk.path("trust-root.pem").parent().unwrap())
        .finish()
}

/// The sample, after a shell command has changed its files.
fn sample_after(change: &str) -> Scratch {
    let (desk, elsewhere) = (sample(), Scratch::new());
    let folder = unpack(&desk.path("bundle.tar.gz"), elsewhere.folder("files"));
    Command::new("sh").args(["-ec", change]).current_dir(&folder).succeed();
    pack(&folder, &desk.path("bundle.tar.gz"));
    desk
}

#[test]
fn the_sample_passes_in_plain_words_and_gives_its_published_report() {
    let desk = sample();
    let summary = verify_at(&desk).succeed();
    for words in [
        "PASS",
        "Environment  staging",
        "The function \"echo_builtin\" was called",
        "on 1 host",
        "only reported",
        "What this does not prove",
    ] {
        assert!(summary.contains(words), "{words}: {summary}");
    }
    assert_eq!(
        fs::read_to_string(desk.path("verify.json")).unwrap(),
        fs::read_to_string(docs("samples/verify.json")).unwrap()
    );
    assert_eq!(verify_at(&desk).arg("--json").json(), report_at(&desk));
}

#[test]
fn the_documented_steps_pass_with_openssl_and_jq_alone() {
    needs!(has_tool("openssl"), has_tool("jq"));
    let (fleet, _agents) = filled();
    let fresh = ["sovereign-default", "fips"].map(|profile| {
        export_with_documents(&fleet).args(["--profile", profile]).succeed();
        desk(&bundle(&fleet), &trust_root(&fleet))
    });
    for desk in fresh.into_iter().chain([sample()]) {
        let finished = follow_the_docs(&desk);
        assert_eq!(
            (finished.code, finished.stdout.matches("Signature Verified Successfully").count()),
            (Some(0), 4),
            "{finished:?}"
        );
        let listed = Command::new("sha256sum")
            .args(["-c", "checksums.sha256"])
            .current_dir(desk.path("unpacked"))
            .succeed();
        assert!(listed.contains("predicates/beacon-attestation.json: OK"), "{listed}");
    }
    let stranger = follow_the_docs(&desk(&docs("samples/bundle.tar.gz"), &trust_root(&fleet)));
    assert!(
        stranger.code != Some(0) && stranger.stderr.contains("signer.pem: verification failed"),
        "{stranger:?}"
    );
}

#[test]
fn the_documented_steps_fail_on_a_changed_bundle() {
    needs!(has_tool("openssl"), has_tool("jq"));
    let drop_a_record = "sed -i 2d attestations/00001.jsonl";
    let relist = "sha256sum $(cut -c 67- checksums.txt) >checksums.sha256; cp checksums.sha256 checksums.txt";
    let restate = |filter: &str| {
        format!(
            "f=statements/bundle.dsse.json; jq -c '.payload |= (@base64d | fromjson | {filter} | tojson | @base64)' $f >new; mv new $f"
        )
    };
    assert_eq!(follow_the_docs(&sample_after("true")).code, Some(0));
    for (change, last_words) in [
        (drop_a_record.to_owned(), "attestations/00001.jsonl: FAILED"),
        ("touch extra".to_owned(), "OK\n"),
        (format!("{drop_a_record}; {relist}"), "false\n"),
        (restate(".predicate.producer = \"other\""), "Signature Verification Failure"),
        (restate(".predicate.produced_at |= \"2040\" + .[4:]"), "certificate has expired"),
    ] {
        let Finished { code, stdout, stderr } = follow_the_docs(&sample_after(&change));
        assert!(
            code != Some(0) && format!("{stdout}{stderr}").contains(last_words),
            "{change}: {stdout}{stderr}"
        );
    }
}

#[test]
fn a_change_to_any_file_fails_names_it_and_writes_only_the_report() {
    let untouched = sample_after("true");
    verify_at(&untouched).succeed();
    let files = files_in(&unpack(&untouched.path("bundle.tar.gz"), untouched.folder("files")));
    assert!(files.len() >= 11);
    let changes = files
        .iter()
        .map(|file| (format!("printf '~' | dd of={file} bs=1 seek=40 conv=notrunc"), file.as_str()));
    for (change, file) in changes.chain([
        ("ln -s manifest.json link".to_owned(), "./link"),
        ("rm revocations.pem".to_owned(), "revocations.pem"),
    ]) {
        let desk = sample_after(&change);
        let folder = desk.path("bundle.tar.gz").parent().unwrap().to_owned();
        let finished = verify_at(&desk).current_dir(&folder).env("TMPDIR", &folder).finish();
        assert!(
            finished.code == Some(1) && finished.stdout.contains(&format!(": {file}: ")),
            "{change}: {finished:?}"
        );
        assert_eq!((&report_at(&desk)["verdict"], &report_at(&desk)["file"]), (&"fail".into(), &file.into()));
        assert_eq!(Vec::from_iter(files_in(&folder)), ["bundle.tar.gz", "trust-root.pem", "verify.json"]);
    }
}

#[test]
fn what_cannot_be_judged_exits_2_and_leaves_no_earlier_pass() {
    let desk = sample();
    let (root, bundle) = (desk.path("trust-root.pem"), desk.path("bundle.tar.gz"));
    let refused = |command: &mut Command, words: &str| {
        let finished = command.finish();
        assert!(finished.code == Some(2) && finished.stderr.contains(words), "{words}: {finished:?}");
    };
    for (bad_root, words) in
        [(desk.path("absent.pem"), "cannot read"), (desk.write("empty.pem", ""), "not a trust root")]
    {
        verify_at(&desk).succeed();
        refused(&mut verify(&bad_root, &bundle), words);
        assert_eq!(report_at(&desk)["verdict"], "error");
    }
    refused(&mut verify(&root, &desk.path("absent.tar.gz")), "cannot read");
    refused(&mut verify(&root, &desk.folder("folder")), "not a plain file");
    refused(verify_at(&desk).arg("--report").arg(&bundle), "would replace");
    refused(verify_at(&desk).arg("--report").arg(bundle.join("under-a-file")), "--report");
    verify_at(&desk).arg("--report").arg(desk.path("elsewhere/report.json")).succeed();
    assert_eq!(
        fs::read(desk.path("elsewhere/report.json")).unwrap(),
        fs::read(docs("samples/verify.json")).unwrap()
    );
}

#[test]
fn an_outside_validator_holds_manifests_to_the_published_schema() {
    let imported = Command::new("python3").args(["-c", "import jsonschema"]).output();
    needs!(imported.is_ok_and(|output| output.status.success()) || skip("Python with jsonschema"));
    let is_valid = |manifest: &Path| {
        let program = "import json, sys, jsonschema; jsonschema.validate(*(json.load(open(name)) for name in sys.argv[1:]))";
        let finished = Command::new("python3")
            .args(["-c", program])
            .arg(manifest)
            .arg(docs("schemas/bundle.manifest.schema.json"))
            .finish();
        assert!(finished.code == Some(0) || finished.stderr.contains("ValidationError"), "{finished:?}");
        finished.code == Some(0)
    };
    let (fleet, _agents) = filled();
    export_with_documents(&fleet).args(["--since", "1d"]).succeed();
    assert!(is_valid(
        &unpack(&docs("samples/bundle.tar.gz"), fleet.scratch.folder("sample")).join("manifest.json")
    ));
    let manifest = unpack(&bundle(&fleet), fleet.scratch.folder("fresh")).join("manifest.json");
    assert!(is_valid(&manifest));
    for (from, to) in [("\"sbom/", "\"../"), ("\"counts\"", "\"other\""), ("sha256:", "")] {
        assert!(
            !is_valid(
                &fleet.scratch.write("bad.json", fs::read_to_string(&manifest).unwrap().replace(from, to))
            ),
            "{from}"
        );
    }
}
