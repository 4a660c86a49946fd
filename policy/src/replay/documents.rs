//! Every input but the feeds, under the paths that they have in a bundle, and their digests.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::io::{self, Write};

use execproof_evidence::keys::PublicKey;
use execproof_evidence::text::{self, quoted};
use execproof_evidence::{Digest, Timestamp, canonical};
use serde_json::{Value, json};

use super::archive::{self, Reader};
use super::feeds::{FeedManifest, MANIFEST_PATH};
use super::proof::joined;
use super::{EvaluationError, InputDigest, MAX_FEED_DOCUMENTS, MAX_HELD_BYTES, ReplayError};
use crate::document::{self, Claim};
use crate::engine::RULES_VERSION;
use crate::lattice::Lattice;
use crate::sbom::Format;

pub(super) const POLICY: &str = "policy/bundle.tar";
pub(super) const LATTICE: &str = "config/lattice.json";
pub(super) const CLOCK: &str = "seeds/clock-offsets.json";
pub(super) const TRUST_ROOT: &str = "evidence/trust-root.pem";
pub(super) const ATTESTATIONS: &str = "evidence/attestations/";
pub(super) const RECEIPTS: &str = "evidence/receipts/";
pub(super) const KEYS: &str = "evidence/keys/";
pub(super) const SBOMS: &str = "sboms/";
pub(super) const VEX: &str = "vex/";
const SEEDS: &str = "seeds/random-seeds.json";
const FLAGS: &str = "config/feature-flags.json";
const VERSION: &str = "policy/version.json";
/// Inside the policy bundle.
pub(super) const RULES: &str = "policy.yaml";
pub(super) const EXCEPTIONS: &str = "exceptions/";

const DEFAULT_POLICY: &[u8] = b"Version: 1\n";
/// A quoted digest and a comma for each document.
const MAX_FEED_MANIFEST_BYTES: usize = 74 * MAX_FEED_DOCUMENTS + 1024;

/// A file as the user saved it.
#[derive(Debug, Clone)]
pub struct Document {
    /// Only for messages.
    pub name: String,
    pub bytes: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct Sources {
    pub sboms: Vec<Document>,
    pub vex: Vec<Document>,
    pub policy: Option<Document>,
    pub exceptions: Vec<Document>,
    /// In place of the policy's.
    pub lattice: Option<Document>,
    pub attestations: Vec<Document>,
    pub receipts: Vec<Document>,
    /// With one, `keys` play no part.
    pub trust_root: Option<Document>,
    pub keys: Vec<PublicKey>,
}

#[derive(Debug, Default)]
pub(super) struct Documents {
    files: BTreeMap<String, Vec<u8>>,
    /// The user's names by content. A replay has none.
    origins: HashMap<Digest, String>,
}

impl Documents {
    /// Until [`Self::settle`], there is no clock, and a lattice only if one was given.
    pub fn gather(sources: Sources) -> Result<Self, EvaluationError> {
        let mut all = Self::default();
        for sbom in sources.sboms {
            let claim = document::decode(&sbom.bytes).ok().and_then(|text| document::claim(&text));
            let extension = match claim {
                Some(Claim::Sbom(Format::CycloneDxJson)) => "cdx.json",
                Some(Claim::Sbom(Format::CycloneDxXml)) => "cdx.xml",
                Some(Claim::Sbom(Format::SpdxTagValue)) => "spdx",
                _ => "spdx.json",
            };
            all.add(SBOMS, extension, sbom);
        }
        sources.vex.into_iter().for_each(|vex| all.add(VEX, "openvex.json", vex));
        sources.attestations.into_iter().for_each(|one| all.add(ATTESTATIONS, "dsse.json", one));
        sources.receipts.into_iter().for_each(|one| all.add(RECEIPTS, "receipt.json", one));
        if let Some(root) = sources.trust_root {
            if text::decode(&root.bytes).is_ok_and(|pem| pem.contains("PRIVATE KEY-----")) {
                let cause = "it holds a private key, which would be copied into the bundle".to_owned();
                return Err(EvaluationError::Input { file: root.name, cause });
            }
            all.put(TRUST_ROOT.to_owned(), root);
        } else {
            for key in sources.keys {
                all.files.insert(format!("{KEYS}{}.pem", key.id().hex()), key.to_pem().into_bytes());
            }
        }
        if let Some(lattice) = sources.lattice {
            all.put(LATTICE.to_owned(), lattice);
        }

        let mut policy = Self::default();
        let default = || Document { name: "the default policy".to_owned(), bytes: DEFAULT_POLICY.to_vec() };
        policy.put(RULES.to_owned(), sources.policy.unwrap_or_else(default));
        sources.exceptions.into_iter().for_each(|one| policy.add(EXCEPTIONS, "json", one));
        let mut tar = Vec::new();
        policy.append_to(&mut tar).and_then(|()| archive::end(&mut tar))?;
        all.origins.extend(policy.origins);
        all.files.insert(POLICY.to_owned(), tar);
        all.files.extend(constants().map(|(path, bytes)| (path.to_owned(), bytes.into_bytes())));

        // The margin is for what `settle` adds.
        if all.files.values().map(|bytes| held(bytes)).sum::<usize>() > MAX_HELD_BYTES - (4 << 20) {
            return Err(EvaluationError::refused(format!(
                "the SBOMs, VEX, policy and evidence come to {} MiB or more; export less evidence",
                (MAX_HELD_BYTES >> 20) - 4
            )));
        }
        Ok(all)
    }

