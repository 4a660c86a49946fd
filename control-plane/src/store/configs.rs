//! Each environment's history of configs.

use execproof_evidence::Timestamp;
use execproof_proto::v1::Config;
use prost::Message;
use rusqlite::{OptionalExtension, Transaction, params};

use super::{Store, StoreError, columns};
use crate::ids::Scope;

#[derive(Debug)]
pub struct ConfigRecord {
    pub config: Config,
    pub document: Vec<u8>,
    pub pushed_at: Timestamp,
}

impl Store {
    /// Stores the environment's next version, and returns `config` with that version in it.
    pub async fn add_config(
        &self,
        scope: &Scope,
        document: Vec<u8>,
        mut config: Config,
        now: Timestamp,
    ) -> Result<Config, StoreError> {
        let scope = scope.clone();
        self.write(move |sql| {
            let version = latest_version(sql, &scope)? + 1;
            config.version = version.unsigned_abs();
            sql.execute(
                "INSERT INTO configs (tenant, environment, version, pushed_at, config, document)
                 VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
                params![
                    scope.tenant.0,
                    scope.environment.as_str(),
                    version,
                    now.unix_millis(),
                    config.encode_to_vec(),
                    document,
                ],
            )?;
            Ok(config)
        })
        .await
    }

    pub async fn current_config(&self, scope: &Scope) -> Result<Option<ConfigRecord>, StoreError> {
        let scope = scope.clone();
        self.read(move |sql| {
            sql.prepare_cached(
                "SELECT config, document, pushed_at FROM configs WHERE tenant = ?1 AND environment = ?2
                 ORDER BY version DESC LIMIT 1",
            )?
            .query_row(params![scope.tenant.0, scope.environment.as_str()], |row| {
                let config = columns::message(row, 0)?;
                Ok(ConfigRecord { config, document: row.get(1)?, pushed_at: columns::time(row, 2)? })
            })
            .optional()
        })
        .await
    }

    /// 0 before the first push.
    pub async fn current_config_version(&self, scope: &Scope) -> Result<u64, StoreError> {
        let scope = scope.clone();
        self.read(move |sql| latest_version(sql, &scope).map(i64::unsigned_abs)).await
    }
}

fn latest_version(sql: &Transaction<'_>, scope: &Scope) -> rusqlite::Result<i64> {
    sql.prepare_cached(
        "SELECT coalesce(max(version), 0) FROM configs WHERE tenant = ?1 AND environment = ?2",
    )?
    .query_row(params![scope.tenant.0, scope.environment.as_str()], |row| row.get(0))
}
