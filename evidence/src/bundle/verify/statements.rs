//! The seal: who signed the three statements, and that they say what the files say.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::inventory::Inventory;
use super::{Stop, fail};
use crate::bundle::layout::{self, CHECKSUMS, FORMAT_VERSION, MANIFEST};
use crate::bundle::manifest::Manifest;
use crate::bundle::seal::{BUNDLE, Claims, INTEGRITY, Kind, Seal, TRANSPARENCY};
use crate::bundle::{Logged, Problem, Section};
use crate::canonical::JsonError;
use crate::dsse::Envelope;
use crate::statement::{PAYLOAD_TYPE, STATEMENT_TYPE};
use crate::transparency::{LogEntry, LogKeys};
use crate::trust::{Role, Signer, TrustRoot};
use crate::{Digest, canonical};

#[derive(Debug)]
pub(super) struct Sealed {
    pub seal: Seal,
    pub key_id: Digest,
    pub logged: Option<Logged>,
}

pub(super) fn check(inventory: &Inventory, trust: &TrustRoot, trust_root: &[u8]) -> Result<Sealed, Stop> {
    let bundle = Signed::read(BUNDLE, inventory, trust)?;
    if let Some(format) = bundle.claim("format").as_u64().filter(|&format| format > FORMAT_VERSION) {
        let cause = format!(
            "the bundle has format {format}, from a newer release; this one reads format {FORMAT_VERSION}"
        );
        return Err(Stop::Error(Problem::of(BUNDLE.path, cause)));
    }
    let subjects = Seal::subjects(inventory.file(CHECKSUMS)?.digest);
    if bundle.statement["subject"] != subjects {
        return Err(fail(
            CHECKSUMS,
            format!("it was changed: its digest is not the subject of {}", BUNDLE.path),
        ));
    }
    inventory.check_listing()?;
    let seal = read_manifest(inventory)?;

    let manifest = &seal.manifest;
    bundle.signer.judge(manifest.produced_at, None).map_err(|error| fail(BUNDLE.path, error))?;
    let (algorithm, profile) = (bundle.signer.key.profile(), manifest.signing_profile);
    if algorithm != profile.key_profile() {
        return Err(fail(
            BUNDLE.path,
            format!("its key is {algorithm}, which is not that of the profile {}", profile.name()),
        ));
    }

    let [integrity, transparency] =
        [Signed::read(INTEGRITY, inventory, trust)?, Signed::read(TRANSPARENCY, inventory, trust)?];
    let entry = match transparency.claim("transparency") {
        Value::Null => None,
        entry => Some(
            LogEntry::parse(entry.to_string().as_bytes()).map_err(|error| fail(TRANSPARENCY.path, error))?,
        ),
    };
    let all = [&bundle, &integrity, &transparency];
    for one in all {
        // One key signs all three, so the one that stands alone is the one to name.
        if all.iter().filter(|other| other.envelope.certificates() == one.envelope.certificates()).count()
            == 1
        {
            return Err(fail(one.kind.path, "its certificates differ from those of the other statements"));
        }
        if one.statement["subject"] != subjects {
            return Err(fail(one.kind.path, format!("its subject is not this bundle's {CHECKSUMS}")));
        }
    }
    bundle.expect(&seal.bundle_claims(entry.is_some()))?;
    integrity.expect(&seal.integrity_claims(entry.as_ref()))?;
    transparency.expect(&seal.transparency_claims(entry.as_ref(), bundle.bytes, integrity.bytes))?;
    let logged = entry.map(|entry| check_proof(entry, &bundle.envelope, trust_root)).transpose()?;
    Ok(Sealed { seal, key_id: bundle.signer.key.id(), logged })
}

fn read_manifest(inventory: &Inventory) -> Result<Seal, Stop> {
    let json = canonical::parse(inventory.bytes(MANIFEST)?).map_err(|error| fail(MANIFEST, error))?;
    let manifest: Manifest =
        serde_json::from_value(json).map_err(|error| fail(MANIFEST, JsonError::from(error)))?;
    let require = |holds: bool, rule: &str| if holds { Ok(()) } else { Err(fail(MANIFEST, rule)) };
    require(manifest.format == FORMAT_VERSION, "its format is not known")?;
    require(is_uuid_v4(&manifest.bundle_id), "its bundleId is not a version 4 UUID")?;
    require(
        manifest.entries.is_sorted_by(|one, next| one.canonical_path < next.canonical_path),
        "its entries are not sorted by canonicalPath",
    )?;
    require(manifest.entries.iter().any(|entry| entry.counts.is_some()), "it lists no attestations")?;
    for entry in &manifest.entries {
        let path = entry.canonical_path.as_str();
        let placed = match entry.section {
            Section::Predicates => layout::PREDICATES.contains(&path),
            Section::Revocations => path == layout::REVOCATIONS,
            section => path.split_once('/').is_some_and(|(folder, _)| folder == section.name()),
        };
        let fits = placed
            && entry.counts.is_some() == (entry.section == Section::Attestations)
            && inventory.file(path)?.size == entry.size_bytes;
        require(fits, &format!("its entry for {path} does not describe that file"))?;
    }
    let seal = Seal::new(manifest, inventory.file(MANIFEST)?.digest);
    require(
        seal.checksums.as_bytes() == inventory.bytes(CHECKSUMS)?,
        "its entries differ from checksums.txt",
    )?;
    Ok(seal)
}