    pub fn settle(&mut self, lattice: &Lattice, clock: Timestamp) -> Result<(), EvaluationError> {
        for (path, value) in [(LATTICE, json!(lattice)), (CLOCK, json!({"frozenAt": clock}))] {
            self.files.insert(path.to_owned(), canonical::to_vec(&value).map_err(EvaluationError::refused)?);
        }
        Ok(())
    }

    /// Reads an input bundle as far as its feed manifest, which it gives with its digest.
    pub fn read(reader: &mut Reader<'_>) -> Result<(Self, FeedManifest, Digest), ReplayError> {
        let (mut all, mut total) = (Self::default(), 0);
        loop {
            let mut bytes = Vec::new();
            let path = reader.next((MAX_HELD_BYTES - total).max(MAX_FEED_MANIFEST_BYTES), &mut bytes)?;
            let path = path.ok_or_else(|| reader.invalid(format!("it has no {MANIFEST_PATH}")))?;
            if path == MANIFEST_PATH {
                let required = [POLICY, LATTICE, CLOCK, SEEDS, FLAGS, VERSION];
                return match required.into_iter().find(|path| all.get(path).is_none()) {
                    Some(path) => Err(reader.invalid(format!("it has no {path} before its feeds"))),
                    None => Ok((all, FeedManifest::parse(&bytes)?, Digest::of(&bytes))),
                };
            }
            total += held(&bytes);
            if total > MAX_HELD_BYTES {
                return Err(
                    reader.invalid(format!("it holds over {} MiB besides feeds", MAX_HELD_BYTES >> 20))
                );
            }
            let known = [POLICY, LATTICE, CLOCK, SEEDS, FLAGS, VERSION, TRUST_ROOT].contains(&path.as_str())
                || [SBOMS, VEX, ATTESTATIONS, RECEIPTS, KEYS].iter().any(|folder| path.starts_with(folder));
            if !known || all.files.contains_key(&path) {
                return Err(reader.invalid(format!("{} does not belong in it", quoted(&path))));
            }
            all.files.insert(path, bytes);
        }
    }

    /// The files of `policy/bundle.tar`.
    pub fn policy(&self) -> Result<Self, ReplayError> {
        let mut reader = Reader::plain(POLICY, self.get(POLICY).unwrap_or_default());
        let mut policy = Self::default();
        loop {
            let mut bytes = Vec::new();
            let Some(path) = reader.next(MAX_HELD_BYTES, &mut bytes)? else { return Ok(policy) };
            if path != RULES && !path.starts_with(EXCEPTIONS) || policy.files.contains_key(&path) {
                return Err(reader.invalid(format!("{} does not belong in it", quoted(&path))));
            }
            policy.files.insert(path, bytes);
        }
    }

