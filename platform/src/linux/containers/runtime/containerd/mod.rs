//! containerd's own API, in all of its namespaces, Kubernetes' among them.

mod api;
mod manifests;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::{SystemTime, UNIX_EPOCH};

use execproof_evidence::pattern::ArtifactPattern;
use execproof_evidence::{ArtifactId, Digest};
use prost::Message;
use serde_json::Value;

use self::manifests::Manifest;
use super::grpc::{Client, if_found};
use super::inventory::{CgroupMark, Container, Image, Inventory, Layers};
use super::{Event, Events, Outcome, storage};

const SNAPSHOTTER: &str = "overlayfs";
/// Where the CRI plugin records the config digest of a container's image.
const CRI_METADATA: &str = "io.cri-containerd.container.metadata";
/// Docker's. Its records name an image by what the tag means at each start, so Docker itself is asked instead.
const DOCKER_NAMESPACE: &str = "moby";
const NOT_UNPACKED: Layers = Layers::NotYet("it has not been unpacked by containerd's overlayfs snapshotter");

#[derive(Debug)]
pub(super) struct Containerd {
    client: Client,
    namespaces: HashMap<String, Namespace>,
}

#[derive(Debug, Default)]
struct Namespace {
    names: Vec<Name>,
    /// By the digest that a name points at.
    manifests: HashMap<Digest, Vec<Manifest>>,
    /// By chain id.
    layers: HashMap<Digest, Layers>,
    containers: HashMap<String, Container>,
}

#[derive(Debug)]
struct Name {
    name: String,
    target: Digest,
    updated: SystemTime,
}

impl Containerd {
    pub(super) async fn connect(client: Client) -> Outcome<Self> {
        client.call::<api::Namespaces>(api::LIST_NAMESPACES, ()).await?;
        Ok(Self { client, namespaces: HashMap::new() })
    }

    /// Gives a task that passes on events until the stream ends.
    pub(super) fn events(&self, events: Events) -> impl Future<Output = Outcome<()>> + use<> {
        let client = self.client.clone();
        async move {
            let topics = [
                r#"topic~="^/images/""#,
                r#"topic~="^/containers/(create|delete)""#,
                r#"topic~="^/tasks/(start|delete)""#,
                r#"topic=="/snapshot/commit""#,
            ];
            let subscription = api::Subscribe { filters: topics.map(str::to_owned).into() };
            let mut stream = client.stream::<api::Envelope>(api::SUBSCRIBE, subscription).await?;
            while let Some(envelope) = stream.message().await? {
                events.send(match envelope.topic.as_str() {
                    "/containers/create" if envelope.namespace != DOCKER_NAMESPACE => {
                        let api::ContainerCreated { id, image } =
                            Message::decode(envelope.event.unwrap_or_default().value.as_slice())?;
                        let cgroup = cgroup_mark(&id, &format!("/{}/{id}", envelope.namespace));
                        Event::Created {
                            id: format!("{}/{id}", envelope.namespace),
                            cgroup,
                            image,
                            at: time(envelope.timestamp),
                        }
                    }
                    topic if topic.starts_with("/containers/") || topic.starts_with("/tasks/") => {
                        Event::ContainersChanged
                    }
                    _ => Event::ImagesChanged,
                });
            }
            Ok(())
        }
    }

    /// Finds the layers of only those images that `patterns` match.
    pub(super) async fn inventory(
        &mut self,
        images_changed: bool,
        patterns: &[ArtifactPattern],
    ) -> Outcome<Inventory> {
        let listed: api::Namespaces = self.client.call(api::LIST_NAMESPACES, ()).await?;
        let mut known = std::mem::take(&mut self.namespaces);
        let mut inventory = Inventory::default();
        for api::Namespace { name } in listed.namespaces {
            let (client, mut namespace) =
                (self.client.in_namespace(&name), known.remove(&name).unwrap_or_default());
            namespace.list_containers(&client, &name, images_changed).await?;
            inventory.containers.extend(namespace.containers.values().cloned());
            inventory.images.extend(namespace.images(&client, patterns).await?);
            self.namespaces.insert(name, namespace);
        }
        Ok(inventory)
    }
}

