//! Replay proofs, and the log of their verifications. No row is ever changed.

use execproof_evidence::{ArtifactId, Digest, Timestamp};
use execproof_policy::replay::Proof;
use execproof_proto::v1::SignedProof;
use rusqlite::types::Type;
use rusqlite::{OptionalExtension, Row, ToSql, Transaction, params};
use serde_json::json;
use uuid::Uuid;

use super::page::{self, Page};
use super::{Blob, PageRequest, Store, StoreError, blobs, columns};
use crate::ids::TenantId;

const SELECT: &str =
    "SELECT position, proof_id, run_id, subject, dsse_envelope, manifest_blob, public_key, signed_at,
                             signed_by, uploaded_by, created_at FROM replay_proofs WHERE tenant = ?";

/// A row as it is. Whoever relies on the proof verifies `signed` again.
#[derive(Debug, Clone)]
pub struct ProofRecord {
    pub proof_id: Uuid,
    pub run_id: Uuid,
    pub subject: ArtifactId,
    pub signed: SignedProof,
    pub signed_at: Timestamp,
    pub signed_by: Digest,
    pub uploaded_by: String,
    pub created_at: Timestamp,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct ProofFilter {
    pub run: Option<Uuid>,
    pub input_root: Option<Digest>,
    pub subject: Option<ArtifactId>,
    pub signed_until: Option<Timestamp>,
}

#[derive(Debug, Clone)]
pub struct Verification {
    pub id: Uuid,
    pub correlation_id: String,
    pub full: bool,
    /// With its code first. `None` if the proof passed.
    pub failure: Option<String>,
    pub duration_ms: u64,
    pub verified_at: Timestamp,
    pub verified_by: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ProofFate {
    Created,
    Repeated,
    /// Another proof has its run's id or its own.
    Conflicting,
}

impl Verification {
    pub fn kind(&self) -> &'static str {
        if self.full { "full" } else { "quick" }
    }
}

impl Store {
    /// Stores a run that `replayed` found sound: all of it, or nothing.
    pub async fn put_proof(
        &self,
        tenant: TenantId,
        proof: Proof,
        signed: SignedProof,
        bundles: [Blob; 2],
        replayed: Verification,
    ) -> Result<ProofFate, StoreError> {
        self.write(move |sql| {
            let (proof_id, run_id) = (proof.proof_id.to_string(), proof.run_id.to_string());
            let rival: Option<String> = sql
                .prepare_cached(
                    "SELECT bundles_json FROM replay_proofs WHERE tenant = ?1 AND run_id = ?2
                     UNION ALL SELECT bundles_json FROM replay_proofs WHERE tenant = ?1 AND proof_id = ?3",
                )?
                .query_row(params![tenant.0, run_id, proof_id], |row| row.get(0))
                .optional()?;
            // It holds the manifest's digest, which covers the whole proof.
            let bundles_json = json!(proof.bundles).to_string();
            if let Some(rival) = rival {
                if rival != bundles_json {
                    return Ok(ProofFate::Conflicting);
                }
                return log(sql, tenant, proof.proof_id, &replayed).map(|()| ProofFate::Repeated);
            }
            let manifest = Blob::new(signed.manifest);
            for blob in bundles.iter().chain([&manifest]) {
                blobs::put(sql, tenant, blob)?;
            }
            sql.prepare_cached(
                "INSERT INTO replay_proofs (tenant, proof_id, run_id, subject, input_root_digest, output_verdict_root,
                     output_finding_root, execution_json, bundles_json, dsse_envelope, manifest_blob, public_key,
                     signed_at, signed_by, uploaded_by, created_at)
                 VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            )?
            .execute(params![
                tenant.0,
                proof_id,
                run_id,
                proof.subject.0.as_bytes(),
                proof.input_digest.root_digest.as_bytes(),
                proof.output_digest.verdict_merkle_root.as_bytes(),
                proof.output_digest.finding_merkle_root.as_bytes(),
                json!(proof.execution).to_string(),
                bundles_json,
                signed.envelope,
                manifest.digest().as_bytes(),
                signed.public_key,
                proof.signed_at.unix_millis(),
                proof.signed_by.as_bytes(),
                replayed.verified_by,
                replayed.verified_at.unix_millis(),
            ])?;
            log(sql, tenant, proof.proof_id, &replayed).map(|()| ProofFate::Created)
        })
        .await
    }

    /// The last signed of those that fit.
    pub async fn find_proof(
        &self,
        tenant: TenantId,
        filter: ProofFilter,
    ) -> Result<Option<ProofRecord>, StoreError> {
        self.read(move |sql| {
            let (query, values) = filter.query(tenant);
            sql.prepare_cached(&format!("{query} ORDER BY signed_at DESC, position DESC LIMIT 1"))?
                .query_row(rusqlite::params_from_iter(values), |row| record(sql, tenant, row))
                .optional()
        })
        .await
    }

