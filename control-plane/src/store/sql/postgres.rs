//! Sessions with PostgreSQL. Each runs on the thread that uses it, so a query costs no switch of threads.

use std::cell::{Cell as Flag, RefCell};
use std::collections::HashMap;
use std::error::Error as _;
use std::pin::pin;
use std::time::Duration;

use bytes::BytesMut;
use futures_util::TryStreamExt as _;
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;
use tokio_postgres::error::Severity;
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, Statement};

use super::value::Source;
use super::{Access, Cell, DatabaseUrl, Error, Result, Row, Sink, Value, dialect};

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// For connecting, and for starting a transaction on a session that may have died in silence.
const GREETING_TIMEOUT: Duration = Duration::from_secs(5);
/// A little more than `statement_timeout`.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(35);
const MAX_STATEMENTS: usize = 512;

/// A plan that was cached while a table was empty would scan it for ever after. An acknowledgement
/// promises that the commit is on disk, whatever the database's default.
const SETTINGS: &str = "
    SET statement_timeout = '30s'; SET tcp_user_timeout = '20s'; SET plan_cache_mode = force_custom_plan;
    SET random_page_cost = 1.1; SET jit = off; SET max_parallel_workers_per_gather = 0;
    SET enable_incremental_sort = off;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";
const BEGIN_READ: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";
/// The timeout takes the write lock from a replica that froze or was cut off while it held it.
const BEGIN_WRITE: &str =
    "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '8s'";
/// Writers of all replicas take turns, as in SQLite. So a check and the write that follows it cannot be
/// raced, and positions become visible in their order, which cursors rely on. The number spells "xprf".
const LOCK: &str = "SELECT pg_advisory_xact_lock(2020635238, hashtext(current_schema()))";

#[derive(Debug)]
pub struct Session {
    client: Client,
    statements: RefCell<HashMap<(String, Vec<Type>), Statement>>,
    broken: Flag<bool>,
    driver: Driver,
}

/// A runtime that may be dropped inside another.
#[derive(Debug)]
struct Driver(Option<Runtime>);

