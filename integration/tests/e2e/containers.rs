//! Images and containers, under a real podman and a real containerd.

use std::path::{Path, PathBuf};
use std::process::Command;

use execproof_integration::*;

/// A layer with a static `/bin/caller`.
pub fn base_layer(scratch: &Scratch) -> PathBuf {
    scratch.compile("base/bin/caller", "caller.c", &["-static"]);
    scratch.path("base")
}

/// Two images with a common layer, which holds the function.
fn siblings(scratch: &Scratch) -> [Image; 2] {
    let base = base_layer(scratch);
    ["one", "two"].map(|name| {
        let own = scratch.write(&format!("{name}/name"), name);
        Image::build(scratch, &format!("{name}:1"), &[&base, own.parent().unwrap()])
    })
}

pub fn fleet_with(runtime: &dyn Runtime) -> Fleet {
    let mut fleet = Fleet::without_agent();
    fleet.runtime_sockets = runtime.socket().into();
    fleet.start_agent();
    fleet
}

fn run(runtime: &dyn Runtime, image: &Image, calls: u64) {
    assert_prints(runtime.run(image, None).args(["/bin/caller", &calls.to_string()]), &format!("{calls}\n"));
}

/// On a busy host, `ctr` loses the output of about one in 400 containers that end at once, with no agent too.
#[track_caller]
pub fn assert_prints(container: &mut Command, start: &str) {
    let output = container.succeed();
    assert!(output.is_empty() || output.starts_with(start), "{output}");
}

fn serve(runtime: &dyn Runtime, image: &Image) -> Serving {
    Serving::start(runtime.run(image, None).args(["/bin/caller", "serve"]))
}

/// Runs each scenario once under each runtime.
macro_rules! under_both {
    ($($scenario:ident),* $(,)?) => {$(
        mod $scenario {
            use super::*;

            #[test]
            fn podman() {
                needs!(Podman::is_available());
                super::$scenario(&Podman::start());
            }

            #[test]
            fn containerd() {
                needs!(Containerd::is_available());
                super::$scenario(&Containerd::start());
            }
        }
    )*};
}

under_both!(
    images_with_a_common_layer_each_get_their_own_count,
    files_that_are_not_the_images_are_never_attributed_to_it,
    an_image_is_watched_from_its_arrival_until_its_removal,
    a_container_from_before_the_probe_is_not_exact,
);

fn images_with_a_common_layer_each_get_their_own_count(runtime: &dyn Runtime) {
    let mut fleet = fleet_with(runtime);
    let images = siblings(&fleet.scratch);
    images.iter().for_each(|image| runtime.load(image));
    fleet.watch(&[beacon("one:*", "beacon"), beacon("localhost/two", "beacon")]);
    assert_eq!(fleet.agent.as_ref().unwrap().probes(), 1, "one inode takes one probe");

    let mut containers = [serve(runtime, &images[0]), serve(runtime, &images[1]), serve(runtime, &images[1])];
    std::thread::scope(|scope| {
        for (container, calls) in containers.iter_mut().zip([30_000, 20_000, 5000]) {
            scope.spawn(move || container.call(calls));
        }
    });
    run(runtime, &images[0], 1);
    assert_eq!(containers.map(Serving::end), [30_000, 20_000, 5000]);

    fleet.wait_for_hits(55_001);
    let evidence = fleet.final_evidence();
    let file = Scratch::artifact(&fleet.scratch.path("base/bin/caller")).0;
    assert!(evidence.0.iter().all(|beacon| beacon.observation.binary_digest == Some(file)));
    for (image, calls) in images.iter().zip([30_001, 25_000]) {
        assert_eq!(runtime.reported_digest(image), image.artifact.to_string());
        assert_eq!(evidence.of_artifact(image.artifact).count(), (calls, true));
        let short_tag = image.reference.trim_start_matches("localhost/");
        for name in [
            image.artifact.to_string(),
            image.config.to_string(),
            image.reference.clone(),
            short_tag.to_owned(),
        ] {
            assert_eq!(fleet.evidence_of(&name).hits(), calls, "{name}");
        }
    }
}

