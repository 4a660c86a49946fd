//! The database's format, and the steps that lead to it.

use super::StoreError;
use super::sql::{self, Engine, Sql, params};

/// Format N is what the first N steps make. Add steps; never change one that was released.
const MIGRATIONS: &[&str] = &[include_str!("migrations/001_initial.sql")];
/// "xprf", in the header of a SQLite file.
const APPLICATION_ID: u32 = 0x7870_7266;

/// Brings the database to this release's format. It runs in one transaction, so a crash changes nothing.
pub fn migrate(sql: &Sql<'_>) -> Result<(), StoreError> {
    migrate_to(sql, MIGRATIONS.len() as u32)
}

/// `wanted` is a format that this release knows.
pub fn migrate_to(sql: &Sql<'_>, wanted: u32) -> Result<(), StoreError> {
    let steps = MIGRATIONS.get(readable_format(sql)? as usize..wanted as usize).unwrap_or_default();
    if steps.is_empty() {
        return Ok(());
    }
    steps.iter().try_for_each(|step| sql.define(step))?;
    Ok(sql.script(&match sql.engine() {
        Engine::Sqlite => format!("PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {wanted}"),
        Engine::Postgres => format!(
            "CREATE TABLE IF NOT EXISTS execproof_format (version BIGINT NOT NULL);
             DELETE FROM execproof_format; INSERT INTO execproof_format VALUES ({wanted})"
        ),
    })?)
}

/// 0 for an empty database.
pub fn readable_format(sql: &Sql<'_>) -> Result<u32, StoreError> {
    let (found, known) = (format(sql)?.ok_or(StoreError::Foreign)?, MIGRATIONS.len() as u32);
    if found > known { Err(StoreError::NewerFormat { found, known }) } else { Ok(found) }
}

/// 0 for an empty database, and `None` for another program's.
fn format(sql: &Sql<'_>) -> sql::Result<Option<u32>> {
    let number = |query| sql.one(query, params![], |row| row.get::<i64>(0));
    let (ours, empty, version) = match sql.engine() {
        Engine::Sqlite => (
            number("PRAGMA application_id")? == i64::from(APPLICATION_ID),
            !sql.exists("SELECT 1 FROM sqlite_schema", params![])? && number("PRAGMA user_version")? == 0,
            "PRAGMA user_version",
        ),
        Engine::Postgres => {
            let tables = "SELECT 1 FROM pg_tables WHERE schemaname = current_schema()";
            (
                sql.exists(&format!("{tables} AND tablename = 'execproof_format'"), params![])?,
                !sql.exists(tables, params![])?,
                "SELECT version FROM execproof_format",
            )
        }
    };
    if ours { sql.one(version, params![], |row| row.get(0)).map(Some) } else { Ok(empty.then_some(0)) }
}
