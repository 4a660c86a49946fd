//! Bearer tokens and join tokens. One that has ended keeps its row, so that its id in a log can be looked up.

use std::num::NonZeroU32;

use execproof_evidence::{EnvironmentId, Timestamp};

use super::audit::{self, Action, Event};
use super::page::{self, Page, PageRequest};
use super::sql::{self, Cell, Engine, Row, Sql, params};
use super::{Store, StoreError, columns};
use crate::access::{Actor, Operator, Role};
use crate::ids::{SecretHash, TenantId};

/// In place of a role.
pub(super) const JOIN: &str = "join";
/// Whether a token still opens something at the time `?2`.
pub(super) const WORKS: &str = "(revoked_at IS NULL AND (expires_at IS NULL OR expires_at > ?2) AND (max_uses IS NULL OR uses < max_uses))";
const COLUMNS: &str =
    "position, id, name, role, environment, max_uses, expires_at, created_at, uses, revoked_at";
const FIRST_ADMIN: &str = "admin";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grant {
    Role(Role),
    Join { max_uses: Option<NonZeroU32> },
}

#[derive(Debug, Clone)]
pub struct Token {
    pub id: String,
    pub name: String,
    pub grant: Grant,
    /// `None` opens all. A join token always has one.
    pub environment: Option<EnvironmentId>,
    /// `None` only for that of an `admin.context`.
    pub expires_at: Option<Timestamp>,
}

#[derive(Debug)]
pub struct TokenRecord {
    pub token: Token,
    pub created_at: Timestamp,
    pub uses: u32,
    pub revoked_at: Option<Timestamp>,
}

impl Grant {
    fn name(self) -> &'static str {
        match self {
            Self::Role(role) => role.name(),
            Self::Join { .. } => JOIN,
        }
    }
}

impl Token {
    pub(super) fn event<'a>(&'a self, action: Action, detail: &'a str) -> Event<'a> {
        Event { action, subject: &self.id, environment: self.environment.as_ref(), detail }
    }

    /// For the audit log.
    pub(super) fn describe(&self) -> String {
        let name = if self.name.is_empty() { String::new() } else { format!(" \"{}\"", self.name) };
        let end = self.expires_at.map_or("with no expiry".to_owned(), |time| format!("until {time}"));
        format!("{} token{name} {end}", self.grant.name())
    }
}

impl Store {
    pub async fn add_token(
        &self,
        tenant: TenantId,
        token: Token,
        secret: SecretHash,
        by: Actor,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        self.write(move |sql| insert(sql, tenant, &token, secret, &by, now)).await
    }

    /// Makes `secret` that of a data folder's `admin.context`, and gives its token's id. The folder's
    /// `earlier` token is used again, which ends its old secret. `spare_id` serves if a new one is needed.
    pub async fn set_folder_token(
        &self,
        earlier: Option<String>,
        spare_id: String,
        name: String,
        secret: SecretHash,
        now: Timestamp,
    ) -> Result<String, StoreError> {
        self.write(move |sql| {
            let (tenant, by) = (TenantId::DEFAULT, Actor::server());
            let query = "SELECT id FROM tokens WHERE tenant = ? AND expires_at IS NULL AND revoked_at IS NULL ORDER BY position";
            let mut live = sql.all(query, params![tenant], |row| row.get::<String>(0))?;
            // SQLite has only one folder, so its token is known even if the folder has forgotten it.
            let own = earlier.filter(|id| live.contains(id)).or(live.pop().filter(|_| sql.engine() == Engine::Sqlite));
            let token = |id| Token { id, name, grant: Grant::Role(Role::Admin), environment: None, expires_at: None };
            let Some(id) = own else {
                let taken = sql.exists("SELECT 1 FROM tokens WHERE tenant = ? AND id = ?", params![tenant, FIRST_ADMIN])?;
                let token = token(if taken { spare_id } else { FIRST_ADMIN.to_owned() });
                return insert(sql, tenant, &token, secret, &by, now).map(|()| token.id);
            };
            let token = token(id);
            sql.execute(
                "UPDATE tokens SET secret_hash = ?, name = ?, created_at = ? WHERE tenant = ? AND id = ?",
                params![secret.as_bytes(), token.name, now, tenant, token.id],
            )?;
            let detail = token.describe() + "; its earlier secret no longer works";
            audit::record(sql, tenant, &by, token.event(Action::CreateToken, &detail), now)?;
            Ok(token.id)
        })
        .await
    }

