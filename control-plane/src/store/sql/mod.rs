//! One way to speak to SQLite and to PostgreSQL, so that each query is written once.
//!
//! A query keeps to what both understand, and [`dialect`] bridges the rest:
//!
//! - Parameters are `?` or `?N`. `greatest` and `least` take no NULL. `INDEXED BY` and `CROSS JOIN … ON`
//!   steer SQLite, and PostgreSQL does without them.
//! - There are integers, texts and blobs. A flag is the integer 0 or 1, so test it with `= 1`.
//! - A sum needs `CAST(… AS BIGINT)`, and a subquery in `FROM` needs a name.
//! - In `ON CONFLICT … DO UPDATE`, the old value of a column goes by its table's name.
//! - A failed statement ends the transaction.

mod database;
mod dialect;
mod postgres;
mod sqlite;
#[cfg(test)]
mod tests;
mod url;
mod value;

use std::cell::Cell as Flag;
use std::ops::ControlFlow;

pub use database::{Access, Database, Location};
pub use url::DatabaseUrl;
pub use value::{Cell, Parameter, Row, Value};

pub type Result<T, E = Error> = std::result::Result<T, E>;
pub type Params<'a> = &'a [&'a dyn Parameter];

macro_rules! params {
    () => {
        &[] as $crate::store::sql::Params<'_>
    };
    ($($value:expr),+ $(,)?) => {
        &[$(&$value as &dyn $crate::store::sql::Parameter),+] as $crate::store::sql::Params<'_>
    };
}
pub(crate) use params;

/// The parameters of a query that is put together at run time.
pub fn listed<'a>(values: &'a [Value<'_>]) -> Vec<&'a dyn Parameter> {
    values.iter().map(|value| value as &dyn Parameter).collect()
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("SQLite failed: {0}")]
    Sqlite(rusqlite::Error),
    #[error("PostgreSQL failed: {0}")]
    Postgres(String),
    /// If it was a commit, it may have taken effect.
    #[error("PostgreSQL is out of reach: {0}")]
    Unreachable(String),
    #[error("a stored value is damaged: {0}")]
    Damaged(String),
    #[error("a value cannot be stored: {0}")]
    Unstorable(String),
    #[error("a row that must exist is missing")]
    NoRow,
    #[error("a query began while the rows of another were still arriving")]
    Nested,
}

impl Error {
    /// Whether any other work would have failed just the same.
    pub fn is_outage(&self) -> bool {
        use rusqlite::ErrorCode::{DatabaseBusy, DiskFull, SystemIoFailure};
        match self {
            Self::Sqlite(error) => {
                matches!(error.sqlite_error_code(), Some(DatabaseBusy | DiskFull | SystemIoFailure))
            }
            Self::Unreachable(_) => true,
            _ => false,
        }
    }
}

impl Error {
    fn count(&self) {
        crate::metrics::METRICS.database_failures.inc();
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(error)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    Sqlite,
    Postgres,
}

/// A transaction. Its methods block.
#[derive(Debug)]
pub struct Sql<'a> {
    link: Link<'a>,
    reading: Flag<bool>,
}

#[derive(Debug, Clone, Copy)]
enum Link<'a> {
    Sqlite(&'a rusqlite::Connection),
    Postgres(&'a postgres::Session),
}

/// Takes each row, and says whether it wants more.
type Sink<'a> = &'a mut dyn FnMut(&Row<'_>) -> Result<ControlFlow<()>>;

impl<'a> Sql<'a> {
    fn new(link: Link<'a>) -> Self {
        Self { link, reading: Flag::new(false) }
    }

    pub fn engine(&self) -> Engine {
        match self.link {
            Link::Sqlite(_) => Engine::Sqlite,
            Link::Postgres(_) => Engine::Postgres,
        }
    }

    /// Statements with no parameters, exactly as the engine wants them.
    pub fn script(&self, script: &str) -> Result<()> {
        self.alone(|link| match link {
            Link::Sqlite(connection) => Ok(connection.execute_batch(script)?),
            Link::Postgres(session) => session.script(script),
        })
    }

    /// A step of the schema, which is written for SQLite.
    pub fn define(&self, schema: &str) -> Result<()> {
        match self.engine() {
            Engine::Sqlite => self.script(schema),
            Engine::Postgres => self.script(&dialect::postgres_schema(schema)),
        }
    }

    /// Says how many rows it changed.
    pub fn execute(&self, query: &str, params: Params<'_>) -> Result<u64> {
        self.run(query, params, &mut |_| Ok(ControlFlow::Continue(())))
    }

    /// Hands over rows as they arrive, so `take` can run no query. Stopping early saves the database
    /// no work: that takes a `LIMIT`.
    pub fn each(
        &self,
        query: &str,
        params: Params<'_>,
        mut take: impl FnMut(&Row<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.run(query, params, &mut take).map(drop)
    }

    pub fn all<T>(
        &self,
        query: &str,
        params: Params<'_>,
        mut read: impl FnMut(&Row<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        self.each(query, params, |row| {
            found.push(read(row)?);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(found)
    }

    /// The first row, if there is one.
    pub fn optional<T>(
        &self,
        query: &str,
        params: Params<'_>,
        mut read: impl FnMut(&Row<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut found = None;
        self.each(query, params, |row| {
            found = Some(read(row)?);
            Ok(ControlFlow::Break(()))
        })?;
        Ok(found)
    }

    pub fn one<T>(
        &self,
        query: &str,
        params: Params<'_>,
        read: impl FnMut(&Row<'_>) -> Result<T>,
    ) -> Result<T> {
        self.optional(query, params, read)?.ok_or(Error::NoRow)
    }

    pub fn exists(&self, query: &str, params: Params<'_>) -> Result<bool> {
        self.one(&format!("SELECT EXISTS ({query})"), params, |row| row.get(0))
    }

    /// Runs a query in which `@rows` stands for `VALUES` with all of `rows`, and which has no other
    /// parameter. That is one exchange with PostgreSQL, where an upsert must not meet a key twice.
    /// SQLite runs it once for each row.
    pub fn bulk<'v, R: AsRef<[Value<'v>]>>(
        &self,
        query: &str,
        rows: impl IntoIterator<Item = R>,
        mut take: impl FnMut(&Row<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let rows: Vec<R> = rows.into_iter().collect();
        let rows: Vec<&[Value<'_>]> = rows.iter().map(AsRef::as_ref).collect();
        let Some(width) = rows.first().map(|row| row.len()) else { return Ok(()) };
        let query = dialect::with_rows(query, self.engine(), width);
        self.alone(|link| match link {
            Link::Sqlite(connection) => sqlite::run(connection, &query, &rows, &mut take),
            Link::Postgres(session) => session.run_columns(&query, &rows, &mut take),
        })
        .map(drop)
    }

    /// [`Self::bulk`] for rows that all fit in memory. Their order is not that of `rows`.
    pub fn all_bulk<'v, R: AsRef<[Value<'v>]>, T>(
        &self,
        query: &str,
        rows: impl IntoIterator<Item = R>,
        mut read: impl FnMut(&Row<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        self.bulk(query, rows, |row| {
            found.push(read(row)?);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(found)
    }

    /// [`Self::bulk`] for a statement that gives no rows.
    pub fn execute_bulk<'v, R: AsRef<[Value<'v>]>>(
        &self,
        query: &str,
        rows: impl IntoIterator<Item = R>,
    ) -> Result<()> {
        self.bulk(query, rows, |_| Ok(ControlFlow::Continue(())))
    }

    /// For queries whose order an index gives. Misled by stale statistics, PostgreSQL would rather sort.
    pub fn in_index_order<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.engine() == Engine::Sqlite {
            return work();
        }
        self.script("SET LOCAL enable_sort = off")?;
        let value = work()?;
        self.script("SET LOCAL enable_sort = on").map(|()| value)
    }

    fn run(&self, query: &str, params: Params<'_>, sink: Sink<'_>) -> Result<u64> {
        let values: Vec<Value<'_>> = params.iter().map(|param| param.value()).collect();
        self.alone(|link| match link {
            Link::Sqlite(connection) => sqlite::run(connection, query, &[&values], sink),
            Link::Postgres(session) => session.run(query, &values, sink),
        })
    }

    /// SQLite could nest queries. It is held to PostgreSQL's rule, so that no test misses a breach.
    fn alone<T>(&self, work: impl FnOnce(Link<'a>) -> Result<T>) -> Result<T> {
        if self.reading.replace(true) {
            return Err(Error::Nested);
        }
        let outcome = work(self.link).inspect_err(Error::count);
        self.reading.set(false);
        outcome
    }
}
