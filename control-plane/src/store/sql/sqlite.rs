//! Connections to a SQLite file.

use std::path::Path;
use std::time::Duration;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags, params_from_iter};

use super::value::Source;
use super::{Access, Cell, Error, Result, Row, Sink, Value, dialect};

/// Only an outside tool, such as a backup, can hold a lock that we wait for.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

/// The file must exist, so that its maker chooses who may read it.
pub fn connect(path: &Path, access: Access) -> Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(192);
    connection.execute_batch(match access {
        // A long log lets a checkpoint write once each index page that many commits have changed.
        Access::Write => {
            "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON;
             PRAGMA secure_delete = FAST; PRAGMA cache_size = -65536; PRAGMA wal_autocheckpoint = 32768;
             PRAGMA journal_size_limit = 268435456; PRAGMA temp_store = MEMORY"
        }
        // Reading now opens the log's files, while there are descriptors to spare.
        Access::Read | Access::Poll => {
            "PRAGMA query_only = ON; PRAGMA cache_size = -16384; SELECT 1 FROM sqlite_schema LIMIT 1"
        }
    })?;
    Ok(connection)
}

/// Runs the query once with each of `runs`, until the sink has had enough.
pub fn run(connection: &Connection, query: &str, runs: &[&[Value<'_>]], sink: Sink<'_>) -> Result<u64> {
    let mut statement = connection.prepare_cached(&dialect::sqlite_query(query))?;
    for values in runs {
        let mut rows = statement.query(params_from_iter(values.iter().map(bound)))?;
        while let Some(row) = rows.next()? {
            if sink(&Row(Source::Sqlite(row)))?.is_break() {
                return Ok(0);
            }
        }
    }
    Ok(connection.changes())
}

pub fn cell<'a>(row: &'a rusqlite::Row<'_>, index: usize) -> Result<Cell<'a>> {
    let damaged = || Error::Damaged(format!("column {index} is no integer, UTF-8 text or blob"));
    Ok(match row.get_ref(index)? {
        ValueRef::Null => Cell::Null,
        ValueRef::Integer(number) => Cell::Integer(number),
        ValueRef::Text(bytes) => Cell::Text(str::from_utf8(bytes).map_err(|_| damaged())?),
        ValueRef::Blob(bytes) => Cell::Blob(bytes),
        ValueRef::Real(_) => return Err(damaged()),
    })
}

fn bound<'a>(value: &'a Value<'_>) -> ValueRef<'a> {
    match value {
        Value::Integer(Some(number)) => ValueRef::Integer(*number),
        Value::Text(Some(text)) => ValueRef::Text(text.as_bytes()),
        Value::Blob(Some(bytes)) => ValueRef::Blob(bytes),
        Value::Integer(None) | Value::Text(None) | Value::Blob(None) => ValueRef::Null,
    }
}
