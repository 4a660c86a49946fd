//! Stored bundles, read a chunk at a time, so that none is ever whole in memory.

use std::io::{self, Cursor, Read};

use execproof_evidence::Digest;
use execproof_policy::replay::{Bundle, BundleReferences, Bundles, Code, Proof};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use uuid::Uuid;

use super::{Auditor, Failure, opened};
use crate::store::StoreError;

/// For a thread that may block.
pub(super) struct StoredBundles<'a> {
    auditor: &'a Auditor,
    references: &'a BundleReferences,
}

struct Chunks<'a> {
    auditor: &'a Auditor,
    digest: Digest,
    next: u32,
    chunk: Cursor<Vec<u8>>,
}

impl<'a> StoredBundles<'a> {
    pub fn new(auditor: &'a Auditor, proof: &'a Proof) -> Self {
        Self { auditor, references: &proof.bundles }
    }
}

impl Bundles for StoredBundles<'_> {
    fn open(&self, bundle: Bundle) -> io::Result<Box<dyn Read + '_>> {
        let digest = self.references.of(bundle).digest;
        let mut chunks = Chunks { auditor: self.auditor, digest, next: 0, chunk: Cursor::default() };
        if chunks.advance()? {
            Ok(Box::new(chunks))
        } else {
            Err(io::Error::other("the store does not have it"))
        }
    }
}

impl Chunks<'_> {
    fn advance(&mut self) -> io::Result<bool> {
        let Auditor { store, tenant, .. } = self.auditor;
        let chunk = Handle::current().block_on(store.blob_chunk(*tenant, self.digest, self.next)).map_err(
            |error| {
                tracing::error!(%error, "the store failed");
                io::Error::other("the server's store failed")
            },
        )?;
        let Some(chunk) = chunk else { return Ok(false) };
        (self.chunk, self.next) = (Cursor::new(chunk), self.next + 1);
        Ok(true)
    }
}

impl Read for Chunks<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64 {
            self.advance()?;
        }
        self.chunk.read(buffer)
    }
}

/// A bundle's signed size, and its bytes as they are stored.
pub async fn download(
    auditor: Auditor,
    run: Uuid,
    name: &str,
) -> Result<(u64, ReceiverStream<Result<Vec<u8>, StoreError>>), Failure> {
    let bundle = Bundle::BOTH.into_iter().find(|bundle| bundle.name().eq_ignore_ascii_case(name));
    let bundle = bundle.ok_or_else(|| Failure::Invalid("type", "must be input or output".to_owned()))?;
    let signed = opened(&auditor.find(run).await?)?.bundles.of(bundle);
    let Auditor { store, tenant, .. } = auditor;
    if !store.has_blob(tenant, signed.digest).await? {
        return Err(Code::BundleNotFound
            .because(format!("the store does not have {}", bundle.file_name()))
            .into());
    }
    let (sender, receiver) = mpsc::channel(1);
    tokio::spawn(async move {
        for number in 0.. {
            let Ok(place) = sender.reserve().await else { return };
            let Some(chunk) = store.blob_chunk(tenant, signed.digest, number).await.transpose() else {
                return;
            };
            let failed = chunk.is_err();
            place.send(chunk);
            if failed {
                return;
            }
        }
    });
    Ok((signed.size, ReceiverStream::new(receiver)))
}
