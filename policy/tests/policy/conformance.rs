//! Documents that other projects wrote. `EXECPROOF_CONFORMANCE` names their folder.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::{env, fs};

use execproof_policy::sbom::{Component, Origin, RelationKind, Sbom};
use execproof_policy::vex::{Status, Vex};
use execproof_policy::{DocumentKind, detect};
use serde_json::{Value, json};

use crate::saved_forms;

pub fn data_set(name: &str) -> Option<PathBuf> {
    let default = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/conformance");
    let folder = env::var_os("EXECPROOF_CONFORMANCE").map_or_else(default, PathBuf::from).join(name);
    let found = folder.canonicalize().ok();
    if found.is_none() {
        // Written directly, because the test harness would swallow `eprintln!`.
        let notice = format!("SKIPPED: no conformance data in {name}/; set EXECPROOF_CONFORMANCE\n");
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    found
}

/// Each entry of `expected.json`, with the text of its file.
pub fn cases(folder: &Path) -> Vec<(Value, String)> {
    let cases: Vec<Value> = serde_json::from_slice(&fs::read(folder.join("expected.json")).unwrap()).unwrap();
    assert!(!cases.is_empty());
    let text = |case: &Value| fs::read_to_string(folder.join(case["file"].as_str().unwrap())).unwrap();
    cases.into_iter().map(|case| (case.clone(), text(&case))).collect()
}

fn tally(words: impl Iterator<Item = String>) -> BTreeMap<String, usize> {
    let mut counts = BTreeMap::new();
    words.for_each(|word| *counts.entry(word).or_default() += 1);
    counts
}

fn read(folder: &Path, file: &str) -> Sbom {
    Sbom::parse(&fs::read(folder.join(file)).unwrap()).unwrap()
}

fn named<'a>(sbom: &'a Sbom, name: &str) -> &'a Component {
    sbom.components.iter().find(|component| component.name == name).unwrap()
}

#[test]
fn every_sbom_has_the_expected_components_however_it_is_saved() {
    let Some(folder) = data_set("sbom") else { return };
    for (case, text) in cases(&folder) {
        let sbom = Sbom::parse(text.as_bytes()).unwrap_or_else(|error| panic!("{}: {error}", case["file"]));
        let purls: Vec<&str> = sbom.listed().filter_map(|one| one.purl_as_written.as_deref()).collect();
        let found = json!({
            "file": case["file"],
            "format": sbom.format.to_string(),
            "version": sbom.spec_version,
            "components": sbom.listed().count(),
            "with_purl": sbom.listed().filter(|one| one.purl.is_some()).count(),
            "purl_types": tally(purls.iter().map(|purl| purl[4..].split('/').next().unwrap().to_owned())),
            "first_purl": purls[0],
        });
        assert_eq!(found, case);
        assert!(sbom.warnings.is_empty() && sbom.timestamp.is_some(), "{case}: {:?}", sbom.warnings);
        assert!(serde_json::from_value::<Sbom>(json!(sbom)).unwrap() == sbom, "{case}");
        for bytes in saved_forms(&text) {
            assert_eq!(detect(&bytes), Some(DocumentKind::Sbom), "{case}");
            assert!(Sbom::parse(&bytes).unwrap() == sbom, "{case}");
        }
    }
}

#[test]
fn every_vex_document_has_the_expected_statements_however_it_is_saved() {
    let Some(folder) = data_set("openvex") else { return };
    for (case, text) in cases(&folder) {
        let vex = Vex::parse(text.as_bytes()).unwrap_or_else(|error| panic!("{}: {error}", case["file"]));
        assert_eq!(json!(vex.statements.len()), case["statements"]);
        assert_eq!(json!(tally(vex.statements.iter().map(|one| one.status.to_string()))), case["statuses"]);
        assert!(vex.statements.iter().all(|one| one.products[0].identity.purl.is_some()), "{case}");
        assert_eq!(serde_json::from_value::<Vex>(json!(vex)).unwrap(), vex);
        for bytes in saved_forms(&text) {
            assert_eq!(detect(&bytes), Some(DocumentKind::Vex), "{case}");
            assert_eq!(Vex::parse(&bytes).unwrap(), vex);
        }
    }
}

#[test]
fn effective_timestamps_put_the_right_statement_last() {
    let Some(folder) = data_set("openvex") else { return };
    let latest = |files: &[&str]| {
        let read = |file| Vex::parse(&fs::read(folder.join(file)).unwrap()).unwrap().statements;
        files.iter().flat_map(read).max_by_key(|statement| statement.timestamp).unwrap().status
    };
    assert_eq!(latest(&["vexctl-document1.json", "vexctl-document2.json"]), Status::Fixed);
    assert_eq!(latest(&["vexctl-document2.json", "vexctl-document1.json"]), Status::Fixed);
    assert_eq!(latest(&["trivy-multiple.json"]), Status::NotAffected);
}