impl Namespace {
    async fn list_containers(
        &mut self,
        client: &Client,
        namespace: &str,
        images_changed: bool,
    ) -> Outcome<()> {
        let mut known = std::mem::take(&mut self.containers);
        let mut new = Vec::new();
        let mut listed = client.stream::<api::ListedContainer>(api::LIST_CONTAINERS, ()).await?;
        while let Some(api::ListedContainer { container }) = listed.message().await? {
            let Some(record) =
                container.filter(|record| !record.image.is_empty() && namespace != DOCKER_NAMESPACE)
            else {
                continue;
            };
            match known.remove(&record.id).filter(|known| known.created == time(record.created_at)) {
                Some(container) => drop(self.containers.insert(record.id, container)),
                None => new.push(record),
            }
        }
        if images_changed || !new.is_empty() {
            self.list_names(client).await?;
        }
        for record in new {
            let snapshot = api::Snapshot {
                snapshotter: record.snapshotter.clone(),
                key: record.snapshot_key.clone(),
                parent: String::new(),
            };
            let stat = client.call::<api::SnapshotStat>(api::STAT_SNAPSHOT, snapshot).await.ok();
            let parent = stat.and_then(|stat| stat.info).map(|info| info.parent);
            let manifest = self.manifest_of(&record, parent.as_deref());
            let spec = json(record.spec.as_ref());
            let container = Container {
                id: format!("{namespace}/{}", record.id),
                cgroup: cgroup_mark(&record.id, spec["linux"]["cgroupsPath"].as_str().unwrap_or_default()),
                artifact: manifest.map(|manifest| ArtifactId(manifest.digest)),
                created: time(record.created_at),
                started: Some(time(record.created_at)),
                running: false,
                copied_root: parent.zip(manifest).is_some_and(|(parent, manifest)| {
                    record.snapshotter != SNAPSHOTTER || parent != manifest.chain_id.to_string()
                }),
            };
            self.containers.insert(record.id, container);
        }
        if !self.containers.is_empty() {
            let api::Tasks { tasks } = client.call(api::LIST_TASKS, ()).await?;
            self.containers
                .iter_mut()
                .for_each(|(id, container)| container.running = tasks.iter().any(|task| task.id == *id));
        }
        Ok(())
    }

    /// A container records only its image's name, which may have moved on to another image since.
    fn manifest_of(&self, record: &api::Container, parent_snapshot: Option<&str>) -> Option<&Manifest> {
        let config = json(record.extensions.get(CRI_METADATA))["Metadata"]["ImageRef"]
            .as_str()
            .and_then(|id| id.parse::<Digest>().ok());
        let named = self.names.iter().find(|name| name.name == record.image);
        let under_name = named.and_then(|name| self.manifests.get(&name.target)).into_iter().flatten();
        let mut candidates: Vec<&Manifest> = match config {
            Some(config) => match under_name.filter(|manifest| manifest.config == config).collect::<Vec<_>>()
            {
                none if none.is_empty() => {
                    self.manifests.values().flatten().filter(|manifest| manifest.config == config).collect()
                }
                some => some,
            },
            None => under_name
                .filter(|_| named.is_some_and(|name| name.updated <= time(record.created_at)))
                .collect(),
        };
        if candidates.len() > 1 {
            candidates.retain(|manifest| parent_snapshot == Some(&manifest.chain_id.to_string()));
        }
        candidates
            .first()
            .copied()
            .filter(|first| candidates.iter().all(|manifest| manifest.digest == first.digest))
    }

