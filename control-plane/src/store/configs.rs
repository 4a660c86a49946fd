//! Each environment's history of configs, and which of them are in force.
//!
//! The newest version is for a share of the agents, and the rest have the last that was for all. No
//! share ever narrows, so the version that an agent is sent only goes up.

use std::sync::Arc;
use std::time::Duration;

use execproof_evidence::Timestamp;
use execproof_evidence::keys::Profile;
use execproof_proto::v1::{BeaconConfig, Config, ExecutionEvidenceConfig};
use prost::Message;

use super::audit::{self, Action, Event};
use super::page::{self, Page, PageRequest};
use super::sql::{self, Row, Sql, params};
use super::{Change, Store, StoreError, changes, columns};
use crate::access::Actor;
use crate::fleet::{InForce, Share};
use crate::ids::Scope;

const OWN: &str = "FROM configs WHERE tenant = ?1 AND environment = ?2";

#[derive(Debug)]
pub struct ConfigRecord {
    pub config: Config,
    pub document: Vec<u8>,
    pub pushed_at: Timestamp,
    pub share: Share,
}

#[derive(Debug)]
pub struct VersionRecord {
    pub version: u64,
    pub pushed_at: Timestamp,
    pub pushed_by: String,
    pub share: Share,
    pub in_force_percent: u32,
    pub restores: Option<u64>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConfigRefusal {
    #[error("this environment has no config yet; push one with `execproof config push`")]
    Empty,
    #[error("this environment has no version {wanted}; its newest is {newest}")]
    NoSuchVersion { wanted: u64, newest: u64 },
    #[error(
        "version {0} is in force for {1} of the agents, and a share never narrows; give at least that, or roll back first"
    )]
    Narrower(u64, Share),
    #[error("the newest version is now {0}; look at it with `execproof config diff` before you promote it")]
    Superseded(u64),
    #[error(
        "no earlier version was in force for all agents; to watch nothing, push `Signals: {{Beacon: {{Enabled: false}}}}`"
    )]
    NothingEarlier,
}

