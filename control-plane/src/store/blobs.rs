//! Bytes by their SHA-256. A tenant holds the same bytes once, and never sees another's.
//!
//! A blob never changes, so whatever names one may put it first and its own row later. Only this
//! file knows where the bytes are.

use std::ops::ControlFlow;

use execproof_evidence::Digest;

use super::sql::{self, Sql, params};
use super::{Store, StoreError, columns};
use crate::ids::TenantId;

/// SQLite copies a whole value to write or read it, and refuses one over a gigabyte.
const CHUNK_BYTES: usize = 1 << 20;

/// Bytes with their digest, which is taken before the write lock is.
#[derive(Debug, Clone)]
pub struct Blob {
    digest: Digest,
    bytes: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
#[error("the blob {0} is missing or no longer has that digest; restore the database from a backup")]
struct Damaged(Digest);

impl Blob {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { digest: Digest::of(&bytes), bytes }
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }
}

impl Store {
    /// Stores all of it or none. False if it was there already.
    pub async fn put_blob(&self, tenant: TenantId, blob: Blob) -> Result<bool, StoreError> {
        // Looking first keeps a repeat from taking the write lock.
        if self.has_blob(tenant, blob.digest).await? {
            return Ok(false);
        }
        self.write(move |sql| put(sql, tenant, &blob)).await
    }

    /// Bytes that no longer have their digest are an error.
    pub async fn get_blob(&self, tenant: TenantId, digest: Digest) -> Result<Option<Vec<u8>>, StoreError> {
        self.read(move |sql| get(sql, tenant, digest)).await
    }

    /// A blob that a row names, so that its absence is damage too.
    pub async fn named_blob(&self, tenant: TenantId, digest: Digest) -> Result<Vec<u8>, StoreError> {
        self.get_blob(tenant, digest).await?.ok_or_else(|| damaged(digest).into())
    }

    /// One piece of a blob, counted from 0, or `None` past its end. The caller checks the digest.
    pub async fn blob_chunk(
        &self,
        tenant: TenantId,
        digest: Digest,
        number: u32,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        self.read(move |sql| chunk(sql, tenant, digest, number)).await
    }

    pub async fn has_blob(&self, tenant: TenantId, digest: Digest) -> Result<bool, StoreError> {
        self.read(move |sql| Ok(position(sql, tenant, digest)?.is_some())).await
    }
}

pub(super) fn put(sql: &Sql<'_>, tenant: TenantId, blob: &Blob) -> sql::Result<bool> {
    if position(sql, tenant, blob.digest)?.is_some() {
        return Ok(false);
    }
    let insert = "INSERT INTO blobs (tenant, digest, size) VALUES (?, ?, ?) RETURNING position";
    let position: i64 =
        sql.one(insert, params![tenant, blob.digest, blob.bytes.len() as i64], |row| row.get(0))?;
    for (number, chunk) in (0_i64..).zip(blob.bytes.chunks(CHUNK_BYTES)) {
        let insert = "INSERT INTO blob_chunks (blob, number, tenant, data) VALUES (?, ?, ?, ?)";
        sql.execute(insert, params![position, number, tenant, chunk])?;
    }
    Ok(true)
}

fn get(sql: &Sql<'_>, tenant: TenantId, digest: Digest) -> sql::Result<Option<Vec<u8>>> {
    let Some(position) = position(sql, tenant, digest)? else { return Ok(None) };
    let mut bytes = Vec::new();
    sql.each("SELECT data FROM blob_chunks WHERE blob = ?1 ORDER BY number", params![position], |row| {
        bytes.extend_from_slice(row.get(0)?);
        Ok(ControlFlow::Continue(()))
    })?;
    if Digest::of(&bytes) == digest { Ok(Some(bytes)) } else { Err(damaged(digest)) }
}

fn chunk(sql: &Sql<'_>, tenant: TenantId, digest: Digest, number: u32) -> sql::Result<Option<Vec<u8>>> {
    let Some(position) = position(sql, tenant, digest)? else { return Ok(None) };
    sql.optional(
        "SELECT data FROM blob_chunks WHERE blob = ?1 AND number = ?2",
        params![position, number],
        |row| row.get(0),
    )
}

fn damaged(digest: Digest) -> sql::Error {
    columns::damaged(Damaged(digest))
}

fn position(sql: &Sql<'_>, tenant: TenantId, digest: Digest) -> sql::Result<Option<i64>> {
    sql.optional(
        "SELECT position FROM blobs WHERE tenant = ?1 AND digest = ?2",
        params![tenant.0, digest.as_bytes()],
        |row| row.get(0),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_blob_is_kept_once_for_its_own_tenant_and_damage_is_noticed() {
        let database = crate::store::testing::TestDatabase::new();
        let (store, tenant) = (database.open().await, TenantId::DEFAULT);
        let mut last = Digest::of(b"");
        for size in [0, 1, CHUNK_BYTES, 2 * CHUNK_BYTES + 1] {
            let blob = Blob::new((0..size).map(|index| (index % 251) as u8).collect());
            last = blob.digest();
            assert!(!store.has_blob(tenant, last).await.unwrap());
            assert!(store.put_blob(tenant, blob.clone()).await.unwrap());
            assert!(!store.put_blob(tenant, blob.clone()).await.unwrap());
            assert!(store.get_blob(tenant, last).await.unwrap() == Some(blob.bytes));
            assert_eq!(store.get_blob(TenantId(2), last).await.unwrap(), None);
        }
        let removed = store.write(|sql| sql.execute("DELETE FROM blob_chunks WHERE number = 1", params![]));
        assert_eq!(removed.await.unwrap(), 1);
        let error = store.get_blob(tenant, last).await.unwrap_err().to_string();
        assert!(error.contains("no longer has that digest"), "{error}");
    }
}
