//! The tenants, and how each gets its first root and its admins.

use execproof_evidence::Timestamp;
use zeroize::Zeroizing;

use super::audit::{self, Action, Event};
use super::sql::{self, Sql, params};
use super::tokens::{self, WORKS};
use super::{Store, StoreError, Token, columns};
use crate::access::{Actor, Role};
use crate::ids::{SecretHash, TenantId, TenantName};
use crate::limits::MAX_TENANTS;

/// A CA's DER certificate and PEM key.
pub struct AuthorityRecord {
    pub certificate: Vec<u8>,
    pub private_key: Zeroizing<String>,
}

#[derive(Debug)]
pub struct TenantRecord {
    pub name: String,
    pub agents: u64,
    pub admin_tokens: u64,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TenantRefusal {
    #[error("that tenant exists; `execproof tenant token` makes a new admin for it")]
    Taken,
    #[error("a server has at most {MAX_TENANTS} tenants")]
    TooMany,
    #[error("there is no such tenant; `execproof tenant list` shows them")]
    Unknown,
}

impl Store {
    /// The tenant's first root, which is `candidate` if it had none.
    pub async fn authority_or(
        &self,
        tenant: TenantId,
        candidate: AuthorityRecord,
        now: Timestamp,
    ) -> Result<AuthorityRecord, StoreError> {
        self.write(move |sql| {
            add_first_root(sql, tenant, &candidate, now)?;
            sql.one(
                "SELECT certificate, private_key FROM authorities WHERE tenant = ?1 ORDER BY position",
                params![tenant],
                |row| {
                    Ok(AuthorityRecord { certificate: row.get(0)?, private_key: Zeroizing::new(row.get(1)?) })
                },
            )
        })
        .await
    }

    /// `by` is of the default tenant, as in [`Self::add_tenant_admin`].
    pub async fn add_tenant(
        &self,
        name: TenantName,
        root: AuthorityRecord,
        (admin, secret): (Token, SecretHash),
        by: Actor,
        now: Timestamp,
    ) -> Result<Result<(), TenantRefusal>, StoreError> {
        self.write(move |sql| {
            if find(sql, &name)?.is_some() {
                return Ok(Err(TenantRefusal::Taken));
            }
            if sql.one("SELECT count(*) FROM tenants", params![], |row| row.get::<u32>(0))? >= MAX_TENANTS {
                return Ok(Err(TenantRefusal::TooMany));
            }
            let insert = "INSERT INTO tenants (name) VALUES (?) RETURNING id";
            let tenant = sql.one(insert, params![name.0], |row| row.get(0).map(TenantId))?;
            add_first_root(sql, tenant, &root, now)?;
            let detail = format!("its first admin is the token {}", admin.id);
            let event =
                Event { action: Action::CreateTenant, subject: &name.0, environment: None, detail: &detail };
            audit::record(sql, TenantId::DEFAULT, &by, event, now)?;
            audit::record(sql, tenant, &by.seen_from(tenant), event, now)?;
            tokens::insert(sql, tenant, &admin, secret, &by.seen_from(tenant), now).map(Ok)
        })
        .await
    }

    pub async fn add_tenant_admin(
        &self,
        name: TenantName,
        (admin, secret): (Token, SecretHash),
        by: Actor,
        now: Timestamp,
    ) -> Result<Result<(), TenantRefusal>, StoreError> {
        self.write(move |sql| {
            let Some(tenant) = find(sql, &name)? else { return Ok(Err(TenantRefusal::Unknown)) };
            if tenant != TenantId::DEFAULT {
                let detail = format!("{}, in the tenant {}", admin.describe(), name.0);
                audit::record(sql, TenantId::DEFAULT, &by, admin.event(Action::CreateToken, &detail), now)?;
            }
            tokens::insert(sql, tenant, &admin, secret, &by.seen_from(tenant), now).map(Ok)
        })
        .await
    }

    /// Oldest first.
    pub async fn list_tenants(&self, now: Timestamp) -> Result<Vec<TenantRecord>, StoreError> {
        let query = format!(
            "SELECT t.name, (SELECT count(*) FROM agents WHERE tenant = t.id AND revoked_from IS NULL),
                    (SELECT count(*) FROM tokens WHERE tenant = t.id AND role = ?1 AND {WORKS})
             FROM tenants t ORDER BY t.id"
        );
        self.read(move |sql| {
            sql.all(&query, params![Role::Admin.name(), now], |row| {
                Ok(TenantRecord {
                    name: row.get(0)?,
                    agents: columns::count(row, 1)?,
                    admin_tokens: columns::count(row, 2)?,
                })
            })
        })
        .await
    }
}

fn find(sql: &Sql<'_>, name: &TenantName) -> sql::Result<Option<TenantId>> {
    sql.optional("SELECT id FROM tenants WHERE name = ?", params![name.0], |row| row.get(0).map(TenantId))
}

fn add_first_root(
    sql: &Sql<'_>,
    tenant: TenantId,
    root: &AuthorityRecord,
    now: Timestamp,
) -> sql::Result<()> {
    sql.execute(
        "INSERT INTO authorities (tenant, certificate, private_key, created_at)
         SELECT ?1, ?2, ?3, ?4 WHERE NOT EXISTS (SELECT 1 FROM authorities WHERE tenant = ?1)",
        params![tenant, root.certificate, *root.private_key, now],
    )
    .map(drop)
}
