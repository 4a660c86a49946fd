//! The key that signs a tenant's reported evidence. It is made when it is first needed.

use std::fmt::Display;

use execproof_evidence::Timestamp;
use execproof_evidence::dsse::Verified;
use execproof_evidence::keys::{PrivateKey, Profile};
use execproof_evidence::statement::{Predicate, Statement};
use rusqlite::{OptionalExtension, Transaction, params};
use zeroize::Zeroizing;

use crate::ids::TenantId;
use crate::store::StoreError;

pub fn sign<P: Predicate>(
    sql: &Transaction<'_>,
    tenant: TenantId,
    predicate: P,
    now: Timestamp,
) -> Result<Verified<Statement<P>>, StoreError> {
    let key = key(sql, tenant, now)?;
    let envelope = Statement::new(predicate).sign(&key).map_err(failed)?;
    envelope.verify(key.public_key()).map_err(failed)?.statement().map_err(failed)
}

fn key(sql: &Transaction<'_>, tenant: TenantId, now: Timestamp) -> Result<PrivateKey, StoreError> {
    let stored = sql
        .prepare_cached(
            "SELECT private_key FROM signing_keys WHERE tenant = ?1 AND agent IS NULL ORDER BY position DESC",
        )?
        .query_row([tenant.0], |row| row.get::<_, String>(0).map(Zeroizing::new))
        .optional()?;
    if let Some(pem) = stored {
        return PrivateKey::from_pem(pem.as_bytes()).map_err(failed);
    }
    let key = PrivateKey::generate(Profile::EcdsaP256).map_err(failed)?;
    let (public, pem) = (key.public_key(), key.to_pem().map_err(failed)?);
    sql.execute(
        "INSERT INTO signing_keys (tenant, id, public_key, private_key, added_at) VALUES (?, ?, ?, ?, ?)",
        params![tenant.0, public.id().as_bytes(), public.as_der(), *pem, now.unix_millis()],
    )?;
    Ok(key)
}

pub fn failed(error: impl Display) -> StoreError {
    StoreError::Signing(error.to_string())
}