fn is_uuid_v4(text: &str) -> bool {
    let fits = |(byte, wanted): (u8, u8)| match wanted {
        b'x' => byte.is_ascii_hexdigit(),
        b'y' => b"89ab".contains(&byte),
        _ => byte == wanted,
    };
    text.len() == 36 && text.bytes().zip(*b"xxxxxxxx-xxxx-4xxx-yxxx-xxxxxxxxxxxx").all(fits)
}

fn check_proof(entry: LogEntry, statement: &Envelope, trust_root: &[u8]) -> Result<Logged, Stop> {
    LogKeys::from_pem(trust_root)
        .and_then(|keys| entry.verify(&keys, statement))
        .map_err(|error| fail(TRANSPARENCY.path, error))?;
    let log = entry.inclusion_proof.checkpoint.lines().next().unwrap_or_default().to_owned();
    Ok(Logged { log, uuid: entry.uuid, log_index: entry.log_index })
}

/// A statement that the server signed.
struct Signed<'a> {
    kind: Kind,
    bytes: &'a [u8],
    envelope: Envelope,
    signer: Arc<Signer>,
    statement: Value,
}

impl<'a> Signed<'a> {
    fn read(kind: Kind, inventory: &'a Inventory, trust: &TrustRoot) -> Result<Self, Stop> {
        let bytes = inventory.bytes(kind.path)?;
        let envelope = Envelope::parse(bytes).map_err(|error| fail(kind.path, error))?;
        let (verified, signer) =
            trust.authenticate(envelope.clone()).map_err(|error| fail(kind.path, error))?;
        if signer.role != Role::Server {
            return Err(fail(kind.path, "an agent signed it, and only the server may seal a bundle"));
        }
        if only_spelling(bytes, &envelope, &signer).as_deref() != Some(bytes) {
            return Err(fail(
                kind.path,
                "it was changed: its signature holds, but the envelope around it is not as it was written",
            ));
        }
        let payload = verified.content();
        let statement = canonical::parse(&payload.bytes).map_err(|error| fail(kind.path, error))?;
        if payload.payload_type != PAYLOAD_TYPE
            || statement["_type"] != STATEMENT_TYPE
            || statement["predicateType"] != kind.predicate_type
        {
            return Err(fail(
                kind.path,
                format!("it is not an in-toto statement of type {}", kind.predicate_type),
            ));
        }
        Ok(Self { kind, bytes, envelope, signer, statement })
    }

    fn claim(&self, name: &str) -> &Value {
        &self.statement["predicate"][name]
    }

    /// Claims that a later release adds are ignored.
    fn expect(&self, claims: &Claims) -> Result<(), Stop> {
        let Some((name, _)) =
            claims.iter().find(|(name, value)| self.statement["predicate"].get(name) != Some(value))
        else {
            return Ok(());
        };
        let cause = match name.as_str() {
            "transparency" | "reason" | "log_policy" if claims.contains_key("reason") => format!(
                "the bundle has no proof from a transparency log, and no offline reason either: it must say transparency: null, \
                 reason: \"offline\" and log_policy: \"skip\", but {name} is missing or different"
            ),
            "statements" => "the other statements are not the ones that it names".to_owned(),
            _ => format!("its claim \"{name}\" is missing, or differs from the rest of the bundle"),
        };
        Err(fail(self.kind.path, cause))
    }
}

/// DSSE leaves key ids, spacing and further signatures unsigned. A bundle's statements get no such room.
fn only_spelling(bytes: &[u8], envelope: &Envelope, signer: &Signer) -> Option<Vec<u8>> {
    let json: Value = serde_json::from_slice(bytes).ok()?;
    let signature = STANDARD.decode(json["signatures"][0]["sig"].as_str()?).ok()?;
    let payload = envelope.unverified_payload();
    let signatures = json!([{"cert": envelope.certificates()?, "keyid": signer.key.id(), "sig": STANDARD.encode(signature)}]);
    canonical::to_vec(&json!({"payload": STANDARD.encode(&payload.bytes), "payloadType": payload.payload_type, "signatures": signatures})).ok()
}