impl Driver {
    fn wait<T>(&self, limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
        let runtime =
            self.0.as_ref().ok_or_else(|| Error::Unreachable("the session is closed".to_owned()))?;
        let late = |_| Error::Unreachable(format!("no answer within {} s", limit.as_secs()));
        runtime.block_on(async { timeout(limit, work).await.map_err(late)? })
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

impl Session {
    pub fn connect(url: &DatabaseUrl) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build();
        let driver = Driver(Some(runtime.map_err(|error| Error::Unreachable(error.to_string()))?));
        // Each host of the URL has `connect_timeout` to itself.
        let client = driver.wait(GREETING_TIMEOUT * (url.hosts() + 1), async {
            let (client, connection) = url.connect().await?;
            tokio::spawn(connection);
            client.batch_execute(SETTINGS).await?;
            Ok(client)
        })?;
        Ok(Self { client, statements: RefCell::default(), broken: Flag::new(false), driver })
    }

    pub fn is_broken(&self) -> bool {
        self.broken.get()
    }

    pub fn begin(&self, access: Access) -> Result<()> {
        let begin = if access == Access::Write { BEGIN_WRITE } else { BEGIN_READ };
        self.wait(GREETING_TIMEOUT, async { Ok(self.client.batch_execute(begin).await?) })
    }

    pub fn lock(&self) -> Result<()> {
        self.script(LOCK)
    }

    /// After a failed statement `COMMIT` would roll back and report success. The `SELECT` fails instead.
    pub fn commit(&self) -> Result<()> {
        self.script("SELECT 1; COMMIT")
    }

    pub fn script(&self, script: &str) -> Result<()> {
        self.wait(ANSWER_TIMEOUT, async { Ok(self.client.batch_execute(script).await?) })
    }

    pub fn run(&self, query: &str, values: &[Value<'_>], sink: Sink<'_>) -> Result<u64> {
        let types = values.iter().map(|value| types(value).0).collect();
        self.query(query, types, values.iter().map(|value| value as &dyn ToSql).collect(), sink)
    }

    /// Each parameter is an array of one column of `rows`.
    pub fn run_columns(&self, query: &str, rows: &[&[Value<'_>]], sink: Sink<'_>) -> Result<u64> {
        let first = rows.first().copied().unwrap_or_default();
        let columns: Vec<Vec<&Value<'_>>> =
            (0..first.len()).map(|index| rows.iter().map(|row| &row[index]).collect()).collect();
        let types = first.iter().map(|value| types(value).1).collect();
        self.query(query, types, columns.iter().map(|column| column as &dyn ToSql).collect(), sink)
    }

    fn query(&self, query: &str, types: Vec<Type>, values: Vec<&dyn ToSql>, sink: Sink<'_>) -> Result<u64> {
        self.wait(ANSWER_TIMEOUT, async {
            let statement = self.prepare(query, types).await?;
            let mut rows = pin!(self.client.query_raw(&statement, values).await?);
            // Read to the end, so that a late failure of the statement is not missed.
            let mut wanted = true;
            while let Some(row) = rows.try_next().await? {
                wanted = wanted && sink(&Row(Source::Postgres(&row)))?.is_continue();
            }
            Ok(rows.rows_affected().unwrap_or(0))
        })
    }

    async fn prepare(&self, query: &str, types: Vec<Type>) -> Result<Statement> {
        let key = (query.to_owned(), types);
        if let Some(statement) = self.statements.borrow().get(&key) {
            return Ok(statement.clone());
        }
        let statement = self.client.prepare_typed(&dialect::postgres_query(query), &key.1).await?;
        let mut statements = self.statements.borrow_mut();
        if statements.len() >= MAX_STATEMENTS {
            statements.clear();
        }
        statements.insert(key, statement.clone());
        Ok(statement)
    }

    fn wait<T>(&self, limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
        if self.is_broken() {
            return Err(Error::Unreachable("the connection broke".to_owned()));
        }
        let outcome = self.driver.wait(limit, work);
        self.broken.set(matches!(outcome, Err(Error::Unreachable(_))));
        outcome
    }
}

impl From<tokio_postgres::Error> for Error {
    /// Leaves out the detail of a database's error, which may quote a row and so a key.
    fn from(error: tokio_postgres::Error) -> Self {
        match error.as_db_error() {
            Some(refusal) => {
                let text = format!("{} ({})", refusal.message(), refusal.code().code());
                // Such as a primary that has become a standby: a new session finds the new primary.
                let demoted = *refusal.code() == tokio_postgres::error::SqlState::READ_ONLY_SQL_TRANSACTION;
                // These two classes are a lack of resources, and a timeout or a shutdown.
                let strained = ["53", "57"].iter().any(|class| refusal.code().code().starts_with(class));
                let usable = refusal.parsed_severity() == Some(Severity::Error) && !demoted && !strained;
                if usable { Self::Postgres(text) } else { Self::Unreachable(text) }
            }
            None => Self::Unreachable(match error.source() {
                Some(cause) => format!("{error}: {cause}"),
                None => error.to_string(),
            }),
        }
    }
}

/// The value's type, and that of an array of its like.
fn types(value: &Value<'_>) -> (Type, Type) {
    match value {
        Value::Integer(_) => (Type::INT8, Type::INT8_ARRAY),
        Value::Text(_) => (Type::TEXT, Type::TEXT_ARRAY),
        Value::Blob(_) => (Type::BYTEA, Type::BYTEA_ARRAY),
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self, kind: &Type, out: &mut BytesMut) -> Result<IsNull, Failure> {
        match self {
            Self::Integer(number) => number.to_sql_checked(kind, out),
            Self::Text(text) => text.as_deref().to_sql_checked(kind, out),
            Self::Blob(bytes) => bytes.as_deref().to_sql_checked(kind, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

pub fn cell(row: &tokio_postgres::Row, index: usize) -> Result<Cell<'_>> {
    row.try_get(index).map_err(|error| Error::Damaged(format!("{error}: {:?}", error.source())))
}

impl<'a> FromSql<'a> for Cell<'a> {
    fn from_sql(kind: &Type, raw: &'a [u8]) -> Result<Self, Failure> {
        Ok(match *kind {
            Type::INT8 => Self::Integer(i64::from_sql(kind, raw)?),
            Type::INT4 => Self::Integer(i32::from_sql(kind, raw)?.into()),
            Type::BOOL => Self::Integer(bool::from_sql(kind, raw)?.into()),
            Type::BYTEA => Self::Blob(raw),
            Type::TEXT | Type::NAME | Type::VARCHAR => Self::Text(str::from_utf8(raw)?),
            _ => return Err(format!("its type is {kind}").into()),
        })
    }

    fn from_sql_null(_: &Type) -> Result<Self, Failure> {
        Ok(Self::Null)
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}
