//! Evaluating 5,000 packages against 300,000 advisories, from a folder and from a zip, and replaying that.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use execproof_evidence::Digest;
use execproof_integration::{Run, Scratch, execproof};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::figures::{Samples, remark, row};

const PACKAGES: usize = 5000;
const ROUNDS: usize = 3;
const MAX_SECONDS: f64 = 10.0;
const MAX_MEGABYTES: f64 = 500.0;
/// The name in OSV, the start of a purl, and the start of a package's name in OSV.
const ECOSYSTEMS: [(&str, &str, &str); 6] = [
    ("npm", "pkg:npm/", ""),
    ("PyPI", "pkg:pypi/", ""),
    ("Go", "pkg:golang/example.com/", "example.com/"),
    ("Maven", "pkg:maven/org.example/", "org.example:"),
    ("crates.io", "pkg:cargo/", ""),
    ("Debian:12", "pkg:deb/debian/", ""),
];

pub fn run() {
    let count: usize =
        std::env::var("EXECPROOF_BENCH_ADVISORIES").map_or(300_000, |count| count.parse().unwrap());
    let (scratch, mut random) = (Scratch::new(), Rng::with_seed(8));
    let words: Vec<String> =
        (0..20_000).map(|_| (0..random.usize(2..11)).map(|_| random.lowercase()).collect()).collect();
    let (feed, mut bytes, mut findings) = (scratch.folder("feed"), 0, 0);
    for number in 0..count {
        // One in 20 is about a package of the SBOM, and a quarter of those affect its version.
        let package = random.usize(..20 * PACKAGES);
        let fixed = random.usize(1..=8);
        findings += usize::from(package < PACKAGES && fixed > 6);
        let record = format!("{:#}", advisory(number, package, fixed, &words, &mut random));
        bytes += record.len();
        std::fs::write(feed.join(format!("BENCH-{number}.json")), record).unwrap();
    }
    scratch.write("sbom.json", sbom().to_string());
    scratch.write("policy.yaml", "Findings: {FailOn: {NotWatched: never}}");
    let folder = scratch.folder("");
    Command::new("python3").args(["-m", "zipfile", "-c", "feed.zip", "feed"]).current_dir(&folder).succeed();
    execproof().args(["key", "generate", "--out", "keys"]).current_dir(&folder).succeed();
    // Writing the feed back to disk is not the evaluation's work.
    Command::new("sync").arg("-f").arg(&folder).succeed();

    let what = format!("{PACKAGES} packages and {count} advisories");
    remark(&format!("{what}: the feed"), &format!("{:.0} MB, {findings} findings", bytes as f64 / 1e6));
    let (image, mut digests) = (Digest::of(b"benchmark"), Vec::new());
    for (source, feed) in [("a folder", "feed"), ("a zip", "feed.zip")] {
        let command = format!(
            "evaluate --image {image} --sbom sbom.json --feed {feed} --policy policy.yaml --key keys/private-key.pem --out out"
        );
        let mut report = measure(&format!("Evaluating {what}, from {source}"), &folder, &command);
        assert_eq!([&report["summary"]["total"], &report["counts"]["advisories"]], [findings, count]);
        digests.push(report["proof"]["bundles"]["inputBundleDigest"].take());
    }
    assert_eq!(digests[0], digests[1]);
    let size = scratch.path("out/inputbundle.tar.zst").metadata().unwrap().len();
    remark(&format!("{what}: the input bundle"), &format!("{:.0} MB", size as f64 / 1e6));
    let report = measure("Replaying that", &folder, "verify --key keys --proof out/proof.json --replay");
    assert_eq!([&report["verdict"], &report["type"]], ["pass", "full"]);
}

/// Runs the command under GNU time, and gives its last output.
fn measure(name: &str, folder: &Path, arguments: &str) -> Value {
    let (mut seconds, mut megabytes, mut output) = (Samples::default(), 0.0_f64, String::new());
    for _ in 0..ROUNDS {
        let mut timed = Command::new("/usr/bin/time");
        timed.args(["--format", "%M", "--output", "usage"]).arg(execproof().get_program());
        timed.args(arguments.split(' ')).arg("--json").current_dir(folder).env_remove("EXECPROOF_CONTEXT");
        let started = Instant::now();
        output = timed.succeed();
        seconds.0.push(started.elapsed().as_secs_f64());
        let kibibytes: f64 = std::fs::read_to_string(folder.join("usage")).unwrap().trim().parse().unwrap();
        megabytes = megabytes.max(kibibytes * 1024.0 / 1e6);
    }
    row(&format!("{name}: seconds"), &seconds.spread(2), "at most 10", seconds.median() <= MAX_SECONDS);
    row(
        &format!("{name}: peak memory"),
        &format!("{megabytes:.0} MB"),
        "at most 500 MB",
        megabytes <= MAX_MEGABYTES,
    );
    serde_json::from_str(&output).unwrap()
}

fn sbom() -> Value {
    let component = |package: usize| {
        let (ecosystem, start, _) = ECOSYSTEMS[package % ECOSYSTEMS.len()];
        let version = match ecosystem {
            "Go" => "v1.6.3",
            "Debian:12" => "1.6.3-1?distro=debian-12",
            _ => "1.6.3",
        };
        json!({"type": "library", "name": format!("package-{package}"), "purl": format!("{start}package-{package}@{version}")})
    };
    json!({"bomFormat": "CycloneDX", "specVersion": "1.6", "components": (0..PACKAGES).map(component).collect::<Vec<_>>()})
}

/// A record with the parts and the size of one from GitHub: prose, links, a vector and a list of versions.
fn advisory(number: usize, package: usize, fixed: usize, words: &[String], random: &mut Rng) -> Value {
    let (ecosystem, _, start) = ECOSYSTEMS[package % ECOSYSTEMS.len()];
    let lengths = [8, random.usize(20..200)];
    // A few words are common and most are rare, as in prose, so it compresses no better than prose.
    let mut word = || words[(words.len() as f64).powf(random.f64()) as usize - 1].as_str();
    let [summary, details] = lengths.map(|length| (0..length).map(|_| word()).collect::<Vec<_>>().join(" "));
    let links = (0..random.usize(2..7)).map(|_| {
        json!({"type": "WEB", "url": format!("https://example.com/package-{package}/commit/{:032x}", random.u128(..))})
    });
    let links: Vec<Value> = links.collect();
    let versions: Vec<String> = (0..random.usize(..30)).map(|patch| format!("1.0.{patch}")).collect();
    let [confidentiality, integrity] = [(); 2].map(|()| ["N", "L", "H"][random.usize(..3)]);
    json!({
        "schema_version": "1.6.0",
        "id": format!("BENCH-{number}"),
        "aliases": [format!("CVE-2026-{}", 10_000 + number)],
        "published": "2026-01-05T10:00:00Z",
        "modified": format!("2026-02-{:02}T{:02}:{:02}:00Z", random.u8(1..29), random.u8(..24), random.u8(..60)),
        "summary": summary,
        "details": details,
        "severity": [{"type": "CVSS_V3", "score": format!("CVSS:3.1/AV:N/AC:L/PR:N/UI:N/S:U/C:{confidentiality}/I:{integrity}/A:H")}],
        "affected": [{
            "package": {"ecosystem": ecosystem, "name": format!("{start}package-{package}")},
            "ranges": [{"type": "ECOSYSTEM", "events": [{"introduced": "0"}, {"fixed": format!("1.{fixed}.0")}]}],
            "versions": versions,
        }],
        "references": links,
        "database_specific": {"cwe_ids": [format!("CWE-{}", random.u16(..1400))], "github_reviewed": true},
    })
}
