//! Who changed what. An entry is written in the transaction of its change, and never changes.

use execproof_evidence::{EnvironmentId, Timestamp};

use super::page::{self, Page, PageRequest};
use super::sql::{self, Sql, Value, params};
use super::{Store, StoreError};
use crate::access::Actor;
use crate::ids::TenantId;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    PushConfig,
    PromoteConfig,
    RollBackConfig,
    EnrollAgent,
    RevokeAgent,
    CreateToken,
    RevokeToken,
    CreateTenant,
    RotateRoot,
    ExpireEvidence,
}

impl Action {
    pub const ALL: &[Self] = &[
        Self::PushConfig,
        Self::PromoteConfig,
        Self::RollBackConfig,
        Self::EnrollAgent,
        Self::RevokeAgent,
        Self::CreateToken,
        Self::RevokeToken,
        Self::CreateTenant,
        Self::RotateRoot,
        Self::ExpireEvidence,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::PushConfig => "config.push",
            Self::PromoteConfig => "config.promote",
            Self::RollBackConfig => "config.rollback",
            Self::EnrollAgent => "agent.enroll",
            Self::RevokeAgent => "agent.revoke",
            Self::CreateToken => "token.create",
            Self::RevokeToken => "token.revoke",
            Self::CreateTenant => "tenant.create",
            Self::RotateRoot => "root.rotate",
            Self::ExpireEvidence => "evidence.expire",
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Event<'a> {
    pub action: Action,
    pub subject: &'a str,
    pub environment: Option<&'a EnvironmentId>,
    pub detail: &'a str,
}

#[derive(Debug, Default)]
pub struct AuditFilter {
    /// An action's name, or the part before its dot.
    pub action: Option<String>,
    pub actor: Option<String>,
    pub subject: Option<String>,
    pub environment: Option<EnvironmentId>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

/// Its action is a text, since a replica of a later release may know more of them.
#[derive(Debug)]
pub struct AuditRecord {
    pub at: Timestamp,
    pub actor: String,
    pub address: Option<String>,
    pub action: String,
    pub subject: String,
    pub environment: Option<String>,
    pub detail: String,
}

pub(super) fn record(
    sql: &Sql<'_>,
    tenant: TenantId,
    by: &Actor,
    event: Event<'_>,
    now: Timestamp,
) -> sql::Result<()> {
    let (Event { action, subject, environment, detail }, address) =
        (event, by.address.map(|address| address.to_string()));
    sql.execute(
        "INSERT INTO audit_log (tenant, made_at, actor, address, action, subject, environment, detail)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        params![tenant, now, by.name, address, action.name(), subject, environment, detail],
    )
    .map(drop)
}

impl Store {
    /// Oldest first.
    pub async fn list_audit_log(
        &self,
        tenant: TenantId,
        filter: AuditFilter,
        request: PageRequest,
    ) -> Result<Page<AuditRecord>, StoreError> {
        let tests = [
            ("tenant = ?", Some(Value::of(tenant))),
            ("position > ?", Some(Value::of(request.after.0))),
            ("action || '.' LIKE ?", filter.action.map(|action| Value::of(action + ".%"))),
            ("actor = ?", filter.actor.map(Value::of)),
            ("subject = ?", filter.subject.map(Value::of)),
            ("environment = ?", filter.environment.map(Value::of)),
            ("made_at >= ?", filter.since.map(Value::of)),
            ("made_at < ?", filter.until.map(Value::of)),
        ];
        let (tests, values): (Vec<_>, Vec<_>) =
            tests.into_iter().filter_map(|(test, value)| Some((test, value?))).unzip();
        let query = format!(
            "SELECT position, made_at, actor, address, action, subject, environment, detail FROM audit_log
             WHERE {} ORDER BY position",
            tests.join(" AND ")
        );
        self.read(move |sql| {
            page::fill(sql, &query, &sql::listed(&values), request, |row| {
                let record = AuditRecord {
                    at: row.get(1)?,
                    actor: row.get(2)?,
                    address: row.get(3)?,
                    action: row.get(4)?,
                    subject: row.get(5)?,
                    environment: row.get(6)?,
                    detail: row.get(7)?,
                };
                let size = record.detail.len();
                Ok((record, size))
            })
        })
        .await
    }
}
