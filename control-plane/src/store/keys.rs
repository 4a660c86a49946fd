//! The server's own short-lived signing keys. They are never stored: each server makes its own, and
//! certifies them under whichever root the database holds now.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, PoisonError};

use execproof_evidence::Timestamp;
use execproof_evidence::keys::{PrivateKey, Profile};
use execproof_evidence::trust::Role;
use execproof_evidence::trust::issue::{CertifiedKey, Certifier, KeySource, RotatingKey};

use super::sql::Sql;
use super::{Store, StoreError, roots};
use crate::ids::TenantId;

/// By tenant and profile, with the position of the root that they are under.
#[derive(Debug, Default)]
pub struct ServerKeys(Mutex<HashMap<(TenantId, Profile), (i64, RotatingKey)>>);

impl ServerKeys {
    pub fn at(
        &self,
        sql: &Sql<'_>,
        tenant: TenantId,
        profile: Profile,
        now: Timestamp,
    ) -> Result<CertifiedKey, StoreError> {
        // Seal keys are the hosts', so the server has none.
        let profile = if profile == Profile::EidasQsealc { Profile::default() } else { profile };
        let position = roots::current_position(sql, tenant)?;
        let mut keys = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (_, key) = match keys.entry((tenant, profile)) {
            Entry::Occupied(kept) if kept.get().0 == position => kept.into_mut(),
            entry => {
                let root = roots::certifier(sql, position)?;
                let own = Arc::new(PrivateKey::generate(Profile::EcdsaP256).map_err(StoreError::signing)?);
                // From 1970, so that only the root's own start limits a clock that steps back.
                let certificate =
                    root.delegate(&Role::Server, own.public_key(), Timestamp::from_unix_millis(0));
                let certifier = Certifier::new(own, &certificate.map_err(StoreError::signing)?);
                let key =
                    RotatingKey::new(certifier.map_err(StoreError::signing)?, KeySource::Fresh(profile));
                entry.insert_entry((position, key)).into_mut()
            }
        };
        key.at(now).cloned().map_err(StoreError::signing)
    }
}

impl Store {
    /// A key of the server's for what is signed at `now`.
    pub async fn signing_key(
        &self,
        tenant: TenantId,
        profile: Profile,
        now: Timestamp,
    ) -> Result<CertifiedKey, StoreError> {
        let keys = self.keys.clone();
        self.read(move |sql| Ok(keys.at(sql, tenant, profile, now))).await?
    }
}
