//! The checksums and the three statements. They are a function of the manifest, so the writer signs
//! what this module gives, and the verifier asks it what must have been signed.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use super::Section;
use super::layout::{self, BUNDLE_STATEMENT, INTEGRITY_STATEMENT, TRANSPARENCY_STATEMENT};
use super::manifest::Manifest;
use crate::Digest;
use crate::canonical;
use crate::dsse::{Envelope, EnvelopeError};
use crate::merkle::Tree;
use crate::statement::{PAYLOAD_TYPE, STATEMENT_TYPE};
use crate::transparency::LogEntry;
use crate::trust::issue::CertifiedKey;

/// Keeps a leaf of this tree from passing for a leaf of another kind.
const LEAF_TAG: &str = "bundle-file:";
/// With more, the bundle statement could pass the 100 KB that Rekor v1 takes.
const MAX_LISTED_CHUNKS: usize = 400;

pub(super) type Claims = Map<String, Value>;

#[derive(Debug, Clone, Copy)]
pub(super) struct Kind {
    pub path: &'static str,
    pub predicate_type: &'static str,
}

pub(super) const BUNDLE: Kind =
    Kind { path: BUNDLE_STATEMENT, predicate_type: "stellaops.evidence.bundle.v1" };
pub(super) const INTEGRITY: Kind =
    Kind { path: INTEGRITY_STATEMENT, predicate_type: "stellaops.evidence.integrity.v1" };
pub(super) const TRANSPARENCY: Kind =
    Kind { path: TRANSPARENCY_STATEMENT, predicate_type: "stellaops.evidence.transparency.v1" };

#[derive(Debug)]
pub(super) struct Seal {
    pub manifest: Manifest,
    pub checksums: String,
    pub subject: Digest,
    pub tree_root: Digest,
    manifest_digest: Digest,
}

impl Seal {
    pub fn new(manifest: Manifest, manifest_digest: Digest) -> Self {
        let entries = manifest.entries.iter().map(|entry| (entry.canonical_path.as_str(), entry.sha256));
        let files: BTreeMap<&str, Digest> = entries.chain([(layout::MANIFEST, manifest_digest)]).collect();
        let checksums: String =
            files.iter().map(|(path, digest)| format!("{}  {path}\n", digest.hex())).collect();
        let mut tree = Tree::default();
        checksums.lines().for_each(|line| tree.push(format!("{LEAF_TAG}{line}").as_bytes()));
        Self {
            subject: Digest::of(checksums.as_bytes()),
            tree_root: tree.root(),
            checksums,
            manifest,
            manifest_digest,
        }
    }

    /// This is the statement that gets logged, so it cannot hold the proof that it was.
    pub fn bundle_claims(&self, logged: bool) -> Claims {
        let chunks =
            self.manifest.entries.iter().filter(|entry| entry.section == Section::Attestations).count();
        let listed = chunks <= MAX_LISTED_CHUNKS;
        let layout = json!({
            "manifest": {"path": layout::MANIFEST, "digest": self.manifest_digest},
            "checksums": [layout::CHECKSUMS, layout::CHECKSUMS_COPY],
            "statements": [BUNDLE_STATEMENT, INTEGRITY_STATEMENT, TRANSPARENCY_STATEMENT],
            "merkle": {"recipe": "rfc6962-sha256", "leaves": "checksums-lines", "leaf_tag": LEAF_TAG},
            "chunking": {"strategy": "json-lines", "folder": layout::CHUNKS, "chunks": chunks, "in_hashes": listed},
        });
        let own = json!({"selection": self.manifest.selection, "left_out": self.manifest.left_out, "layout": layout});
        join([self.required_claims(listed), log_claims(logged, None), own])
    }

    pub fn integrity_claims(&self, entry: Option<&LogEntry>) -> Claims {
        join([self.required_claims(true), log_claims(entry.is_some(), entry)])
    }

    /// It names the files of the other two, which puts even their unsigned parts under a signature.
    pub fn transparency_claims(&self, entry: Option<&LogEntry>, bundle: &[u8], integrity: &[u8]) -> Claims {
        let statements =
            json!({BUNDLE_STATEMENT: Digest::of(bundle), INTEGRITY_STATEMENT: Digest::of(integrity)});
        join([self.integrity_claims(entry).into(), json!({"statements": statements})])
    }

    pub fn subjects(subject: Digest) -> Value {
        json!([{"name": layout::CHECKSUMS, "digest": {"sha256": subject.hex()}}])
    }

    /// The envelope is canonical JSON too, so that a statement file has one spelling.
    pub fn sign(&self, kind: Kind, claims: Claims, key: &CertifiedKey) -> Result<Envelope, EnvelopeError> {
        let statement = json!({
            "_type": STATEMENT_TYPE,
            "subject": Self::subjects(self.subject),
            "predicateType": kind.predicate_type,
            "predicate": claims,
        });
        let envelope = key.sign(PAYLOAD_TYPE, &canonical::to_vec(&statement)?)?;
        Envelope::parse(&canonical::canonicalize(&envelope.into_bytes())?)
    }

    fn required_claims(&self, with_chunks: bool) -> Value {
        let manifest = &self.manifest;
        let listed =
            manifest.entries.iter().filter(|entry| with_chunks || entry.section != Section::Attestations);
        let documents = |section: Section| -> Vec<Value> {
            let entries = manifest.entries.iter().filter(|entry| entry.section == section);
            entries.map(|entry| json!({"path": entry.canonical_path, "digest": entry.sha256, "mediaType": entry.media_type, "schemaVersion": entry.schema_version})).collect()
        };
        json!({
            "format": manifest.format,
            "bundle_id": manifest.bundle_id,
            "produced_at": manifest.produced_at,
            "producer": manifest.producer,
            "signing_profile": manifest.signing_profile,
            "subject_merkle_root": self.subject,
            "tree_root": self.tree_root,
            "hashes": listed.map(|entry| (&entry.canonical_path, entry.sha256)).collect::<BTreeMap<_, _>>(),
            "sbom": documents(Section::Sbom),
            "vex": documents(Section::Vex),
        })
    }
}

fn log_claims(logged: bool, entry: Option<&LogEntry>) -> Value {
    if logged {
        json!({"transparency": entry, "log_policy": "submit"})
    } else {
        json!({"transparency": null, "reason": "offline", "log_policy": "skip"})
    }
}

fn join<const N: usize>(objects: [Value; N]) -> Claims {
    objects
        .into_iter()
        .flat_map(|object| if let Value::Object(claims) = object { claims } else { Map::new() })
        .collect()
}
