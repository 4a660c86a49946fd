//! Docker's API, which podman serves too.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use execproof_evidence::{ArtifactId, Digest, Timestamp};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::net::UnixStream;

use super::inventory::{CgroupMark, Container, Image, Inventory, Layers, digest_in};
use super::{Event, Events, MAX_ANSWER_BYTES, Outcome, storage};

const MAX_EVENT_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub(super) struct Docker {
    socket: PathBuf,
    host_root: PathBuf,
    /// By image id.
    images: HashMap<String, Stored>,
    /// By container id, with the state in which each was inspected.
    containers: HashMap<String, (String, Inspected)>,
}

#[derive(Debug)]
struct Stored {
    listed: ListedImage,
    layers: Layers,
    manifest: Option<Digest>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ListedImage {
    id: String,
    repo_tags: Option<Vec<String>>,
    repo_digests: Option<Vec<String>>,
    /// Podman's addition.
    digest: Option<String>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ListedContainer {
    id: String,
    state: String,
}

#[derive(Debug)]
struct Inspected {
    image: String,
    lower: Vec<PathBuf>,
    container: Container,
}

impl Docker {
    pub(super) async fn connect(socket: &Path, host_root: &Path) -> Outcome<Self> {
        request(socket, "/_ping").await?.ok_or("it does not speak Docker's API")?;
        Ok(Self {
            socket: socket.to_owned(),
            host_root: host_root.to_owned(),
            images: HashMap::new(),
            containers: HashMap::new(),
        })
    }

    /// Gives a task that passes on events until the stream ends.
    pub(super) fn events(&self, events: Events) -> impl Future<Output = Outcome<()>> + use<> {
        let socket = self.socket.clone();
        async move {
            let mut body = request(&socket, "/events").await?.ok_or("it sends no events")?.into_body();
            let mut pending = Vec::new();
            while let Some(frame) = body.frame().await {
                pending.extend(frame?.into_data().unwrap_or_default());
                while let Some(end) = pending.iter().position(|&byte| byte == b'\n') {
                    let line: Vec<u8> = pending.drain(..=end).collect();
                    if let Some(event) = serde_json::from_slice(&line).ok().as_ref().and_then(read_event) {
                        events.send(event);
                    }
                }
                if pending.len() > MAX_EVENT_BYTES {
                    return Err("it sent an event larger than 1 MiB".into());
                }
            }
            Ok(())
        }
    }

    pub(super) async fn inventory(&mut self, images_changed: bool) -> Outcome<Inventory> {
        // Containers first: some live for less time than the rest of this takes.
        let listed: Vec<ListedContainer> = self.get("/containers/json?all=1").await?.unwrap_or_default();
        let mut known = std::mem::take(&mut self.containers);
        for ListedContainer { id, state } in listed {
            let inspected = match known.remove(&id).filter(|(then, _)| *then == state) {
                Some((_, inspected)) => Some(inspected),
                None => self.inspect_container(&id).await?,
            };
            self.containers.extend(inspected.map(|inspected| (id, (state, inspected))));
        }
        if images_changed
            || self.containers.values().any(|(_, inspected)| !self.images.contains_key(&inspected.image))
        {
            self.list_images().await?;
        }
        let mut containers = Vec::new();
        for (_, Inspected { image, lower, container }) in self.containers.values() {
            let Some(stored) = self.images.get_mut(image) else { continue };
            if matches!(stored.layers, Layers::NotYet(_)) && !lower.is_empty() {
                stored.layers = Layers::At(lower.clone());
            }
            stored.manifest = stored.manifest.or(container.artifact.map(|artifact| artifact.0));
            let copied_root = matches!(&stored.layers, Layers::At(layers) if !lower.is_empty() && !layers.last().is_some_and(|base| lower.contains(base)));
            let artifact = container.artifact.or(stored.image().map(|image| image.artifact));
            containers.push(Container { artifact, copied_root, ..container.clone() });
        }
        Ok(Inventory { images: self.images.values().filter_map(Stored::image).collect(), containers })
    }

    async fn list_images(&mut self) -> Outcome<()> {
        let mut known = std::mem::take(&mut self.images);
        for listed in self.get::<Vec<ListedImage>>("/images/json").await?.unwrap_or_default() {
            let Ok(config) = listed.id.parse::<Digest>() else { continue };
            let (layers, manifest) = match known.remove(&config.to_string()) {
                Some(stored) => (stored.layers, stored.manifest),
                None => {
                    let Some(image) = self.get::<Value>(&format!("/images/{}/json", config.hex())).await?
                    else {
                        continue;
                    };
                    let layers = image_layers(&image);
                    let manifest = match &layers {
                        Layers::At(layers) => storage::manifest_digest(&self.host_root, &layers[0], config),
                        _ => None,
                    };
                    (layers, manifest)
                }
            };
            self.images.insert(config.to_string(), Stored { listed, layers, manifest });
        }
        Ok(())
    }

    async fn inspect_container(&self, id: &str) -> Outcome<Option<Inspected>> {
        // A container that is being removed can give any error.
        let Ok(Some(json)) =
            self.get::<Value>(&format!("/containers/{}/json", id.parse::<Digest>()?.hex())).await
        else {
            return Ok(None);
        };
        let time = |value: &Value| value.as_str()?.parse::<Timestamp>().ok().map(SystemTime::from);
        let pid =
            json["State"]["Pid"].as_u64().and_then(|pid| u32::try_from(pid).ok()).filter(|&pid| pid != 0);
        let mut lower = paths(&json["GraphDriver"]["Data"]["LowerDir"]);
        if let Some(Layers::At(layers)) = pid
            .filter(|_| lower.is_empty())
            .and_then(|pid| storage::layers_of_process(&self.host_root, pid, id))
        {
            lower = layers;
        }
        let container = Container {
            id: id.to_owned(),
            cgroup: CgroupMark::Id(id.to_owned()),
            artifact: json["ImageManifestDescriptor"]["digest"]
                .as_str()
                .and_then(|digest| digest.parse().ok()),
            created: time(&json["Created"]).unwrap_or(UNIX_EPOCH),
            started: time(&json["State"]["StartedAt"]),
            running: pid.is_some(),
            copied_root: false,
        };
        let image = json["Image"].as_str().and_then(|image| image.parse::<Digest>().ok());
        Ok(image.map(|image| Inspected { image: image.to_string(), lower, container }))
    }

    async fn get<T: DeserializeOwned>(&self, path: &str) -> Outcome<Option<T>> {
        let Some(response) = request(&self.socket, path).await? else { return Ok(None) };
        Ok(Some(serde_json::from_slice(
            &Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await?.to_bytes(),
        )?))
    }
}

impl Stored {
    /// Docker's classic store keeps no manifest. There the digest that an image was pulled or pushed
    /// by is the best that it knows, and an image that never met a registry has only its id.
    fn image(&self) -> Option<Image> {
        let ListedImage { id, repo_tags, repo_digests, digest } = &self.listed;
        let mut digests: Vec<Digest> =
            repo_digests.iter().flatten().filter_map(|reference| digest_in(reference)).collect();
        digests.sort();
        digests.dedup();
        digests.push(id.parse().ok()?);
        let artifact = self.manifest.or(digest.as_deref().and_then(digest_in)).unwrap_or(digests[0]);
        digests.retain(|&digest| digest != artifact);
        let references = repo_tags
            .iter()
            .chain(repo_digests)
            .flatten()
            .filter(|name| !name.starts_with("<none>"))
            .cloned()
            .collect();
        Some(Image {
            artifact: ArtifactId(artifact),
            references,
            other_digests: digests,
            layers: self.layers.clone(),
        })
    }
}

fn image_layers(image: &Value) -> Layers {
    let driver = &image["GraphDriver"];
    let layers = [paths(&driver["Data"]["UpperDir"]), paths(&driver["Data"]["LowerDir"])].concat();
    match driver["Name"].as_str().unwrap_or_default() {
        "overlay" | "overlay2" if !layers.is_empty() => Layers::At(layers),
        // Docker's containerd store does not say where an image's layers are.
        "" | "overlayfs" => Layers::NotYet("its layers can be found once a container of it runs"),
        other => storage::unsupported(other),
    }
}

fn paths(list: &Value) -> Vec<PathBuf> {
    list.as_str()
        .unwrap_or_default()
        .split(':')
        .filter(|path| path.starts_with('/'))
        .map(PathBuf::from)
        .collect()
}

fn read_event(event: &Value) -> Option<Event> {
    Some(match (event["Type"].as_str()?, event["Action"].as_str()?) {
        ("image", _) => Event::ImagesChanged,
        ("container", "create") => {
            let id = event["Actor"]["ID"].as_str()?.to_owned();
            Event::Created {
                cgroup: CgroupMark::Id(id.clone()),
                id,
                image: event["Actor"]["Attributes"]["image"].as_str()?.to_owned(),
                at: UNIX_EPOCH + Duration::from_nanos(event["timeNano"].as_u64()?),
            }
        }
        ("container", "start" | "die" | "destroy" | "remove") => Event::ContainersChanged,
        _ => return None,
    })
}

/// `None` for 404.
async fn request(socket: &Path, path: &str) -> Outcome<Option<Response<Incoming>>> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(UnixStream::connect(socket).await?)).await?;
    tokio::spawn(connection);
    let response = sender
        .send_request(Request::get(path).header("host", "localhost").body(Empty::<Bytes>::new())?)
        .await?;
    match response.status() {
        StatusCode::OK => Ok(Some(response)),
        StatusCode::NOT_FOUND => Ok(None),
        status => Err(format!("GET {path} gave {status}").into()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn stored(repo_digests: Value) -> Image {
        let listed = json!({"Id": Digest::of(b"config"), "RepoTags": ["app:1", "<none>:<none>"], "RepoDigests": repo_digests});
        let layers = image_layers(
            &json!({"GraphDriver": {"Name": "overlay2", "Data": {"UpperDir": "/c", "LowerDir": "/b:/a"}}}),
        );
        Stored { listed: serde_json::from_value(listed).unwrap(), layers, manifest: None }.image().unwrap()
    }

    #[test]
    fn dockers_classic_store_gives_the_registry_digest_or_else_the_image_id() {
        let pulled = stored(json!([format!("app@{}", Digest::of(b"manifest"))]));
        assert_eq!(
            (pulled.artifact.0, pulled.other_digests),
            (Digest::of(b"manifest"), vec![Digest::of(b"config")])
        );
        assert_eq!(pulled.layers, Layers::At(vec!["/c".into(), "/b".into(), "/a".into()]));
        let built = stored(Value::Null);
        assert_eq!((built.artifact.0, built.references), (Digest::of(b"config"), vec!["app:1".to_owned()]));
    }
}
