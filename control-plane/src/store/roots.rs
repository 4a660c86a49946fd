//! A tenant's roots, the agents' certificates under them, and revocations.
//!
//! The first root is also the CA of the TLS port. The last certifies all that signs evidence now.

use std::sync::Arc;

use execproof_evidence::keys::{PrivateKey, Profile, PublicKey};
use execproof_evidence::trust::Role;
use execproof_evidence::trust::issue::Certifier;
use execproof_evidence::{Digest, Timestamp};
use zeroize::Zeroizing;

use super::audit::{self, Action, Event};
use super::sql::{self, Row, Sql, params};
use super::{AgentIdentity, Change, Store, StoreError, changes, clones, columns, sightings};
use crate::access::Actor;
use crate::ids::{AgentId, TenantId};

/// Whether the attestation `e` was signed or received once its agent's revocation had taken effect.
pub(super) const IS_REVOKED: &str = "EXISTS (SELECT 1 FROM agents WHERE id = e.agent AND revoked_from <= greatest(e.signed_at, e.received_at))";

#[derive(Debug, PartialEq, Eq)]
pub struct Revocation {
    pub from: Timestamp,
    /// Stored attestations that it covers.
    pub marked: u64,
    /// Its descendants, which are revoked with it.
    pub clones: Vec<AgentId>,
}

impl Store {
    /// Every root, oldest first, and the revocation list, in PEM.
    pub async fn roots_pem(&self, tenant: TenantId) -> Result<String, StoreError> {
        self.read(move |sql| {
            let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
            let roots = sql.all(
                "SELECT certificate, revocation_list FROM authorities WHERE tenant = ?1 ORDER BY position",
                params![tenant],
                |row| {
                    Ok((
                        pem::encode_config(&pem::Pem::new("CERTIFICATE", row.get::<&[u8]>(0)?), config),
                        row.get::<String>(1)?,
                    ))
                },
            )?;
            let (certificates, lists): (String, String) = roots.into_iter().unzip();
            Ok(certificates + &lists)
        })
        .await
    }

    /// The digest of the new root's certificate. `None` if the tenant has `limit` roots already.
    pub async fn rotate_root(
        &self,
        tenant: TenantId,
        limit: u32,
        by: Actor,
        now: Timestamp,
    ) -> Result<Option<Digest>, StoreError> {
        self.write_or_undo(move |sql| {
            let count = "SELECT count(*) FROM authorities WHERE tenant = ?1";
            if sql.one(count, params![tenant.0], |row| row.get::<u32>(0))? >= limit {
                return Ok(None);
            }
            let key = PrivateKey::generate(Profile::EcdsaP256).map_err(StoreError::signing)?;
            let certificate = Certifier::root_certificate(&key, now).map_err(StoreError::signing)?;
            // A retired root signs nothing more, so a later theft of the database need not yield its key.
            sql.execute(
                "UPDATE authorities SET private_key = NULL, revocation_list = ''
                 WHERE tenant = ?1 AND position > (SELECT min(position) FROM authorities WHERE tenant = ?1)",
                params![tenant.0],
            )?;
            sql.execute(
                "INSERT INTO authorities (tenant, certificate, private_key, created_at) VALUES (?, ?, ?, ?)",
                params![
                    tenant.0,
                    certificate,
                    *key.to_pem().map_err(StoreError::signing)?,
                    now.unix_millis()
                ],
            )?;
            sign_revocation_list(sql, tenant, now)?;
            changes::announce(sql, tenant, &Change::NewRoot)?;
            let digest = Digest::of(&certificate);
            let event = Event {
                action: Action::RotateRoot,
                subject: &digest.to_string(),
                environment: None,
                detail: "",
            };
            audit::record(sql, tenant, &by, event, now)?;
            Ok(Some(digest))
        })
        .await
    }

