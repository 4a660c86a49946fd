//! Each tenant's trust root as it stands: what its uploads are judged by. `trust-root.pem` holds the
//! default tenant's.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, PoisonError, RwLock};

use execproof_evidence::files::{self, Access};
use execproof_evidence::trust::TrustRoot;

use crate::fairness::Turns;
use crate::ids::TenantId;
use crate::store::Store;
use crate::transparency::{self, Publisher};

#[derive(Debug)]
pub struct Trust {
    store: Arc<Store>,
    publisher: Option<Publisher>,
    file: PathBuf,
    known: RwLock<HashMap<TenantId, Arc<Snapshot>>>,
    /// Held from reading the store to writing the file, so that an older root never replaces a newer.
    refreshing: Turns<TenantId>,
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
        let trust = Self { store, publisher, file, known: RwLock::default(), refreshing: Turns::new(1) };
        let pem = &trust.refresh(TenantId::DEFAULT).await?.pem;
        files::replace(&trust.file, pem.as_bytes(), Access::Everyone)?;
        Ok(trust)
    }

    /// It may lag a moment behind a change that another replica made.
    pub async fn current(&self, tenant: TenantId) -> anyhow::Result<Arc<Snapshot>> {
        match self.known(tenant) {
            Some(snapshot) => Ok(snapshot),
            None => self.refresh(tenant).await,
        }
    }

    /// Takes on what the store now holds.
    pub async fn refresh(&self, tenant: TenantId) -> anyhow::Result<Arc<Snapshot>> {
        let _turn = self.refreshing.take(tenant).await;
        let pem = self.store.roots_pem(tenant).await?
            + &transparency::trusted_keys_pem(&self.store, tenant, self.publisher.as_ref()).await?;
        let earlier = self.known(tenant);
        if let Some(same) = earlier.as_ref().filter(|earlier| earlier.pem == pem) {
            return Ok(same.clone());
        }
        let snapshot = Arc::new(Snapshot { root: TrustRoot::from_pem(pem.as_bytes())?, pem });
        self.known.write().unwrap_or_else(PoisonError::into_inner).insert(tenant, snapshot.clone());
        // A full disk must not keep a revocation from taking effect.
        if tenant == TenantId::DEFAULT
            && earlier.is_some()
            && let Err(error) = files::replace(&self.file, snapshot.pem.as_bytes(), Access::Everyone)
        {
            tracing::error!(%error, "trust-root.pem is out of date; `execproof root show` gives the present one");
        }
        Ok(snapshot)
    }

    fn known(&self, tenant: TenantId) -> Option<Arc<Snapshot>> {
        self.known.read().unwrap_or_else(PoisonError::into_inner).get(&tenant).cloned()
    }
}
