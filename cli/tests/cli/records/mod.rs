//! Adding documents to a server on loopback, and exporting their graphs.

#![cfg(unix)]

mod formats;
mod graphs;
mod refusals;

use std::fs;

use execproof_evidence::Digest;
use serde_json::{Value, json};

use crate::conformance::data_set;
use crate::sandbox::{Outcome, Sandbox};

const CREATED: &str = "2026-02-19T12:00:00Z";
const ZLIB: &str = "pkg:deb/debian/zlib1g@1.2.13-1?arch=amd64";

struct Server(Sandbox);

impl Server {
    fn start() -> Self {
        Self(crate::rest::with_server())
    }

    fn run(&self, arguments: &str) -> Outcome {
        self.0.run(&format!("--context server/admin.context {arguments}"))
    }

    #[track_caller]
    fn json(&self, arguments: &str) -> Value {
        let outcome = self.run(&format!("{arguments} --json"));
        assert_eq!(outcome.code, 0, "{outcome:#?}");
        serde_json::from_str(&outcome.stdout).unwrap()
    }

    /// `flags` ends in a space, unless it is empty.
    #[track_caller]
    fn add(&self, flags: &str, document: &Value) -> Value {
        self.0.write("document", format!("{document:#}"));
        self.json(&format!("evidence add {flags}document"))[0].take()
    }

    #[track_caller]
    fn records(&self, flags: &str) -> Vec<Value> {
        self.json(format!("evidence records {flags}").trim_end()).as_array().unwrap().clone()
    }

    /// The artifact's `graph.json`, once its folder has verified.
    #[track_caller]
    fn export(&self, artifact: Digest) -> Value {
        self.json(&format!("graph export --artifact {artifact} --out graph"));
        self.0.run("verify --trust server/trust-root.pem --graph graph").assert_says(0, "PASS");
        serde_json::from_slice(&self.0.read("graph/graph.json")).unwrap()
    }
}

fn image(name: &str) -> Digest {
    Digest::of(name.as_bytes())
}

fn on(artifact: Digest) -> String {
    format!("--artifact {artifact} ")
}

/// Each package depends on the next, and the last on the first.
fn sbom(purls: &[&str]) -> Value {
    let components: Vec<_> =
        purls.iter().map(|purl| json!({"bom-ref": purl, "name": "a", "purl": purl})).collect();
    let pairs = purls.iter().zip(purls.iter().cycle().skip(1));
    let dependencies: Vec<_> = pairs.map(|(from, to)| json!({"ref": from, "dependsOn": [to]})).collect();
    json!({"bomFormat": "CycloneDX", "specVersion": "1.6", "components": components, "dependencies": dependencies})
}

fn vex(advisory: &str, product: Value) -> Value {
    json!({
        "@context": "https://openvex.dev/ns/v0.2.0", "author": "Ada", "timestamp": CREATED, "version": 1,
        "statements": [{"vulnerability": {"name": advisory}, "products": [product], "status": "fixed"}],
    })
}

fn exception(package: &str) -> Value {
    json!({
        "format": "execproof/exception/v1", "package": package, "advisory": "CVE-2026-1", "author": "Ada",
        "reason": "It reads only our own files.", "created": CREATED, "expires": "2026-06-01T00:00:00Z",
    })
}

fn with(mut object: Value, field: &str, value: impl Into<Value>) -> Value {
    object[field] = value.into();
    object
}

fn of_type<'a>(graph: &'a Value, kind: &str) -> Vec<&'a Value> {
    graph["evidence"].as_array().unwrap().iter().filter(|record| record["evidenceType"] == kind).collect()
}

/// The text as it is, with a byte-order mark, with CRLF, and in UTF-16 of both orders.
fn encodings(text: &str) -> [Vec<u8>; 5] {
    let (marked, crlf) = (format!("\u{FEFF}{text}"), text.replace('\n', "\r\n"));
    let little = format!("\u{FEFF}{crlf}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
    [text.into(), marked.into(), crlf.into(), little, big]
}

/// Adds the text in each encoding, under another name each time, and gives the first receipt.
#[track_caller]
fn add_in_every_encoding(server: &Server, flags: &str, text: &str) -> Value {
    for (name, bytes) in ["0", "1", "2", "3", "4"].into_iter().zip(encodings(text)) {
        server.0.write(name, bytes);
    }
    let mut receipts = server.json(&format!("evidence add {flags}0 1 2 3 4"));
    let [first, others @ ..] = &receipts.as_array().unwrap()[..] else { unreachable!() };
    assert!(first["record_count"].as_u64() > Some(0) && others.len() == 4, "{first}");
    for other in others {
        assert_eq!((&other["record_ids"], &other["new_record_count"]), (&first["record_ids"], &json!(0)));
        assert_eq!(other["item_count"], first["item_count"]);
    }
    receipts[0].take()
}

#[test]
fn other_projects_sboms_and_vex_import_with_their_counts_and_the_same_ids_in_every_encoding() {
    let (Some(sboms), Some(statements)) = (data_set("sbom"), data_set("openvex")) else { return };
    let server = Server::start();
    for (folder, count) in [(sboms, "components"), (statements, "statements")] {
        let cases: Vec<Value> =
            serde_json::from_slice(&fs::read(folder.join("expected.json")).unwrap()).unwrap();
        assert!(cases.len() >= 10);
        for case in cases {
            let name = case["file"].as_str().unwrap();
            let flags = if count == "components" { on(image(name)) } else { String::new() };
            let added =
                add_in_every_encoding(&server, &flags, &fs::read_to_string(folder.join(name)).unwrap());
            assert_eq!(added["item_count"], case[count], "{name}");
            if count == "components" {
                let (graph, listed) = (server.export(image(name)), case["with_purl"].as_u64().unwrap());
                let packages =
                    graph["nodes"].as_array().unwrap().iter().filter(|node| node["purl"].is_string());
                // An SBOM may list the image itself, and a package twice.
                assert!(packages.count() as u64 >= listed * 3 / 4, "{name}");
                assert_eq!(of_type(&graph, "sbom")[0]["evidenceId"], added["record_ids"][0]);
            }
        }
    }
}

#[test]
fn other_projects_envelopes_are_verified_only_by_their_own_keys() {
    let Some(folder) = data_set("dsse") else { return };
    let server = Server::start();
    let cases: Vec<Value> = serde_json::from_slice(&fs::read(folder.join("expected.json")).unwrap()).unwrap();
    for case in cases {
        for name in ["key", "envelope"] {
            server.0.write(name, fs::read(folder.join(case[name].as_str().unwrap())).unwrap());
        }
        let mut outcome = server.run("evidence add --key key envelope");
        if outcome.stderr.contains("name one with --artifact") {
            outcome = server.run(&format!("evidence add --key key {}envelope", on(image("any"))));
        }
        match case["valid"] == true {
            true => outcome.assert_says(0, "verified by key"),
            false => outcome.assert_error("signatures: "),
        }
    }
}