#[test]
fn each_tools_way_of_naming_the_source_package_and_release_is_understood() {
    let Some(folder) = data_set("sbom") else { return };
    for (file, name, expected) in [
        (
            "syft-debian-postgres-1.4.cdx.xml",
            "bsdutils",
            "1:2.29.2-1+deb9u1 util-linux 2.29.2-1+deb9u1 debian-9",
        ),
        ("syft-debian-postgres-1.4.cdx.xml", "adduser", "3.115 adduser 3.115 debian-9"),
        ("syft-alpine-1.4.cdx.xml", "musl-utils", "1.2.3-r4 musl 1.2.3-r4 alpine-3.17"),
        (
            "syft-alpine-1.4.cdx.json",
            "alpine-baselayout-data",
            "3.2.0-r22 alpine-baselayout 3.2.0-r22 alpine-3.16",
        ),
        ("trivy-debian-fluentd-1.6.cdx.json", "bsdutils", "1:2.33.1-0.1 util-linux 2.33.1-0.1 debian-10"),
        ("trivy-debian-fluentd-1.6.cdx.json", "libattr1", "1:2.4.48-4 attr 1:2.4.48-4 debian-10"),
        ("trivy-centos-2.2.spdx", "openssl-libs", "1:1.0.2k-16.el7 openssl-libs 1:1.0.2k-16.el7 centos-7"),
        ("apko-curl-2.3.spdx.json", "curl", "8.1.2-r0 curl 8.1.2-r0 wolfi"),
    ] {
        let Component { version, source, distro, .. } = named(&read(&folder, file), name).clone();
        let (version, source, distro) = (version.unwrap(), source.unwrap(), distro.unwrap());
        assert_eq!(format!("{version} {} {} {distro}", source.name, source.version.unwrap()), expected);
    }
    let centos = read(&folder, "trivy-centos-2.2.spdx");
    assert!(named(&centos, "centos").is_operating_system());
    assert_eq!(centos.subject.image_id.unwrap().hex()[..8], *"f1cb7c7d");
    let minikube = read(&folder, "gomod-minikube-packages-1.5.cdx.json");
    let stdlib = named(&minikube, "stdlib");
    assert_eq!((stdlib.origin, stdlib.version.as_deref()), (Origin::Implied, Some("1.23.1")));
}

#[test]
fn tools_and_subjects_are_found() {
    let Some(folder) = data_set("sbom") else { return };
    for (file, tool, version, digest) in [
        ("apko-curl-2.3.spdx.json", "apko", Some("v0.8.0-53-gfaa1b37"), "47fed886"),
        ("github-kubernetes-2.3.spdx.json", "GitHub.com-Dependency-Graph", None, ""),
        ("syft-alpine-1.4.cdx.xml", "syft", Some("0.73.0"), "fd6275a3"),
        ("syft-alpine-1.5.cdx.json", "syft", Some("1.6.0"), "1c3b93ed"),
        ("syft-alpine-2.3.spdx.json", "syft", Some("1.6.0"), "1c3b93ed"),
        ("syft-mixed-2.3.spdx", "syft", None, ""),
        ("trivy-centos-2.2.spdx", "trivy", Some("dev"), ""),
    ] {
        let sbom = read(&folder, file);
        let found = sbom.tool.unwrap();
        let digests: String = sbom.subject.digests.iter().map(|one| one.hex()[..8].to_owned()).collect();
        assert_eq!((&*found.name, found.version.as_deref(), &*digests), (tool, version, digest), "{file}");
    }
}

#[test]
fn one_image_has_the_same_packages_and_dependencies_in_cyclonedx_and_spdx() {
    let Some(folder) = data_set("sbom") else { return };
    let [cyclonedx, spdx] = ["syft-alpine-1.5.cdx.json", "syft-alpine-2.3.spdx.json"].map(|file| {
        let sbom = read(&folder, file);
        let purl = |index: usize| sbom.components[index].purl.clone();
        let packages: BTreeSet<_> = (sbom.listed().filter(|one| one.source.is_some()))
            .map(|one| json!([one.purl, one.source, one.cpes]).to_string())
            .collect();
        let edges: BTreeSet<_> = (sbom.relations.iter().filter(|one| one.kind == RelationKind::DependsOn))
            .map(|one| (purl(one.from), purl(one.to)))
            .collect();
        (packages, edges)
    });
    assert_eq!((cyclonedx.0.len(), cyclonedx.1.len()), (14, 19));
    assert_eq!(cyclonedx, spdx);
}
