//! The log itself: what it admits, its tree, and its checkpoints.

use aws_lc_rs::digest::{self, SHA256};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1, ED25519, Ed25519KeyPair, KeyPair, ParsedPublicKey};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use execproof_evidence::dsse::pae;
use execproof_evidence::keys::{PrivateKey, Profile};
use execproof_evidence::{Digest, canonical, merkle};
use hyper::body::Bytes;
use hyper::{Request, Response};
use serde_json::{Value, json};

use super::{Version, refusal, reply, with_header};

const NAME: &str = "log.test";
const TREE_ID: u64 = 0x1234_5678_9abc;
/// Entries in v1's earlier trees, which an entry's index counts and its proof's does not.
const EARLIER_ENTRIES: usize = 1000;
/// Other people's entries, so that no proof is empty.
const STRANGERS: usize = 5;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Lie {
    /// Signs its checkpoint with a key that nobody pinned.
    OtherKey,
    /// Gives a path that does not lead to the root.
    BadProof,
    /// Gives a stranger's entry, with a true proof.
    OtherEntry,
    /// Gives a true checkpoint from before the entry.
    OldCheckpoint,
}

/// As the public logs have them.
enum Key {
    V1(PrivateKey),
    V2(Ed25519KeyPair),
}

impl Key {
    fn new(version: Version) -> Self {
        match version {
            Version::V1 => Self::V1(PrivateKey::generate(Profile::EcdsaP256).unwrap()),
            Version::V2 => Self::V2(Ed25519KeyPair::generate().unwrap()),
        }
    }

    fn checkpoint(&self, leaves: &[Vec<u8>]) -> String {
        let origin = if let Self::V1(_) = self { format!("{NAME} - {TREE_ID}") } else { NAME.to_owned() };
        let note = format!("{origin}\n{}\n{}\n", leaves.len(), STANDARD.encode(root(leaves).as_bytes()));
        let (id, signature) = match self {
            Self::V1(key) => (key.public_key().id(), key.sign(note.as_bytes()).unwrap()),
            Self::V2(key) => (
                Digest::of(&[NAME.as_bytes(), b"\n\x01", key.public_key().as_ref()].concat()),
                key.sign(note.as_bytes()).as_ref().to_vec(),
            ),
        };
        format!("{note}\n\u{2014} {NAME} {}\n", STANDARD.encode([&id.as_bytes()[..4], &signature].concat()))
    }
}

pub struct Ledger {
    version: Version,
    key: Key,
    leaves: Vec<Vec<u8>>,
}

impl Ledger {
    pub fn new(version: Version) -> Self {
        let stranger = |n: usize| dsse_leaf("", &n.to_le_bytes(), json!([{"signature": "AAAA"}]));
        let leaves = (0..STRANGERS).map(|n| canonical::to_vec(&stranger(n)).unwrap()).collect();
        Self { version, key: Key::new(version), leaves }
    }

    pub fn key_pem(&self) -> String {
        match &self.key {
            Key::V1(key) => key.public_key().to_pem(),
            Key::V2(key) => {
                pem::encode(&pem::Pem::new("PUBLIC KEY", key.public_key().as_der().unwrap().as_ref()))
            }
        }
    }

    pub fn entries(&self) -> usize {
        self.leaves.len() - STRANGERS
    }

    pub fn answer(&mut self, request: &Request<Bytes>, lie: Option<Lie>) -> Response<Value> {
        let entries = if self.version == Version::V1 { "/api/v1/log/entries" } else { "/api/v2/log/entries" };
        match (request.method().as_str(), request.uri().path().strip_prefix(entries)) {
            ("POST", Some(""))
                if request.headers().get("content-type").is_none_or(|kind| kind != "application/json") =>
            {
                refusal(415, "not JSON")
            }
            ("POST", Some("")) => self.add(&serde_json::from_slice(request.body()).unwrap_or_default(), lie),
            ("GET", Some(id)) if self.version == Version::V1 => {
                match (0..self.leaves.len()).find(|&index| id == format!("/{}", self.id(index))) {
                    Some(index) => reply(200, self.entry(index, lie)),
                    None => refusal(404, "no such entry"),
                }
            }
            _ => refusal(404, "no such path"),
        }
    }

    fn add(&mut self, request: &Value, lie: Option<Lie>) -> Response<Value> {
        let leaf = if self.version == Version::V1 { admit_dsse(request) } else { admit_hashed(request) };
        let Some(leaf) = leaf.map(|leaf| canonical::to_vec(&leaf).unwrap()) else {
            return refusal(400, "invalid entry");
        };
        let Some(index) = self.leaves.iter().position(|known| *known == leaf) else {
            self.leaves.push(leaf);
            return reply(201, self.entry(self.leaves.len() - 1, lie));
        };
        match self.version {
            Version::V1 => with_header(
                refusal(409, "exists"),
                "location",
                &format!("/api/v1/log/entries/{}", self.id(index)),
            ),
            Version::V2 => with_header(refusal(409, "exists"), "x-log-index", &index.to_string()),
        }
    }

