//! `--retain`: deletes the attestations that have grown too old, at the start and every hour.

use std::sync::Arc;
use std::time::Duration;

use execproof_evidence::trust::MAX_DELIVERY_DELAY;
use execproof_policy::duration::{exact, parse_duration};

use crate::store::{Expiry, Store, StoreError};

/// What is deleted must be too old to be accepted again, even by a replica whose clock is a day behind.
const LEAST: Duration = MAX_DELIVERY_DELAY.saturating_add(Duration::from_hours(24));
const PAUSE: Duration = Duration::from_hours(1);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_mins(1);
/// Lets the uploads of other replicas have the write lock.
const PAUSE_BETWEEN_STEPS: Duration = Duration::from_millis(10);

pub fn parse(text: &str) -> Result<Duration, String> {
    match parse_duration(text.trim())? {
        age if age >= LEAST => Ok(age),
        age => Err(format!(
            "{} is less than {}; evidence may arrive {} late, and what was deleted sooner could be stored again",
            exact(age),
            exact(LEAST),
            exact(MAX_DELIVERY_DELAY)
        )),
    }
}

pub async fn run(store: Arc<Store>, age: Duration) {
    loop {
        let now = crate::now();
        let mut expiry = Expiry::new(now.minus(age), now);
        tracing::debug!(before = %expiry.before, "looking for old attestations");
        let outcome = walk(&store, &mut expiry).await;
        for (tenant, count) in &expiry.deleted {
            tracing::info!(tenant = tenant.0, count, before = %expiry.before, "deleted old attestations");
        }
        if let Err(error) = &outcome {
            tracing::error!(%error, "cannot delete old attestations");
        }
        tokio::time::sleep(if outcome.is_ok() { PAUSE } else { PAUSE_AFTER_FAILURE }).await;
    }
}

async fn walk(store: &Store, expiry: &mut Expiry) -> Result<(), StoreError> {
    while store.expire_some(expiry).await? {
        tokio::time::sleep(PAUSE_BETWEEN_STEPS).await;
    }
    Ok(())
}