    /// `None` if the tenant has no such agent. An earlier revocation stays in force.
    pub async fn revoke_agent(
        &self,
        tenant: TenantId,
        agent: AgentId,
        from: Timestamp,
        by: Actor,
        now: Timestamp,
    ) -> Result<Option<Revocation>, StoreError> {
        self.write_or_undo(move |sql| {
            let update = "UPDATE agents SET revoked_from = least(coalesce(revoked_from, ?3), ?3)
                          WHERE tenant = ?1 AND id = ?2 RETURNING revoked_from, environment";
            let values = params![tenant.0, agent.0, from.unix_millis()];
            let read = |row: &Row<'_>| Ok((columns::time(row, 0)?, columns::environment(row, 1)?));
            let Some((from, environment)) = sql.optional(update, values, read)? else {
                return Ok(None);
            };
            // Whoever had the agent's keys could have made these.
            let (clones, mut marked) = (clones::descendants(sql, tenant, &agent)?, 0);
            for clone in &clones {
                sql.execute(update, params![tenant.0, clone.0, from.unix_millis()])?;
            }
            sign_revocation_list(sql, tenant, now)?;
            for revoked in clones.iter().chain([&agent]) {
                sightings::forget_revoked(sql, tenant, revoked)?;
                changes::announce(sql, tenant, &Change::Revoked(revoked.clone()))?;
                let count = format!(
                    "SELECT count(*) FROM attestations e INDEXED BY attestations_by_agent
                     WHERE tenant = ?1 AND agent = ?2 AND {IS_REVOKED}"
                );
                let own = sql.one(&count, params![tenant.0, revoked.0], |row| columns::count(row, 0))?;
                let cause =
                    if *revoked == agent { String::new() } else { format!(", as a clone of {agent}") };
                let detail =
                    format!("from {from} on{cause}; stored attestations that no longer count: {own}");
                let event = Event {
                    action: Action::RevokeAgent,
                    subject: &revoked.0,
                    environment: Some(&environment),
                    detail: &detail,
                };
                audit::record(sql, tenant, &by, event, now)?;
                marked += own;
            }
            Ok(Some(Revocation { from, marked, clones }))
        })
        .await
    }

    /// The agent's certificate under the present root. `None` if the agent is revoked.
    pub async fn identity_certificate(
        &self,
        agent: &AgentIdentity,
        now: Timestamp,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        // Nearly always it is there already, and a fleet that reconnects need not queue to write.
        let (id, agent) = (agent.id.clone(), agent.clone());
        let query = "SELECT identity_certificate FROM agents a WHERE id = ?1 AND revoked_from IS NULL
                     AND identity_root = (SELECT max(position) FROM authorities WHERE tenant = a.tenant)";
        if let Some(certificate) =
            self.read(move |sql| sql.optional(query, params![id], |row| row.get(0))).await?
        {
            return Ok(Some(certificate));
        }
        self.write_or_undo(move |sql| certify(sql, &agent, now)).await
    }
}

fn certify(sql: &Sql<'_>, agent: &AgentIdentity, now: Timestamp) -> Result<Option<Vec<u8>>, StoreError> {
    let stored: Option<(PublicKey, Option<i64>, Option<Vec<u8>>)> = sql.optional(
        "SELECT identity_key, identity_root, identity_certificate FROM agents
             WHERE id = ?1 AND revoked_from IS NULL",
        params![&agent.id.0],
        |row| Ok((columns::public_key(row, 0)?, row.get(1)?, row.get(2)?)),
    )?;
    let Some((key, root, certificate)) = stored else { return Ok(None) };
    let current = current_position(sql, agent.scope.tenant)?;
    if root == Some(current) {
        return Ok(certificate);
    }
    let role = Role::Agent { id: agent.id.0.clone(), environment: agent.scope.environment.clone() };
    let certificate = certifier(sql, current)?.delegate(&role, &key, now).map_err(StoreError::signing)?;
    sql.execute(
        "UPDATE agents SET identity_root = ?2, identity_certificate = ?3 WHERE id = ?1",
        params![agent.id.0, current, certificate],
    )?;
    Ok(Some(certificate))
}

pub(super) fn current_position(sql: &Sql<'_>, tenant: TenantId) -> sql::Result<i64> {
    sql.one("SELECT max(position) FROM authorities WHERE tenant = ?1", params![tenant.0], |row| row.get(0))
}

pub(super) fn certifier(sql: &Sql<'_>, position: i64) -> Result<Certifier, StoreError> {
    let (certificate, key): (Vec<u8>, Zeroizing<String>) = sql.one(
        "SELECT certificate, private_key FROM authorities WHERE position = ?1",
        params![position],
        |row| Ok((row.get(0)?, Zeroizing::new(row.get(1)?))),
    )?;
    let key = PrivateKey::from_pem(key.as_bytes()).map_err(StoreError::signing)?;
    Certifier::new(Arc::new(key), &certificate).map_err(StoreError::signing)
}

/// The list is stored, so that the trust root has the same bytes until something changes.
fn sign_revocation_list(sql: &Sql<'_>, tenant: TenantId, now: Timestamp) -> Result<(), StoreError> {
    let revoked: Vec<(String, Timestamp)> = sql.all("SELECT id, revoked_from FROM agents WHERE tenant = ?1 AND revoked_from IS NOT NULL ORDER BY position", params![tenant.0], |row| Ok((row.get(0)?, columns::time(row, 1)?)))?;
    if !revoked.is_empty() {
        let position = current_position(sql, tenant)?;
        let list = certifier(sql, position)?.revocation_list(&revoked, now).map_err(StoreError::signing)?;
        sql.execute(
            "UPDATE authorities SET revocation_list = CASE position WHEN ?2 THEN ?3 ELSE '' END WHERE tenant = ?1",
            params![tenant.0, position, list],
        )?;
    }
    Ok(())
}
