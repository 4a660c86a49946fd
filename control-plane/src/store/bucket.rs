//! The `--blob-*` flags, and the S3-compatible bucket that they name.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context as _, bail};
use bytes::Bytes;
use execproof_evidence::Digest;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore as _, ObjectStoreExt as _, RetryConfig};

use crate::ids::TenantId;

/// No request carries more, so that one timeout suits a blob of any size. S3 wants parts of 5 MiB or more.
pub(super) const PART_BYTES: usize = 8 << 20;
const MAX_URL_BYTES: usize = 512;
/// A caller is waiting, and can try again itself.
const RETRIES: usize = 3;
const RETRY_TIMEOUT: Duration = Duration::from_secs(40);

/// Where large values are kept, if not in the database.
#[derive(Debug, Default, clap::Args)]
pub struct BlobOptions {
    /// Keep graphs, replay bundles and large documents in this bucket, with the keys in AWS_ACCESS_KEY_ID and
    /// AWS_SECRET_ACCESS_KEY [default: in the database]
    #[arg(long, env = "EXECPROOF_BLOB_URL", value_name = "s3://BUCKET/PREFIX")]
    blob_url: Option<String>,
    /// The address of an S3-compatible store [default: Amazon S3 in AWS_REGION]
    #[arg(long, env = "EXECPROOF_BLOB_ENDPOINT", value_name = "URL", requires = "blob_url")]
    blob_endpoint: Option<String>,
    /// With no keys in the environment, ask the cloud's metadata or token service for this machine's role
    #[arg(long, env = "EXECPROOF_BLOB_CLOUD_CREDENTIALS", requires = "blob_url")]
    blob_cloud_credentials: bool,
}

#[derive(Debug)]
pub struct Bucket {
    pub(super) url: String,
    prefix: Path,
    client: AmazonS3,
}

#[derive(Debug, thiserror::Error)]
pub enum BucketError {
    #[error("the database keeps its blobs in {0}; give this server that --blob-url too")]
    NotGiven(String),
    #[error(
        "the database keeps its blobs in {known}, and {given} lacks the object {mark} that marks that place; \
         correct --blob-url and --blob-endpoint, or copy every object over"
    )]
    Another { known: String, given: String, mark: String },
    #[error("{url} refuses this server; check its keys and what they allow: {cause}")]
    Refused { url: String, cause: String },
    #[error("cannot use {url}: {cause}")]
    Failed { url: String, cause: String },
    #[error("the object {object} of {url} is missing or has changed; bring it back from the bucket's backup")]
    Damaged { url: String, object: String },
}

impl BlobOptions {
    /// Makes no request.
    pub fn bucket(&self) -> anyhow::Result<Option<Bucket>> {
        self.bucket_with(AmazonS3Builder::from_env())
    }

    fn bucket_with(&self, mut builder: AmazonS3Builder) -> anyhow::Result<Option<Bucket>> {
        let Some(url) = self.blob_url.as_deref().map(|url| url.trim().trim_end_matches('/')) else {
            return Ok(None);
        };
        let (name, prefix) = split(url).with_context(|| {
            format!("--blob-url must look like s3://BUCKET/PREFIX, in at most {MAX_URL_BYTES} bytes")
        })?;
        // With no keys, the library would go to the metadata service by itself.
        let keys = [AmazonS3ConfigKey::AccessKeyId, AmazonS3ConfigKey::SecretAccessKey];
        let has_keys =
            keys.iter().all(|key| builder.get_config_value(key).is_some_and(|key| !key.is_empty()));
        if !has_keys && !self.blob_cloud_credentials {
            bail!(
                "--blob-url needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY in the environment, or \
                 --blob-cloud-credentials to use this machine's role"
            );
        }
        if let Some(endpoint) = self.blob_endpoint.as_deref().map(str::trim) {
            let Some(scheme) = scheme(endpoint) else {
                bail!("--blob-endpoint must look like https://HOST:PORT, with no user, password or query");
            };
            builder = builder
                .with_config(AmazonS3ConfigKey::S3Endpoint, endpoint)
                .with_allow_http(scheme == "http");
        }
        let retry = RetryConfig { max_retries: RETRIES, retry_timeout: RETRY_TIMEOUT, ..Default::default() };
        let client = builder.with_bucket_name(name).with_retry(retry).build().context("--blob-url")?;
        Ok(Some(Bucket { url: url.to_owned(), prefix, client }))
    }
}

fn split(url: &str) -> Option<(&str, Path)> {
    let rest = url.strip_prefix("s3://").filter(|_| url.len() <= MAX_URL_BYTES)?;
    let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    (plain && name.starts_with(char::is_alphanumeric)).then_some((name, Path::parse(prefix).ok()?))
}

