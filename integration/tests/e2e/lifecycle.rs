//! Programs on a host that come, go, change and hide.

use std::path::Path;
use std::process::Command;

use execproof_integration::*;

fn serve(program: &Path) -> Serving {
    Serving::start(Command::new(program).arg("serve"))
}

fn library(scratch: &Scratch, name: &str) -> std::path::PathBuf {
    scratch.compile(name, "caller.c", &["-shared", "-fPIC"])
}

fn run(program: &Path, calls: u64) {
    assert_eq!(Command::new(program).arg(calls.to_string()).succeed(), format!("{calls}\n"));
}

#[test]
fn a_process_from_before_the_probe_is_counted_from_then_on_and_not_exactly() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    let mut early = serve(&program);
    early.call(100);
    fleet.watch(&[beacon(program.display(), "beacon")]);
    early.call(7);
    assert_eq!(fleet.wait_for_hits(7).count(), (7, false));
    early.call(30);
    let last = fleet.final_evidence().0.pop().unwrap().observation;
    assert_eq!((last.hit_count, last.count_exact), (30, true));
}

#[test]
fn forks_and_dlopens_are_counted_exactly() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let (loader, library) =
        (fleet.scratch.compile("loader", "loader.c", &[]), library(&fleet.scratch, "plugin.so"));
    let mut running = Serving::start(Command::new(&loader).arg("dlopen").arg(&library));
    fleet.watch(&[beacon(library.display(), "beacon")]);
    running.call(1);
    running.call(20);
    Command::new(&loader).args(["fork", "100"]).arg(&library).succeed();
    assert_eq!(fleet.final_evidence().of_artifact(Scratch::artifact(&library)).count(), (421, true));
}

#[test]
fn a_new_file_is_exact_unless_it_ran_before_its_probe() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let (patient, hasty) = (fleet.scratch.caller("patient", 1), fleet.scratch.caller("hasty", 2));
    fleet.push(&config("BatchWindowSeconds: 1", &[beacon(fleet.scratch.path("bin/*").display(), "beacon")]));
    let agent = fleet.agent.as_ref().unwrap();
    agent.signal(rustix::process::Signal::STOP);
    let (patient, hasty) =
        (fleet.scratch.copy(patient, "bin/patient"), fleet.scratch.copy(hasty, "bin/hasty"));
    run(&hasty, 1000);
    agent.signal(rustix::process::Signal::CONT);
    fleet.wait_for_probes(2);
    run(&patient, 3);
    run(&hasty, 4);
    let evidence = fleet.final_evidence();
    assert_eq!(
        [patient, hasty].map(|file| evidence.of_artifact(Scratch::artifact(&file)).count()),
        [(3, true), (4, false)]
    );
}

#[test]
fn a_deleted_file_and_a_memfd_are_found_by_their_former_names() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let (deleted, copied) = (fleet.scratch.caller("deleted", 1), fleet.scratch.caller("copied", 2));
    let artifacts = [&deleted, &copied].map(|file| Scratch::artifact(file));
    let mut from_deleted = serve(&deleted);
    std::fs::remove_file(&deleted).unwrap();
    let name = format!("execproof-test-{:x}", fastrand::u64(..));
    fleet.push(&config(
        "BatchWindowSeconds: 1",
        &[beacon(deleted.display(), "beacon"), beacon(format!("/memfd:{name}"), "beacon")],
    ));
    let mut from_memory = Serving::start(
        Command::new(fleet.scratch.compile("loader", "loader.c", &[])).args(["memfd", &name]).arg(&copied),
    );
    fleet.wait_for_probes(2);
    from_deleted.call(5);
    from_memory.call(60);
    from_deleted.end();
    from_memory.end();
    fleet.wait_for_probes(0);
    let evidence = fleet.final_evidence();
    assert_eq!(artifacts.map(|artifact| evidence.of_artifact(artifact).count()), [(5, false), (60, false)]);
}