    /// A file that these rules write in only one way, and that the bundle has in another.
    pub fn odd_constant(&self) -> Option<&'static str> {
        constants()
            .into_iter()
            .find(|(path, text)| self.get(path) != Some(text.as_bytes()))
            .map(|(path, _)| path)
    }

    pub fn digest(&self, feeds: &FeedManifest, feeds_digest: Digest) -> InputDigest {
        let collection = |folder| joined(self.under(folder).map(|(_, bytes)| Digest::of(bytes)));
        let file = |path| Digest::of(self.get(path).unwrap_or_default());
        let count = |folder| self.under(folder).count() as u64;
        // The folder says what a file is used as, so each has a digest of its own.
        let evidence = [ATTESTATIONS, RECEIPTS, KEYS, TRUST_ROOT].map(collection);
        let mut digest = InputDigest {
            sboms_digest: collection(SBOMS),
            vex_digest: collection(VEX),
            feeds_digest,
            policy_digest: file(POLICY),
            lattice_digest: file(LATTICE),
            seeds_digest: collection("seeds/"),
            root_digest: feeds_digest,
            sbom_count: count(SBOMS),
            vex_count: count(VEX),
            feed_count: feeds.len(),
            evidence_digest: joined(evidence),
            evidence_count: count(ATTESTATIONS),
        };
        digest.root_digest = digest.root();
        digest
    }

    pub fn get(&self, path: &str) -> Option<&[u8]> {
        self.files.get(path).map(Vec::as_slice)
    }

    /// In the order of their paths.
    pub fn under<'a>(&'a self, folder: &'a str) -> impl Iterator<Item = (&'a str, &'a [u8])> {
        let files =
            self.files.range(folder.to_owned()..).take_while(move |(path, _)| path.starts_with(folder));
        files.map(|(path, bytes)| (path.as_str(), bytes.as_slice()))
    }

    /// One of our own JSON files.
    pub fn json(&self, path: &str) -> Result<Option<Value>, EvaluationError> {
        let read = |bytes| {
            let text = text::decode(bytes).map_err(|error| self.fault((path, bytes), error))?;
            canonical::parse(text.as_bytes()).map_err(|error| self.fault((path, bytes), error))
        };
        self.get(path).map(read).transpose()
    }

    /// What the user calls a file, or else its path in the bundle.
    pub fn name(&self, (path, bytes): (&str, &[u8])) -> String {
        self.origins.get(&Digest::of(bytes)).map_or(path, String::as_str).to_owned()
    }

    pub fn fault(&self, file: (&str, &[u8]), cause: impl Display) -> EvaluationError {
        EvaluationError::Input { file: self.name(file), cause: cause.to_string() }
    }

    pub fn append_to(&self, tar: &mut dyn Write) -> io::Result<()> {
        self.files.iter().try_for_each(|(path, bytes)| archive::append(tar, path, bytes))
    }

    fn add(&mut self, folder: &str, extension: &str, document: Document) {
        self.put(format!("{folder}{}.{extension}", Digest::of(&document.bytes).hex()), document);
    }

    fn put(&mut self, path: String, Document { name, bytes }: Document) {
        self.origins.insert(Digest::of(&bytes), name);
        self.files.insert(path, bytes);
    }
}

/// The rules have no flags, and draw no random number.
fn constants() -> [(&'static str, String); 3] {
    [
        (FLAGS, "{}".to_owned()),
        (SEEDS, r#"{"seeds":[]}"#.to_owned()),
        (VERSION, json!({"rulesVersion": RULES_VERSION}).to_string()),
    ]
}

pub(super) fn held(bytes: &[u8]) -> usize {
    bytes.len() + 512
}
