//! Advisories that their databases published, against SBOMs that other tools wrote.

use std::fs;

use execproof_policy::matching::{Basis, Matcher, Matches};
use execproof_policy::sbom::Sbom;
use serde_json::Value;

use crate::conformance::{cases, data_set};
use crate::feeds::read;
use crate::matching::{ids, matcher};

fn find(components: &[&str], text: &str) -> Matches {
    let matcher = matcher(components);
    matcher.add("record", text.as_bytes());
    matcher.finish()
}

fn purl(package: &Value, version: &str) -> String {
    let [ecosystem, name] = ["ecosystem", "name"].map(|key| package[key].as_str().unwrap());
    let version = version.replace('+', "%2B");
    match ecosystem.split_once(':') {
        Some(("Debian", release)) => format!("pkg:deb/debian/{name}@{version}?distro=debian-{release}"),
        Some((_, release)) => format!("pkg:apk/alpine/{name}@{version}?distro=alpine-{}", &release[1..]),
        None => {
            let kind = ecosystem.replace("Go", "golang").replace("crates.io", "cargo");
            format!("pkg:{kind}/{}@{version}", name.replace(':', "/"))
        }
    }
}

#[test]
fn every_osv_record_is_read_and_each_bound_falls_on_its_side() {
    let Some(folder) = data_set("osv") else { return };
    let cases = cases(&folder);
    for (case, text) in &cases {
        let record: Value = serde_json::from_str(text).unwrap();
        let (entries, is_withdrawn) = (record["affected"].as_array().unwrap(), case["withdrawn"] == true);
        assert_eq!(case["affected_entries"], entries.len());
        let mut symbols = 0;
        for entry in entries.iter().filter(|entry| entry["package"].is_object()) {
            let mut functions = 0;
            let ranges = entry["ranges"].as_array().unwrap().iter();
            for event in ranges.flat_map(|range| range["events"].as_array().unwrap()) {
                let (kind, version) = event.as_object().unwrap().iter().next().unwrap();
                let version = match version.as_str().unwrap() {
                    // It stands for the first version of all, and a pseudo-version is below 0.0.0.
                    "0" if entry["package"]["ecosystem"] == "Go" => "0.0.0-0",
                    version => version,
                };
                let purl = purl(&entry["package"], version);
                let found = find(&[&purl], text);
                let expected = case["id"].as_str().filter(|_| kind != "fixed" && !is_withdrawn);
                assert_eq!(ids(&found), Vec::from_iter(expected), "{purl} is {kind}");
                assert_eq!((&found.bad, &found.unjudged), (&vec![], &vec![]), "{purl}");
                assert_eq!((found.counts.advisories, found.counts.withdrawn), (1, is_withdrawn.into()));
                functions = found.matches.first().map_or(functions, |one| one.functions.len());
            }
            symbols += functions;
        }
        assert!(is_withdrawn || case["symbols"] == symbols, "{case}: {symbols}");
    }
    let all = read(matcher(&[]), &folder).unwrap();
    assert_eq!((all.counts.advisories, all.counts.withdrawn, all.bad), (cases.len() as u64, 2, vec![]));
    assert_eq!(all.skipped, ["expected.json", "schema/schema.json"]);
}

#[test]
fn the_notable_osv_records_keep_what_makes_them_so() {
    let Some(folder) = data_set("osv") else { return };
    let one = |purl: &str, id: &str| {
        read(matcher(&[purl]), &folder).unwrap().matches.into_iter().find(|one| one.advisory == id)
    };
    let runtime = one("pkg:golang/stdlib@go1.20.4", "GO-2023-1840").unwrap();
    assert_eq!((runtime.functions, runtime.whole_packages), (vec![], vec!["runtime".to_owned()]));
    let net =
        |time: &str| one(&format!("pkg:golang/golang.org/x/net@v0.0.0-{time}-f3363e06e74c"), "GO-2022-0969");
    assert!(net("20220906165145").is_some() && net("20220906165147").is_none());
    assert_eq!(
        one("pkg:golang/github.com/golang-jwt/jwt@v3.2.2+incompatible", "GO-2025-3553").unwrap().fixed,
        None
    );
    let time = |version: &str| one(&format!("pkg:cargo/time@{version}"), "RUSTSEC-2020-0071");
    assert!(time("0.2.3").is_none() && time("0.2.22").unwrap().fixed.unwrap() == "0.2.23");
    assert_eq!(time("0.1.45").unwrap().severity.tenths, Some(62));
    assert_eq!(one("pkg:cargo/rsa@0.9.6", "RUSTSEC-2023-0071").unwrap().fixed, None);
    assert_eq!(
        one("pkg:cargo/paste@1.0.15", "RUSTSEC-2024-0436").unwrap().informational.unwrap(),
        "unmaintained"
    );
    assert!(one("pkg:golang/github.com/zhaojh329/rttys@v4.0.3", "GHSA-54q4-74p3-mgcw").is_none());
}

