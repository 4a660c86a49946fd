//! Copies a whole database: into a backup, out of one, or to the other engine. All of this blocks.
//!
//! A copy reads one snapshot and writes in one transaction. A backup is a SQLite file with the store's
//! tables and one more, which holds a checksum: SQLite by itself does not notice a changed byte in a value.

mod tables;

use std::path::Path;

use execproof_evidence::Timestamp;

use self::tables::{Table, Tally};
use super::sql::{self, Access, Engine, Location, Sql, params};
use super::{StoreError, pairing, schema};

#[derive(Debug)]
pub struct Copied {
    pub rows: u64,
    /// When the source was as the copy is.
    pub taken_at: Timestamp,
    /// The bucket that holds blobs which the copy only names.
    pub bucket: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum CopyError {
    #[error("no server has run on it, so there is nothing to copy")]
    NothingThere,
    #[error("it is not a file that `execproof-server backup` wrote")]
    NoBackup,
    #[error("the backup is damaged or cut short ({0}); use another")]
    Damaged(String),
    #[error("the target already holds data, and nothing is ever overwritten; choose an empty database")]
    NotEmpty,
    #[error("the target's answer to the commit was lost, so it holds either all of the copy or none: {0}")]
    Unsure(sql::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<sql::Error> for CopyError {
    fn from(error: sql::Error) -> Self {
        Self::Store(error.into())
    }
}

/// `file` must exist and be empty. Servers may go on using `source`.
pub fn back_up(source: &Location, file: &Path, now: Timestamp) -> Result<Copied, CopyError> {
    source.transact(Access::Read, |source| {
        let format = used_format(source)?;
        let tally = fill(&Location::Sqlite(file.into()), source, format, |target, tally| {
            target.script(
                "CREATE TABLE execproof_backup (taken_at INTEGER NOT NULL, checksum BLOB NOT NULL) STRICT",
            )?;
            let checksum = tally.checksum.to_be_bytes().to_vec();
            Ok(target
                .execute("INSERT INTO execproof_backup VALUES (?, ?)", params![now, checksum])
                .map(drop)?)
        })?;
        Ok(Copied { rows: tally.rows, taken_at: now, bucket: bucket(source)? })
    })
}

/// The target keeps the backup's format, which the first server to start on it upgrades.
pub fn restore(file: &Path, target: &Location) -> Result<Copied, CopyError> {
    let restored = Location::Sqlite(file.into()).transact(Access::Read, |source| {
        if !source.exists("SELECT 1 FROM sqlite_schema WHERE name = 'execproof_backup'", params![])? {
            return Err(CopyError::NoBackup);
        }
        let (taken_at, checksum): (_, Vec<u8>) =
            source.one("SELECT taken_at, checksum FROM execproof_backup", params![], |row| {
                Ok((row.get(0)?, row.get(1)?))
            })?;
        let format = used_format(source)?;
        let check = |tally: Tally| match tally.checksum.to_be_bytes() == *checksum {
            true => Ok(()),
            false => Err(CopyError::Damaged("its rows do not match its checksum".to_owned())),
        };
        // Reading it through first tells damage from a failure of the target.
        let read = tables::copy(&tables::of_format(format)?, source, None);
        check(read.map_err(|error| CopyError::Damaged(error.to_string()))?)?;
        let tally = fill(target, source, format, |_, tally| check(tally))?;
        Ok(Copied { rows: tally.rows, taken_at, bucket: bucket(source)? })
    });
    restored.map_err(|error| match &error {
        CopyError::Store(StoreError::Sql(sql::Error::Sqlite(cause))) => match cause.sqlite_error_code() {
            Some(rusqlite::ErrorCode::DatabaseCorrupt) => CopyError::Damaged(cause.to_string()),
            _ => error,
        },
        _ => error,
    })
}

/// Nothing may write to `source`. A target that holds exactly this already is left as it is, so that a
/// move can be finished whenever it was cut off.
pub fn transfer(source: &Location, target: &Location, now: Timestamp) -> Result<Copied, CopyError> {
    source.transact(Access::Read, |source| {
        let format = used_format(source)?;
        let tally = match fill(target, source, format, |_, _| Ok(())) {
            Err(CopyError::NotEmpty) => {
                let tables = tables::of_format(format)?;
                let held = target.transact(Access::Read, |target| -> Result<_, CopyError> {
                    let comparable = schema::readable_format(target)? == format;
                    Ok(comparable.then(|| tables::copy(&tables, target, None)).transpose()?)
                })?;
                let own = tables::copy(&tables, source, None)?;
                held.filter(|held| *held == own).ok_or(CopyError::NotEmpty)?
            }
            outcome => outcome?,
        };
        Ok(Copied { rows: tally.rows, taken_at: now, bucket: bucket(source)? })
    })
}

/// Opens and closes a SQLite file. If no one else has it open, that leaves it with no write-ahead log.
pub fn settle(file: &Path) -> Result<(), CopyError> {
    Location::Sqlite(file.into()).transact(Access::Write, |sql| used_format(sql).map(drop))
}

fn fill(
    target: &Location,
    source: &Sql<'_>,
    format: u32,
    finish: impl FnOnce(&Sql<'_>, Tally) -> Result<(), CopyError>,
) -> Result<Tally, CopyError> {
    let (tables, mut committing) = (tables::of_format(format)?, false);
    let outcome = target.transact(Access::Write, |target| {
        for sql in [source, target].into_iter().filter(|sql| sql.engine() == Engine::Postgres) {
            // Each side waits while the other's disk works.
            sql.script("SET LOCAL idle_in_transaction_session_timeout = '10min'")?;
        }
        prepare(target, format, &tables)?;
        let tally = tables::copy(&tables, source, Some(target))?;
        finish(target, tally)?;
        committing = true;
        Ok(tally)
    });
    outcome.map_err(|error| match error {
        CopyError::Store(StoreError::Sql(error @ sql::Error::Unreachable(_))) if committing => {
            CopyError::Unsure(error)
        }
        error => error,
    })
}

/// Leaves the target with the tables of `format`, and no row.
fn prepare(target: &Sql<'_>, format: u32, tables: &[Table]) -> Result<(), CopyError> {
    // A server that refused to start on an empty database has left its tables there, and the first tenant.
    let found = schema::readable_format(target)?;
    for table in tables::of_format(found)?.iter().rev() {
        if table.name != "tenants" && target.exists(&format!("SELECT 1 FROM {}", table.name), params![])? {
            return Err(CopyError::NotEmpty);
        }
        target.script(&format!("DROP TABLE {}", table.name))?;
    }
    target.script(match target.engine() {
        // PostgreSQL gives a row that was updated after those that refer to it.
        Engine::Sqlite => "PRAGMA user_version = 0; PRAGMA defer_foreign_keys = ON",
        Engine::Postgres => "DROP TABLE IF EXISTS execproof_format",
    })?;
    schema::migrate_to(target, format)?;
    Ok(tables.iter().rev().try_for_each(|table| target.script(&format!("DELETE FROM {}", table.name)))?)
}

fn used_format(source: &Sql<'_>) -> Result<u32, CopyError> {
    let format = schema::readable_format(source)?;
    let used = format > 0 && source.exists("SELECT 1 FROM authorities", params![])?;
    if used { Ok(format) } else { Err(CopyError::NothingThere) }
}

fn bucket(sql: &Sql<'_>) -> sql::Result<Option<String>> {
    Ok(pairing::mark(sql)?.map(|mark| mark.url))
}
