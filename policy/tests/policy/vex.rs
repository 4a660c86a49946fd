use execproof_evidence::Digest;
use execproof_policy::vex::{Justification, MAX_STATEMENTS, Status, Vex};
use execproof_policy::{DocumentKind, detect};
use serde_json::{Value, json};

fn document(statements: Value) -> String {
    let context = "https://openvex.dev/ns/v0.2.0";
    json!({"@context": context, "author": "A", "timestamp": "2026-01-02T01:00:00+01:00", "statements": statements})
        .to_string()
}

#[test]
fn old_and_new_statements_give_one_model() {
    let image = format!("pkg:oci/app@sha256%3A{}", Digest::of(b"app").hex());
    let text = document(json!([
        {"vulnerability": "CVE-1", "products": [image], "subcomponents": ["pkg:npm/a@1"],
            "status": "Not_Affected", "justification": "component_not_present"},
        {"vulnerability": {"name": "CVE-1"}, "products": [{"@id": image, "subcomponents": [{"@id": "pkg:npm/a@1"}]}],
            "status": "not_affected", "justification": "component_not_present", "timestamp": "2026-01-02T00:00:00Z"},
        {"vulnerability": {"name": "GO-1", "aliases": ["CVE-1"]}, "status": "fixed",
            "products": [{"hashes": {"sha-256": Digest::of(b"app").hex()}}]},
    ]));
    let [old, new, aliased] = &Vex::parse(text.as_bytes()).unwrap().statements[..] else { panic!() };
    assert_eq!(old, new);
    assert_eq!(
        (old.status, old.justification),
        (Status::NotAffected, Some(Justification::ComponentNotPresent))
    );
    assert_eq!(old.products[0].subcomponents[0].purl, "pkg:npm/a@1".parse().ok());
    for statement in [old, aliased] {
        assert!(statement.is_about("cve-1") && !statement.is_about("CVE-10"));
        assert_eq!(statement.products[0].identity.digest(), Some(Digest::of(b"app")));
    }
}

#[test]
fn a_broken_document_is_still_vex_and_is_refused_with_place_and_cause() {
    let with = |field: &str, value: Value| {
        let mut statement = json!({"vulnerability": "CVE-1", "status": "fixed", "products": ["pkg:npm/a"]});
        statement[field] = value;
        document(json!([statement]))
    };
    let sound = with("status", json!("fixed"));
    let shared = json!([{"vulnerability": "V", "status": "fixed", "products": vec!["a"; 1000], "subcomponents": vec!["b"; 1000]}]);
    for (text, expected) in [
        (with("status", json!("fine")), "statements[0].status: unknown status `fine`, expected one of"),
        (with("status", json!("not_affected")), "statements[0]: not_affected needs a justification"),
        (with("justification", json!("because")), "statements[0].justification: unknown justification"),
        (with("vulnerability", json!({})), "statements[0]: the vulnerability has no name"),
        (with("timestamp", json!("today")), "statements[0].timestamp: \"today\" is not a time"),
        (with("products", json!([{}])), "statements[0].products[0]: expected an @id"),
        (with("products", json!(["pkg:npm"])), "statements[0].products[0]: \"pkg:npm\" is not a package URL"),
        (
            sound.replace("timestamp", "x"),
            "statements[0]: neither the statement nor the document has a timestamp",
        ),
        (sound.replace("author", "x"), "line 1: missing field `author`"),
        (sound.replace("0.2.0", "9.0.0"), "@context: \"https://openvex.dev/ns/v9.0.0\" is not read"),
        (sound[..sound.len() - 1].to_owned(), "line 1: the file ends in the middle"),
        (document(json!(vec![0; MAX_STATEMENTS + 1])), "statements: there are more than 100000"),
        (document(shared), "statements[0].subcomponents[500]: products and subcomponents number more"),
    ] {
        assert_eq!(detect(text.as_bytes()), Some(DocumentKind::Vex), "{expected}");
        let error = Vex::parse(text.as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}\nis not\n{expected}");
    }
}