    /// The holder of a bearer token that works. No replica remembers the answer, so a revocation holds at once.
    pub async fn find_operator(
        &self,
        secret: SecretHash,
        now: Timestamp,
    ) -> Result<Option<Operator>, StoreError> {
        let query = format!(
            "SELECT tenant, id, role, environment FROM tokens WHERE secret_hash = ?1 AND role <> ?3 AND {WORKS}"
        );
        self.read(move |sql| {
            sql.optional(&query, params![secret.as_bytes(), now, JOIN], |row| {
                Ok(Operator {
                    tenant: TenantId(row.get(0)?),
                    token_id: row.get(1)?,
                    role: columns::choice(row, 2, &Role::ALL, Role::name)?,
                    environment: environment(row, 3)?,
                })
            })
        })
        .await
    }

    /// Whether this server ever issued the join token, however it stands now.
    pub async fn knows_join_token(&self, secret: SecretHash) -> Result<bool, StoreError> {
        let query = "SELECT 1 FROM tokens WHERE secret_hash = ? AND role = ?";
        self.read(move |sql| sql.exists(query, params![secret.as_bytes(), JOIN])).await
    }

    /// Oldest first. With a time, only those that work then.
    pub async fn list_tokens(
        &self,
        tenant: TenantId,
        working_at: Option<Timestamp>,
        request: PageRequest,
    ) -> Result<Page<TokenRecord>, StoreError> {
        let query = format!(
            "SELECT {COLUMNS} FROM tokens WHERE tenant = ?1 AND (?2 IS NULL OR {WORKS}) AND position > ?3 ORDER BY position"
        );
        self.read(move |sql| {
            page::fill(sql, &query, params![tenant, working_at, request.after.0], request, |row| {
                Ok((read_token(row)?, 0))
            })
        })
        .await
    }

    /// `None` if the tenant has no such token. An earlier revocation stays as it is.
    pub async fn revoke_token(
        &self,
        tenant: TenantId,
        id: String,
        by: Actor,
        now: Timestamp,
    ) -> Result<Option<TokenRecord>, StoreError> {
        self.write(move |sql| {
            let update =
                "UPDATE tokens SET revoked_at = ? WHERE tenant = ? AND id = ? AND revoked_at IS NULL";
            let changed = sql.execute(update, params![now, tenant, id])? > 0;
            let query = format!("SELECT {COLUMNS} FROM tokens WHERE tenant = ? AND id = ?");
            let found = sql.optional(&query, params![tenant, id], read_token)?;
            if let Some(TokenRecord { token, .. }) = found.as_ref().filter(|_| changed) {
                audit::record(sql, tenant, &by, token.event(Action::RevokeToken, &token.describe()), now)?;
            }
            Ok(found)
        })
        .await
    }
}

pub(super) fn insert(
    sql: &Sql<'_>,
    tenant: TenantId,
    token: &Token,
    secret: SecretHash,
    by: &Actor,
    now: Timestamp,
) -> sql::Result<()> {
    let Token { id, name, grant, environment, expires_at } = token;
    let max_uses = match grant {
        Grant::Join { max_uses } => max_uses.map(NonZeroU32::get),
        Grant::Role(_) => None,
    };
    sql.execute(
        "INSERT INTO tokens (tenant, id, secret_hash, name, role, environment, max_uses, created_at, expires_at)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
        params![tenant, id, secret.as_bytes(), name, grant.name(), *environment, max_uses, now, *expires_at],
    )?;
    audit::record(sql, tenant, by, token.event(Action::CreateToken, &token.describe()), now)
}

fn read_token(row: &Row<'_>) -> sql::Result<TokenRecord> {
    let grant = match row.get(3)? {
        JOIN => Grant::Join { max_uses: row.get::<Option<u32>>(5)?.and_then(NonZeroU32::new) },
        _ => Grant::Role(columns::choice(row, 3, &Role::ALL, Role::name)?),
    };
    let token = Token {
        id: row.get(1)?,
        name: row.get(2)?,
        grant,
        environment: environment(row, 4)?,
        expires_at: row.get(6)?,
    };
    Ok(TokenRecord { token, created_at: row.get(7)?, uses: row.get(8)?, revoked_at: row.get(9)? })
}

fn environment(row: &Row<'_>, index: usize) -> sql::Result<Option<EnvironmentId>> {
    (row.cell(index)? != Cell::Null).then(|| columns::environment(row, index)).transpose()
}
