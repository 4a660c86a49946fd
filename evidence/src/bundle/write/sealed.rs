//! The end of a bundle. It has two steps, so that the caller can log the bundle statement between them.

use std::io::{self, Write};

use super::WriteError;
use super::archive::Archive;
use crate::Digest;
use crate::bundle::manifest::Manifest;
use crate::bundle::seal::{BUNDLE, INTEGRITY, Seal, TRANSPARENCY};
use crate::bundle::{LeftOut, layout};
use crate::dsse::Envelope;
use crate::transparency::LogEntry;
use crate::trust::issue::CertifiedKey;

#[derive(Debug)]
pub struct Sealed<W> {
    archive: Archive<W>,
    seal: Seal,
    statement: Envelope,
    key: CertifiedKey,
    refusal: Option<String>,
}

#[derive(Debug)]
pub struct Finished {
    pub bundle_id: String,
    /// Of the whole archive.
    pub digest: Digest,
    pub length: u64,
    pub beacons: u64,
    pub executions: u64,
    pub left_out: LeftOut,
    /// Why the first unverifiable attestation is so.
    pub refusal: Option<String>,
    /// The bundle statement again, with the archive's digest, which nothing inside the archive can hold.
    pub detached_statement: Vec<u8>,
}

impl<W: Write> Sealed<W> {
    pub(super) fn new(
        mut archive: Archive<W>,
        manifest: Manifest,
        key: CertifiedKey,
        logged: bool,
        refusal: Option<String>,
    ) -> Result<Self, WriteError> {
        let mut json = serde_json::to_vec_pretty(&manifest).map_err(io::Error::other)?;
        json.push(b'\n');
        let seal = Seal::new(manifest, Digest::of(&json));
        let statement = seal.sign(BUNDLE, seal.bundle_claims(logged), &key)?;
        archive.add(layout::MANIFEST, &json)?;
        archive.add(layout::CHECKSUMS, seal.checksums.as_bytes())?;
        archive.add(layout::CHECKSUMS_COPY, seal.checksums.as_bytes())?;
        Ok(Self { archive, seal, statement, key, refusal })
    }

    /// What a transparency log is to record.
    pub fn statement(&self) -> &Envelope {
        &self.statement
    }

    pub fn finish(self, entry: Option<&LogEntry>) -> Result<Finished, WriteError> {
        let Self { mut archive, seal, statement, key, refusal } = self;
        let bundle = statement.into_bytes();
        let integrity = seal.sign(INTEGRITY, seal.integrity_claims(entry), &key)?.into_bytes();
        let transparency =
            seal.sign(TRANSPARENCY, seal.transparency_claims(entry, &bundle, &integrity), &key)?.into_bytes();
        for (kind, bytes) in [(BUNDLE, bundle), (INTEGRITY, integrity), (TRANSPARENCY, transparency)] {
            archive.add(kind.path, &bytes)?;
        }
        let closed = archive.close()?;
        if closed.unpacked_length > layout::max_unpacked_bytes(closed.length) {
            return Err(WriteError::TooLarge(
                "it shrinks so much that it would pass for a decompression bomb".to_owned(),
            ));
        }
        let mut claims = seal.bundle_claims(entry.is_some());
        claims.insert("bundle_oci_digest".to_owned(), closed.digest.to_string().into());
        let counts = || seal.manifest.entries.iter().filter_map(|entry| entry.counts);
        Ok(Finished {
            detached_statement: seal.sign(BUNDLE, claims, &key)?.into_bytes(),
            beacons: counts().map(|counts| u64::from(counts.beacons)).sum(),
            executions: counts().map(|counts| u64::from(counts.executions)).sum(),
            bundle_id: seal.manifest.bundle_id,
            digest: closed.digest,
            length: closed.length,
            left_out: seal.manifest.left_out,
            refusal,
        })
    }
}
