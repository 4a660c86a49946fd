//! Every error code that needs no server, with the exit codes of `verify` and `prove`.

use execproof_evidence::dsse::Envelope;
use execproof_policy::replay::PAYLOAD_TYPE;

use super::*;

/// What is done to a copy of a sound run, its code, and the exit codes of `verify --replay` and `prove`.
type Case = (&'static str, fn(&Sandbox), u8, i32, i32);

fn change(files: &mut Files, prefix: &str, from: &str, to: &str) {
    let holds = |bytes: &[u8]| String::from_utf8_lossy(bytes).contains(from);
    let (_, bytes) = files.iter_mut().find(|(path, bytes)| path.starts_with(prefix) && holds(bytes)).unwrap();
    *bytes = String::from_utf8_lossy(bytes).replace(from, to).into_bytes();
}

fn forge(sandbox: &Sandbox, bundle: &str, edit: impl FnOnce(&mut Files)) {
    repack(sandbox, &format!("bad/{bundle}"), edit);
    resign(sandbox, "bad", |_| {});
}

fn rewrite(sandbox: &Sandbox, path: &str, from: &str, to: &str) {
    sandbox.write(path, String::from_utf8(sandbox.read(path)).unwrap().replace(from, to));
}

const CASES: &[Case] = &[
    ("no proof", |s| fs::remove_file(s.path("bad/proof.json")).unwrap(), 1, 2, 8),
    (
        "another signer",
        |s| {
            let envelope = Envelope::parse(&s.read("bad/proof.json")).unwrap();
            s.write(
                "bad/proof.json",
                Envelope::sign(PAYLOAD_TYPE, &envelope.unverified_payload().bytes, &private_key(s, "other"))
                    .unwrap()
                    .into_bytes(),
            );
        },
        2,
        1,
        8,
    ),
    ("a false signedBy", |s| resign(s, "bad", |proof| proof.signed_by = image().0), 2, 1, 8),
    ("a false root", |s| resign(s, "bad", |proof| proof.input_digest.root_digest = image().0), 3, 1, 8),
    ("a false count", |s| resign(s, "bad", |proof| proof.input_digest.feed_count += 1), 3, 1, 8),
    ("a false clock", |s| resign(s, "bad", |proof| proof.execution.frozen_at = ago(1)), 3, 1, 8),
    ("another SBOM", |s| forge(s, INPUT, |files| change(files, "sboms/", "4.17.20", "4.17.21")), 3, 1, 8),
    ("another advisory", |s| forge(s, INPUT, |files| change(files, "feeds/osv/", "1.3.0", "1.1.0")), 3, 1, 8),
    ("an advisory left out", |s| forge(s, INPUT, |files| drop(files.pop())), 3, 1, 8),
    (
        "an advisory slipped in",
        |s| forge(s, INPUT, |files| files.push(("feeds/osv/x.json".into(), Vec::new()))),
        3,
        1,
        8,
    ),
    (
        "evidence left out",
        |s| forge(s, INPUT, |files| files.retain(|(path, _)| !path.starts_with("evidence/keys/"))),
        3,
        1,
        8,
    ),
    (
        "a false verdict root",
        |s| resign(s, "bad", |proof| proof.output_digest.verdict_merkle_root = image().0),
        4,
        1,
        5,
    ),
    (
        "a false finding root",
        |s| resign(s, "bad", |proof| proof.output_digest.finding_merkle_root = image().0),
        4,
        1,
        5,
    ),
    ("a false summary", |s| resign(s, "bad", |proof| proof.output_digest.summary.high = 0), 4, 1, 5),
    (
        "a kinder finding",
        |s| forge(s, OUTPUT, |files| change(files, "findings/", "\"ran\"", "\"not_seen\"")),
        4,
        1,
        5,
    ),
    ("no bundle", |s| fs::remove_file(s.path("bad/inputbundle.tar.zst")).unwrap(), 5, 2, 3),
    (
        "a longer bundle",
        |s| s.write("bad/outputbundle.tar.zst", [s.read("bad/outputbundle.tar.zst"), vec![0]].concat()),
        6,
        1,
        8,
    ),
    ("a repacked bundle", |s| repack(s, "bad/inputbundle.tar.zst", |_| {}), 6, 1, 8),
    ("an edited manifest", |s| rewrite(s, "bad/manifest.json", "\"fail\"", "\"pass\""), 6, 1, 8),
    ("later rules", |s| resign(s, "bad", |proof| proof.execution.engine.version = "99".into()), 7, 2, 4),
    (
        "a signed SBOM that cannot be read",
        |s| {
            repack(s, "bad/inputbundle.tar.zst", |files| {
                files.iter_mut().find(|(path, _)| path.starts_with("sboms/")).unwrap().1.clear()
            });
            resign(s, "bad", |proof| {
                let digest = &mut proof.input_digest;
                digest.sboms_digest = Digest::of(Digest::of(b"").to_string().as_bytes());
                digest.root_digest =
                    Digest::of(digest.named().map(|(_, part)| part.to_string())[..6].join("|").as_bytes());
            });
        },
        8,
        2,
        4,
    ),
    (
        "a path that climbs out",
        |s| forge(s, INPUT, |files| files.insert(0, ("../escaped".into(), vec![1]))),
        10,
        1,
        8,
    ),
    ("a file twice", |s| forge(s, OUTPUT, |files| files.push(files[0].clone())), 10, 1, 8),
    (
        "no zstd",
        |s| {
            s.write("bad/inputbundle.tar.zst", "plain words");
            resign(s, "bad", |_| {});
        },
        10,
        1,
        8,
    ),
    (
        "a file of a terabyte",
        |s| {
            let mut header = tar::Header::new_ustar();
            header.set_size(1 << 40);
            s.write("bad/inputbundle.tar.zst", zstd::encode_all(&header.as_bytes()[..], 1).unwrap());
            resign(s, "bad", |_| {});
        },
        10,
        1,
        8,
    ),
    ("no JSON", |s| s.write("bad/manifest.json", "{"), 10, 1, 8),
    ("no proof at all", |s| s.write("bad/proof.json", s.read("evidence/ran.dsse.json")), 2, 1, 8),
];

#[test]
fn each_forgery_gets_its_code() {
    let sandbox = shop();
    evaluate(&sandbox, "good", "--evidence evidence");
    for &(name, damage, code, verify_exit, prove_exit) in CASES {
        copy(&sandbox, "good", "bad");
        damage(&sandbox);
        let verified = sandbox.run(&format!("{VERIFY} bad/proof.json --replay --json"));
        assert_eq!(
            (&printed(&verified)["code"], verified.code),
            (&json!(format!("REPLAY_{code:03}")), verify_exit),
            "{name}: {verified:#?}"
        );
        let proved = sandbox.run(&format!("prove -i {} -b bad --key keys -o json", image()));
        assert_eq!(
            (proved.code, &printed(&proved)["exit_code"]),
            (prove_exit, &json!(prove_exit)),
            "{name}: {proved:#?}"
        );
        fs::remove_dir_all(sandbox.path("bad")).unwrap();
    }
    assert!(!sandbox.path("escaped").exists());
}

#[test]
fn a_bundle_from_another_packer_replays_once_it_is_signed() {
    let sandbox = shop();
    evaluate(&sandbox, "bad", "--evidence evidence");
    forge(&sandbox, INPUT, |_| {});
    sandbox.run(&format!("{VERIFY} bad --replay")).assert_says(0, "PASS");
}

#[test]
fn prove_has_three_formats_and_its_own_exit_codes() {
    let sandbox = shop();
    let report = evaluate(&sandbox, "out", "");
    let prove = format!("prove --image {} --bundle out", image());
    let compact = sandbox.run(&format!("{prove} --output compact --verbose"));
    assert!(
        compact.stdout.lines().count() == 1 && compact.stdout.contains("signature=not_checked"),
        "{compact:#?}"
    );
    assert!(compact.stderr.contains("Replaying inputs"));
    sandbox.run(&format!("{prove} --key keys -o FULL")).assert_says(0, "execution.engine.version");
    assert_eq!(printed(&sandbox.run(&format!("{prove} --output json")))["proof"], report["proof"]);
    let root = report["proof"]["inputDigest"]["rootDigest"].as_str().unwrap();
    for (arguments, code) in [
        (format!("{prove} -s {root} -a 2999-01-01T00:00:00Z"), 0),
        ("prove --bundle out".to_owned(), 1),
        ("--context x prove --image latest --bundle out".to_owned(), 1),
        (format!("{prove} --at soon"), 1),
        (format!("{prove} --output xml"), 1),
        (format!("{prove} --key absent.pem"), 1),
        (format!("prove --image {root} --bundle out"), 2),
        (format!("{prove} --at 2020-01-01"), 2),
        (format!("{prove} --snapshot snap-001"), 2),
        (format!("prove --image {}", image()), 6),
        (format!("{prove}side"), 7),
        (format!("prove --image {} --bundle feed", image()), 8),
    ] {
        let outcome = sandbox.run(&arguments);
        assert_eq!(outcome.code, code, "{arguments}: {outcome:#?}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn prove_exits_99_when_it_cannot_print_and_130_when_it_is_interrupted() {
    use std::process::Command;

    let sandbox = shop();
    evaluate(&sandbox, "out", "");
    let prove = || sandbox.command(&format!("prove --image {} --bundle out", image()));
    assert_eq!(Outcome::of(prove().stdout(fs::File::create("/dev/full").unwrap())).code, 99);

    let manifest = sandbox.path("out/manifest.json");
    fs::remove_file(&manifest).unwrap();
    assert!(Command::new("mkfifo").arg(&manifest).status().unwrap().success());
    let mut child = prove().spawn().unwrap();
    // This returns once the command has opened the pipe, where it then waits.
    let _pipe = fs::File::create(&manifest).unwrap();
    rustix::process::kill_process(rustix::process::Pid::from_child(&child), rustix::process::Signal::INT)
        .unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(130));
}