#[test]
fn nvd_configurations_hold_the_versions_that_they_name() {
    let Some(folder) = data_set("nvd") else { return };
    for (product, id, tenths, affected, clean) in [
        ("a:samba:samba", "CVE-2022-32746", 54, "4.3.0 4.14.13 4.16.3", "4.2.14 4.14.14 4.16.4"),
        ("a:google:chrome", "CVE-2023-4863", 88, "99.0 116.0.5845.186", "116.0.5845.187 116.0.5845.1000"),
        ("a:webmproject:libwebp", "CVE-2023-4863", 88, "1.3.1", "1.3.2"),
        ("a:mozilla:firefox_esr", "CVE-2023-4863", 88, "102.15 115.2", "102.15.1 115.2.1"),
        ("a:espressif:esp-idf", "CVE-2020-13595", 65, "4.0.0 4.1 4.2 4.2.0", "3.3.9 4.2.1"),
        ("h:espressif:esp32", "CVE-2020-13595", 65, "", "- 1"),
    ] {
        for version in affected.split_whitespace().chain(clean.split(' ')) {
            let found =
                read(matcher(&[&format!("cpe:2.3:{product}:{version}:*:*:*:*:*:*:*")]), &folder).unwrap();
            let expected = affected.split(' ').any(|one| one == version).then_some(id);
            assert_eq!(ids(&found), Vec::from_iter(expected), "{product} {version}");
            assert_eq!((found.counts.advisories, found.bad, found.unjudged), (3, vec![], vec![]));
            for one in found.matches {
                assert_eq!((one.severity.tenths, one.basis), (Some(tenths), Basis::Cpe));
                assert_eq!(one.platforms == ["espressif esp32"], id == "CVE-2020-13595");
            }
        }
    }
}

#[test]
fn real_sboms_have_the_matches_that_are_known_of_them() {
    let (Some(sboms), Some(osv)) = (data_set("sbom"), data_set("osv")) else { return };
    let matches = |file: &str| {
        let sbom = Sbom::parse(&fs::read(sboms.join(file)).unwrap()).unwrap();
        let found = read(Matcher::new(&sbom.components), &osv).unwrap();
        let line = |one: &execproof_policy::matching::Match| {
            format!("{} {} {}", one.advisory, one.package.package_name(), one.fixed.as_deref().unwrap_or("-"))
        };
        found.matches.iter().map(line).collect::<Vec<_>>()
    };
    let mut postgres = matches("syft-debian-postgres-1.4.cdx.xml");
    // The image also has a Go program, whose standard library is as old.
    postgres.retain(|line| !line.contains(" stdlib "));
    assert_eq!(
        postgres,
        [
            "DLA-3008-1 libssl1.1 1.1.0l-1~deb9u6",
            "DLA-3008-1 openssl 1.1.0l-1~deb9u6",
            "DLA-3012-1 libxml2 2.9.4+dfsg1-2.2+deb9u7",
            "GO-2022-0493 golang.org/x/sys 0.0.0-20220412211240-33da011f77ad",
        ]
    );
    assert_eq!(
        matches("syft-alpine-1.4.cdx.xml"),
        ["ALPINE-CVE-2025-26519 musl 1.2.3-r6", "ALPINE-CVE-2025-26519 musl-utils 1.2.3-r6"]
    );
}
