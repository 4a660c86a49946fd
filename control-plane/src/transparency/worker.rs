//! Empties the outbox, and backs off from an envelope or a log that keeps failing.

use std::time::Duration;

use execproof_evidence::dsse::Envelope;
use execproof_evidence::text::printable;
use execproof_evidence::transparency::LogEntry;
use tokio::task::JoinSet;

use super::Publisher;
use super::client::Refusal;
use crate::store::{Outgoing, StoreError};

/// A log takes seconds over an entry, and merges those that arrive together.
const AT_ONCE: u32 = 32;
const IDLE_PAUSE: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(15 * 60);
/// Between rounds in which nothing got through. It keeps a long backlog off a log that is down.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

enum Round {
    Idle,
    Progress,
    /// With the longest wait that the log asked for.
    Failure(Duration),
}

impl Publisher {
    /// Works until it is dropped, which is safe at any point: an envelope leaves the outbox only in the
    /// transaction that stores its entry.
    pub async fn run(self) {
        // A restart often follows a repair.
        if let Err(error) = self.store.make_outbox_due(crate::now()).await {
            tracing::error!(%error, "cannot reschedule the transparency log's outbox");
        }
        let mut failed_rounds = 0;
        loop {
            let round = self.round().await.unwrap_or_else(|error| {
                tracing::error!(%error, "cannot use the transparency log's outbox");
                Round::Failure(Duration::ZERO)
            });
            let pause = match round {
                Round::Idle => IDLE_PAUSE,
                Round::Progress => {
                    failed_rounds = 0;
                    continue;
                }
                Round::Failure(asked) => {
                    failed_rounds += 1;
                    back_off(failed_rounds - 1).min(LONGEST_PAUSE).max(asked)
                }
            };
            let _ = tokio::time::timeout(pause, self.queued.notified()).await;
        }
    }

    async fn round(&self) -> Result<Round, StoreError> {
        if self.with_attestations {
            self.store.queue_attestations_for_log(AT_ONCE, crate::now()).await?;
        }
        let mut attempts = JoinSet::new();
        for outgoing in self.store.due_for_log(self.with_attestations, AT_ONCE, crate::now()).await? {
            attempts.spawn(self.clone().attempt(outgoing));
        }
        let (total, mut failures) = (attempts.len(), Vec::new());
        while let Some(attempt) = attempts.join_next().await {
            failures.extend(attempt.map_err(StoreError::Task)??);
        }
        let Some((cause, asked)) = failures.iter().max_by_key(|(_, asked)| asked) else {
            return Ok(if total == 0 { Round::Idle } else { Round::Progress });
        };
        tracing::warn!(envelopes = failures.len(), %cause, "cannot publish to the transparency log; will try again");
        Ok(if failures.len() < total && asked.is_zero() { Round::Progress } else { Round::Failure(*asked) })
    }

    /// Returns why it failed, if it did, and how long the log asked us to wait.
    async fn attempt(self, outgoing: Outgoing) -> Result<Option<(String, Duration)>, StoreError> {
        let failure = match self.send(&outgoing).await {
            Ok((entry, json)) => {
                self.store.record_log_entry(outgoing.ticket, json, self.key_pem()).await?;
                tracing::debug!(uuid = %entry.uuid, index = entry.log_index, "published to the transparency log");
                None
            }
            Err(error) => {
                let asked = error.downcast_ref().and_then(|refusal: &Refusal| refusal.retry_after);
                let asked = asked.unwrap_or_default().min(LONGEST_RETRY);
                let cause = printable(&format!("{error:#}")).into_owned();
                let due = crate::now().plus(back_off(outgoing.failures).max(asked));
                self.store.record_log_failure(&outgoing, cause.clone(), due).await?;
                Some((cause, asked))
            }
        };
        self.recorded.send_replace(());
        Ok(failure)
    }

    async fn send(&self, outgoing: &Outgoing) -> anyhow::Result<(LogEntry, Vec<u8>)> {
        let entry = self.client.log(&Envelope::parse(&outgoing.envelope)?, &outgoing.signer).await?;
        let json = serde_json::to_vec(&entry)?;
        // What cannot be read back must not be stored.
        Ok((LogEntry::parse(&json)?, json))
    }
}

/// The wait after a failure that had `earlier_failures` before it.
fn back_off(earlier_failures: u32) -> Duration {
    FIRST_RETRY.saturating_mul(2_u32.saturating_pow(earlier_failures)).min(LONGEST_RETRY)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_a_limit() {
        assert_eq!(
            [0, 1, 2, 10, 11, u32::MAX].map(|failures| back_off(failures).as_secs()),
            [0, 1, 2, 512, 900, 900]
        );
    }
}