type Outcome<T> = Result<Result<T, ConfigRefusal>, StoreError>;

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
    /// The version that a push would get now.
    pub async fn next_config_version(&self, scope: &Scope, share: Share) -> Outcome<u64> {
        let scope = scope.clone();
        self.read(move |sql| next_version(sql, &scope, share)).await
    }

    /// Stores the environment's next version, and gives its number.
    pub async fn add_config(&self, scope: &Scope, mut record: ConfigRecord, by: Actor) -> Outcome<u64> {
        let scope = scope.clone();
        self.write(move |sql| {
            record.config.version = match next_version(sql, &scope, record.share)? {
                Ok(version) => version,
                refusal => return Ok(refusal),
            };
            insert(sql, &scope, &record, None, &by).map(Ok)
        })
        .await
    }

    /// Widens the newest version, which must be `expected` if that is given, and gives its number.
    pub async fn promote_config(
        &self,
        scope: &Scope,
        expected: Option<u64>,
        share: Share,
        by: Actor,
        now: Timestamp,
    ) -> Outcome<u64> {
        let scope = scope.clone();
        self.write(move |sql| {
            let (version, held) = newest(sql, &scope)?;
            if version == 0 {
                return Ok(Err(ConfigRefusal::Empty));
            } else if expected.is_some_and(|expected| expected != version) {
                return Ok(Err(ConfigRefusal::Superseded(version)));
            } else if share < held {
                return Ok(Err(ConfigRefusal::Narrower(version, held)));
            } else if share > held {
                sql.execute(
                    "UPDATE configs SET share = ? WHERE tenant = ? AND environment = ? AND version = ?",
                    params![share.percent(), scope.tenant, scope.environment, version.cast_signed()],
                )?;
                let detail = format!("from {held} to {share} of the agents");
                make_known(sql, &scope, version, Action::PromoteConfig, &detail, &by, now)?;
            }
            Ok(Ok(version))
        })
        .await
    }

    /// Gives all agents a copy of the version `to`, or of the last before the newest that all had.
    /// Says which version is new, and which it is a copy of.
    pub async fn roll_back_config(
        &self,
        scope: &Scope,
        to: Option<u64>,
        by: Actor,
        now: Timestamp,
    ) -> Outcome<(u64, u64)> {
        let scope = scope.clone();
        self.write(move |sql| {
            let (newest, _) = newest(sql, &scope)?;
            let restored = match to.map_or_else(|| last_for_all(sql, &scope, newest), Ok)? {
                0 if newest > 0 => return Ok(Err(ConfigRefusal::NothingEarlier)),
                version => version,
            };
            let mut record = match find(sql, &scope, Some(restored))? {
                Ok(record) => ConfigRecord { pushed_at: now, share: Share::ALL, ..record },
                Err(refusal) => return Ok(Err(refusal)),
            };
            record.config.version = newest + 1;
            Ok(Ok((insert(sql, &scope, &record, Some(restored), &by)?, restored)))
        })
        .await
    }

    /// `None` asks for the newest version.
    pub async fn config(&self, scope: &Scope, version: Option<u64>) -> Outcome<ConfigRecord> {
        let scope = scope.clone();
        self.read(move |sql| find(sql, &scope, version)).await
    }

    pub async fn configs_in_force(&self, scope: &Scope) -> Result<InForce, StoreError> {
        let scope = scope.clone();
        self.read(move |sql| {
            let config = |version| -> sql::Result<_> {
                let found = find(sql, &scope, Some(version))?;
                Ok(Arc::new(found.map_or_else(|_| crate::config::defaults(), |record| record.config)))
            };
            let (version, share) = newest(sql, &scope)?;
            let newest = config(version)?;
            let rest = if share == Share::ALL {
                newest.clone()
            } else {
                config(last_for_all(sql, &scope, version)?)?
            };
            Ok(InForce { newest, share, rest })
        })
        .await
    }

    /// The share that a version reached, and the newest version. Version 0 stands for no config, which all had.
    pub async fn config_reach(&self, scope: &Scope, wanted: u64) -> Outcome<(Share, u64)> {
        let scope = scope.clone();
        self.read(move |sql| {
            let (newest, _) = newest(sql, &scope)?;
            if wanted > newest {
                return Ok(Err(ConfigRefusal::NoSuchVersion { wanted, newest }));
            }
            let values = params![scope.tenant, scope.environment, wanted.cast_signed()];
            let found =
                sql.optional(&format!("SELECT share {OWN} AND version = ?3"), values, |row| share(row, 0))?;
            Ok(Ok((found.unwrap_or(Share::ALL), newest)))
        })
        .await
    }

    /// Oldest first.
    pub async fn list_configs(
        &self,
        scope: &Scope,
        request: PageRequest,
    ) -> Result<Page<VersionRecord>, StoreError> {
        let scope = scope.clone();
        self.read(move |sql| {
            let (newest, reach) = newest(sql, &scope)?;
            let rest = last_for_all(sql, &scope, newest)?;
            let query = format!("SELECT version, pushed_at, pushed_by, share, restores {OWN} AND version > ?3 ORDER BY version");
            page::fill(sql, &query, params![scope.tenant, scope.environment, request.after.0], request, |row| {
                let version = columns::count(row, 0)?;
                let record = VersionRecord {
                    version,
                    pushed_at: row.get(1)?,
                    pushed_by: row.get(2)?,
                    share: share(row, 3)?,
                    in_force_percent: match version {
                        _ if version == newest => reach.percent(),
                        _ if version == rest => Share::ALL.percent() - reach.percent(),
                        _ => 0,
                    },
                    restores: row.get::<Option<i64>>(4)?.map(i64::unsigned_abs),
                };
                Ok((record, 0))
            })
        })
        .await
    }
}

