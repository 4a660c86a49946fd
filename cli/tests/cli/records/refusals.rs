//! Bad input names its place and cause, and leaves nothing behind.

use execproof_evidence::ArtifactId;
use execproof_evidence::graph::{EvidenceType, Node};

use super::formats::{record, signed, statement};
use super::*;

#[test]
fn a_refused_document_stores_nothing() {
    let (server, shop) = (Server::start(), image("shop"));
    let (node, given) = (Node::Artifact(ArtifactId(shop)).id(), on(shop));
    let sound = record(node, EvidenceType::Scan, "ours/v1");
    let envelope = signed(&server, &statement("any", shop), "own.pem");
    let other = signed(&server, &statement("other", image("other")), "other.pem");
    let mut half_good = vex("CVE-2026-1", json!({"@id": ZLIB}));
    let unplaced = vex("CVE-2026-2", json!({"@id": "pkg:oci/shop"}))["statements"][0].take();
    half_good["statements"].as_array_mut().unwrap().push(unplaced);
    let dangling = json!([{"ref": ZLIB, "dependsOn": ["ghost"]}]);
    let long = json!([{"name": "n".repeat(5000)}]);

    let documents = [
        (
            &*given,
            with(sbom(&[ZLIB]), "dependencies", dangling),
            "nothing in the document has the id \"ghost\"",
        ),
        (&given, sbom(&[ZLIB, ZLIB]), "is already used at components[0]"),
        (&given, with(sbom(&[]), "components", long), "1 to 4096 bytes"),
        ("", sbom(&[ZLIB]), "name one with --artifact"),
        ("", half_good, "statements[1]: \"pkg:oci/shop\" has no digest"),
        (&given, with(sound.clone(), "payload", 1), "is not the hash of the content"),
        (&given, with(sound.clone(), "_canonVersion", "stella:canon:v9"), "stella:canon:v9"),
        ("", sound, "subjectNodeId: no known node"),
        (&given, record(node, EvidenceType::Beacon, "ours/v1"), "only the server makes beacon records"),
        (&given, record(node, EvidenceType::Execution, "ours/v1"), "only the server makes execution"),
        (&given, record(node, EvidenceType::Attestation, "ours/v1"), "only the server makes attestation"),
        (&given, record(node, EvidenceType::Exception, "execproof/exception/v1"), "payloadSchemaVersion: "),
        ("--key other.pem ", envelope.clone(), "another key signed this"),
        (
            "--key own.pem ",
            with(envelope, "payload", other["payload"].clone()),
            "was changed after it was signed",
        ),
        ("--key own.pem ", statement("any", shop), "has no signature"),
        (&given, other, "is not among the subjects"),
        ("", with(exception(ZLIB), "expires", CREATED), "expires: it must be later"),
        ("", with(exception(ZLIB), "reason", " "), "reason: it is empty"),
        ("", with(exception(ZLIB), "expiry", CREATED), "unknown field `expiry`"),
        (
            "",
            with(exception(ZLIB), "format", "execproof/exception/v2"),
            "\"execproof/exception/v2\" is not one of",
        ),
        ("", exception("pkg:npm/lodash"), "package: \"pkg:npm/lodash\" is not one version"),
        ("", exception(&shop.to_string()), "no known package has the id"),
        ("", json!({"hello": "world"}), "the file is not an SBOM, OpenVEX"),
    ];
    let texts = [
        (Vec::new(), "the file is empty"),
        (format!("{:#}", sbom(&[ZLIB])).as_bytes()[..100].to_vec(), "cut short"),
        (format!("{{\"payloadType\": {}", "[".repeat(100_000)).into(), "levels deep"),
        (b"{\"runs\": \"\xE9\"}".to_vec(), "line 1 is not valid UTF-8"),
        (vec![b' '; (64 << 20) + 1], "larger than 64 MiB"),
    ];
    let documents = documents.map(|(flags, json, words)| (flags, json.to_string().into_bytes(), words));
    for (flags, bytes, words) in
        documents.into_iter().chain(texts.map(|(bytes, words)| (&*given, bytes, words)))
    {
        server.0.write("bad", bytes);
        server.run(&format!("evidence add {flags}bad")).assert_error(words);
    }
    assert!(server.records("").is_empty());

    server.0.write("good", sbom(&["pkg:npm/only@1"]).to_string());
    server
        .run(&format!("evidence add {given}bad good"))
        .assert_says(2, "good: CycloneDX JSON 1.6 with 1 component");
    assert_eq!(server.export(shop)["nodes"].as_array().unwrap().len(), 2);
}