fn files_that_are_not_the_images_are_never_attributed_to_it(runtime: &dyn Runtime) {
    needs!(has_tool("busybox"));
    let mut fleet = fleet_with(runtime);
    let base = base_layer(&fleet.scratch);
    fleet.scratch.copy("/bin/busybox", "tools/bin/sh");
    let watched = Image::build(&fleet.scratch, "watched:1", &[&base, &fleet.scratch.path("tools")]);
    let unwatched = Image::build(&fleet.scratch, "unwatched:1", &[&base]);
    [&watched, &unwatched].into_iter().for_each(|image| runtime.load(image));
    fleet.watch(&[beacon("watched:*", "beacon")]);

    let script = "/bin/caller 1 && /volume/caller 20 && cp /bin/caller /copy && /copy 300 && echo >>/bin/caller && /bin/caller 4000";
    assert_prints(
        runtime.run(&watched, Some(&base.join("bin"))).args(["/bin/sh", "-c", script]),
        "1\n20\n300\n4000\n",
    );
    run(runtime, &unwatched, 50_000);
    fleet.wait_for_hits(1);
    let evidence = fleet.final_evidence();
    assert_eq!((evidence.count(), evidence.0[0].artifact_id), ((1, true), watched.artifact));
}

fn an_image_is_watched_from_its_arrival_until_its_removal(runtime: &dyn Runtime) {
    let mut fleet = fleet_with(runtime);
    let scratch = &fleet.scratch;
    // The function is in a library, which only `dlopen` loads.
    let loader = scratch.compile("loader", "loader.c", &[]);
    copy_with_libraries(scratch, &loader, "root");
    let library = scratch.compile("root/usr/lib/plugin.so", "caller.c", &["-shared", "-fPIC"]);
    Command::new("chmod").arg("644").arg(library).succeed();
    let image = Image::build(scratch, "app:2", &[&scratch.path("root")]);
    let statuses = fleet.push(&config("BatchWindowSeconds: 1", &[beacon("app:*", "beacon")]));
    assert_eq!(
        (&statuses[0]["state"], &statuses[0]["reason"]),
        (&"waiting".into(), &"no image on this host matches".into())
    );

    runtime.load(&image);
    assert_eq!(fleet.wait_for_probes(1)["functions"][0]["probes"][0]["path"], "/usr/lib/plugin.so");
    runtime.run(&image, None).arg(&loader).args(["fork", "10", "/usr/lib/plugin.so"]).succeed();
    fleet.wait_for_hits(40);
    runtime.remove(&image);
    fleet.wait_for_probes(0);
    wait_for("the probe to go", || {
        if fleet.agent.as_ref().unwrap().probes() == 0 { Ok(()) } else { Err(String::new()) }
    });
    assert_eq!(fleet.final_evidence().of_artifact(image.artifact).count(), (40, true));
}

fn a_container_from_before_the_probe_is_not_exact(runtime: &dyn Runtime) {
    let mut fleet = fleet_with(runtime);
    let [early, late] = siblings(&fleet.scratch);
    [&early, &late].into_iter().for_each(|image| runtime.load(image));
    let mut container = serve(runtime, &early);
    container.call(500);
    fleet.watch(&[beacon(early.artifact, "beacon"), beacon(late.config, "beacon")]);
    container.call(6);
    run(runtime, &late, 70);
    fleet.wait_for_hits(76);
    let evidence = fleet.final_evidence();
    assert_eq!(
        [early, late].map(|image| evidence.of_artifact(image.artifact).count()),
        [(6, false), (70, true)]
    );
}