/// Those of the last version that all agents have, since a trial is to touch only its share. Before that, the defaults.
pub(super) fn settings(sql: &Sql<'_>, scope: &Scope) -> sql::Result<Settings> {
    let pushed = sql.optional(
        &format!("SELECT settings {OWN} AND share = 100 ORDER BY version DESC LIMIT 1"),
        params![scope.tenant, scope.environment],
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

fn insert(
    sql: &Sql<'_>,
    scope: &Scope,
    record: &ConfigRecord,
    restores: Option<u64>,
    by: &Actor,
) -> sql::Result<u64> {
    let &ConfigRecord { ref config, ref document, pushed_at, share } = record;
    sql.execute(
        "INSERT INTO configs (tenant, environment, version, share, pushed_at, pushed_by, restores, settings, config, document)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        params![
            scope.tenant,
            scope.environment,
            config.version.cast_signed(),
            share.percent(),
            pushed_at,
            by.name,
            restores.map(u64::cast_signed),
            without_lists(config.clone()).encode_to_vec(),
            config.encode_to_vec(),
            document,
        ],
    )?;
    let (action, detail) = match restores {
        Some(restored) => (Action::RollBackConfig, format!("a copy of version {restored}")),
        None => (Action::PushConfig, format!("to {share} of the agents")),
    };
    make_known(sql, scope, config.version, action, &detail, by, pushed_at).map(|()| config.version)
}

/// Tells every replica, and the audit log.
fn make_known(
    sql: &Sql<'_>,
    scope: &Scope,
    version: u64,
    action: Action,
    detail: &str,
    by: &Actor,
    now: Timestamp,
) -> sql::Result<()> {
    changes::announce(sql, scope.tenant, &Change::Config(scope.environment.clone()))?;
    let event =
        Event { action, subject: &version.to_string(), environment: Some(&scope.environment), detail };
    audit::record(sql, scope.tenant, by, event, now)
}

fn find(
    sql: &Sql<'_>,
    scope: &Scope,
    version: Option<u64>,
) -> sql::Result<Result<ConfigRecord, ConfigRefusal>> {
    let (newest, _) = newest(sql, scope)?;
    let wanted = version.unwrap_or(newest);
    let found = sql.optional(
        &format!("SELECT config, document, pushed_at, share {OWN} AND version = ?3"),
        params![scope.tenant, scope.environment, wanted.cast_signed()],
        |row| {
            Ok(ConfigRecord {
                config: columns::message(row, 0)?,
                document: row.get(1)?,
                pushed_at: row.get(2)?,
                share: share(row, 3)?,
            })
        },
    )?;
    Ok(found.ok_or(if newest == 0 {
        ConfigRefusal::Empty
    } else {
        ConfigRefusal::NoSuchVersion { wanted, newest }
    }))
}

fn next_version(sql: &Sql<'_>, scope: &Scope, share: Share) -> sql::Result<Result<u64, ConfigRefusal>> {
    let (version, held) = newest(sql, scope)?;
    Ok(if held < Share::ALL && share < held {
        Err(ConfigRefusal::Narrower(version, held))
    } else {
        Ok(version + 1)
    })
}

/// Version 0 before the first push.
fn newest(sql: &Sql<'_>, scope: &Scope) -> sql::Result<(u64, Share)> {
    let query = format!("SELECT version, share {OWN} ORDER BY version DESC LIMIT 1");
    let found = sql.optional(&query, params![scope.tenant, scope.environment], |row| {
        Ok((columns::count(row, 0)?, share(row, 1)?))
    })?;
    Ok(found.unwrap_or((0, Share::ALL)))
}

/// 0 if there is none.
fn last_for_all(sql: &Sql<'_>, scope: &Scope, before: u64) -> sql::Result<u64> {
    let query = format!("SELECT coalesce(max(version), 0) {OWN} AND share = 100 AND version < ?3");
    sql.one(&query, params![scope.tenant, scope.environment, before.cast_signed()], |row| {
        columns::count(row, 0)
    })
}

fn share(row: &Row<'_>, index: usize) -> sql::Result<Share> {
    Share::new(row.get(index)?).ok_or_else(|| sql::Error::Damaged("a share is not from 1 to 100".into()))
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
