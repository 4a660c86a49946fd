//! The parts of containerd's API that we use.

use std::collections::HashMap;

use prost::Message;
use prost_types::{Any, Timestamp};

pub(super) const LIST_NAMESPACES: &str = "/containerd.services.namespaces.v1.Namespaces/List";
pub(super) const LIST_IMAGES: &str = "/containerd.services.images.v1.Images/List";
pub(super) const LIST_CONTAINERS: &str = "/containerd.services.containers.v1.Containers/ListStream";
pub(super) const LIST_TASKS: &str = "/containerd.services.tasks.v1.Tasks/List";
pub(super) const READ_CONTENT: &str = "/containerd.services.content.v1.Content/Read";
pub(super) const STAT_SNAPSHOT: &str = "/containerd.services.snapshots.v1.Snapshots/Stat";
pub(super) const VIEW_SNAPSHOT: &str = "/containerd.services.snapshots.v1.Snapshots/View";
pub(super) const REMOVE_SNAPSHOT: &str = "/containerd.services.snapshots.v1.Snapshots/Remove";
pub(super) const SUBSCRIBE: &str = "/containerd.services.events.v1.Events/Subscribe";

#[derive(Message)]
pub(super) struct Namespaces {
    #[prost(message, repeated, tag = 1)]
    pub namespaces: Vec<Namespace>,
}

#[derive(Message)]
pub(super) struct Namespace {
    #[prost(string, tag = 1)]
    pub name: String,
}

#[derive(Message)]
pub(super) struct Images {
    #[prost(message, repeated, tag = 1)]
    pub images: Vec<Image>,
}

#[derive(Message)]
pub(super) struct Image {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(message, tag = 3)]
    pub target: Option<Descriptor>,
    #[prost(message, tag = 8)]
    pub updated_at: Option<Timestamp>,
}

#[derive(Message)]
pub(super) struct Descriptor {
    #[prost(string, tag = 2)]
    pub digest: String,
}

#[derive(Message)]
pub(super) struct ListedContainer {
    #[prost(message, tag = 1)]
    pub container: Option<Container>,
}

#[derive(Message)]
pub(super) struct Container {
    #[prost(string, tag = 1)]
    pub id: String,
    #[prost(string, tag = 3)]
    pub image: String,
    #[prost(message, tag = 5)]
    pub spec: Option<Any>,
    #[prost(string, tag = 6)]
    pub snapshotter: String,
    #[prost(string, tag = 7)]
    pub snapshot_key: String,
    #[prost(message, tag = 8)]
    pub created_at: Option<Timestamp>,
    #[prost(map = "string, message", tag = 10)]
    pub extensions: HashMap<String, Any>,
}

#[derive(Message)]
pub(super) struct Tasks {
    #[prost(message, repeated, tag = 1)]
    pub tasks: Vec<Task>,
}

#[derive(Message)]
pub(super) struct Task {
    /// For a container's first process, the container's id.
    #[prost(string, tag = 2)]
    pub id: String,
}

#[derive(Message)]
pub(super) struct ReadContent {
    #[prost(string, tag = 1)]
    pub digest: String,
}

#[derive(Message)]
pub(super) struct Content {
    #[prost(bytes, tag = 2)]
    pub data: Vec<u8>,
}

/// The request of Stat, View and Remove. Only View has a parent.
#[derive(Clone, Message)]
pub(super) struct Snapshot {
    #[prost(string, tag = 1)]
    pub snapshotter: String,
    #[prost(string, tag = 2)]
    pub key: String,
    #[prost(string, tag = 3)]
    pub parent: String,
}

#[derive(Message)]
pub(super) struct SnapshotStat {
    #[prost(message, tag = 1)]
    pub info: Option<SnapshotInfo>,
}

#[derive(Message)]
pub(super) struct SnapshotInfo {
    #[prost(string, tag = 2)]
    pub parent: String,
}

#[derive(Message)]
pub(super) struct Mounts {
    #[prost(message, repeated, tag = 1)]
    pub mounts: Vec<Mount>,
}

#[derive(Message)]
pub(super) struct Mount {
    #[prost(string, tag = 1)]
    pub kind: String,
    #[prost(string, tag = 2)]
    pub source: String,
    #[prost(string, repeated, tag = 4)]
    pub options: Vec<String>,
}

#[derive(Message)]
pub(super) struct Subscribe {
    #[prost(string, repeated, tag = 1)]
    pub filters: Vec<String>,
}

#[derive(Message)]
pub(super) struct Envelope {
    #[prost(message, tag = 1)]
    pub timestamp: Option<Timestamp>,
    #[prost(string, tag = 2)]
    pub namespace: String,
    #[prost(string, tag = 3)]
    pub topic: String,
    #[prost(message, tag = 4)]
    pub event: Option<Any>,
}

#[derive(Message)]
pub(super) struct ContainerCreated {
    #[prost(string, tag = 1)]
    pub id: String,
    #[prost(string, tag = 2)]
    pub image: String,
}
