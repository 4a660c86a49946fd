//! Finding out that this agent is a copy of another, and becoming one of its own.

use std::convert::Infallible;
use std::time::Duration;

use execproof_proto::v1::identity_service_client::IdentityServiceClient;
use execproof_proto::v1::{ClaimIdentityRequest, EnrollCloneRequest};
use tonic::transport::Channel;

use super::call::{Break, call};
use super::delivery::Delivery;
use super::enrollment;
use super::identity::{Identity, Record};
use crate::pipeline::Pipeline;

/// Only a copy that nothing else gives away is found by these checks, so they can be rare.
const CHECK_EVERY_SECONDS: std::ops::Range<u64> = 60..180;
const SPOOL_PAUSE: Duration = Duration::from_millis(100);

/// Ends with [`Break::Cloned`] if this is a copy. With `advance`, it leaves every other copy behind, which
/// costs the server a write.
pub(super) async fn claim(channel: &Channel, identity: &Identity, advance: bool) -> Result<(), Break> {
    // A mark that was sent and not answered may be in a copy too, so it settles nothing.
    if !advance || identity.record().next_mark.is_some() {
        exchange(channel, identity).await?;
    }
    if advance {
        let next_mark = Some(uuid::Uuid::new_v4());
        // A mark that the server knows and the disk does not would make a copy of this agent at its next start.
        if let Err(error) = identity.save(Record { next_mark, ..identity.record() }) {
            tracing::debug!(%error, "keeping the present mark");
        }
        exchange(channel, identity).await?;
    }
    Ok(())
}

/// Claims the identity now and then. Memory can be cloned too, and the clone's only sign is a broken
/// connection; so each connection advances the mark once, but long after the rush in which it was made.
pub(super) async fn keep_claiming(
    channel: &Channel,
    identity: &Identity,
    delivery: &Delivery,
    mut advanced: bool,
) -> Result<Infallible, Break> {
    loop {
        let pause = Duration::from_secs(fastrand::u64(CHECK_EVERY_SECONDS));
        let overlapped = tokio::time::timeout(pause, delivery.overlapped.notified()).await.is_ok();
        claim(channel, identity, overlapped || !advanced).await?;
        advanced = true;
    }
}

/// Enrols with new keys on the strength of the old ones. What the old ones signed can be delivered only
/// with them, so the change comes at a moment when the spool is empty.
pub(super) async fn part(
    channel: &Channel,
    identity: &Identity,
    delivery: &Delivery,
    pipeline: &Pipeline,
) -> Result<Identity, Break> {
    let on_disk = |error: anyhow::Error| Break::Server(format!("cannot save a new identity: {error:#}"));
    let keys = identity.successor_keys().map_err(on_disk)?;
    let request = EnrollCloneRequest { enrollment: Some(enrollment::request(&keys, String::new())?) };
    let answer = call(IdentityServiceClient::new(channel.clone()).enroll_clone(request)).await?;
    let record = Record::new(answer.enrollment.unwrap_or_default(), &identity.server())?;
    let successor = Identity::new(identity.folder(), keys, record)?;
    loop {
        delivery.empty_spool(channel, pipeline).await?;
        let changed =
            pipeline.change_author(successor.id(), successor.certifier()?, successor.installer()).await;
        if changed.map_err(on_disk)? {
            tracing::warn!(agent = successor.id(), cloned_from = identity.id(), "enrolled as a new agent");
            return Ok(successor);
        }
        tokio::time::sleep(SPOOL_PAUSE).await;
    }
}

async fn exchange(channel: &Channel, identity: &Identity) -> Result<(), Break> {
    let mut record = identity.record();
    if record.is_copy {
        return Err(Break::Cloned);
    }
    let bytes = |mark: Option<uuid::Uuid>| mark.map(Vec::from).unwrap_or_default();
    let request = ClaimIdentityRequest {
        generation: record.generation,
        mark: bytes(record.mark),
        next_mark: bytes(record.next_mark),
    };
    let answer = call(IdentityServiceClient::new(channel.clone()).claim_identity(request)).await?;
    if answer.is_copy {
        identity.note_copy("another host has connected with the same identity");
        return Err(Break::Cloned);
    }
    if let Some(next) = record.next_mark.take() {
        (record.generation, record.mark) = (record.generation + 1, Some(next));
    }
    let certificate = hex::encode(answer.certificate);
    if certificate != record.certificate {
        tracing::info!("renewed the TLS certificate");
        record.certificate = certificate;
    }
    identity.remember(record);
    Ok(())
}
