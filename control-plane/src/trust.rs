//! The trust root as it stands: what uploads are judged by, and what `trust-root.pem` holds.

use std::path::PathBuf;
use std::sync::{Arc, PoisonError, RwLock};

use execproof_evidence::files::{self, Access};
use execproof_evidence::trust::TrustRoot;

use crate::ids::TenantId;
use crate::store::Store;
use crate::transparency::{self, Publisher};

#[derive(Debug)]
pub struct Trust {
    store: Arc<Store>,
    publisher: Option<Publisher>,
    file: PathBuf,
    current: RwLock<Arc<Snapshot>>,
    /// Held from reading the store to writing the file, so that an older root never replaces a newer.
    refreshing: tokio::sync::Mutex<()>,
}

#[derive(Debug)]
pub struct Snapshot {
    pub pem: String,
    pub root: TrustRoot,
}

impl Trust {
    pub async fn load(
        store: Arc<Store>,
        publisher: Option<Publisher>,
        file: PathBuf,
    ) -> anyhow::Result<Self> {
        let snapshot = read(&store, publisher.as_ref()).await?;
        files::replace(&file, snapshot.pem.as_bytes(), Access::Everyone)?;
        Ok(Self { store, publisher, file, current: RwLock::new(snapshot), refreshing: Default::default() })
    }

    pub fn current(&self) -> Arc<Snapshot> {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Takes on what the store now holds, and writes it to the file if it has changed.
    pub async fn refresh(&self) -> anyhow::Result<Arc<Snapshot>> {
        let _turn = self.refreshing.lock().await;
        let snapshot = read(&self.store, self.publisher.as_ref()).await?;
        if snapshot.pem != self.current().pem {
            *self.current.write().unwrap_or_else(PoisonError::into_inner) = snapshot.clone();
            files::replace(&self.file, snapshot.pem.as_bytes(), Access::Everyone)?;
        }
        Ok(self.current())
    }
}

async fn read(store: &Store, publisher: Option<&Publisher>) -> anyhow::Result<Arc<Snapshot>> {
    let pem = store.roots_pem(TenantId::DEFAULT).await?
        + &transparency::trusted_keys_pem(store, TenantId::DEFAULT, publisher).await?;
    Ok(Arc::new(Snapshot { root: TrustRoot::from_pem(pem.as_bytes())?, pem }))
}
