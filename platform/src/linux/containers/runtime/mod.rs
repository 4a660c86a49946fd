//! Follows the host's container runtimes on a thread of its own, and tells the engine what they hold.

mod containerd;
mod cri;
mod docker;
mod grpc;
mod history;
mod inventory;
mod storage;

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use execproof_evidence::pattern::ArtifactPattern;
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinSet, LocalSet};
use tokio::time::{sleep, timeout};

use self::containerd::Containerd;
use self::cri::Cri;
use self::docker::Docker;
use self::history::History;
pub(in crate::linux) use self::inventory::{CgroupMark, Container, Image, Inventory, Layers};
use crate::linux::file::below;
use crate::linux::kernel::describe;

pub(in crate::linux) const USUAL_SOCKETS: [&str; 5] = [
    "/run/containerd/containerd.sock",
    "/run/k3s/containerd/containerd.sock",
    "/run/crio/crio.sock",
    "/run/docker.sock",
    "/run/podman/podman.sock",
];
const MAX_ANSWER_BYTES: usize = 32 << 20;
const MAX_WAITING_EVENTS: usize = 4096;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const INVENTORY_TIMEOUT: Duration = Duration::from_secs(30);
const RECONNECT_PAUSE: Duration = Duration::from_secs(3);
/// Keeps a storm of events from becoming a storm of requests.
const LEAST_PAUSE: Duration = Duration::from_millis(20);
/// A net under the events, some of which a runtime may drop.
const RELIST_WITH_EVENTS: Duration = Duration::from_secs(60);
const RELIST_WITHOUT_EVENTS: Duration = Duration::from_secs(3);

type Outcome<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// One runtime's answer.
#[derive(Debug)]
pub(in crate::linux) struct News {
    pub socket: PathBuf,
    /// The [`Request::plan`] that it answers.
    pub plan: u64,
    /// Whatever existed at this time, and was not removed long before, is in the inventory.
    pub asked_at: SystemTime,
    pub reach: Reach,
}

#[derive(Debug)]
pub(in crate::linux) enum Reach {
    Holds(Inventory),
    /// This host does not have that runtime.
    Absent,
    Failed(String),
}

#[derive(Debug, Clone, Default)]
struct Request {
    plan: u64,
    patterns: Vec<ArtifactPattern>,
}

/// Dropping it ends the thread and its connections.
#[derive(Debug)]
pub(super) struct Runtimes {
    pub sockets: Vec<PathBuf>,
    request: watch::Sender<Request>,
    mounts: watch::Sender<()>,
}

impl Runtimes {
    /// `sockets` replaces the usual places. One that is written `cri=PATH` is spoken to by CRI alone.
    pub(super) fn follow(
        host_root: &Path,
        sockets: Option<&[PathBuf]>,
        tell: impl Fn(News) + Clone + Send + 'static,
    ) -> io::Result<Self> {
        let named = sockets.is_some();
        let sockets = sockets.map_or_else(
            || USUAL_SOCKETS.map(|path| below(host_root, Path::new(path))).into(),
            <[_]>::to_vec,
        );
        let (request, mounts) = (watch::Sender::new(Request::default()), watch::Sender::new(()));
        let follower = |socket: &PathBuf| Follower {
            socket: socket.clone(),
            named,
            host_root: host_root.to_owned(),
            request: request.subscribe(),
            mounts: mounts.subscribe(),
            history: History::default(),
        };
        let followers: Vec<Follower> = sockets.iter().map(follower).collect();
        let executor = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let mut alive = mounts.subscribe();
        std::thread::Builder::new().name("runtimes".to_owned()).spawn(move || {
            let tasks = LocalSet::new();
            followers.into_iter().for_each(|follower| drop(tasks.spawn_local(follower.run(tell.clone()))));
            tasks.block_on(&executor, async { while alive.changed().await.is_ok() {} });
        })?;
        Ok(Self { sockets, request, mounts })
    }

    pub(super) fn look_for(&self, plan: u64, patterns: Vec<ArtifactPattern>) {
        self.request.send_replace(Request { plan, patterns });
    }

    /// Asks every runtime for a new inventory.
    pub(super) fn refresh(&self) {
        self.request.send_modify(|_| {});
    }

    /// A container's root is mounted before it starts, which is news where a runtime sends no events.
    pub(super) fn mounts_changed(&self) {
        self.mounts.send_replace(());
    }
}

#[derive(Debug)]
enum Event {
    ImagesChanged,
    ContainersChanged,
    Created { id: String, cgroup: CgroupMark, image: String, at: SystemTime },
}

#[derive(Debug)]
struct Events(mpsc::Sender<Event>);

impl Events {
    /// With the queue full an inventory is due anyway.
    fn send(&self, event: Event) {
        let _ = self.0.try_send(event);
    }
}

enum Api {
    Docker(Docker),
    Containerd(Containerd),
    Cri(Cri),
}