#[test]
fn a_digest_finds_its_file_at_the_first_run_and_stays_for_the_next() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let (program, other) =
        (fleet.scratch.caller("caller", fastrand::u32(..)), fleet.scratch.caller("other", 0));
    let statuses =
        fleet.push(&config("BatchWindowSeconds: 1", &[beacon(Scratch::artifact(&program), "beacon")]));
    assert_eq!(statuses[0]["state"], "waiting");
    run(&program, 0);
    fleet.wait_for_probes(1);
    run(&program, 11);
    run(&other, 500);
    std::fs::remove_file(&program).unwrap();
    fleet.wait_for_probes(0);
    assert_eq!(fleet.final_evidence().count(), (11, false));
}

#[test]
fn after_an_upgrade_by_rename_old_processes_keep_the_old_digest() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let (program, upgrade) = (fleet.scratch.caller("caller", 1), fleet.scratch.caller("upgrade", 2));
    let (old, new) = (Scratch::artifact(&program), Scratch::artifact(&upgrade));
    fleet.watch(&[beacon(program.display(), "beacon")]);
    let mut old_process = serve(&program);
    old_process.call(1);
    std::fs::rename(&upgrade, &program).unwrap();
    old_process.call(20);
    fleet.wait_for_probes(2);
    old_process.call(300);
    run(&program, 4000);
    old_process.end();
    assert_eq!(fleet.wait_for_probes(1)["functions"][0]["probes"][0]["artifact_id"], new.to_string());
    let evidence = fleet.final_evidence();
    assert_eq!(
        [old, new].map(|artifact| evidence.of_artifact(artifact).count()),
        [(321, true), (4000, true)]
    );
}

#[test]
fn a_file_overwritten_in_place_never_runs_with_a_stale_probe() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    // In each of these, the other's probe would lie in the middle of code that runs.
    let versions = [fleet.scratch.caller("one", 0), fleet.scratch.compile("two", "caller.c", &["-O0"])];
    let program = fleet.scratch.copy(&versions[0], "caller");
    fleet.watch(&[beacon(program.display(), "beacon"), beacon(program.display(), "main")]);
    for round in 1..=10 {
        let version = &versions[round % 2];
        let script = r#"cp "$0" "$1" && "$1" 0"#;
        assert_eq!(Command::new("sh").args(["-c", script]).arg(version).arg(&program).succeed(), "0\n");
        let artifact = Scratch::artifact(version).to_string();
        fleet.wait_for_agent("to probe the new content", |agent| {
            agent["functions"][0]["probes"][0]["artifact_id"] == artifact
        });
        run(&program, if round % 2 == 0 { 1 } else { 100 });
    }
    let evidence = fleet.final_evidence().of_function("beacon");
    assert_eq!(versions.map(|version| evidence.of_artifact(Scratch::artifact(&version)).hits()), [5, 500]);
}

