//! Kubernetes' Container Runtime Interface, as CRI-O serves it.
//!
//! CRI does not say where an image's files are, so they are found from its first running container.
//! Its event stream is left alone: some runtimes give each event to one reader, and that must be the kubelet.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use execproof_evidence::{ArtifactId, Digest};
use prost::Message;

use super::grpc::{Client, if_found};
use super::inventory::{CgroupMark, Container, Image, Inventory, Layers, digest_in};
use super::{Outcome, storage};

const LIST_CONTAINERS: &str = "/runtime.v1.RuntimeService/ListContainers";
const CONTAINER_STATUS: &str = "/runtime.v1.RuntimeService/ContainerStatus";
const LIST_IMAGES: &str = "/runtime.v1.ImageService/ListImages";
const CREATED: i32 = 0;
const RUNNING: i32 = 1;

#[derive(Message)]
struct Containers {
    #[prost(message, repeated, tag = 1)]
    containers: Vec<ListedContainer>,
}

#[derive(Message)]
struct ListedContainer {
    #[prost(string, tag = 1)]
    id: String,
    /// The image's id, or on some runtimes a reference by digest.
    #[prost(string, tag = 5)]
    image_ref: String,
    #[prost(int32, tag = 6)]
    state: i32,
    #[prost(int64, tag = 7)]
    created_at: i64,
}

#[derive(Message)]
struct StatusRequest {
    #[prost(string, tag = 1)]
    container_id: String,
    #[prost(bool, tag = 2)]
    verbose: bool,
}

#[derive(Message)]
struct StatusResponse {
    #[prost(map = "string, string", tag = 2)]
    info: HashMap<String, String>,
}

#[derive(Message)]
struct Images {
    #[prost(message, repeated, tag = 1)]
    images: Vec<ListedImage>,
}

#[derive(Message)]
struct ListedImage {
    #[prost(string, tag = 1)]
    id: String,
    #[prost(string, repeated, tag = 2)]
    repo_tags: Vec<String>,
    #[prost(string, repeated, tag = 3)]
    repo_digests: Vec<String>,
}

#[derive(Debug)]
pub(super) struct Cri {
    client: Client,
    host_root: PathBuf,
    /// By image id: its layers, and its manifest's digest if its storage tells.
    found: HashMap<Digest, (Layers, Option<Digest>)>,
}

impl Cri {
    pub(super) async fn connect(client: Client, host_root: &Path) -> Outcome<Self> {
        client.call::<Containers>(LIST_CONTAINERS, ()).await?;
        Ok(Self { client, host_root: host_root.to_owned(), found: HashMap::new() })
    }

    pub(super) async fn inventory(&mut self) -> Outcome<Inventory> {
        let Containers { containers } = self.client.call(LIST_CONTAINERS, ()).await?;
        let Images { images } = self.client.call(LIST_IMAGES, ()).await?;
        let mut known = std::mem::take(&mut self.found);
        let mut inventory = Inventory::default();
        for listed in images {
            let Ok(id) = listed.id.parse::<Digest>() else { continue };
            let mut digests: Vec<Digest> =
                listed.repo_digests.iter().filter_map(|reference| digest_in(reference)).collect();
            digests.sort();
            digests.dedup();
            digests.push(id);
            let own: Vec<_> = containers
                .iter()
                .filter(|one| digest_in(&one.image_ref).is_some_and(|digest| digests.contains(&digest)))
                .collect();
            let found = match (known.remove(&id), own.iter().find(|container| container.state == RUNNING)) {
                (None, Some(running)) => self.find_layers(&running.id, id).await?,
                (found, _) => found,
            };
            self.found.extend(found.clone().map(|found| (id, found)));
            let (layers, manifest) = found
                .unwrap_or((Layers::NotYet("its layers can be found once a container of it runs"), None));
            let artifact = ArtifactId(manifest.unwrap_or(digests[0]));
            digests.retain(|&digest| digest != artifact.0);
            inventory.containers.extend(own.into_iter().map(|listed| container(listed, artifact)));
            inventory.images.push(Image {
                artifact,
                references: [listed.repo_tags, listed.repo_digests].concat(),
                other_digests: digests,
                layers,
            });
        }
        Ok(inventory)
    }

    async fn find_layers(&self, container: &str, image: Digest) -> Outcome<Option<(Layers, Option<Digest>)>> {
        let request = StatusRequest { container_id: container.to_owned(), verbose: true };
        let status = if_found(self.client.call::<StatusResponse>(CONTAINER_STATUS, request).await)?
            .unwrap_or_default();
        let info: serde_json::Value =
            status.info.get("info").and_then(|info| serde_json::from_str(info).ok()).unwrap_or_default();
        let pid = info["pid"].as_u64().and_then(|pid| u32::try_from(pid).ok());
        Ok(pid.and_then(|pid| storage::layers_of_process(&self.host_root, pid, container)).map(|layers| {
            let manifest = match &layers {
                Layers::At(layers) => storage::manifest_digest(&self.host_root, &layers[0], image),
                _ => None,
            };
            (layers, manifest)
        }))
    }
}

fn container(listed: &ListedContainer, artifact: ArtifactId) -> Container {
    let created = UNIX_EPOCH + Duration::from_nanos(listed.created_at.max(0).unsigned_abs());
    Container {
        id: listed.id.clone(),
        cgroup: CgroupMark::Id(listed.id.clone()),
        artifact: Some(artifact),
        created,
        started: (listed.state != CREATED).then_some(created),
        running: listed.state == RUNNING,
        copied_root: false,
    }
}
