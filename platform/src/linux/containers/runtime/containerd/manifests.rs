//! From what an image name points at to the manifest that this host runs.

use execproof_evidence::Digest;
use serde_json::Value;

use super::api;
use crate::linux::containers::runtime::Outcome;
use crate::linux::containers::runtime::grpc::{Client, if_found};

const MAX_DOCUMENT_BYTES: usize = 4 << 20;
/// Indexes and manifests that are read for one name.
const MAX_DOCUMENTS: usize = 16;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Manifest {
    pub digest: Digest,
    pub config: Digest,
    /// The indexes on the way to it.
    pub indexes: Vec<Digest>,
    /// The name of the snapshot that holds all of its layers.
    pub chain_id: Digest,
}

/// The manifests for this machine under `target` whose content is here.
pub(super) async fn resolve(client: &Client, target: Digest) -> Outcome<Vec<Manifest>> {
    let mut manifests = Vec::new();
    let mut pending = vec![(target, Vec::new())];
    for _ in 0..MAX_DOCUMENTS {
        let Some((digest, indexes)) = pending.pop() else { break };
        let Some(document) = read(client, digest).await? else { continue };
        let listed = document["manifests"]
            .as_array()
            .into_iter()
            .flatten()
            .filter(|entry| runs_here(&entry["platform"]));
        pending.extend(
            listed
                .filter_map(|entry| digest_at(&entry["digest"]))
                .map(|child| (child, [&indexes[..], &[digest]].concat())),
        );
        let Some(config) = digest_at(&document["config"]["digest"]) else { continue };
        let layers = read(client, config)
            .await?
            .map(|config| config["rootfs"]["diff_ids"].clone())
            .unwrap_or_default();
        if let Some(chain_id) = chain_id(layers.as_array().into_iter().flatten().filter_map(digest_at)) {
            manifests.push(Manifest { digest, config, indexes, chain_id });
        }
    }
    Ok(manifests)
}

fn runs_here(platform: &Value) -> bool {
    let architecture = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };
    platform.is_null() || (platform["os"] == "linux" && platform["architecture"] == architecture)
}

/// As the OCI image specification defines it.
fn chain_id(diff_ids: impl Iterator<Item = Digest>) -> Option<Digest> {
    diff_ids.reduce(|below, layer| Digest::of(format!("{below} {layer}").as_bytes()))
}

fn digest_at(value: &Value) -> Option<Digest> {
    value.as_str()?.parse().ok()
}

/// `None` if it is absent, too large or not what its digest says.
async fn read(client: &Client, digest: Digest) -> Outcome<Option<Value>> {
    let request = api::ReadContent { digest: digest.to_string() };
    let Some(mut chunks) = if_found(client.stream::<api::Content>(api::READ_CONTENT, request).await)? else {
        return Ok(None);
    };
    let mut bytes = Vec::new();
    while let Some(chunk) =
        if_found(chunks.message().await)?.flatten().filter(|_| bytes.len() <= MAX_DOCUMENT_BYTES)
    {
        bytes.extend(chunk.data);
    }
    Ok(serde_json::from_slice(&bytes).ok().filter(|_| Digest::of(&bytes) == digest))
}
