//! Bytes by their SHA-256. A tenant holds the same bytes once, and never sees another's.
//!
//! A blob never changes and is never deleted, so whatever names one may put it first and its own row
//! later. Its row says whether the bytes are in the database or in the bucket.

use std::ops::ControlFlow;

use execproof_evidence::Digest;

use super::bucket::{Bucket, BucketError, PART_BYTES};
use super::sql::{self, Sql, params};
use super::{Store, StoreError, columns, pairing};
use crate::ids::TenantId;

/// SQLite copies a whole value to write or read it, and refuses one over a gigabyte.
const CHUNK_BYTES: usize = 1 << 20;

/// Bytes with their digest, which is taken before the write lock is.
#[derive(Debug, Clone)]
pub struct Blob {
    digest: Digest,
    bytes: Vec<u8>,
}

/// A blob that a transaction can store with no call to the bucket.
#[derive(Debug)]
pub(super) enum Staged {
    Known,
    ForDatabase(Blob),
    InBucket { digest: Digest, size: i64 },
}

/// What the database has of a blob.
enum Found<T> {
    InDatabase(T),
    InBucket { size: u64 },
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
        match self.stage(tenant, blob).await? {
            Staged::Known => Ok(false),
            staged => self.write(move |sql| put(sql, tenant, &staged)).await,
        }
    }

    /// If no transaction follows, an object stays that no row names.
    pub(super) async fn stage(&self, tenant: TenantId, blob: Blob) -> Result<Staged, StoreError> {
        if self.has_blob(tenant, blob.digest).await? {
            return Ok(Staged::Known);
        }
        let Some(paired) = &self.bucket else { return Ok(Staged::ForDatabase(blob)) };
        let (bucket, digest, size) = (paired.bucket().await?, blob.digest, blob.bytes.len() as i64);
        bucket.put(&bucket.blob(tenant, digest), blob.bytes.into()).await?;
        Ok(Staged::InBucket { digest, size })
    }

    /// Bytes that no longer have their digest are an error.
    pub async fn get_blob(&self, tenant: TenantId, digest: Digest) -> Result<Option<Vec<u8>>, StoreError> {
        let read = move |sql: &Sql<'_>| find(sql, tenant, digest, |position| whole(sql, position, digest));
        let size = match self.read(read).await? {
            None => return Ok(None),
            Some(Found::InDatabase(bytes)) => return Ok(Some(bytes)),
            Some(Found::InBucket { size }) => size,
        };
        let bucket = self.needed_bucket().await?;
        let (object, mut bytes) = (bucket.blob(tenant, digest), Vec::new());
        for start in (0..size).step_by(PART_BYTES) {
            bytes.extend_from_slice(
                &bucket.get(&object, size, start..size.min(start + PART_BYTES as u64)).await?,
            );
        }
        let blob = tokio::task::spawn_blocking(|| Blob::new(bytes)).await.map_err(StoreError::Task)?;
        if blob.digest == digest { Ok(Some(blob.bytes)) } else { Err(bucket.damaged(&object).into()) }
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
        let query = "SELECT data FROM blob_chunks WHERE blob = ?1 AND number = ?2";
        let read = move |sql: &Sql<'_>| {
            find(sql, tenant, digest, |position| {
                sql.optional(query, params![position, number], |row| row.get(0))
            })
        };
        let start = u64::from(number) * CHUNK_BYTES as u64;
        match self.read(read).await? {
            Some(Found::InDatabase(chunk)) => Ok(chunk),
            Some(Found::InBucket { size }) if start < size => {
                let (bucket, end) = (self.needed_bucket().await?, size.min(start + CHUNK_BYTES as u64));
                Ok(Some(bucket.get(&bucket.blob(tenant, digest), size, start..end).await?.into()))
            }
            _ => Ok(None),
        }
    }

    pub async fn has_blob(&self, tenant: TenantId, digest: Digest) -> Result<bool, StoreError> {
        self.read(move |sql| Ok(find(sql, tenant, digest, Ok)?.is_some())).await
    }

    /// This server may have started before another was first given a bucket.
    async fn needed_bucket(&self) -> Result<&Bucket, StoreError> {
        match &self.bucket {
            Some(paired) => Ok(paired.bucket().await?),
            None => {
                Err(BucketError::NotGiven(self.read(pairing::mark).await?.ok_or(sql::Error::NoRow)?.url)
                    .into())
            }
        }
    }
}

pub(super) fn put(sql: &Sql<'_>, tenant: TenantId, staged: &Staged) -> sql::Result<bool> {
    let (digest, size, bytes) = match staged {
        Staged::Known => return Ok(false),
        Staged::ForDatabase(blob) => (blob.digest, blob.bytes.len() as i64, Some(&blob.bytes[..])),
        Staged::InBucket { digest, size } => (*digest, *size, None),
    };
    let insert = "INSERT INTO blobs (tenant, digest, size, in_bucket) VALUES (?, ?, ?, ?)
                  ON CONFLICT (tenant, digest) DO NOTHING RETURNING position";
    let position =
        sql.optional(insert, params![tenant, digest, size, bytes.is_none()], |row| row.get::<i64>(0))?;
    let Some(position) = position else { return Ok(false) };
    for (number, chunk) in (0_i64..).zip(bytes.unwrap_or_default().chunks(CHUNK_BYTES)) {
        let insert = "INSERT INTO blob_chunks (blob, number, tenant, data) VALUES (?, ?, ?, ?)";
        sql.execute(insert, params![position, number, tenant, chunk])?;
    }
    Ok(true)
}

/// `read` gets the position of a blob whose bytes are in the database.
fn find<T>(
    sql: &Sql<'_>,
    tenant: TenantId,
    digest: Digest,
    read: impl FnOnce(i64) -> sql::Result<T>,
) -> sql::Result<Option<Found<T>>> {
    let query = "SELECT position, size, in_bucket FROM blobs WHERE tenant = ?1 AND digest = ?2";
    let row = sql.optional(query, params![tenant, digest], |row| {
        Ok((row.get(0)?, columns::count(row, 1)?, row.get(2)?))
    })?;
    Ok(match row {
        None => None,
        Some((_, size, true)) => Some(Found::InBucket { size }),
        Some((position, _, false)) => Some(Found::InDatabase(read(position)?)),
    })
}

fn whole(sql: &Sql<'_>, position: i64, digest: Digest) -> sql::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    sql.each("SELECT data FROM blob_chunks WHERE blob = ?1 ORDER BY number", params![position], |row| {
        bytes.extend_from_slice(row.get(0)?);
        Ok(ControlFlow::Continue(()))
    })?;
    if Digest::of(&bytes) == digest { Ok(bytes) } else { Err(damaged(digest)) }
}

fn damaged(digest: Digest) -> sql::Error {
    columns::damaged(Damaged(digest))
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
