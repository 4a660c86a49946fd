//! Each environment's history of configs.

use std::time::Duration;

use execproof_evidence::Timestamp;
use execproof_evidence::keys::Profile;
use execproof_proto::v1::{BeaconConfig, Config, ExecutionEvidenceConfig};
use prost::Message;

use super::sql::{self, Sql, params};
use super::{Change, Store, StoreError, changes, columns};
use crate::ids::Scope;

#[derive(Debug)]
pub struct ConfigRecord {
    pub config: Config,
    pub document: Vec<u8>,
    pub pushed_at: Timestamp,
}

/// An environment's switches and numbers, without its lists of functions and artifacts.
#[derive(Debug, Clone)]
pub struct Settings {
    pub beacon: BeaconConfig,
    pub execution: ExecutionEvidenceConfig,
    pub signing_profile: Profile,
}

impl Settings {
    pub fn rate_limit_window(&self) -> Duration {
        Duration::from_mins(self.execution.rate_limit_window_minutes.into())
    }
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
                "INSERT INTO configs (tenant, environment, version, pushed_at, settings, config, document)
                 VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)",
                params![
                    scope.tenant.0,
                    scope.environment.as_str(),
                    version,
                    now.unix_millis(),
                    without_lists(config.clone()).encode_to_vec(),
                    config.encode_to_vec(),
                    document,
                ],
            )?;
            changes::announce(sql, scope.tenant, &Change::Config(scope.environment))?;
            Ok(config)
        })
        .await
    }

    pub async fn current_config(&self, scope: &Scope) -> Result<Option<ConfigRecord>, StoreError> {
        let scope = scope.clone();
        self.read(move |sql| {
            sql.optional(
                "SELECT config, document, pushed_at FROM configs WHERE tenant = ?1 AND environment = ?2
                 ORDER BY version DESC LIMIT 1",
                params![scope.tenant.0, scope.environment.as_str()],
                |row| {
                    let config = columns::message(row, 0)?;
                    Ok(ConfigRecord { config, document: row.get(1)?, pushed_at: columns::time(row, 2)? })
                },
            )
        })
        .await
    }

    /// 0 before the first push.
    pub async fn current_config_version(&self, scope: &Scope) -> Result<u64, StoreError> {
        let scope = scope.clone();
        self.read(move |sql| latest_version(sql, &scope).map(i64::unsigned_abs)).await
    }
}

/// The defaults, before the first push.
pub(super) fn settings(sql: &Sql<'_>, scope: &Scope) -> sql::Result<Settings> {
    let pushed = sql.optional(
        "SELECT settings FROM configs WHERE tenant = ?1 AND environment = ?2 ORDER BY version DESC LIMIT 1",
        params![scope.tenant.0, scope.environment.as_str()],
        |row| columns::message(row, 0),
    )?;
    let Config { beacon, execution_evidence, signing_profile, .. } =
        pushed.unwrap_or_else(crate::config::defaults);
    Ok(Settings {
        beacon: beacon.unwrap_or_default(),
        execution: execution_evidence.unwrap_or_default(),
        signing_profile: signing_profile.parse().unwrap_or_default(),
    })
}

fn without_lists(config: Config) -> Config {
    Config {
        beacon: config.beacon.map(|beacon| BeaconConfig { functions: Vec::new(), ..beacon }),
        execution_evidence: config
            .execution_evidence
            .map(|section| ExecutionEvidenceConfig { artifact_patterns: Vec::new(), ..section }),
        ..config
    }
}

fn latest_version(sql: &Sql<'_>, scope: &Scope) -> sql::Result<i64> {
    sql.one(
        "SELECT coalesce(max(version), 0) FROM configs WHERE tenant = ?1 AND environment = ?2",
        params![scope.tenant.0, scope.environment.as_str()],
        |row| row.get(0),
    )
}