fn scheme(endpoint: &str) -> Option<&'static str> {
    let uri: hyper::Uri = endpoint.parse().ok()?;
    let port_is_sound = uri.port_u16().is_some() || uri.authority()?.as_str() == uri.host()?;
    let sound = port_is_sound && !uri.host()?.is_empty() && !endpoint.contains(['@', '?', '#']);
    ["http", "https"].into_iter().find(|&scheme| sound && uri.scheme_str() == Some(scheme))
}

impl Bucket {
    pub(super) fn blob(&self, tenant: TenantId, digest: Digest) -> Path {
        self.below(["tenants", &tenant.0.to_string(), "sha256", &digest.hex()])
    }

    pub(super) fn mark(&self, id: &str) -> Path {
        self.below(["databases", id])
    }

    fn below<const N: usize>(&self, names: [&str; N]) -> Path {
        self.prefix.parts().chain(names.map(Into::into)).collect()
    }

    /// The object is whole and durable once this returns, and absent or unchanged until then.
    pub(super) async fn put(&self, object: &Path, bytes: Bytes) -> Result<(), BucketError> {
        let failed = |error| self.failed(object, error);
        if bytes.len() <= PART_BYTES {
            return self.client.put(object, bytes.into()).await.map(drop).map_err(failed);
        }
        let mut upload = self.client.put_multipart(object).await.map_err(failed)?;
        let send = async {
            for part in bytes.chunks(PART_BYTES) {
                upload.put_part(bytes.slice_ref(part).into()).await?;
            }
            upload.complete().await
        };
        let Err(error) = send.await else { return Ok(()) };
        let _ = upload.abort().await;
        Err(failed(error))
    }

    /// Some bytes, not none, of an object that must have this size.
    pub(super) async fn get(
        &self,
        object: &Path,
        size: u64,
        range: Range<u64>,
    ) -> Result<Bytes, BucketError> {
        let failed = |error| self.failed(object, error);
        let options = GetOptions { range: Some(range.into()), ..Default::default() };
        let answer = self.client.get_opts(object, options).await.map_err(failed)?;
        if answer.meta.size != size {
            return Err(self.damaged(object));
        }
        answer.bytes().await.map_err(failed)
    }

    pub(super) fn damaged(&self, object: &Path) -> BucketError {
        BucketError::Damaged { url: self.url.clone(), object: object.to_string() }
    }

    fn failed(&self, object: &Path, error: object_store::Error) -> BucketError {
        use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
        let (url, cause) = (self.url.clone(), error.to_string());
        match error {
            NotFound { .. } if !cause.contains("NoSuchBucket") => self.damaged(object),
            NotFound { .. } => {
                BucketError::Failed { url, cause: "there is no such bucket; create it".to_owned() }
            }
            PermissionDenied { .. } | Unauthenticated { .. } => BucketError::Refused { url, cause },
            _ => BucketError::Failed { url, cause },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No request is made, so nothing listens at the endpoint.
    fn open(url: &str, endpoint: &str, builder: AmazonS3Builder) -> Result<Bucket, String> {
        let (blob_url, blob_endpoint) = (Some(url.to_owned()), Some(endpoint.to_owned()));
        let options = BlobOptions { blob_url, blob_endpoint, blob_cloud_credentials: false };
        options.bucket_with(builder).map(Option::unwrap).map_err(|error| error.to_string())
    }

    #[test]
    fn flags_are_checked_and_keys_are_needed_before_any_request() {
        let (endpoint, half) = ("http://127.0.0.1:1", AmazonS3Builder::new().with_access_key_id("id"));
        let keys = half.clone().with_secret_access_key("hidden");
        for builder in [AmazonS3Builder::new(), half.clone(), half.with_secret_access_key("")] {
            assert!(open("s3://b", endpoint, builder).unwrap_err().contains("AWS_SECRET_ACCESS_KEY"));
        }
        for url in ["b/p", "s3://", "s3:///p", "s3://../p", "s3://id:key@b", "s3://b/../p", "s3://b/p//q"] {
            assert!(open(url, endpoint, keys.clone()).unwrap_err().contains("s3://BUCKET"), "{url}");
        }
        for endpoint in
            ["127.0.0.1:1", "ftp://127.0.0.1", "http://a:b@127.0.0.1:1", "http://127.0.0.1:99999", ""]
        {
            assert!(
                open("s3://b", endpoint, keys.clone()).unwrap_err().contains("https://HOST"),
                "{endpoint}"
            );
        }
        let digest = Digest::of(b"");
        for (url, prefix) in [("s3://b", ""), ("s3://b/p/q/", "p/q/")] {
            let bucket = open(url, endpoint, keys.clone()).unwrap();
            let expected = format!("{prefix}tenants/7/sha256/{}", digest.hex());
            assert_eq!(bucket.blob(TenantId(7), digest).to_string(), expected);
            assert!(!format!("{bucket:?}").contains("hidden"));
        }
    }
}
