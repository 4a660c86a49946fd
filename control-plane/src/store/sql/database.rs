//! The connections of one server, and whose turn it is to use them.

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::postgres::Session;
use super::{DatabaseUrl, Engine, Error, Link, Result, Sql, sqlite};
use crate::fairness::Slots;
use crate::store::StoreError;

const READERS: usize = 6;
/// Fewer than all, so that one tenant's slow queries leave room for the others'.
const READERS_PER_TENANT: usize = 4;

#[derive(Debug, Clone)]
pub enum Location {
    /// The file must exist, so that its maker chooses who may read it.
    Sqlite(PathBuf),
    Postgres(Box<DatabaseUrl>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// One snapshot of the database.
    Read,
    /// The same for a lookup that is always quick and must not wait behind queries.
    Poll,
    /// Alone among the writers of all replicas, and durable once it returns.
    Write,
}

#[derive(Debug)]
pub struct Database {
    location: Arc<Location>,
    readers: Pool,
    poller: Pool,
    writer: Pool,
}

#[derive(Debug)]
struct Pool {
    access: Access,
    slots: Slots,
    size: usize,
    idle: Arc<Idle>,
}

#[derive(Debug, Default)]
struct Idle(Mutex<Vec<Connection>>);

#[derive(Debug)]
enum Connection {
    Sqlite(rusqlite::Connection),
    Postgres(Box<Session>),
}

impl Database {
    /// It connects when it is first used, and again whenever a connection has broken.
    pub fn new(location: Location) -> Self {
        Self {
            location: Arc::new(location),
            readers: Pool::new(Access::Read, READERS, READERS_PER_TENANT),
            poller: Pool::new(Access::Poll, 1, 1),
            writer: Pool::new(Access::Write, 1, 1),
        }
    }

    /// For a database that is known to be ours. In WAL mode SQLite's readers and its writer never wait for
    /// each other. Its files are opened now, since a full fleet may leave no descriptor for them later.
    pub async fn prepare(&self) -> Result<(), StoreError> {
        if self.location.engine() == Engine::Postgres {
            return Ok(());
        }
        let location = self.location.clone();
        let pools = [&self.writer, &self.readers, &self.poller]
            .map(|pool| (pool.idle.clone(), pool.access, pool.size));
        let open = move || {
            for (idle, access, size) in pools {
                let mut idle = idle.lock();
                while idle.len() < size {
                    idle.push(Connection::open(&location, access)?);
                }
                if access == Access::Write {
                    Sql::new(idle[0].link()).script("PRAGMA journal_mode = WAL")?;
                }
            }
            Ok(())
        };
        tokio::task::spawn_blocking(open).await.map_err(StoreError::Task)?
    }

    /// Runs `work` and commits it, or undoes all of it if it fails. Callers queue as tasks, so that only
    /// a transaction under way takes a thread.
    pub async fn transact<T: Send + 'static, E: From<StoreError> + Send + 'static>(
        &self,
        access: Access,
        work: impl FnOnce(&Sql<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let pool = match access {
            Access::Read => &self.readers,
            Access::Poll => &self.poller,
            Access::Write => &self.writer,
        };
        let turn = pool.slots.take().await;
        let (location, idle) = (self.location.clone(), pool.idle.clone());
        let run = move || {
            // A caller that hangs up does not end its transaction, so the turn lasts as long as this.
            let _turn = turn;
            let connection =
                begin(&location, &idle, access).inspect_err(Error::count).map_err(StoreError::from)?;
            let outcome = work(&Sql::new(connection.link()));
            let outcome = outcome.and_then(|value| {
                Ok(connection.commit().inspect_err(Error::count).map(|()| value).map_err(StoreError::from)?)
            });
            if outcome.is_ok() || connection.roll_back().is_ok() {
                idle.lock().push(connection);
            }
            outcome
        };
        tokio::task::spawn_blocking(run).await.map_err(StoreError::Task)?
    }
}

/// A connection with a transaction under way.
fn begin(location: &Location, idle: &Idle, access: Access) -> Result<Connection> {
    let kept = idle.lock().pop();
    let connection = match kept.map(|kept| kept.begin(access).map(|()| kept)) {
        Some(Ok(connection)) => connection,
        Some(Err(error)) if !matches!(error, Error::Unreachable(_)) => return Err(error),
        // The database may have restarted since the last use. Nothing has been done yet, so try afresh.
        stale => {
            if stale.is_some() {
                idle.lock().clear();
            }
            let connection = Connection::open(location, access)?;
            connection.begin(access)?;
            connection
        }
    };
    if let (Connection::Postgres(session), Access::Write) = (&connection, access) {
        session.lock()?;
    }
    Ok(connection)
}

impl Pool {
    fn new(access: Access, size: usize, per_tenant: usize) -> Self {
        Self { access, slots: Slots::new(size, per_tenant), size, idle: Arc::default() }
    }
}

impl Idle {
    fn lock(&self) -> MutexGuard<'_, Vec<Connection>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Connection {
    fn open(location: &Location, access: Access) -> Result<Self> {
        Ok(match location {
            Location::Sqlite(path) => Self::Sqlite(sqlite::connect(path, access)?),
            Location::Postgres(url) => Self::Postgres(Box::new(Session::connect(url)?)),
        })
    }

    fn link(&self) -> Link<'_> {
        match self {
            Self::Sqlite(connection) => Link::Sqlite(connection),
            Self::Postgres(session) => Link::Postgres(session),
        }
    }

    fn begin(&self, access: Access) -> Result<()> {
        match self {
            Self::Sqlite(connection) if access == Access::Write => {
                Ok(connection.execute_batch("BEGIN IMMEDIATE")?)
            }
            Self::Sqlite(connection) => Ok(connection.execute_batch("BEGIN")?),
            Self::Postgres(session) => session.begin(access),
        }
    }

    fn commit(&self) -> Result<()> {
        match self {
            Self::Sqlite(connection) => Ok(connection.execute_batch("COMMIT")?),
            Self::Postgres(session) => session.commit(),
        }
    }

    fn roll_back(&self) -> Result<()> {
        match self {
            // Some failures, such as a full disk, have ended the transaction already.
            Self::Sqlite(connection) if connection.is_autocommit() => Ok(()),
            _ => Sql::new(self.link()).script("ROLLBACK"),
        }
    }
}

impl Location {
    /// One transaction on a connection of its own, for a command that is no server. It blocks.
    pub fn transact<T, E: From<Error>>(
        &self,
        access: Access,
        work: impl FnOnce(&Sql<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let connection = begin(self, &Idle::default(), access)?;
        let value = work(&Sql::new(connection.link()))?;
        Ok(connection.commit().map(|()| value)?)
    }

    pub fn engine(&self) -> Engine {
        match self {
            Self::Sqlite(_) => Engine::Sqlite,
            Self::Postgres(_) => Engine::Postgres,
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(formatter),
            Self::Postgres(url) => url.fmt(formatter),
        }
    }
}
