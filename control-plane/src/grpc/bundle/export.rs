//! One export, on a thread that may block: pages from the store go through the writer to the caller.

use std::io::Write;
use std::time::Duration;

use execproof_evidence::bundle::write::{Attachment, Plan, WriteError, Writer};
use execproof_evidence::bundle::{Selection, SigningProfile};
use execproof_evidence::dsse::Envelope;
use execproof_evidence::keys::PublicKey;
use execproof_evidence::transparency::LogEntry;
use execproof_proto::v1::BundleSummary;
use tonic::Status;

use super::outlet::{Outlet, Sender, Waiter};
use crate::grpc::{Api, wire};
use crate::ids::TenantId;
use crate::store::BundleView;
use crate::transparency::{PublishError, Publisher};

/// Rekor v2 answers only once it has published a checkpoint, which can take 20 seconds.
const LOG_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct Export {
    pub api: Api,
    pub tenant: TenantId,
    pub selection: Selection,
    pub profile: SigningProfile,
    pub attachments: Vec<Attachment>,
    pub view: BundleView,
    /// `None` makes an offline bundle.
    pub publisher: Option<Publisher>,
}

impl Export {
    pub fn run(self, sender: Sender) {
        let waiter = Waiter::new(sender, self.api.shutdown.clone());
        let mut outlet = Outlet::new(waiter.clone(), self.view.count);
        let outcome = self.write(&mut outlet, &waiter);
        outlet.end(outcome);
    }

    fn write(self, outlet: &mut Outlet, waiter: &Waiter) -> Result<BundleSummary, Status> {
        let Self { api, tenant, selection, profile, attachments, view, publisher } = self;
        // These come after the view, so the bundle knows of every revocation that is as old as its evidence.
        let (produced_at, artifact) = (crate::now(), selection.artifact);
        let key = waiter.wait(api.store.signing_key(tenant, profile.key_profile(), produced_at))??;
        let trust = waiter.wait(api.replica.trust.refresh(tenant))?.map_err(wire::unavailable)?;
        let public_key = key.public_key().clone();

        let mut writer =
            Writer::new(outlet, Plan { selection, profile, produced_at, trust_root: &trust.pem })
                .map_err(failed)?;
        attachments.into_iter().try_for_each(|attachment| writer.attach(attachment)).map_err(failed)?;
        let mut next = Some(view.start);
        while let Some(after) = next {
            let page = waiter.wait(api.store.bundle_page(&view, after))??;
            writer.out().read += page.items.len() as u64;
            page.items.into_iter().try_for_each(|record| writer.push(record)).map_err(failed)?;
            writer.out().flush().map_err(|error| failed(error.into()))?;
            next = page.next;
        }
        if writer.out().read != view.count {
            return Err(Status::aborted(
                "some of the evidence grew too old and was deleted during the export; try again, or give a later --since",
            ));
        }
        let sealed = writer.seal(key, publisher.is_some()).map_err(failed)?;
        let entry = publisher
            .map(|publisher| waiter.wait(log(&publisher, tenant, sealed.statement(), &public_key))?)
            .transpose()?;
        let finished = sealed.finish(entry.as_ref()).map_err(failed)?;

        let (id, left_out) = (&finished.bundle_id, finished.left_out);
        tracing::info!(%id, %artifact, digest = %finished.digest, left_out.revoked, left_out.unverifiable, "sealed a bundle");
        Ok(BundleSummary {
            bundle_id: finished.bundle_id,
            artifact_id: artifact.to_string(),
            digest: finished.digest.to_string(),
            size_bytes: finished.length,
            beacon_attestations: finished.beacons,
            execution_attestations: finished.executions,
            left_out_revoked: left_out.revoked,
            left_out_unverifiable: left_out.unverifiable,
            unverifiable_reason: finished.refusal.unwrap_or_default(),
            logged: entry.is_some(),
            detached_statement: finished.detached_statement,
        })
    }
}

async fn log(
    publisher: &Publisher,
    tenant: TenantId,
    statement: &Envelope,
    key: &PublicKey,
) -> Result<LogEntry, Status> {
    publisher.publish(tenant, statement, key, LOG_PATIENCE).await.map_err(|error| match error {
        PublishError::Pending { last_failure } => Status::unavailable(format!(
            "the transparency log did not record the seal within {} seconds ({}); try again, or use --offline to seal without it",
            LOG_PATIENCE.as_secs(),
            last_failure.as_deref().unwrap_or("no answer"),
        )),
        PublishError::Store(error) => error.into(),
        error => wire::internal(error),
    })
}

fn failed(error: WriteError) -> Status {
    match error {
        WriteError::Attachment { .. } => wire::invalid(error),
        WriteError::Empty { .. } | WriteError::TooLarge(_) => Status::failed_precondition(error.to_string()),
        WriteError::Io(error) => error.downcast().unwrap_or_else(wire::internal),
        error => wire::internal(error),
    }
}
