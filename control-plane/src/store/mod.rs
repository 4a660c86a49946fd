//! Everything that the server remembers. No SQL is written outside this module.
//!
//! A method that writes returns only once its transaction is on disk.

mod agents;
mod aliases;
mod attestations;
mod blobs;
mod bundles;
mod columns;
mod configs;
mod credentials;
mod enrollment;
mod gathering;
mod graphs;
mod keys;
mod listing;
mod nodes;
mod outbox;
mod page;
mod proofs;
mod rates;
mod records;
mod reported;
mod roots;
mod schema;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use rusqlite::{Connection, OpenFlags, Transaction, TransactionBehavior};
use tokio::sync::Mutex;

pub use agents::{AgentIdentity, AgentRecord};
pub use aliases::ArtifactName;
pub use attestations::{Attestation, Insertion};
pub use blobs::Blob;
pub use bundles::BundleView;
pub use credentials::{AuthorityRecord, NewJoinToken};
pub use enrollment::{Applicant, Refusal};
pub use graphs::{GraphFiles, StoredGraph};
pub use listing::{EvidenceFilter, EvidenceRecord};
pub use outbox::{Outgoing, Publication};
pub use page::{Cursor, PageRequest};
pub use proofs::{ProofFate, ProofFilter, ProofRecord, Verification};
pub use records::{RecordFilter, StoredRecord};
pub use reported::{BeaconEvent, BeaconFate, ReportError, TraceFate};

const READERS: usize = 4;
/// Only an outside tool, such as a backup, can hold a lock that we wait for.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "it is in store format {found}, and execproof-server {} reads up to format {known}; run the newer \
         release that wrote it",
        env!("CARGO_PKG_VERSION")
    )]
    NewerFormat { found: u32, known: u32 },
    #[error("it is another program's database; choose another data folder")]
    Foreign,
    #[error("SQLite failed: {0}")]
    Sqlite(rusqlite::Error),
    #[error("cannot sign with the server's key: {0}")]
    Signing(String),
    #[error("a database task ended early: {0}")]
    Task(tokio::task::JoinError),
}

impl StoreError {
    fn signing(error: impl std::fmt::Display) -> Self {
        Self::Signing(error.to_string())
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(error)
    }
}

/// One writer and a few readers, which in WAL mode never wait for each other.
#[derive(Debug)]
pub struct Store {
    readers: Vec<Arc<Mutex<Connection>>>,
    next_reader: AtomicUsize,
    writer: Arc<Mutex<Connection>>,
    keys: Arc<keys::ServerKeys>,
}

impl Store {
    /// Opens and migrates the database. The file must exist, so that its maker chooses who may read it.
    pub async fn open(path: &Path) -> Result<Self, StoreError> {
        let path = path.to_owned();
        let open = move || {
            let mut writer = connect(&path)?;
            schema::migrate(&mut writer)?;
            writer.pragma_update(None, "journal_mode", "WAL")?;
            let readers = (0..READERS).map(|_| {
                let reader = connect(&path)?;
                // Reading now opens the log's files, while there are descriptors to spare.
                reader.execute_batch("PRAGMA query_only = ON; SELECT 1 FROM tenants")?;
                Ok(Arc::new(Mutex::new(reader)))
            });
            let readers = readers.collect::<Result<_, StoreError>>()?;
            Ok(Self {
                readers,
                next_reader: AtomicUsize::new(0),
                writer: Arc::new(Mutex::new(writer)),
                keys: Arc::default(),
            })
        };
        tokio::task::spawn_blocking(open).await.map_err(StoreError::Task)?
    }

    /// Runs `work` on one snapshot of the database.
    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Transaction<'_>) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let idle = self.readers.iter().find(|reader| reader.try_lock().is_ok());
        let reader =
            idle.unwrap_or_else(|| &self.readers[self.next_reader.fetch_add(1, Ordering::Relaxed) % READERS]);
        transact(reader, TransactionBehavior::Deferred, |sql| Ok(work(sql)?)).await
    }

    /// Runs `work` and commits it, or undoes all of it if it fails.
    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Transaction<'_>) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.write_or_undo(|sql| Ok(work(sql)?)).await
    }

    /// Like [`Self::write`], for work that can fail for reasons of its own.
    async fn write_or_undo<T: Send + 'static, E: From<StoreError> + Send + 'static>(
        &self,
        work: impl FnOnce(&Transaction<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        transact(&self.writer, TransactionBehavior::Immediate, work).await
    }
}

/// Callers queue as tasks, so that only a transaction under way takes a thread.
async fn transact<T: Send + 'static, E: From<StoreError> + Send + 'static>(
    connection: &Arc<Mutex<Connection>>,
    behavior: TransactionBehavior,
    work: impl FnOnce(&Transaction<'_>) -> Result<T, E> + Send + 'static,
) -> Result<T, E> {
    let mut connection = connection.clone().lock_owned().await;
    let run = move || {
        let transaction = connection.transaction_with_behavior(behavior).map_err(StoreError::Sqlite)?;
        let value = work(&transaction)?;
        transaction.commit().map_err(StoreError::Sqlite)?;
        Ok(value)
    };
    tokio::task::spawn_blocking(run).await.map_err(StoreError::Task)?
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(128);
    connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON; PRAGMA secure_delete = FAST")?;
    Ok(connection)
}
