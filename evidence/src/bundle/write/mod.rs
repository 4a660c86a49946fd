//! Making a bundle, as a stream: records go in, and compressed bytes come out.

mod archive;
mod attachment;
mod batch;
mod predicates;
mod sealed;

use std::io::{self, Write};
use std::sync::Arc;

use self::archive::Archive;
pub use self::attachment::Attachment;
use self::batch::Batch;
use self::predicates::PredicateFile;
pub use self::sealed::{Finished, Sealed};
use super::chunk::Judge;
pub use super::chunk::Record;
use super::layout::{self, CHUNK_BYTES, FORMAT_VERSION};
pub use super::layout::{MAX_ATTACHMENT_BYTES, MAX_ATTACHMENTS};
use super::manifest::Manifest;
use super::workers::Workers;
use super::{Entry, LeftOut, Section, Selection, SigningProfile};
use crate::dsse::EnvelopeError;
use crate::text::quoted;
use crate::trust::issue::CertifiedKey;
use crate::trust::{TrustError, TrustRoot};
use crate::{Digest, Timestamp};

const PRODUCER: &str = "evidence-locker:execproof";
/// Leaves room for the attachments, and for the files that every bundle has.
const MAX_CHUNKS: usize = layout::MAX_FILES - 100;

#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error("cannot attach {}: {cause}", quoted(name))]
    Attachment { name: String, cause: String },
    #[error("no evidence is left to seal: {} attestations are from after their agent's revocation, and {} do not verify{}",
        left_out.revoked, left_out.unverifiable, refusal.as_ref().map(|cause| format!(", such as {cause}")).unwrap_or_default())]
    Empty { left_out: LeftOut, refusal: Option<String> },
    #[error("the bundle would be too large to verify: {0}; export shorter time ranges")]
    TooLarge(String),
    #[error("the key is not of the kind that the bundle's profile names")]
    WrongKey,
    #[error(transparent)]
    Trust(#[from] TrustError),
    #[error(transparent)]
    Signing(#[from] EnvelopeError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// All that is decided before the first record.
#[derive(Debug)]
pub struct Plan<'a> {
    pub selection: Selection,
    pub profile: SigningProfile,
    pub produced_at: Timestamp,
    /// The server's `trust-root.pem`. Records are judged by it, and its revocation lists go in the bundle.
    pub trust_root: &'a str,
}

#[derive(Debug)]
pub struct Writer<W> {
    archive: Archive<W>,
    manifest: Manifest,
    judge: Arc<Judge>,
    waiting: Vec<Record>,
    waiting_bytes: usize,
    workers: Workers<io::Result<Batch>>,
    chunks: usize,
    predicates: [PredicateFile; 2],
    refusal: Option<String>,
}

impl<W: Write> Writer<W> {
    pub fn new(out: W, plan: Plan<'_>) -> Result<Self, WriteError> {
        let Plan { selection, profile, produced_at, trust_root } = plan;
        let judge =
            Judge { trust: TrustRoot::from_pem(trust_root.as_bytes())?, selection: selection.clone() };
        let manifest = Manifest {
            format: FORMAT_VERSION,
            bundle_id: random_uuid()?,
            produced_at,
            producer: PRODUCER.to_owned(),
            signing_profile: profile,
            selection,
            left_out: LeftOut::default(),
            entries: Vec::new(),
        };
        let mut writer = Self {
            archive: Archive::new(out, produced_at)?,
            manifest,
            judge: Arc::new(judge),
            waiting: Vec::new(),
            waiting_bytes: 0,
            workers: Workers::new(),
            chunks: 0,
            predicates: [PredicateFile::new(), PredicateFile::new()],
            refusal: None,
        };
        let lists = revocation_lists(trust_root);
        writer.add(
            layout::REVOCATIONS,
            Section::Revocations,
            "application/x-pem-file",
            lists.as_bytes(),
            None,
        )?;
        Ok(writer)
    }

    /// Where the bytes go.
    pub fn out(&mut self) -> &mut W {
        self.archive.out()
    }

    pub fn attach(&mut self, attachment: Attachment) -> Result<(), WriteError> {
        let Attachment { section, name, media_type, schema_version, bytes } = attachment;
        let attached = || self.manifest.entries.iter().filter(|entry| entry.section.is_attachment());
        let total = attached().map(|entry| entry.size_bytes).sum::<u64>() + bytes.len() as u64;
        if attached().count() >= MAX_ATTACHMENTS || total > MAX_ATTACHMENT_BYTES as u64 {
            let cause = format!(
                "a bundle takes {MAX_ATTACHMENTS} documents and {} MiB in all",
                MAX_ATTACHMENT_BYTES >> 20
            );
            return Err(WriteError::Attachment { name, cause });
        }
        // Some file systems ignore letter case.
        let (mut path, mut number) = (format!("{}/{name}", section.name()), 1);
        while attached().any(|entry| entry.canonical_path.eq_ignore_ascii_case(&path)) {
            number += 1;
            path = format!("{}/{number}-{name}", section.name());
        }
        self.add(&path, section, media_type, &bytes, schema_version)
    }

    /// A record that does not verify is left out and counted. This waits while every core is busy.
    pub fn push(&mut self, record: Record) -> Result<(), WriteError> {
        self.waiting_bytes += record.size();
        self.waiting.push(record);
        if self.waiting_bytes >= CHUNK_BYTES { self.start_batch() } else { Ok(()) }
    }

    /// Ends the evidence, and signs the bundle statement. `logged` promises [`Sealed::finish`] a log entry.
    pub fn seal(mut self, key: CertifiedKey, logged: bool) -> Result<Sealed<W>, WriteError> {
        self.start_batch()?;
        while let Some(batch) = self.workers.next_result() {
            self.write_batch(batch?)?;
        }
        let Self { mut archive, mut manifest, predicates, chunks, refusal, .. } = self;
        if chunks == 0 {
            return Err(WriteError::Empty { left_out: manifest.left_out, refusal });
        }
        if key.public_key().profile() != manifest.signing_profile.key_profile() {
            return Err(WriteError::WrongKey);
        }
        for (file, path) in predicates.into_iter().zip(layout::PREDICATES) {
            let (digest, length) = file.finish(path, &mut archive)?;
            manifest.entries.push(entry(path, Section::Predicates, "application/json", digest, length));
        }
        manifest.entries.sort_by(|one, other| one.canonical_path.cmp(&other.canonical_path));
        Sealed::new(archive, manifest, key, logged, refusal)
    }

    fn add(
        &mut self,
        path: &str,
        section: Section,
        media_type: &str,
        bytes: &[u8],
        schema_version: Option<String>,
    ) -> Result<(), WriteError> {
        check_size(path, bytes.len() as u64)?;
        self.manifest.entries.push(Entry {
            schema_version,
            ..entry(path, section, media_type, Digest::of(bytes), bytes.len() as u64)
        });
        Ok(self.archive.add(path, bytes)?)
    }

    fn start_batch(&mut self) -> Result<(), WriteError> {
        let (records, judge) = (std::mem::take(&mut self.waiting), self.judge.clone());
        self.waiting_bytes = 0;
        match self.workers.start(move || Batch::new(records, &judge))? {
            Some(batch) => self.write_batch(batch?),
            None => Ok(()),
        }
    }

    fn write_batch(&mut self, batch: Batch) -> Result<(), WriteError> {
        self.manifest.left_out.revoked += batch.left_out.revoked;
        self.manifest.left_out.unverifiable += batch.left_out.unverifiable;
        self.refusal = self.refusal.take().or(batch.refusal);
        let length = batch.chunk.extent.length;
        if length == 0 {
            return Ok(());
        }
        self.chunks += 1;
        if self.chunks > MAX_CHUNKS {
            return Err(WriteError::TooLarge(format!("it has more than {MAX_CHUNKS} MiB of attestations")));
        }
        let path = format!("{}{:05}.jsonl", layout::CHUNKS, self.chunks);
        check_size(&path, length)?;
        self.archive.add_deflated(&path, &batch.chunk.extent, batch.chunk.deflated.as_slice())?;
        let counts = Some(batch.predicates.counts);
        self.manifest.entries.push(Entry {
            counts,
            ..entry(&path, Section::Attestations, "application/jsonl", batch.digest, length)
        });
        for (index, file) in self.predicates.iter_mut().enumerate() {
            file.extend(&batch.predicates.segments[index], &batch.predicate_pieces[index])?;
        }
        Ok(())
    }
}

fn entry(path: &str, section: Section, media_type: &str, sha256: Digest, size_bytes: u64) -> Entry {
    let (canonical_path, media_type) = (path.to_owned(), media_type.to_owned());
    Entry { canonical_path, section, sha256, size_bytes, media_type, schema_version: None, counts: None }
}

fn check_size(path: &str, length: u64) -> Result<(), WriteError> {
    match layout::max_file_bytes(path) {
        limit if length > limit => {
            Err(WriteError::TooLarge(format!("{path} has more than {} MiB", limit >> 20)))
        }
        _ => Ok(()),
    }
}

/// The roots stay out, so that nobody checks a bundle against a root that came with it.
fn revocation_lists(trust_root: &str) -> String {
    let mut lists = pem::parse_many(trust_root).unwrap_or_default();
    lists.retain(|block| block.tag() == "X509 CRL");
    let lists =
        pem::encode_many_config(&lists, pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF));
    format!("Revocation lists at the time of sealing, if there were any.\n{lists}")
}

fn random_uuid() -> io::Result<String> {
    let mut bytes = [0; 16];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| io::Error::other("the system gave no random bytes"))?;
    (bytes[6], bytes[8]) = (bytes[6] & 0x0F | 0x40, bytes[8] & 0x3F | 0x80);
    Ok([0..4, 4..6, 6..8, 8..10, 10..16].map(|part| hex::encode(&bytes[part])).join("-"))
}