#[test]
fn below_an_index_the_artifact_is_the_manifest_and_the_index_finds_it() {
    needs!(Containerd::is_available());
    let containerd = Containerd::start();
    let fleet = fleet_with(&containerd);
    let image = Image::build_with_index(&fleet.scratch, "app:1", &[&base_layer(&fleet.scratch)]);
    containerd.load(&image);
    assert_eq!(containerd.reported_digest(&image), image.target.to_string());
    fleet.watch(&[beacon(image.target, "beacon")]);
    run(&containerd, &image, 8);
    assert_eq!(fleet.wait_for_hits(8).0[0].artifact_id, image.artifact);
    assert_eq!(fleet.evidence_of(&image.target.to_string()).count(), (8, true));
}

#[test]
fn a_name_or_a_tag_that_moves_does_not_move_the_evidence() {
    needs!(Containerd::is_available());
    let containerd = Containerd::start();
    let mut fleet = fleet_with(&containerd);
    let [one, two] = siblings(&fleet.scratch);
    [&one, &two].into_iter().for_each(|image| containerd.load(image));
    fleet.watch(&[beacon("*:1", "beacon")]);
    for (image, calls) in [(&one, "1"), (&two, "20"), (&one, "300")] {
        containerd.run_as("web", image, None).args(["/bin/caller", calls]).succeed();
    }
    let mut container = serve(&containerd, &one);
    container.call(4000);
    fleet.wait_for_hits(4321);
    containerd.command().args(["images", "tag", "--force", &two.reference, &one.reference]).succeed();
    run(&containerd, &one, 50_000);
    container.call(600);
    fleet.wait_for_hits(54_921);
    let evidence = fleet.final_evidence();
    assert_eq!(
        [one, two].map(|image| evidence.of_artifact(image.artifact).count()),
        [(4901, true), (50_020, true)]
    );
}

#[test]
fn hits_are_held_until_the_runtime_names_their_container() {
    needs!(Podman::is_available());
    let mut podman = Podman::start_with("overlay", "none");
    let mut fleet = fleet_with(&podman);
    let [image, _] = siblings(&fleet.scratch);
    podman.load(&image);
    let witness = fleet.scratch.caller("witness", 0);
    fleet.watch(&[beacon("one:*", "beacon"), beacon(witness.display(), "beacon")]);
    podman.service = None;
    podman.run_command().args([&image.reference, "/bin/caller", "3000"]).succeed();
    // A later call on the host has come through, so these would have too.
    Command::new(&witness).arg("1").succeed();
    assert_eq!(fleet.wait_for_hits(1).hits(), 1);

    podman.serve();
    fleet.wait_for_hits(3001);
    assert_eq!(fleet.final_evidence().of_artifact(image.artifact).count(), (3000, true));
}

#[test]
fn an_image_that_cannot_be_probed_says_why() {
    needs!(Podman::is_available());
    let (overlay, copying) = (Podman::start(), Podman::start_with("vfs", "file"));
    let mut fleet = Fleet::without_agent();
    fleet.runtime_sockets = std::env::join_paths([overlay.socket(), copying.socket()]).unwrap();
    fleet.start_agent();
    let scratch = &fleet.scratch;
    let [plain, copied] = siblings(scratch);
    let outside = scratch.caller("outside", 0);
    std::os::unix::fs::symlink(&outside, scratch.path("hostile/bin/absolute")).unwrap();
    std::os::unix::fs::symlink(
        Path::new(&"../".repeat(20)).join(outside.strip_prefix("/").unwrap()),
        scratch.path("hostile/bin/relative.so"),
    )
    .unwrap();
    Command::new("mkfifo").arg(scratch.path("hostile/bin/fifo.so")).succeed();
    scratch.write("hostile/bin/cut.so", &std::fs::read(&outside).unwrap()[..200]);
    [&plain, &Image::build(scratch, "hostile:1", &[&scratch.path("hostile")])]
        .into_iter()
        .for_each(|image| overlay.load(image));
    copying.load(&copied);

    let statuses = fleet.push(&config(
        "Enabled: true",
        &[beacon("hostile:*", "beacon"), beacon("one:*", "becon"), beacon("two:*", "beacon")],
    ));
    let causes = [
        r#"no function "beacon" in its programs and libraries (but /bin/cut.so"#,
        r#"did you mean "beacon""#,
        "the vfs driver",
    ];
    for (status, cause) in statuses.iter().zip(causes) {
        assert!(
            status["state"] == "failed" && status["reason"].as_str().unwrap().contains(cause),
            "{status}"
        );
    }
}