    async fn list_names(&mut self, client: &Client) -> Outcome<()> {
        let listed: api::Images = client.call(api::LIST_IMAGES, ()).await?;
        let name = |image: api::Image| {
            Some(Name {
                target: image.target?.digest.parse().ok()?,
                name: image.name,
                updated: time(image.updated_at),
            })
        };
        self.names = listed.images.into_iter().filter_map(name).collect();
        // What was absent may have been fetched since, and a snapshot that was removed comes back elsewhere.
        self.manifests.retain(|target, manifests| {
            !manifests.is_empty() && self.names.iter().any(|name| name.target == *target)
        });
        self.layers.retain(|chain_id, layers| {
            *layers != NOT_UNPACKED
                && self.manifests.values().flatten().any(|manifest| manifest.chain_id == *chain_id)
        });
        for name in &self.names {
            if let Entry::Vacant(unread) = self.manifests.entry(name.target) {
                unread.insert(manifests::resolve(client, name.target).await?);
            }
        }
        Ok(())
    }

    async fn images(&mut self, client: &Client, patterns: &[ArtifactPattern]) -> Outcome<Vec<Image>> {
        let mut images = Vec::new();
        for (target, manifest) in
            self.manifests.iter().flat_map(|(target, all)| all.iter().map(move |manifest| (target, manifest)))
        {
            let names = self
                .names
                .iter()
                .filter(|name| name.target == *target && name.name.parse::<Digest>().is_err());
            let mut image = Image {
                artifact: ArtifactId(manifest.digest),
                references: names.map(|name| name.name.clone()).collect(),
                other_digests: [&manifest.indexes[..], &[manifest.config]].concat(),
                layers: NOT_UNPACKED,
            };
            if !self.layers.contains_key(&manifest.chain_id)
                && patterns.iter().any(|pattern| image.matches(pattern))
            {
                self.layers.insert(manifest.chain_id, find_layers(client, manifest.chain_id).await?);
            }
            image.layers = self.layers.get(&manifest.chain_id).cloned().unwrap_or(NOT_UNPACKED);
            images.push(image);
        }
        Ok(images)
    }
}

/// containerd names the folders of a finished snapshot only to a view of it. The view is never
/// mounted, and holds no lease, so containerd collects it even if we die before removing it.
async fn find_layers(client: &Client, chain_id: Digest) -> Outcome<Layers> {
    let unique = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
    let view = api::Snapshot {
        snapshotter: SNAPSHOTTER.to_owned(),
        key: format!("execproof-view-{unique}"),
        parent: chain_id.to_string(),
    };
    let mounts = match if_found(client.call::<api::Mounts>(api::VIEW_SNAPSHOT, view.clone()).await) {
        Ok(Some(mounts)) => mounts.mounts,
        Ok(None) => return Ok(NOT_UNPACKED),
        Err(status) if status.code() == tonic::Code::InvalidArgument => {
            return Ok(Layers::Unusable(format!("containerd says: {}", status.message())));
        }
        Err(status) => return Err(status.into()),
    };
    if_found(client.call::<()>(api::REMOVE_SNAPSHOT, api::Snapshot { parent: String::new(), ..view }).await)?;
    Ok(match mounts.as_slice() {
        [mount] if mount.kind == "bind" => Layers::At(vec![mount.source.clone().into()]),
        [mount] if mount.kind == "overlay" => {
            storage::overlay_layers(mount.options.iter().map(String::as_str), |_| false)
        }
        _ => Layers::Unusable("containerd mounts it in a way that is not known".to_owned()),
    })
}

/// Ids that users choose, such as `web`, are too short to know a cgroup by.
fn cgroup_mark(id: &str, cgroups_path: &str) -> CgroupMark {
    let generated = id.parse::<Digest>().is_ok() && cgroups_path.contains(id);
    if generated { CgroupMark::Id(id.to_owned()) } else { CgroupMark::from_spec(cgroups_path) }
}

fn json(any: Option<&prost_types::Any>) -> Value {
    any.and_then(|any| serde_json::from_slice(&any.value).ok()).unwrap_or_default()
}

fn time(timestamp: Option<prost_types::Timestamp>) -> SystemTime {
    timestamp.and_then(|timestamp| timestamp.try_into().ok()).unwrap_or(UNIX_EPOCH)
}
