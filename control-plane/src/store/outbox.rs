//! Envelopes on their way to the transparency log, and the entries that it gave for them.

use execproof_evidence::dsse::{Payload, Verified};
use execproof_evidence::keys::PublicKey;
use execproof_evidence::transparency::LogEntry;
use execproof_evidence::{Digest, Timestamp};

use super::sql::params;
use super::{Store, StoreError, columns};
use crate::ids::TenantId;

/// Names one envelope in the outbox, of whichever tenant.
#[derive(Debug, Clone, Copy)]
pub struct Ticket(i64);

#[derive(Debug)]
pub struct Outgoing {
    pub ticket: Ticket,
    pub envelope: Vec<u8>,
    pub signer: PublicKey,
    pub failures: u32,
    due_at: i64,
}

#[derive(Debug)]
pub enum Publication {
    Pending { last_failure: Option<String> },
    Logged(Box<LogEntry>),
}

/// The outbox is its own cursor: attestations enter it in the order of their arrival.
const NOT_QUEUED: &str = "e.position > (SELECT coalesce(max(attestation), 0) FROM log_outbox)";

impl Store {
    /// Queuing the same bytes again gives the same ticket, and makes them due at once.
    pub async fn queue_for_log(
        &self,
        tenant: TenantId,
        envelope: &Verified<Payload>,
        signer: &PublicKey,
        now: Timestamp,
    ) -> Result<Ticket, StoreError> {
        let (envelope, signer) = (envelope.envelope().to_vec(), signer.as_der().to_vec());
        self.write(move |sql| {
            let id = Digest::of(&envelope);
            sql.one(
                "INSERT INTO log_outbox (tenant, id, envelope, signer, due_at) VALUES (?1, ?2, ?3, ?4, ?5)
                 ON CONFLICT (tenant, id) DO UPDATE SET due_at = ?5 RETURNING position",
                params![tenant.0, id.as_bytes(), envelope, signer, now.unix_millis()],
                |row| row.get(0).map(Ticket),
            )
        })
        .await
    }

    /// Queues the next few stored attestations, once those before them have had a first try. So an
    /// upload costs nothing more, and a backlog is not copied all at once.
    pub async fn queue_attestations_for_log(&self, limit: u32, now: Timestamp) -> Result<(), StoreError> {
        // Looking first keeps an idle server from taking the write lock.
        let look = format!(
            "SELECT 1 FROM attestations e
             WHERE {NOT_QUEUED} AND NOT EXISTS (
                 SELECT 1 FROM log_outbox INDEXED BY log_outbox_pending WHERE entry IS NULL AND failures = 0)"
        );
        if !self.read(move |sql| sql.exists(&look, params![])).await? {
            return Ok(());
        }
        let queue = format!(
            "INSERT INTO log_outbox (tenant, attestation, envelope, signer, due_at)
             SELECT e.tenant, e.position, e.envelope, k.public_key, ?1
             FROM attestations e CROSS JOIN signing_keys k ON k.tenant = e.tenant AND k.id = e.key_id
             WHERE {NOT_QUEUED} ORDER BY e.position LIMIT ?2"
        );
        self.write(move |sql| sql.execute(&queue, params![now.unix_millis(), limit]).map(drop)).await
    }

    /// What callers wait for comes before attestations.
    pub async fn due_for_log(
        &self,
        with_attestations: bool,
        limit: u32,
        now: Timestamp,
    ) -> Result<Vec<Outgoing>, StoreError> {
        self.read(move |sql| {
            sql.all("SELECT position, envelope, signer, failures, due_at FROM log_outbox INDEXED BY log_outbox_pending
                 WHERE entry IS NULL AND due_at <= ?1 AND (?2 = 1 OR attestation IS NULL)
                 ORDER BY attestation IS NOT NULL, due_at LIMIT ?3", params![now.unix_millis(), with_attestations, limit], |row| {
                Ok(Outgoing { ticket: Ticket(row.get(0)?), envelope: row.get(1)?, signer: columns::public_key(row, 2)?, failures: row.get(3)?, due_at: row.get(4)? })
            })
        })
        .await
    }

    pub async fn make_outbox_due(&self, now: Timestamp) -> Result<(), StoreError> {
        let update = "UPDATE log_outbox SET due_at = ?1 WHERE entry IS NULL AND due_at > ?1";
        self.write(move |sql| sql.execute(update, params![now.unix_millis()]).map(drop)).await
    }

    /// Stores a verified entry with the keys that it was verified by, and lets go of the envelope.
    pub async fn record_log_entry(
        &self,
        ticket: Ticket,
        entry: Vec<u8>,
        keys_pem: String,
    ) -> Result<(), StoreError> {
        self.write(move |sql| {
            sql.execute(
                "UPDATE log_outbox SET entry = ?2, envelope = NULL, last_failure = NULL
                 WHERE position = ?1 AND entry IS NULL",
                params![ticket.0, entry],
            )?;
            sql.execute(
                "INSERT INTO log_keys (tenant, pem)
                 SELECT tenant, ?2 FROM log_outbox WHERE position = ?1 ON CONFLICT DO NOTHING",
                params![ticket.0, keys_pem],
            )
            .map(drop)
        })
        .await
    }

    /// If a caller asked for the envelope again during the attempt, it stays due.
    pub async fn record_log_failure(
        &self,
        tried: &Outgoing,
        cause: String,
        due: Timestamp,
    ) -> Result<(), StoreError> {
        let (ticket, was_due) = (tried.ticket, tried.due_at);
        let update = "UPDATE log_outbox
                      SET failures = failures + 1, last_failure = ?2, due_at = CASE due_at WHEN ?4 THEN ?3 ELSE due_at END
                      WHERE position = ?1";
        self.write(move |sql| {
            sql.execute(update, params![ticket.0, cause, due.unix_millis(), was_due]).map(drop)
        })
        .await
    }

    pub async fn publication(&self, ticket: Ticket) -> Result<Publication, StoreError> {
        self.read(move |sql| {
            sql.one(
                "SELECT entry, last_failure FROM log_outbox WHERE position = ?1",
                params![ticket.0],
                |row| {
                    let Some(json) = row.get::<Option<Vec<u8>>>(0)? else {
                        return Ok(Publication::Pending { last_failure: row.get(1)? });
                    };
                    let entry = LogEntry::parse(&json).map_err(columns::damaged)?;
                    Ok(Publication::Logged(Box::new(entry)))
                },
            )
        })
        .await
    }

    /// Every key that was pinned when an entry was stored, in PEM.
    pub async fn used_log_keys(&self, tenant: TenantId) -> Result<String, StoreError> {
        self.read(move |sql| {
            let query = "SELECT pem FROM log_keys WHERE tenant = ?1 ORDER BY pem";
            Ok(sql.all(query, params![tenant], |row| row.get::<String>(0))?.concat())
        })
        .await
    }
}
