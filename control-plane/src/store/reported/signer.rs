//! Signing what clients report, with the environment's profile.

use execproof_evidence::Timestamp;
use execproof_evidence::dsse::Verified;
use execproof_evidence::statement::{Predicate, Statement};
use execproof_evidence::trust::issue::CertifiedKey;

use crate::ids::Scope;
use crate::store::keys::ServerKeys;
use crate::store::sql::Sql;
use crate::store::{StoreError, configs};

pub fn key(
    sql: &Sql<'_>,
    keys: &ServerKeys,
    scope: &Scope,
    now: Timestamp,
) -> Result<CertifiedKey, StoreError> {
    keys.at(sql, scope.tenant, configs::settings(sql, scope)?.signing_profile, now)
}

pub fn sign<P: Predicate>(key: &CertifiedKey, predicate: P) -> Result<Verified<Statement<P>>, StoreError> {
    let envelope = Statement::new(predicate).sign_certified(key).map_err(StoreError::signing)?;
    envelope.verify(key.public_key()).map_err(StoreError::signing)?.statement().map_err(StoreError::signing)
}
