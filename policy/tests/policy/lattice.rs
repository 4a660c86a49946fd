//! Which VEX statement stands.

use execproof_policy::cvss::Rating;
use execproof_policy::engine::Suppression;
use execproof_policy::sbom::Sbom;
use execproof_policy::vex::{Status, Vex};
use serde_json::{Value, json};

use crate::conformance::data_set;
use crate::scene::{PACKAGE, Scene, artifact, host, matched, policy, vex};

fn scene(documents: Vec<Vex>) -> Scene {
    Scene { vex: documents, ..Scene::of([matched("GO-1", Rating::High, &["F"])]) }
}

fn status(scene: &Scene) -> Option<Status> {
    scene.finding().vex.map(|ruling| ruling.status)
}

#[test]
fn rank_comes_first_then_time_or_caution_and_an_author_may_change_their_mind() {
    let said = |(author, day, status): &(&str, u32, &str)| vex(author, *day, status, json!({}));
    let (affected, fixed) = (Some(Status::Affected), Some(Status::Fixed));
    for (lattice, statements, expected) in [
        ("", [("a", 1, "affected"), ("b", 2, "fixed")], fixed),
        ("", [("a", 1, "affected"), ("b", 1, "fixed")], affected),
        ("Conflicts: cautious", [("a", 1, "affected"), ("b", 2, "fixed")], affected),
        ("Conflicts: cautious", [("a", 1, "affected"), ("A", 2, "fixed")], fixed),
        ("Authors: [A]", [("a", 1, "affected"), ("b", 2, "fixed")], affected),
        ("Authors: [b, a], Conflicts: cautious", [("a", 2, "affected"), ("b", 1, "fixed")], fixed),
        ("Authors: c, OtherAuthors: ignore", [("a", 1, "affected"), ("b", 2, "fixed")], None),
    ] {
        let mut scene = scene(statements.iter().map(said).collect());
        scene.policy = policy(&format!("Vex: {{{lattice}}}"));
        assert_eq!(status(&scene), expected, "{lattice} {statements:?}");
        scene.vex.reverse();
        assert_eq!(status(&scene), expected, "{lattice} {statements:?}, reversed");
    }
}

#[test]
fn a_statement_from_the_future_or_about_nothing_is_passed_over_with_a_warning() {
    for more in [json!({"timestamp": "2026-03-01T00:00:01Z"}), json!({"products": []})] {
        let scene = scene(vec![vex("a", 1, "fixed", more)]);
        assert_eq!((status(&scene), scene.evaluate().warnings.len()), (None, 1));
    }
}

#[test]
fn a_call_overrules_only_a_statement_that_it_contradicts() {
    for (status, more, suppressed) in [
        ("not_affected", json!({"justification": "vulnerable_code_not_in_execute_path"}), None),
        ("not_affected", json!({"justification": "component_not_present"}), None),
        (
            "not_affected",
            json!({"justification": "inline_mitigations_already_exist"}),
            Some(Suppression::Vex),
        ),
        ("fixed", json!({}), Some(Suppression::Vex)),
    ] {
        let mut scene = scene(vec![vex("a", 1, status, more)]);
        assert_eq!(scene.finding().suppressed, Some(Suppression::Vex));
        scene.evidence.push(host("a").beacon("F", 1, 1));
        assert_eq!(scene.finding().suppressed, suppressed);
    }
}

#[test]
fn a_product_speaks_for_a_package_only_where_it_alone_brought_it_in() {
    let applies = |product: &str, part: Option<&str>, users: &[&str]| {
        let component = |purl: &str| json!({"bom-ref": purl, "name": "x", "purl": purl});
        let edges =
            users.iter().map(|user| json!({"ref": format!("pkg:golang/{user}@v1"), "dependsOn": [PACKAGE]}));
        let sbom = json!({
            "bomFormat": "CycloneDX", "specVersion": "1.6",
            "metadata": {"component": component("pkg:golang/shop@v1")},
            "components": ([PACKAGE, "pkg:golang/one@v1", "pkg:golang/two@v1"].map(component)),
            "dependencies": edges.collect::<Value>(),
        });
        let parts: Value = part.iter().map(|part| json!({"@id": part})).collect();
        let mut scene = scene(vec![vex(
            "a",
            1,
            "fixed",
            json!({"products": [{"@id": product, "subcomponents": parts}]}),
        )]);
        scene.sboms.push(Sbom::parse(sbom.to_string().as_bytes()).unwrap());
        status(&scene).is_some()
    };
    let (this, other) =
        (format!("pkg:oci/shop@{}", artifact()), format!("pkg:oci/shop@sha256:{}", "0".repeat(64)));
    assert!(applies("pkg:golang/example.com/lib", None, &[]));
    assert!(!applies("pkg:golang/example.com/lib@v2.0.0", None, &[]));
    assert!(applies(&this, None, &[]) && applies(&this, Some(PACKAGE), &[]));
    assert!(!applies(&this, Some("pkg:golang/one"), &[]) && !applies(&other, Some(PACKAGE), &[]));
    assert!(applies("pkg:golang/shop", Some(PACKAGE), &[]));
    assert!(applies("pkg:golang/one", Some(PACKAGE), &["one"]));
    assert!(!applies("pkg:golang/one", Some(PACKAGE), &["one", "two"]));
    assert!(!applies("pkg:golang/one", Some(PACKAGE), &[]));
}

#[test]
fn an_advisory_that_fixes_several_vulnerabilities_is_cleared_only_with_all_of_them() {
    let about = |name| vex("a", 1, "fixed", json!({"vulnerability": {"name": name}}));
    let mut scene = scene(vec![about("CVE-1")]);
    scene.matches.matches[0].upstream = vec!["CVE-1".into(), "CVE-2".into()];
    assert_eq!(scene.finding().suppressed, None);
    scene.vex.push(about("cve-2"));
    assert_eq!(scene.finding().suppressed, Some(Suppression::Vex));
}

#[test]
fn other_projects_documents_settle_as_their_own_tools_settle_them() {
    let Some(folder) = data_set("openvex") else { return };
    let (bash, boot) = ("pkg:apk/wolfi/bash@1.0.0", "pkg:maven/org.springframework.boot/spring-boot@2.6.0");
    for (files, advisory, package, expected) in [
        (&["vexctl-document1", "vexctl-document2"][..], "CVE-1234-5678", bash, Status::Fixed),
        (&["vexctl-document2", "vexctl-document1"], "CVE-1234-5678", bash, Status::Fixed),
        (&["trivy-multiple"], "CVE-2021-44228", boot, Status::NotAffected),
    ] {
        let read = |name| Vex::parse(&std::fs::read(folder.join(format!("{name}.json"))).unwrap()).unwrap();
        let mut scene = scene(files.iter().map(read).collect());
        let only = &mut scene.matches.matches[0];
        (only.advisory, only.package) = (advisory.into(), package.parse().unwrap());
        assert_eq!(status(&scene), Some(expected), "{files:?}");
    }
}