    pub async fn list_proofs(
        &self,
        tenant: TenantId,
        filter: ProofFilter,
        request: PageRequest,
    ) -> Result<Page<ProofRecord>, StoreError> {
        self.read(move |sql| {
            let (query, mut values) = filter.query(tenant);
            values.push(Box::new(request.after.0));
            let mut statement = sql.prepare_cached(&format!("{query} AND position > ? ORDER BY position"))?;
            page::fill(statement.query(rusqlite::params_from_iter(values))?, request, |row| {
                let record = record(sql, tenant, row)?;
                let size = prost::Message::encoded_len(&record.signed);
                Ok((record, size))
            })
        })
        .await
    }

    pub async fn log_verification(
        &self,
        tenant: TenantId,
        proof: Uuid,
        entry: Verification,
    ) -> Result<(), StoreError> {
        self.write(move |sql| log(sql, tenant, proof, &entry)).await
    }

    pub async fn list_verifications(
        &self,
        tenant: TenantId,
        proof: Uuid,
        request: PageRequest,
    ) -> Result<Page<Verification>, StoreError> {
        self.read(move |sql| {
            let mut statement = sql.prepare_cached(
                "SELECT position, verification_id, correlation_id, verification_type = 'full', failure_reason,
                        duration_ms, verified_at, verified_by
                 FROM replay_verifications WHERE tenant = ? AND proof_id = ? AND position > ? ORDER BY position",
            )?;
            page::fill(statement.query(params![tenant.0, proof.to_string(), request.after.0])?, request, |row| {
                let entry = Verification {
                    id: uuid(row, 1)?,
                    correlation_id: row.get(2)?,
                    full: row.get(3)?,
                    failure: row.get(4)?,
                    duration_ms: columns::count(row, 5)?,
                    verified_at: columns::time(row, 6)?,
                    verified_by: row.get(7)?,
                };
                let size = entry.failure.as_ref().map_or(0, String::len);
                Ok((entry, size))
            })
        })
        .await
    }

    pub async fn tenant_name(&self, tenant: TenantId) -> Result<String, StoreError> {
        self.read(move |sql| {
            sql.query_row("SELECT name FROM tenants WHERE id = ?", [tenant.0], |row| row.get(0))
        })
        .await
    }
}

impl ProofFilter {
    fn query(self, tenant: TenantId) -> (String, Vec<Box<dyn ToSql>>) {
        fn boxed(value: Option<impl ToSql + 'static>) -> Option<Box<dyn ToSql>> {
            value.map(|value| Box::new(value) as _)
        }
        let conditions = [
            (" AND run_id = ?", boxed(self.run.map(|run| run.to_string()))),
            (" AND input_root_digest = ?", boxed(self.input_root.map(|root| *root.as_bytes()))),
            (" AND subject = ?", boxed(self.subject.map(|subject| *subject.0.as_bytes()))),
            (" AND signed_at <= ?", boxed(self.signed_until.map(Timestamp::unix_millis))),
        ];
        let given = conditions.into_iter().filter_map(|(text, value)| Some((text, value?)));
        [(SELECT, Box::new(tenant.0) as Box<dyn ToSql>)].into_iter().chain(given).unzip()
    }
}

fn record(sql: &Transaction<'_>, tenant: TenantId, row: &Row<'_>) -> rusqlite::Result<ProofRecord> {
    // A manifest fits one chunk. One that is damaged fails its own proof, and not the whole listing.
    let manifest = blobs::chunk(sql, tenant, columns::digest(row, 5)?, 0)?.unwrap_or_default();
    Ok(ProofRecord {
        proof_id: uuid(row, 1)?,
        run_id: uuid(row, 2)?,
        subject: ArtifactId(columns::digest(row, 3)?),
        signed: SignedProof { envelope: row.get(4)?, manifest, public_key: row.get(6)? },
        signed_at: columns::time(row, 7)?,
        signed_by: columns::digest(row, 8)?,
        uploaded_by: row.get(9)?,
        created_at: columns::time(row, 10)?,
    })
}

fn log(sql: &Transaction<'_>, tenant: TenantId, proof: Uuid, entry: &Verification) -> rusqlite::Result<()> {
    sql.prepare_cached(
        "INSERT INTO replay_verifications (tenant, verification_id, proof_id, correlation_id, verification_type,
             passed, failure_reason, duration_ms, verified_at, verified_by)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
    )?
    .execute(params![
        tenant.0,
        entry.id.to_string(),
        proof.to_string(),
        entry.correlation_id,
        entry.kind(),
        entry.failure.is_none(),
        entry.failure,
        entry.duration_ms as i64,
        entry.verified_at.unix_millis(),
        entry.verified_by,
    ])
    .map(drop)
}

fn uuid(row: &Row<'_>, index: usize) -> rusqlite::Result<Uuid> {
    row.get::<_, String>(index)?.parse().map_err(|error| columns::damaged(index, Type::Text, error))
}