struct Follower {
    socket: PathBuf,
    /// The user named this socket, so its absence is worth a word.
    named: bool,
    host_root: PathBuf,
    request: watch::Receiver<Request>,
    mounts: watch::Receiver<()>,
    history: History,
}

impl Follower {
    async fn run(mut self, tell: impl Fn(News)) {
        let mut told = None;
        loop {
            let failure = match self.path().0.exists() {
                true => self.converse(&tell, &mut told).await.err().map(|error| describe(&*error)),
                false => self.named.then(|| "there is no such socket".to_owned()),
            };
            let plan = self.request.borrow_and_update().plan;
            if told.replace((plan, failure.clone())) != told {
                tell(self.news(plan, SystemTime::now(), failure.map_or(Reach::Absent, Reach::Failed)));
            }
            let _ = timeout(RECONNECT_PAUSE, self.request.wait_for(|request| request.plan != plan)).await;
        }
    }

    /// The socket, and whether only CRI is to be spoken there.
    fn path(&self) -> (&Path, bool) {
        let forced = self.socket.as_os_str().as_bytes().strip_prefix(b"cri=");
        (forced.map_or(self.socket.as_path(), |path| Path::new(OsStr::from_bytes(path))), forced.is_some())
    }

    async fn connect(&self) -> Outcome<Api> {
        let (socket, only_cri) = self.path();
        let name = socket.file_name().unwrap_or_default().to_string_lossy();
        // Each daemon logs a complaint about the other's protocol, so the name decides what is tried first.
        if !only_cri
            && !name.contains("containerd")
            && !name.contains("cri")
            && let Ok(docker) = Docker::connect(socket, &self.host_root).await
        {
            return Ok(Api::Docker(docker));
        }
        let client = grpc::Client::connect(socket).await?;
        if !only_cri && let Ok(containerd) = Containerd::connect(client.clone()).await {
            return Ok(Api::Containerd(containerd));
        }
        match Cri::connect(client, &self.host_root).await {
            Ok(cri) => Ok(Api::Cri(cri)),
            Err(error) if only_cri => Err(error),
            Err(_) => Ok(Api::Docker(
                Docker::connect(socket, &self.host_root)
                    .await
                    .map_err(|_| "it answers neither as containerd, CRI nor Docker")?,
            )),
        }
    }

    async fn converse(
        &mut self,
        tell: &impl Fn(News),
        told: &mut Option<(u64, Option<String>)>,
    ) -> Outcome<()> {
        let mut api = timeout(CONNECT_TIMEOUT, self.connect()).await.map_err(|_| "it does not answer")??;
        let (sender, mut receiver) = mpsc::channel(MAX_WAITING_EVENTS);
        // Dropping the set ends the subscription.
        let mut subscription = JoinSet::new();
        match &api {
            Api::Docker(docker) => drop(subscription.spawn_local(docker.events(Events(sender)))),
            Api::Containerd(containerd) => drop(subscription.spawn_local(containerd.events(Events(sender)))),
            Api::Cri(_) => drop(sender),
        }
        let (mut events, mut images_changed) = (Vec::new(), true);
        loop {
            let Request { plan, patterns } = self.request.borrow_and_update().clone();
            self.mounts.mark_unchanged();
            let asked_at = SystemTime::now();
            let inventory = async {
                match &mut api {
                    Api::Docker(docker) => docker.inventory(images_changed).await,
                    Api::Containerd(containerd) => containerd.inventory(images_changed, &patterns).await,
                    Api::Cri(cri) => cri.inventory().await,
                }
            };
            let inventory =
                timeout(INVENTORY_TIMEOUT, inventory).await.map_err(|_| "it does not answer")??;
            let inventory = self.history.complete(inventory, std::mem::take(&mut events), SystemTime::now());
            tell(self.news(plan, asked_at, Reach::Holds(inventory)));
            *told = None;

            sleep(LEAST_PAUSE).await;
            let has_events = !receiver.is_closed();
            let is_containerd = matches!(api, Api::Containerd(_));
            if is_containerd && !has_events {
                return Err("its event stream ended".into());
            }
            images_changed = tokio::select! {
                _ = receiver.recv_many(&mut events, MAX_WAITING_EVENTS), if has_events => false,
                _ = self.request.changed() => self.request.borrow().plan != plan,
                _ = self.mounts.changed(), if !is_containerd => false,
                () = sleep(if has_events { RELIST_WITH_EVENTS } else { RELIST_WITHOUT_EVENTS }) => true,
            };
            events.extend(std::iter::from_fn(|| receiver.try_recv().ok()).take(MAX_WAITING_EVENTS));
            images_changed |= events.iter().any(|event| !matches!(event, Event::ContainersChanged));
        }
    }

    fn news(&self, plan: u64, asked_at: SystemTime, reach: Reach) -> News {
        News { socket: self.socket.clone(), plan, asked_at, reach }
    }
}
