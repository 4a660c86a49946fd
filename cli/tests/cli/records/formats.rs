//! What each format becomes.

use execproof_evidence::dsse::Envelope;
use execproof_evidence::graph::{EvidenceType, Node, Provenance, Record};
use execproof_evidence::keys::{PrivateKey, Profile};
use execproof_evidence::statement::{PAYLOAD_TYPE, STATEMENT_TYPE};

use super::*;

pub fn statement(predicate_type: &str, artifact: Digest) -> Value {
    json!({
        "_type": STATEMENT_TYPE, "predicateType": predicate_type,
        "subject": [{"name": "shop", "digest": {"sha256": artifact.hex()}}],
        "predicate": {"runDetails": {"builder": {"id": "https://ci.example"}, "metadata": {"finishedOn": CREATED}}},
    })
}

/// Writes the signer's public key to `key`.
pub fn signed(server: &Server, statement: &Value, key: &str) -> Value {
    let signer = PrivateKey::generate(Profile::Ed25519).unwrap();
    server.0.write(key, signer.public_key().to_pem());
    let envelope = Envelope::sign(PAYLOAD_TYPE, statement.to_string().as_bytes(), &signer).unwrap();
    serde_json::from_slice(&envelope.into_bytes()).unwrap()
}

pub fn record(subject: Digest, kind: EvidenceType, schema: &str) -> Value {
    let provenance = Provenance::new("our-scanner", "2", CREATED.parse().unwrap());
    json!(Record::new(subject, kind, br#"{"verified": true}"#, schema, provenance).unwrap())
}

#[test]
fn an_attestation_says_which_key_verified_it_and_never_passes_for_a_run() {
    let (server, shop) = (Server::start(), image("shop"));
    let provenance = statement("https://slsa.dev/provenance/v1", shop);
    let envelope = signed(&server, &provenance, "builder.pem");
    let content = |added: Value| {
        server.json(&format!("evidence get {}", added["record_ids"][0].as_str().unwrap()))["record"].take()
    };

    let verified = content(add_in_every_encoding(&server, "--key builder.pem ", &format!("{envelope:#}")));
    assert_eq!(verified["payload"]["verified"], true);
    assert_eq!(verified["payload"]["verifiedBy"][0]["keyid"], envelope["signatures"][0]["keyid"]);
    assert_eq!(verified["provenance"]["generatorId"], "https://ci.example");

    let imitation = signed(&server, &statement("stella.ops/beaconAttestation@v1", shop), "other.pem");
    let bundle =
        json!({"mediaType": "application/vnd.dev.sigstore.bundle.v0.3+json", "dsseEnvelope": envelope});
    for document in [with(envelope, "verified", true), provenance, imitation, bundle] {
        let record = content(server.add("", &document));
        assert_eq!(
            (&record["evidenceType"], &record["payload"]["verified"]),
            (&json!("attestation"), &json!(false))
        );
    }
    let graph = server.export(shop);
    assert_eq!((of_type(&graph, "attestation").len(), &graph["edges"]), (5, &json!([])));
    assert_eq!(server.json("evidence list"), json!([]));
}

#[test]
fn findings_hang_on_the_sboms_packages_and_a_second_scan_adds_only_its_report() {
    let (server, shop) = (Server::start(), image("shop"));
    server.add(&on(shop), &sbom(&[&format!("{ZLIB}&upstream=zlib&distro=debian-12")]));
    let trivy = json!({
        "SchemaVersion": 2, "ArtifactType": "container_image", "CreatedAt": CREATED,
        "Metadata": {"ImageID": image("config"), "RepoDigests": [format!("shop@{shop}")]},
        "Results": [{"Target": "os"}, {"Vulnerabilities": [
            {"VulnerabilityID": "CVE-2026-1", "Severity": "HIGH", "FixedVersion": "1.3, 1.2.14",
             "PkgIdentifier": {"PURL": format!("{ZLIB}&distro=debian-12.4")}},
            {"VulnerabilityID": "CVE-2026-2", "PkgName": "nameless"},
        ]}],
    });
    let grype = json!({
        "matches": [{"vulnerability": {"id": "CVE-2026-1", "severity": "High"}, "artifact": {"purl": ZLIB}}],
        "source": {"type": "image", "target": {"manifestDigest": shop}},
        "descriptor": {"name": "grype", "version": "0.90.0", "timestamp": ""},
    });
    let sarif = json!({"version": "2.1.0", "runs": [{"tool": {"driver": {"name": "lint"}}, "results": [{}, {}, {}]}]});
    for (flags, report, counts) in [("", &trivy, [2, 2]), ("", &grype, [1, 2]), (&on(shop), &sarif, [3, 1])] {
        let added = add_in_every_encoding(&server, flags, &format!("{report:#}"));
        assert_eq!(["item_count", "record_count"].map(|name| added[name].as_u64().unwrap()), counts);
        assert_eq!(added["artifact_ids"], json!([shop]));
    }
    assert_eq!(server.add("", &with(trivy, "CreatedAt", "2026-03-01T00:00:00Z"))["new_record_count"], 1);

    let findings = server.records(&format!("--subject {ZLIB} --type scan"));
    let first = &findings[0]["record"]["payload"];
    assert_eq!(
        (findings.len(), &first["severity"], &first["fixedIn"]),
        (2, &json!("high"), &json!(["1.3", "1.2.14"]))
    );
    let graph = server.export(shop);
    assert_eq!((of_type(&graph, "scan").len(), graph["nodes"].as_array().unwrap().len()), (6, 2));
}

#[test]
fn the_documented_formats_import_and_a_verdict_names_the_graphs_inputs() {
    let (server, shop) = (Server::start(), image("shop"));
    let blocks = include_str!("../../../../docs/records.md").split("```json\n").skip(1);
    for example in blocks.map(|block| block.split_once("```").unwrap().0) {
        add_in_every_encoding(&server, &on(shop), example);
    }
    let records = server.records("");
    let types: Vec<&Value> = records.iter().map(|one| &one["record"]["evidenceType"]).collect();
    assert_eq!(types, ["exception", "reachability", "policy"]);
    assert_eq!(
        server.export(shop)["inputs"]["policyDigest"],
        records[2]["record"]["payload"]["policyDigest"]
    );
}

#[test]
fn another_tools_record_is_kept_as_it_is() {
    let server = Server::start();
    server.add(&on(image("shop")), &sbom(&[ZLIB]));
    let own = record(Node::package(Some(ZLIB), "", None).id(), EvidenceType::Scan, "ours/v1");
    let id = own["evidenceId"].as_str().unwrap();
    server.run(&format!("evidence exists {id}")).assert_says(1, "no");
    server.add("", &own);
    server.run(&format!("evidence exists {}", &id[7..15])).assert_says(0, "yes");
    server.run(&format!("evidence exists --subject {ZLIB} --type scan")).assert_says(0, "yes");
    server.run(&format!("evidence exists --subject {ZLIB} --type vex")).assert_says(1, "no");
    server.run("evidence exists --subject never:ran").assert_says(1, "no");
    assert_eq!(of_type(&server.export(image("shop")), "scan"), [&own]);
}

#[test]
fn a_document_larger_than_a_message_streams_both_ways_and_is_stored_once() {
    let server = Server::start();
    let large = with(sbom(&[ZLIB]), "serialNumber", "0123456789".repeat(450_000));
    let stored = || {
        let files = ["server/execproof.db", "server/execproof.db-wal"];
        files.map(|file| server.0.read(file).windows(10).filter(|ten| ten == b"0123456789").count())
    };
    let id = server.add(&on(image("one")), &large)["record_ids"][0].take();
    let before = stored();
    assert_eq!(server.add(&on(image("two")), &large)["new_record_count"], 1);
    assert!(stored()[0] < 500_000 && stored()[1] <= before[1]);

    let payload = server.run(&format!("evidence get {} --payload", id.as_str().unwrap())).stdout;
    assert!(serde_json::from_str::<Value>(&payload).unwrap()["document"] == format!("{large:#}"));
    let graph = server.export(image("two"));
    assert_eq!(graph["evidence"][0]["externalPayloadCid"], json!(Digest::of(payload.as_bytes())));
}
