//! Replay proofs, and the log of their verifications. No row is ever changed.

use execproof_evidence::{ArtifactId, Digest, Timestamp};
use execproof_policy::replay::Proof;
use execproof_proto::v1::SignedProof;
use serde_json::json;
use uuid::Uuid;

use super::page::{self, Page};
use super::sql::{self, Row, Sql, Value, listed, params};
use super::{Blob, PageRequest, Store, StoreError, blobs, columns};
use crate::ids::TenantId;

const SELECT: &str =
    "SELECT position, proof_id, run_id, subject, dsse_envelope, manifest, public_key, signed_at,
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
        [input, output]: [Blob; 2],
        replayed: Verification,
    ) -> Result<ProofFate, StoreError> {
        let bundles = [self.stage(tenant, input).await?, self.stage(tenant, output).await?];
        self.write(move |sql| {
            let (proof_id, run_id) = (proof.proof_id.to_string(), proof.run_id.to_string());
            let rival: Option<String> = sql.optional("SELECT bundles_json FROM replay_proofs WHERE tenant = ?1 AND run_id = ?2
                     UNION ALL SELECT bundles_json FROM replay_proofs WHERE tenant = ?1 AND proof_id = ?3", params![tenant.0, run_id, proof_id], |row| row.get(0))?;
            // It holds the manifest's digest, which covers the whole proof.
            let bundles_json = json!(proof.bundles).to_string();
            if let Some(rival) = rival {
                if rival != bundles_json {
                    return Ok(ProofFate::Conflicting);
                }
                return log(sql, tenant, proof.proof_id, &replayed).map(|()| ProofFate::Repeated);
            }
            for blob in &bundles {
                blobs::put(sql, tenant, blob)?;
            }
            sql.execute("INSERT INTO replay_proofs (tenant, proof_id, run_id, subject, input_root_digest, output_verdict_root,
                     output_finding_root, execution_json, bundles_json, dsse_envelope, manifest, public_key,
                     signed_at, signed_by, uploaded_by, created_at)
                 VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", params![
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
                signed.manifest,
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
            let query = format!("{query} ORDER BY signed_at DESC, position DESC LIMIT 1");
            sql.optional(&query, &listed(&values), record)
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
            values.push(Value::of(request.after.0));
            page::fill(
                sql,
                &format!("{query} AND position > ? ORDER BY position"),
                &listed(&values),
                request,
                |row| {
                    let record = record(row)?;
                    let size = prost::Message::encoded_len(&record.signed);
                    Ok((record, size))
                },
            )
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
            let query = "SELECT position, verification_id, correlation_id, verification_type = 'full', failure_reason,
                        duration_ms, verified_at, verified_by
                 FROM replay_verifications WHERE tenant = ? AND proof_id = ? AND position > ? ORDER BY position";
            page::fill(sql, query, params![tenant.0, proof.to_string(), request.after.0], request, |row| {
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
            sql.one("SELECT name FROM tenants WHERE id = ?", params![tenant.0], |row| row.get(0))
        })
        .await
    }
}

impl ProofFilter {
    fn query(self, tenant: TenantId) -> (String, Vec<Value<'static>>) {
        let conditions = [
            (SELECT, Some(Value::of(tenant))),
            (" AND run_id = ?", self.run.map(|run| Value::of(run.to_string()))),
            (" AND input_root_digest = ?", self.input_root.map(Value::of)),
            (" AND subject = ?", self.subject.map(Value::of)),
            (" AND signed_at <= ?", self.signed_until.map(Value::of)),
        ];
        conditions.into_iter().filter_map(|(text, value)| Some((text, value?))).unzip()
    }
}

fn record(row: &Row<'_>) -> sql::Result<ProofRecord> {
    Ok(ProofRecord {
        proof_id: uuid(row, 1)?,
        run_id: uuid(row, 2)?,
        subject: ArtifactId(columns::digest(row, 3)?),
        signed: SignedProof { envelope: row.get(4)?, manifest: row.get(5)?, public_key: row.get(6)? },
        signed_at: columns::time(row, 7)?,
        signed_by: columns::digest(row, 8)?,
        uploaded_by: row.get(9)?,
        created_at: columns::time(row, 10)?,
    })
}

fn log(sql: &Sql<'_>, tenant: TenantId, proof: Uuid, entry: &Verification) -> sql::Result<()> {
    sql.execute("INSERT INTO replay_verifications (tenant, verification_id, proof_id, correlation_id, verification_type,
             passed, failure_reason, duration_ms, verified_at, verified_by)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", params![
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

fn uuid(row: &Row<'_>, index: usize) -> sql::Result<Uuid> {
    row.get::<String>(index)?.parse().map_err(columns::damaged)
}