#[test]
fn an_agent_in_its_own_namespaces_sees_the_hosts_images_and_files() {
    needs!(Containerd::is_available(), has_tool("unshare"));
    let containerd = Containerd::start();
    let mut fleet = Fleet::without_agent();
    let [image, _] = siblings(&fleet.scratch);
    containerd.load(&image);
    let program = fleet.scratch.caller("programs/caller", 0);
    // The host's files are at /host, and the usual paths of the layers and the program are hidden.
    let script = r#"mount --rbind / "$0" && mount -t proc proc /proc && mount -t tmpfs none "$1" && mount -t tmpfs none "$2" && shift 2 && exec "$@""#;
    let (agent, host) = (fleet.agent_command(), fleet.scratch.folder("host"));
    let mut confined = Command::new("unshare");
    confined.args(["--pid", "--mount", "--cgroup", "--fork", "--kill-child", "sh", "-c", script]).arg(&host);
    confined.arg(containerd.socket().with_file_name("root")).arg(program.parent().unwrap());
    confined.arg(agent.get_program()).args(agent.get_args()).arg("--host-root").arg(&host);
    confined.env("EXECPROOF_RUNTIME_SOCKETS", containerd.socket());
    fleet.start_agent_as(confined);
    fleet.watch(&[beacon("one:*", "beacon"), beacon(program.display(), "beacon")]);

    run(&containerd, &image, 9);
    Command::new(&program).arg("80").succeed();
    let evidence = fleet.wait_for_hits(89);
    assert_eq!(evidence.of_artifact(image.artifact).count(), (9, true));
    assert_eq!(
        evidence.of_artifact(Scratch::artifact(&program)).count(),
        (80, false),
        "it cannot see what was running"
    );
}

#[test]
fn five_hundred_containers_leave_nothing_behind() {
    needs!(Containerd::is_available(), has_tool("bpftool"));
    let containerd = Containerd::start();
    let fleet = fleet_with(&containerd);
    let [image, _] = siblings(&fleet.scratch);
    containerd.load(&image);
    fleet.watch(&[beacon("one:*", "beacon")]);
    let agent = fleet.agent.as_ref().unwrap();
    let churn = |count| {
        std::thread::scope(|scope| {
            (0..2)
                .for_each(|_| drop(scope.spawn(|| (0..count / 2).for_each(|_| run(&containerd, &image, 3)))))
        })
    };
    churn(20);
    fleet.wait_for_hits(60);
    let descriptors = agent.descriptors();

    // The heap takes a few hundred to reach its working size.
    churn(250);
    let memory = agent.kilobytes("RssAnon");
    churn(250);
    assert_eq!(fleet.wait_for_hits(1560).count(), (1560, true));
    let (descriptors_after, memory_after) = (agent.descriptors(), agent.kilobytes("RssAnon"));
    println!(
        "descriptors {descriptors} -> {descriptors_after}; private memory {memory} kB -> {memory_after} kB"
    );
    assert_eq!((descriptors_after, agent.probes()), (descriptors, 1));
    assert!(memory_after < memory + 768, "that is more than the allocator's slack");
    wait_for("the kernel's records of the containers to go", || {
        match agent.map_entries(&["cgroups", "cells", "buckets"]) {
            // The image's cell and bucket, and the cell for processes outside containers.
            entries if entries <= 3 => Ok(()),
            entries => Err(entries.to_string()),
        }
    });
}
