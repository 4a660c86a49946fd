//! Holds all servers of a database to one bucket.
//!
//! The database and the bucket share a random mark. A name would not do: two stores may have buckets of
//! the same name, and a copy under another name is as good as the original.

use bytes::Bytes;
use tokio::sync::OnceCell;
use uuid::Uuid;

use super::bucket::{Bucket, BucketError};
use super::sql::{self, Sql, params};
use super::{Store, StoreError};

#[derive(Debug)]
pub(super) struct Paired {
    bucket: Bucket,
    mark: Mark,
    checked: OnceCell<()>,
}

#[derive(Debug, Clone)]
pub(super) struct Mark {
    id: String,
    /// Where it was last seen.
    pub url: String,
}

impl Store {
    /// From now on new blobs go to this bucket. Once a database has had one, `None` is an error.
    pub async fn keep_blobs_in(&mut self, bucket: Option<Bucket>) -> Result<(), StoreError> {
        let (bucket, mark) = match (bucket, self.read(mark).await?) {
            (None, None) => return Ok(()),
            (None, Some(mark)) => return Err(BucketError::NotGiven(mark.url).into()),
            (Some(bucket), Some(mark)) => (bucket, mark),
            (Some(bucket), None) => {
                let mark = self.mark_first(&bucket).await?;
                (bucket, mark)
            }
        };
        let paired = Paired { bucket, mark, checked: OnceCell::new() };
        let (url, renamed) = (paired.bucket.url.clone(), paired.bucket.url != paired.mark.url);
        match paired.bucket().await {
            Ok(_) if renamed => {
                self.write(move |sql| sql.execute("UPDATE bucket SET url = ?", params![url])).await?;
            }
            Ok(_) => {}
            // Agents need no blob, and must not wait for the bucket to come back.
            Err(error @ BucketError::Failed { .. }) if !renamed => {
                tracing::warn!(%error, "calls that need a blob fail until the bucket answers");
            }
            Err(error) => return Err(error.into()),
        }
        self.bucket = Some(paired);
        Ok(())
    }

    /// Gives another server's mark if that was quicker.
    async fn mark_first(&self, bucket: &Bucket) -> Result<Mark, StoreError> {
        let own = Mark { id: Uuid::new_v4().to_string(), url: bucket.url.clone() };
        bucket.put(&bucket.mark(&own.id), Bytes::from(own.id.clone())).await?;
        self.write(move |sql| match mark(sql)? {
            Some(first) => Ok(first),
            None => sql
                .execute("INSERT INTO bucket (mark, url) VALUES (?, ?)", params![own.id, own.url])
                .map(|_| own),
        })
        .await
    }
}

impl Paired {
    /// The bucket, once it has shown the mark.
    pub async fn bucket(&self) -> Result<&Bucket, BucketError> {
        let check = async || {
            let (object, size) = (self.bucket.mark(&self.mark.id), self.mark.id.len() as u64);
            self.bucket.get(&object, size, 0..size).await.map(drop).map_err(|error| match error {
                BucketError::Damaged { url, object } => {
                    BucketError::Another { known: self.mark.url.clone(), given: url, mark: object }
                }
                error => error,
            })
        };
        self.checked.get_or_try_init(check).await.map(|()| &self.bucket)
    }
}

pub(super) fn mark(sql: &Sql<'_>) -> sql::Result<Option<Mark>> {
    sql.optional("SELECT mark, url FROM bucket", params![], |row| {
        Ok(Mark { id: row.get(0)?, url: row.get(1)? })
    })
}
