//! Telling an agent from its copies, and the families that copies make.

use std::ops::ControlFlow;

use execproof_evidence::Timestamp;

use super::enrollment::{self, Applicant, Enrolled, Refusal};
use super::sql::{self, Parameter, Sql, Value, params};
use super::{AgentIdentity, Store, StoreError, columns};
use crate::ids::{AgentId, TenantId};

/// How many agents may descend from one that a join token admitted. Revoked ones count too.
pub const MAX_CLONES: u32 = 1000;

/// The latest of the random values that an agent has left with the server, and how many came before.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Mark {
    pub generation: i64,
    pub value: Vec<u8>,
}

#[derive(Debug, Clone)]
pub struct Claim {
    pub agent: AgentId,
    pub held: Mark,
    /// What is to be stored. It may be `held`.
    pub next: Mark,
}

/// An agent's mark and TLS certificate.
pub(super) type Standing = (Mark, Vec<u8>);

impl Claim {
    /// `next` is there already if an answer was lost. An older mark is if the database was restored, which
    /// must not make copies of a whole fleet.
    fn holds(&self, stored: &Mark) -> bool {
        [&self.held, &self.next].contains(&stored) || stored.generation < self.held.generation
    }
}

impl Store {
    /// The agent's TLS certificate, or `None` if the claim comes from a copy. One that changes nothing only reads.
    pub async fn claim_identity(&self, claim: Claim) -> Result<Option<Vec<u8>>, StoreError> {
        let (stored, certificate) = self.marks.submit(claim.agent.clone(), 1).await?;
        let holds = claim.holds(&stored) && (stored == claim.next || self.claims.submit(claim, 1).await?);
        Ok(holds.then_some(certificate))
    }

    pub async fn set_tls_certificate(&self, agent: AgentId, certificate: Vec<u8>) -> Result<(), StoreError> {
        let update = "UPDATE agents SET certificate = ? WHERE id = ?";
        self.write(move |sql| sql.execute(update, params![certificate, agent]).map(drop)).await
    }

    /// Admits a copy of `parent` as an agent of its own, or returns the one that already has both of its keys.
    pub async fn enroll_clone(
        &self,
        parent: AgentIdentity,
        applicant: Applicant,
        now: Timestamp,
    ) -> Result<Result<Enrolled, Refusal>, StoreError> {
        self.write(move |sql| {
            // The guard has asked too, but a revocation may have come since.
            let query =
                "SELECT coalesce(origin, id), join_token FROM agents WHERE id = ? AND revoked_from IS NULL";
            let found =
                sql.optional(query, params![parent.id], |row| Ok((AgentId(row.get(0)?), row.get(1)?)))?;
            let Some((origin, join_token)) = found else { return Ok(Err(Refusal::Revoked)) };
            match enrollment::find_holder(sql, &applicant)? {
                Ok(None) => {}
                Ok(Some((known, _))) => {
                    let query = "SELECT 1 FROM agents WHERE id = ? AND cloned_from = ?";
                    let is_repeat = sql.exists(query, params![known.agent.id, parent.id])?;
                    return Ok(if is_repeat { Ok(known) } else { Err(Refusal::KeyInUse) });
                }
                Err(refusal) => return Ok(Err(refusal)),
            }
            let family = "SELECT count(*) FROM agents WHERE origin = ?";
            if sql.one(family, params![origin], |row| columns::count(row, 0))? >= MAX_CLONES.into() {
                return Ok(Err(Refusal::TooManyClones(origin)));
            }
            let enrolled =
                enrollment::admit(sql, join_token, parent.id.0.clone(), parent.scope, applicant, now)?;
            let update = "UPDATE agents SET cloned_from = ?, origin = ? WHERE id = ?";
            sql.execute(update, params![parent.id, origin, enrolled.agent.id])?;
            Ok(Ok(enrolled))
        })
        .await
    }
}

pub(super) fn look_up(sql: &Sql<'_>, agents: &[AgentId]) -> sql::Result<Vec<Standing>> {
    let mut found = vec![None; agents.len()];
    sql.bulk(
        "WITH wanted (place, agent) AS (@rows)
         SELECT place, generation, mark, certificate FROM wanted CROSS JOIN agents ON id = wanted.agent",
        (0_u32..).zip(agents).map(|(place, agent)| [Value::of(place), agent.value()]),
        |row| {
            let mark = Mark { generation: row.get(1)?, value: row.get::<Option<_>>(2)?.unwrap_or_default() };
            found[row.get::<u32>(0)? as usize] = Some((mark, row.get(3)?));
            Ok(ControlFlow::Continue(()))
        },
    )?;
    found.into_iter().map(|standing| standing.ok_or(sql::Error::NoRow)).collect()
}

/// Stores the marks of the claims that hold. Of two that race, the earlier wins.
pub(super) fn settle(sql: &Sql<'_>, claims: &[Claim]) -> sql::Result<Vec<bool>> {
    let agents: Vec<_> = claims.iter().map(|claim| claim.agent.clone()).collect();
    let (mut latest, mut verdicts) = (std::collections::HashMap::new(), Vec::new());
    for (claim, (stored, _)) in claims.iter().zip(look_up(sql, &agents)?) {
        let holds = claim.holds(latest.get(&claim.agent).copied().unwrap_or(&stored));
        if holds {
            latest.insert(&claim.agent, &claim.next);
        }
        verdicts.push(holds);
    }
    sql.execute_bulk(
        "WITH settled (agent, generation, mark) AS (@rows)
         UPDATE agents SET generation = settled.generation, mark = settled.mark FROM settled WHERE id = settled.agent",
        latest.iter().map(|(agent, mark)| [agent.value(), mark.generation.value(), mark.value.value()]),
    )?;
    Ok(verdicts)
}

/// The clones of `agent`, and theirs in turn.
pub(super) fn descendants(sql: &Sql<'_>, tenant: TenantId, agent: &AgentId) -> sql::Result<Vec<AgentId>> {
    // A clone is enrolled after its parent, so one pass finds them all.
    let family = sql.all(
        "SELECT id, cloned_from FROM agents
         WHERE origin = (SELECT coalesce(origin, id) FROM agents WHERE tenant = ? AND id = ?) ORDER BY position",
        params![tenant, agent],
        |row| Ok((AgentId(row.get(0)?), AgentId(row.get(1)?))),
    )?;
    let mut found = Vec::new();
    for (clone, parent) in family {
        if parent == *agent || found.contains(&parent) {
            found.push(clone);
        }
    }
    Ok(found)
}