#[test]
fn a_writer_gets_the_file_only_once_its_probe_is_gone() {
    needs!(has_root());
    let fleet = Fleet::start();
    let library = library(&fleet.scratch, "plugin.so");
    fleet.watch(&[beacon(library.display(), "beacon")]);
    let agent = fleet.agent.as_ref().unwrap();
    assert_eq!(agent.probes(), 1);
    let mut writer =
        Serving::start(Command::new("sh").args(["-c", r#"exec 3>>"$0"; exec cat"#]).arg(&library));
    assert_eq!(agent.probes(), 0);
    fleet.wait_for_agent("to wait for the writer", |agent| {
        agent["functions"][0]["reason"].as_str().unwrap().ends_with("is open for writing")
    });
    writer.call(0);
    writer.end();
    fleet.wait_for_probes(1);
}

#[test]
fn everything_is_released_when_the_config_goes() {
    needs!(has_root());
    let fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    let agent = fleet.agent.as_ref().unwrap();
    fleet.push(&config("Enabled: true", &[]));
    let before = agent.descriptors();
    for _ in 0..3 {
        fleet.watch(&[beacon(program.display(), "beacon"), beacon(program.display(), "main")]);
        run(&program, 5);
        assert_eq!(agent.probes(), 2);
        fleet.push(&config("Enabled: true", &[]));
        assert_eq!((agent.probes(), agent.descriptors()), (0, before));
    }
}

#[test]
fn files_that_are_no_programs_fail_alone_and_by_name() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    let whole = std::fs::read(&program).unwrap();
    let (fifo, huge, looped) =
        (fleet.scratch.path("fifo"), fleet.scratch.copy(&program, "huge"), fleet.scratch.path("loop"));
    Command::new("mkfifo").arg(&fifo).succeed();
    Command::new("truncate").args(["--size", "100G"]).arg(&huge).succeed();
    std::os::unix::fs::symlink("loop", &looped).unwrap();
    let cases = [
        (fifo, "it is a FIFO"),
        (huge, "larger than 4 GiB"),
        (looped, "Too many levels of symbolic links"),
        (fleet.scratch.path("server"), "it is a folder"),
        (fleet.scratch.write("script", "#!/bin/sh\n"), "not a program"),
        (fleet.scratch.write("cut", &whole[..200]), "cannot be read"),
    ];
    let functions: Vec<_> = cases
        .iter()
        .map(|(path, _)| path)
        .chain([&program])
        .map(|path| beacon(path.display(), "beacon"))
        .collect();
    for (status, (_, cause)) in fleet.push(&config("Enabled: true", &functions)).iter().zip(&cases) {
        assert!(
            status["state"] == "failed" && status["reason"].as_str().unwrap().contains(cause),
            "{status}"
        );
    }
    run(&program, 2);
    assert_eq!(fleet.final_evidence().count(), (2, true));
}

/// Unmounts when dropped.
struct Mount(std::path::PathBuf);

impl Mount {
    fn new(point: std::path::PathBuf, arguments: &[&str]) -> Self {
        std::fs::create_dir_all(&point).unwrap();
        Command::new("mount").args(arguments).arg(&point).succeed();
        Self(point)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        Command::new("umount").arg("--lazy").arg(&self.0).finish();
    }
}

#[test]
fn one_inode_seen_through_an_overlay_and_below_it_is_probed_once() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let lower = fleet.scratch.caller("tree/lower/caller", 0);
    let folder = |name: &str| fleet.scratch.folder(name).display().to_string();
    let options =
        format!("lowerdir={},upperdir={},workdir={}", folder("tree/lower"), folder("upper"), folder("work"));
    let merged = Mount::new(fleet.scratch.path("tree/merged"), &["-t", "overlay", "overlay", "-o", &options]);
    fleet.watch(&[beacon(fleet.scratch.path("tree").join("*/caller").display(), "beacon")]);
    run(&lower, 1);
    run(&merged.0.join("caller"), 20);
    assert_eq!(fleet.final_evidence().count(), (21, true));
}

#[test]
fn on_btrfs_a_running_file_is_recognised_and_a_snapshot_is_another_file() {
    needs!(has_root(), has_tool("mkfs.btrfs"));
    let mut fleet = Fleet::start();
    let disk = fleet.scratch.path("disk");
    Command::new("truncate").args(["--size", "128M"]).arg(&disk).succeed();
    Command::new("mkfs.btrfs").arg("--quiet").arg(&disk).succeed();
    let volume = Mount::new(fleet.scratch.path("volume"), &["-o", "loop", disk.to_str().unwrap()]);
    Command::new("btrfs").args(["subvolume", "create"]).arg(volume.0.join("a")).succeed();
    let program = fleet.scratch.caller("volume/a/caller", 0);
    Command::new("btrfs")
        .args(["subvolume", "snapshot"])
        .args(["a", "b"].map(|name| volume.0.join(name)))
        .succeed();
    let mut early = serve(&program);
    fleet.watch(&[beacon(volume.0.join("*/caller").display(), "beacon")]);
    fleet.wait_for_probes(2);
    early.call(1);
    run(&volume.0.join("b/caller"), 20);
    assert_eq!(fleet.final_evidence().count(), (21, false));
}
