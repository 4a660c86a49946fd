//! `execproof bundle export`.

use std::fs;
use std::time::SystemTime;

use execproof_evidence::Timestamp;
use serde_json::{Value, json};

use super::*;

#[test]
fn each_profile_seals_the_original_envelopes_and_documents() {
    let (fleet, _agents) = filled();
    for profile in ["sovereign-default", "fips", "gost", "pq-experimental"] {
        let exported = export_with_documents(&fleet).args(["--profile", profile, "--json"]).json();
        assert_eq!(
            (&exported["beacon_attestations"], &exported["execution_attestations"]),
            (&json!(5), &json!(1))
        );
        let report = verify(&trust_root(&fleet), &bundle(&fleet)).arg("--json").json();
        assert_eq!((&report["signing_profile"], &report["hosts"]), (&json!(profile), &json!(2)));
        assert_eq!(
            (&report["bundle_digest"], &report["bundle_id"]),
            (&exported["digest"], &exported["bundle_id"])
        );
    }
    let written = files_in(&fleet.scratch.path("out"));
    assert_eq!(Vec::from_iter(written), ["bundle.tar.gz", "bundle.tar.gz.dsse.json", "verify.json"]);

    let unpacked = unpack(&bundle(&fleet), fleet.scratch.folder("unpacked"));
    assert_eq!(fs::read_to_string(unpacked.join("sbom/my_shop.cdx.json")).unwrap(), SBOM);
    let (chunk, singles) = (
        fs::read_to_string(unpacked.join("attestations/00001.jsonl")).unwrap(),
        fleet.scratch.path("singles"),
    );
    let ids = fleet.cli().args(["evidence", "list", "--json"]).json();
    fleet.cli().args(["evidence", "export", "--out"]).arg(&singles).succeed();
    assert_eq!(ids.as_array().unwrap().len(), chunk.lines().count());
    for (item, line) in ids.as_array().unwrap().iter().zip(chunk.lines()) {
        let id: Digest = item["id"].as_str().unwrap().parse().unwrap();
        assert!(line.contains(&fs::read_to_string(singles.join(format!("{}.dsse.json", id.hex()))).unwrap()));
        assert_eq!(serde_json::from_str::<Value>(line).unwrap()["received_at"], item["received_at"]);
    }
}

#[test]
fn adjoining_time_ranges_split_the_evidence() {
    let (fleet, agents) = filled();
    let now = || Timestamp::from(SystemTime::now());
    let last = now();
    let middle =
        wait_for("the clock to move", || Some(now()).filter(|&time| time > last).ok_or_else(String::new));
    agents[0].upload_beacons(artifact(), "checkout", 4..=4);
    agents[0].upload_beacons(artifact(), "checkout", 7..=7);
    agents[0].upload_beacons(ArtifactId(Digest::of(b"other")), "checkout", 1..=1);
    for (flag, attestations, holes) in [("--until", 6, 0), ("--since", 2, 1)] {
        export(&fleet, &artifact().0.hex()[..8]).args([flag, &middle.to_string()]).succeed();
        let report = verify(&trust_root(&fleet), &bundle(&fleet)).arg("--json").json();
        assert_eq!((&report["attestations"], &report["hole_count"]), (&json!(attestations), &json!(holes)));
    }
    let summary = verify(&trust_root(&fleet), &bundle(&fleet)).succeed();
    assert!(summary.contains("missing in 1 place, such as events 5 to 6 of \"checkout\""), "{summary}");
}

#[test]
fn a_failed_export_says_why_and_leaves_the_folder_as_it_was() {
    let (fleet, agents) = filled();
    agents[0].upload_beacons(ArtifactId(Digest::of(b"a later build")), "checkout", 1..=1);
    fs::write(bundle(&fleet), "earlier").unwrap();
    let (digest, text) = (artifact().to_string(), fleet.scratch.write("notes.txt", "no SBOM"));
    for (name, arguments, words) in [
        ("shop:1", &[][..], "has named several artifacts"),
        ("shop:2", &[], "there is no evidence"),
        (&digest, &["--until", "2020-01-01"], "in that time range"),
        (&digest, &["--since", "1h", "--until", "2h"], "is empty"),
        (&digest, &["--sbom", text.to_str().unwrap()], "cannot attach \"notes.txt\": it is not an SBOM"),
        (&digest, &["--vex", "absent.json"], "cannot read absent.json"),
        (&digest, &["--profile", "rot13"], "sovereign-default"),
    ] {
        let finished = export(&fleet, name).args(arguments).finish();
        assert!(finished.code == Some(2) && finished.stderr.contains(words), "{words}: {finished:?}");
        assert_eq!(Vec::from_iter(files_in(&fleet.scratch.path("out"))), ["bundle.tar.gz"]);
        assert_eq!(fs::read_to_string(bundle(&fleet)).unwrap(), "earlier");
    }
}

#[test]
fn an_interrupted_export_leaves_nothing() {
    let (fleet, _agents) = filled();
    // A log that takes the connection and never answers holds the export just before its end.
    let log = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut fleet = fleet;
    execproof().args(["key", "generate", "--out"]).arg(fleet.scratch.path("log")).succeed();
    fleet.server_flags = vec![
        format!("--rekor-url=http://{}", log.local_addr().unwrap()),
        format!("--rekor-key={}", fleet.scratch.path("log/public-key.pem").display()),
    ];
    fleet.start_server();

    let mut running = Daemon::start(&mut export(&fleet, "shop:1"), &fleet.scratch.path("export.log"));
    let out = fleet.scratch.path("out");
    wait_for("the first bytes", || {
        files_in(&out)
            .iter()
            .find(|name| out.join(name).metadata().unwrap().len() > 0)
            .map(drop)
            .ok_or_else(|| running.log())
    });
    assert!(!bundle(&fleet).exists());
    running.signal(rustix::process::Signal::INT);
    assert_eq!((running.wait().code(), files_in(&out)), (Some(2), BTreeSet::new()));

    assert_eq!(export(&fleet, "shop:1").args(["--offline", "--json"]).json()["logged"], false);
    verify(&trust_root(&fleet), &bundle(&fleet)).succeed();
}

#[test]
fn progress_shows_on_a_terminal_only() {
    needs!(has_tool("script"));
    let (fleet, _agents) = filled();
    let mut plain = export(&fleet, "shop:1");
    assert_eq!(plain.finish().stderr, "");
    let words: Vec<_> = [plain.get_program()]
        .into_iter()
        .chain(plain.get_args())
        .map(|word| format!("'{}'", word.display()))
        .collect();
    let mut terminal = Command::new("script");
    terminal.args(["--quiet", "--return", "--command", &words.join(" "), "/dev/null"]);
    let shown = terminal.env("EXECPROOF_CONTEXT", fleet.scratch.path("server/admin.context")).succeed();
    assert!(
        shown.contains("Sealing: 6 of 6 attestations") && shown.contains("\x1b[KSealed 6 attestations"),
        "{shown:?}"
    );
}
