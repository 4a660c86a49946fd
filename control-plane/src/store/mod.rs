//! Everything that the server remembers. No SQL is written outside this module.
//!
//! A method that writes returns only once its transaction is on disk.

mod agents;
mod aliases;
mod attestations;
mod audit;
mod batches;
mod blobs;
mod bucket;
mod bundles;
mod changes;
mod clones;
mod columns;
mod configs;
mod contacts;
pub mod copy;
mod enrollment;
mod gathering;
mod graphs;
mod keys;
mod listing;
mod nodes;
mod outbox;
mod page;
mod pairing;
mod proofs;
mod rates;
mod records;
mod reported;
mod retention;
mod roots;
mod schema;
mod sightings;
mod sql;
mod summaries;
mod tallies;
mod tenants;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod timeline;
mod tokens;
mod uploads;

use std::sync::Arc;

use batches::Batches;
use sql::{Access, Database, Sql};

pub use agents::{AgentFilter, AgentIdentity, AgentRecord};
pub use aliases::ArtifactName;
pub use attestations::{Attestation, Entry, Insertion};
pub use audit::{Action, AuditFilter};
pub use blobs::Blob;
pub use bucket::BlobOptions;
pub use bundles::BundleView;
pub use changes::Change;
pub use clones::{Claim, Mark};
pub use configs::{ConfigRecord, ConfigRefusal};
pub use contacts::{Connection, Contact, ReplicaId};
pub use enrollment::{Applicant, Enrolled, Refusal};
pub use graphs::{GraphFiles, StoredGraph};
pub use listing::{EvidenceFilter, EvidenceRecord};
pub use outbox::{Outgoing, Publication};
pub use page::{Cursor, PageRequest};
pub use proofs::{ProofFate, ProofFilter, ProofRecord, Verification};
pub use records::{RecordFilter, StoredRecord};
pub use reported::{BeaconEvent, BeaconFate, ReportError, TraceFate};
pub use retention::Expiry;
pub use sightings::Sighting;
pub use sql::Location;
pub use summaries::{ArtifactSummary, Presence, WindowRow};
pub use tenants::{AuthorityRecord, TenantRecord, TenantRefusal};
pub use tokens::{Grant, Token, TokenRecord};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "it is in store format {found}, and execproof-server {} reads up to format {known}; run the newer \
         release that wrote it",
        env!("CARGO_PKG_VERSION")
    )]
    NewerFormat { found: u32, known: u32 },
    #[error("it is another program's database; choose an empty one")]
    Foreign,
    #[error(transparent)]
    Sql(#[from] sql::Error),
    #[error(transparent)]
    Bucket(#[from] bucket::BucketError),
    /// The failure of a transaction that did the work of several callers.
    #[error("{0}")]
    Shared(String),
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

#[derive(Debug)]
pub struct Store {
    database: Arc<Database>,
    bucket: Option<pairing::Paired>,
    keys: Arc<keys::ServerKeys>,
    lookups: agents::Lookups,
    marks: Batches<crate::ids::AgentId, clones::Standing>,
    claims: Batches<Claim, bool>,
    contacts: Batches<contacts::Note, ()>,
    uploads: Batches<uploads::Upload, Vec<Insertion>>,
}

impl Store {
    /// Opens and migrates the database.
    pub async fn open(location: Location) -> Result<Self, StoreError> {
        let database = Arc::new(Database::new(location));
        database.transact(Access::Write, schema::migrate).await?;
        database.prepare().await?;
        Ok(Self {
            bucket: None,
            keys: Arc::default(),
            lookups: Batches::new(&database, Access::Poll, agents::look_up),
            marks: Batches::new(&database, Access::Poll, clones::look_up),
            claims: Batches::new(&database, Access::Write, clones::settle),
            contacts: Batches::new(&database, Access::Write, contacts::record),
            uploads: Batches::new(&database, Access::Write, uploads::store),
            database,
        })
    }

    /// Runs `work` on one snapshot of the database.
    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Sql<'_>) -> sql::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.database.transact(Access::Read, |sql| Ok(work(sql)?)).await
    }

    /// Runs `work` and commits it, or undoes all of it if it fails. No other write runs meanwhile, on
    /// any replica, so do what is slow before.
    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Sql<'_>) -> sql::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.write_or_undo(|sql| Ok(work(sql)?)).await
    }

    /// Like [`Self::write`], for work that can fail for reasons of its own.
    async fn write_or_undo<T: Send + 'static, E: From<StoreError> + Send + 'static>(
        &self,
        work: impl FnOnce(&Sql<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        self.database.transact(Access::Write, work).await
    }
}
