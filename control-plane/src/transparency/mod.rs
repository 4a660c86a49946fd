//! Publishing envelopes to a Rekor log.
//!
//! An envelope goes into the store's outbox first, so neither an outage nor a restart loses it. The
//! `worker` takes it from there through `client`, which believes no answer that the pinned key did not sign.

mod client;
mod http;
mod options;
#[cfg(test)]
mod tests;
mod worker;

use std::sync::Arc;
use std::time::Duration;

use execproof_evidence::dsse::{Envelope, EnvelopeError};
use execproof_evidence::keys::PublicKey;
use execproof_evidence::transparency::{LogEntry, LogKeys};
use tokio::sync::{Notify, watch};

use self::client::Client;
pub use self::options::RekorOptions;
use crate::ids::TenantId;
use crate::store::{Publication, Store, StoreError};

#[derive(Debug, thiserror::Error)]
pub enum PublishError {
    #[error("the envelope cannot be logged: {0}")]
    Envelope(#[from] EnvelopeError),
    #[error(
        "the transparency log has not recorded it yet, and the server keeps trying: {}",
        last_failure.as_deref().unwrap_or("no answer so far")
    )]
    Pending { last_failure: Option<String> },
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// The way to the one log that this server publishes to.
#[derive(Debug, Clone)]
pub struct Publisher {
    store: Arc<Store>,
    client: Arc<Client>,
    with_attestations: bool,
    /// Wakes the worker for an envelope that a caller waits for.
    queued: Arc<Notify>,
    /// Wakes those callers.
    recorded: watch::Sender<()>,
}

impl Publisher {
    /// `None` if no log is configured. Nothing is sent until [`Self::run`] is polled.
    pub fn new(options: &RekorOptions, store: Arc<Store>) -> anyhow::Result<Option<Self>> {
        Ok(options.client()?.map(|client| Self {
            store,
            client: Arc::new(client),
            with_attestations: options.rekor_attestations,
            queued: Arc::default(),
            recorded: watch::Sender::default(),
        }))
    }

    /// Queues `envelope`, and waits up to `patience` for its verified entry. The work goes on after
    /// that, and a later call with the same bytes finds the result.
    pub async fn publish(
        &self,
        tenant: TenantId,
        envelope: &Envelope,
        signer: &PublicKey,
        patience: Duration,
    ) -> Result<LogEntry, PublishError> {
        // The log would refuse a bad signature for ever, and the outbox never gives up.
        let verified = envelope.clone().verify(signer)?;
        let mut recorded = self.recorded.subscribe();
        let ticket = self.store.queue_for_log(tenant, &verified, signer, crate::now()).await?;
        self.queued.notify_one();
        let mut deadline = std::pin::pin!(tokio::time::sleep(patience));
        loop {
            match self.store.publication(ticket).await? {
                Publication::Logged(entry) => return Ok(*entry),
                Publication::Pending { last_failure } => tokio::select! {
                    _ = recorded.changed() => {}
                    () = &mut deadline => return Err(PublishError::Pending { last_failure }),
                },
            }
        }
    }

    /// The pinned keys, as `PUBLIC KEY` blocks.
    pub fn key_pem(&self) -> String {
        self.client.keys().to_pem()
    }
}

/// What the trust root must hold for logs: the keys pinned now, and those that earlier entries rest on.
pub async fn trusted_keys_pem(
    store: &Store,
    tenant: TenantId,
    publisher: Option<&Publisher>,
) -> anyhow::Result<String> {
    let pem = store.used_log_keys(tenant).await? + &publisher.map(Publisher::key_pem).unwrap_or_default();
    Ok(LogKeys::from_pem(pem.as_bytes())?.to_pem())
}