    fn id(&self, index: usize) -> String {
        format!("{TREE_ID:016x}{}", merkle::leaf_hash(&self.leaves[index]).hex())
    }

    fn entry(&self, index: usize, lie: Option<Lie>) -> Value {
        let index = if lie == Some(Lie::OtherEntry) { 0 } else { index };
        let hashes: Vec<_> = self.leaves.iter().map(|leaf| merkle::leaf_hash(leaf)).collect();
        let mut path = merkle::inclusion_proof(&hashes, index as u64).unwrap();
        if lie == Some(Lie::BadProof) {
            path.reverse();
        }
        let checkpoint = match lie {
            Some(Lie::OtherKey) => Key::new(self.version).checkpoint(&self.leaves),
            Some(Lie::OldCheckpoint) => self.key.checkpoint(&self.leaves[..STRANGERS]),
            _ => self.key.checkpoint(&self.leaves),
        };
        let (body, root, size) =
            (STANDARD.encode(&self.leaves[index]), root(&self.leaves), self.leaves.len());
        let base64 = |hash: &Digest| STANDARD.encode(hash.as_bytes());
        match self.version {
            Version::V1 => json!({self.id(index): {
                "body": body,
                "logIndex": EARLIER_ENTRIES + index,
                "verification": {"inclusionProof": {
                    "logIndex": index,
                    "rootHash": root.hex(),
                    "treeSize": size,
                    "hashes": path.iter().map(Digest::hex).collect::<Vec<_>>(),
                    "checkpoint": checkpoint,
                }},
            }}),
            Version::V2 => json!({
                "canonicalizedBody": body,
                "logIndex": index.to_string(),
                "inclusionProof": {
                    "logIndex": index.to_string(),
                    "rootHash": base64(&root),
                    "treeSize": size.to_string(),
                    "hashes": path.iter().map(base64).collect::<Vec<_>>(),
                    "checkpoint": {"envelope": checkpoint},
                },
            }),
        }
    }
}

fn root(leaves: &[Vec<u8>]) -> Digest {
    let mut tree = merkle::Tree::default();
    leaves.iter().for_each(|leaf| tree.push(leaf));
    tree.root()
}

fn bytes(base64: &Value) -> Option<Vec<u8>> {
    STANDARD.decode(base64.as_str()?).ok()
}

/// The leaf for a v1 request, if its one signature verifies with its one key.
fn admit_dsse(request: &Value) -> Option<Value> {
    let proposed = &request["spec"]["proposedContent"];
    let text = proposed["envelope"]
        .as_str()
        .filter(|_| request["kind"] == "dsse" && request["apiVersion"] == "0.0.1")?;
    let envelope: Value = serde_json::from_str(text).ok()?;
    let ([signature], [verifier]) =
        (&envelope["signatures"].as_array()?[..], &proposed["verifiers"].as_array()?[..])
    else {
        return None;
    };
    let (payload, key) = (bytes(&envelope["payload"])?, pem::parse(bytes(verifier)?).ok()?);
    let key = ParsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, key.contents())
        .or_else(|_| ParsedPublicKey::new(&ED25519, key.contents()));
    key.ok()?
        .verify_sig(&pae(envelope["payloadType"].as_str()?, &payload), &bytes(&signature["sig"])?)
        .ok()?;
    Some(dsse_leaf(text, &payload, json!([{"signature": signature["sig"], "verifier": verifier}])))
}

fn dsse_leaf(envelope: &str, payload: &[u8], signatures: Value) -> Value {
    let hash = |bytes: &[u8]| json!({"algorithm": "sha256", "value": Digest::of(bytes).hex()});
    let spec = json!({"envelopeHash": hash(envelope.as_bytes()), "payloadHash": hash(payload), "signatures": signatures});
    json!({"apiVersion": "0.0.1", "kind": "dsse", "spec": spec})
}

/// The leaf for a v2 request, if its signature verifies over its digest.
fn admit_hashed(request: &Value) -> Option<Value> {
    let (digest, signature) =
        (&request["hashedRekordRequestV002"]["digest"], &request["hashedRekordRequestV002"]["signature"]);
    let verifier = Some(&signature["verifier"])
        .filter(|verifier| verifier["keyDetails"] == "PKIX_ECDSA_P256_SHA_256")?;
    let key =
        ParsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, bytes(&verifier["publicKey"]["rawBytes"])?).ok()?;
    key.verify_digest_sig(
        &digest::Digest::import_less_safe(&bytes(digest)?, &SHA256).ok()?,
        &bytes(&signature["content"])?,
    )
    .ok()?;
    let record = json!({"data": {"algorithm": "SHA2_256", "digest": digest}, "signature": signature});
    Some(json!({"apiVersion": "0.0.2", "kind": "hashedrekord", "spec": {"hashedRekordV002": record}}))
}
