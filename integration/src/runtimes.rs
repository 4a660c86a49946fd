//! A podman and a containerd of a test's own, with their storage and sockets in its folder.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Daemon, Image, Run, Scratch, has_root, has_tool, wait_for};

/// What the tests ask of either runtime.
pub trait Runtime {
    fn socket(&self) -> PathBuf;

    fn load(&self, image: &Image);

    fn remove(&self, image: &Image);

    /// Runs a container that is removed when it ends, with standard input open. `volume` is mounted at `/volume`.
    fn run(&self, image: &Image, volume: Option<&Path>) -> Command;

    /// The digest that the runtime's own command line gives for the image.
    fn reported_digest(&self, image: &Image) -> String;
}

#[derive(Debug)]
pub struct Podman {
    pub service: Option<Daemon>,
    options: [&'static str; 4],
    scratch: Scratch,
}

impl Podman {
    pub fn is_available() -> bool {
        has_root() && has_tool("podman") && has_tool("runc")
    }

    pub fn start() -> Self {
        Self::start_with("overlay", "file")
    }

    pub fn start_with(storage_driver: &'static str, events_backend: &'static str) -> Self {
        let options = ["--storage-driver", storage_driver, "--events-backend", events_backend];
        let mut podman = Self { service: None, options, scratch: Scratch::new() };
        podman.serve();
        podman
    }

    pub fn serve(&mut self) {
        let mut service = self.command();
        service.args(["system", "service", "--time", "0"]).arg(format!("unix://{}", self.socket().display()));
        self.service = Some(Daemon::start(&mut service, &self.scratch.path("log")));
        wait_for_socket(&self.socket());
    }

    pub fn command(&self) -> Command {
        let mut podman = Command::new("podman");
        for folder in ["root", "runroot", "tmpdir", "network-config-dir"] {
            podman.arg(format!("--{folder}")).arg(self.scratch.path(folder));
        }
        podman.args(["--cgroup-manager", "cgroupfs", "--runtime", "runc"]).args(self.options);
        podman
    }

    /// `podman run` up to its own options.
    pub fn run_command(&self) -> Command {
        self.run_command_on("none")
    }

    pub fn run_command_on(&self, network: &str) -> Command {
        let mut podman = self.command();
        podman.args(["run", "--interactive", "--pull=never", "--network", network]);
        podman.args(["--ulimit", "nofile=1024:1024", "--ulimit", "nproc=1024:1024"]);
        podman
    }
}

impl Runtime for Podman {
    fn socket(&self) -> PathBuf {
        self.scratch.path("podman.sock")
    }

    fn load(&self, image: &Image) {
        self.command().args(["load", "--quiet", "--input"]).arg(&image.archive).succeed();
    }

    fn remove(&self, image: &Image) {
        self.command().args(["rmi", &image.reference]).succeed();
    }

    fn run(&self, image: &Image, volume: Option<&Path>) -> Command {
        let mut podman = self.run_command();
        podman
            .arg("--rm")
            .args(volume.map(|path| format!("--volume={}:/volume", path.display())))
            .arg(&image.reference);
        podman
    }

    fn reported_digest(&self, image: &Image) -> String {
        self.command()
            .args(["image", "inspect", "--format", "{{.Digest}}", &image.reference])
            .succeed()
            .trim()
            .to_owned()
    }
}

impl Drop for Podman {
    fn drop(&mut self) {
        self.command().args(["rm", "--all", "--force", "--time", "0"]).finish();
        self.service = None;
        // Podman mounts its storage onto itself.
        Command::new("umount").arg("--lazy").arg(self.scratch.path("root/overlay")).finish();
    }
}

#[derive(Debug)]
pub struct Containerd {
    namespace: String,
    _daemon: Daemon,
    scratch: Scratch,
}

impl Containerd {
    pub fn is_available() -> bool {
        has_root() && has_tool("containerd") && has_tool("runc")
    }

    pub fn start() -> Self {
        Self::launch(format!("execproof-{:x}", fastrand::u32(..)), None)
    }

    /// With the CRI plugin, whose pods run `/bin/pause` of `sandbox_image`.
    pub fn start_with_cri(sandbox_image: &Image) -> Self {
        Self::launch("k8s.io".to_owned(), Some(sandbox_image))
    }

    fn launch(namespace: String, sandbox_image: Option<&Image>) -> Self {
        let scratch = Scratch::new();
        let folder = scratch.path("d");
        let folder = folder.display();
        let without_cri = if sandbox_image.is_none() { r#", "io.containerd.grpc.v1.cri""# } else { "" };
        let sandbox_image = sandbox_image.map_or("none", |image| &image.reference);
        let config = format!(
            r#"version = 2
            root = "{folder}/root"
            state = "{folder}/state"
            disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.snapshotter.v1.aufs"{without_cri}]
            grpc.address = "{folder}/containerd.sock"
            [plugins."io.containerd.grpc.v1.cri"]
            sandbox_image = "{sandbox_image}"
            restrict_oom_score_adj = true
            disable_apparmor = true
            cni = {{ bin_dir = "{folder}/cni", conf_dir = "{folder}/cni" }}"#
        );
        let daemon = Daemon::start(
            Command::new("containerd").arg("--config").arg(scratch.write("config.toml", config)),
            &scratch.path("log"),
        );
        let containerd = Self { namespace, _daemon: daemon, scratch };
        wait_for_socket(&containerd.socket());
        containerd
    }

    pub fn command(&self) -> Command {
        let mut ctr = Command::new("ctr");
        ctr.arg("--address").arg(self.socket()).args(["--namespace", &self.namespace]);
        ctr
    }

    pub fn run_as(&self, id: &str, image: &Image, volume: Option<&Path>) -> Command {
        let mut ctr = self.command();
        ctr.args(["run", "--rm", "--fifo-dir"]).arg(self.scratch.path("fifo"));
        ctr.args(
            volume
                .map(|path| format!("--mount=type=bind,src={},dst=/volume,options=rbind:ro", path.display())),
        );
        ctr.args([&image.reference, id]);
        ctr
    }
}

impl Runtime for Containerd {
    fn socket(&self) -> PathBuf {
        self.scratch.path("d/containerd.sock")
    }

    fn load(&self, image: &Image) {
        self.command().args(["images", "import"]).arg(&image.archive).succeed();
    }

    fn remove(&self, image: &Image) {
        self.command().args(["images", "remove", "--sync", &image.reference]).succeed();
    }

    fn run(&self, image: &Image, volume: Option<&Path>) -> Command {
        self.run_as(&format!("c{:x}", fastrand::u32(..)), image, volume)
    }

    fn reported_digest(&self, image: &Image) -> String {
        let listed = self.command().args(["images", "list", &format!("name=={}", image.reference)]).succeed();
        listed.split_whitespace().find(|word| word.starts_with("sha256:")).unwrap().to_owned()
    }
}

impl Drop for Containerd {
    fn drop(&mut self) {
        for task in self.command().args(["tasks", "list", "--quiet"]).finish().stdout.lines() {
            self.command().args(["tasks", "delete", "--force", task]).finish();
        }
        // runc leaves the parent of its cgroups behind, in each hierarchy.
        let hierarchies =
            Path::new("/sys/fs/cgroup").read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        for hierarchy in
            hierarchies.chain(["/sys/fs/cgroup".into()]).filter(|_| self.namespace.starts_with("execproof-"))
        {
            let _ = std::fs::remove_dir(hierarchy.join(&self.namespace));
        }
    }
}

fn wait_for_socket(socket: &Path) {
    wait_for("the runtime's socket", || UnixStream::connect(socket).map_err(|error| error.to_string()));
}
