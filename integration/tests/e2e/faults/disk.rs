//! A disk that fills, a spool at its limit, and a damaged database.

use std::collections::BTreeSet;
use std::fs;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::metrics::Metrics;
use super::*;

/// A small file system as the agent's data folder.
struct SmallDisk(PathBuf);

impl SmallDisk {
    fn mount(fleet: &Fleet, size: &str) -> Self {
        let folder = fleet.scratch.folder("agent");
        Command::new("mount")
            .args(["-t", "tmpfs", "-o", &format!("size={size}"), "tmpfs"])
            .arg(&folder)
            .succeed();
        Self(folder)
    }

    fn fill(&self) {
        let error = fs::write(self.0.join("filler"), vec![1; 16 << 20]).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    }

    fn clear(&self) {
        fs::remove_file(self.0.join("filler")).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        Command::new("umount").arg("--lazy").arg(&self.0).finish();
    }
}

fn start(fleet: &mut Fleet, flags: &[&str]) -> (Metrics, PathBuf) {
    let metrics = Metrics::spawn_agent(fleet, flags);
    fleet.wait_for_agent("to connect", |agent| agent["connected"] == true);
    (metrics, watch_each_call(fleet))
}

fn restart(fleet: &mut Fleet, flags: &[&str]) -> Metrics {
    let metrics = Metrics::spawn_agent(fleet, flags);
    metrics.wait("probes", |count| count == 1);
    metrics
}

/// Makes the calls, and waits until each is signed.
fn sign(metrics: &Metrics, program: &Path, calls: u64) {
    let before = metrics.get("attestations_signed_total");
    call(program, calls);
    metrics.wait("attestations_signed_total", |count| count == before + calls);
}

/// Each of `calls` is on the server once, or is counted as dropped. Gives how many are.
#[track_caller]
fn assert_accounted_for(fleet: &Fleet, metrics: &Metrics, calls: u64) -> u64 {
    metrics.wait("backlog", |count| count == 0);
    let (evidence, dropped) = (fleet.evidence(), metrics.get("attestations_dropped_total"));
    let numbers: BTreeSet<_> =
        evidence.0.iter().map(|beacon| (&beacon.observation.producer, beacon.first_sequence)).collect();
    assert_eq!((evidence.hits() + dropped, numbers.len() as u64 + dropped), (calls, calls));
    fleet
        .wait_for_agent("to report its drops", |agent| agent["dropped"] == dropped && agent["rejected"] == 0);
    assert!(!fleet.agent.as_ref().unwrap().log().contains("has used its sequence numbers"));
    dropped
}

#[test]
fn on_a_full_disk_the_agent_delivers_from_memory_and_goes_back_when_there_is_room() {
    needs!(has_root());
    let mut fleet = Fleet::without_agent();
    let disk = SmallDisk::mount(&fleet, "8m");
    let (metrics, program) = start(&mut fleet, &[]);
    fleet.server = None;
    sign(&metrics, &program, 3);
    disk.fill();
    sign(&metrics, &program, 4);
    assert_eq!(metrics.get("disk_writable"), 0);
    fleet.start_server();
    assert_eq!(assert_accounted_for(&fleet, &metrics, 7), 0);

    // What waits in memory reaches the disk once it can, and then survives a kill.
    fleet.server = None;
    sign(&metrics, &program, 5);
    disk.clear();
    metrics.wait("disk_writable", |writable| writable == 1);
    let metrics = restart(&mut fleet, &[]);
    fleet.start_server();
    assert_eq!(assert_accounted_for(&fleet, &metrics, 12), 0);
    assert_eq!(agents(&fleet).len(), 1);
}

#[test]
fn an_agent_starts_on_a_full_disk_and_owns_up_to_what_it_had_only_in_memory() {
    needs!(has_root());
    let mut fleet = Fleet::without_agent();
    let disk = SmallDisk::mount(&fleet, "8m");
    let (metrics, program) = start(&mut fleet, &[]);
    fleet.server = None;
    sign(&metrics, &program, 3);
    disk.fill();
    sign(&metrics, &program, 2);
    let metrics = restart(&mut fleet, &[]);
    fleet.start_server();
    sign(&metrics, &program, 1);
    metrics.wait("attestations_delivered_total", |count| count == 4);
    fleet.push(&config("MaxBatchSize: 1", &[beacon(program.display(), "beacon")]));

    disk.clear();
    metrics.wait("disk_writable", |writable| writable == 1);
    assert_eq!(assert_accounted_for(&fleet, &metrics, 6), 2);
    assert!(!disk.0.join("state.damaged").exists());
    fleet.start_agent();
    assert_eq!(agents(&fleet).len(), 1);
}

#[test]
fn a_write_that_fails_inside_sled_loses_nothing() {
    needs!(has_root());
    let mut fleet = Fleet::without_agent();
    let (metrics, program) = start(&mut fleet, &[]);
    let agent = Pid::from_raw(fleet.agent.as_ref().unwrap().id().cast_signed());
    let limit_files = |current| prlimit(agent, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    fleet.server = None;
    for _ in 0..2 {
        sign(&metrics, &program, 3);
        // Unlike a full disk, this cannot be seen coming.
        limit_files(Some(8192));
        sign(&metrics, &program, 4);
        assert_eq!(metrics.get("disk_writable"), 0);
        limit_files(None);
        metrics.wait("disk_writable", |writable| writable == 1);
    }
    let metrics = restart(&mut fleet, &[]);
    fleet.start_server();
    assert_eq!(assert_accounted_for(&fleet, &metrics, 14), 0);
    assert!(!fleet.scratch.path("agent/state.damaged").exists());
}

#[test]
fn a_spool_that_filled_the_disk_itself_gives_the_room_back() {
    needs!(has_root());
    let mut fleet = Fleet::without_agent();
    let _disk = SmallDisk::mount(&fleet, "2m");
    let (metrics, program) = start(&mut fleet, &[]);
    fleet.server = None;
    let mut calls = 0;
    while metrics.get("disk_writable") == 1 {
        sign(&metrics, &program, 50);
        calls += 50;
    }
    fleet.start_server();
    assert_eq!(assert_accounted_for(&fleet, &metrics, calls), 0);
    metrics.wait("disk_writable", |writable| writable == 1);
}

#[test]
fn a_spool_at_its_limit_drops_the_oldest_and_says_so_even_after_a_restart() {
    needs!(has_root());
    let (mut fleet, flags) = (Fleet::without_agent(), ["--max-spool-size", "32KiB"]);
    let (metrics, program) = start(&mut fleet, &flags);
    fleet.server = None;
    metrics.wait("connected", |connected| connected == 0);
    for _ in 0..6 {
        sign(&metrics, &program, 5);
    }
    assert!(metrics.get("spool_bytes") <= 32 << 10);
    wait_for_log(fleet.agent.as_ref().unwrap(), "the spool is at its limit", 1);
    let metrics = restart(&mut fleet, &flags);
    fleet.start_server();
    let dropped = assert_accounted_for(&fleet, &metrics, 30);
    let oldest = fleet.evidence().0.iter().map(|beacon| beacon.first_sequence).min();
    assert!(dropped > 10 && oldest == Some(dropped + 1), "{dropped} {oldest:?}");
}

#[test]
fn a_damaged_database_is_salvaged_and_set_aside_and_no_number_is_signed_twice() {
    needs!(has_root());
    let mut fleet = Fleet::without_agent();
    let (mut metrics, program) = start(&mut fleet, &[]);
    let state = fleet.scratch.path("agent/state");
    let edit = |name: &str, change: &dyn Fn(&mut Vec<u8>)| {
        let mut bytes = fs::read(state.join(name)).unwrap();
        change(&mut bytes);
        fs::write(state.join(name), bytes).unwrap();
    };
    let damages: [(&dyn Fn(), u64); 3] = [
        // sled takes this for an empty database, though every envelope is still there.
        (&|| edit("db", &|bytes| bytes.chunks_mut(256 << 10).for_each(|segment| segment[..20].fill(0))), 0),
        (&|| edit("conf", &|bytes| bytes.fill(b'x')), 0),
        (
            &|| {
                edit("db", &|bytes| fastrand::fill(bytes));
                fs::remove_dir_all(state.join("blobs")).unwrap();
            },
            4,
        ),
    ];
    for (round, (damage, lost)) in (1..).zip(damages) {
        fleet.server = None;
        sign(&metrics, &program, 4);
        fleet.agent = None;
        damage();
        metrics = restart(&mut fleet, &[]);
        sign(&metrics, &program, 1);
        fleet.start_server();
        assert_eq!(assert_accounted_for(&fleet, &metrics, 5 * round), lost);
        assert_eq!(
            fleet.agent.as_ref().unwrap().log().matches("rebuilt a damaged database").count() as u64,
            round
        );
        assert!(fleet.scratch.path("agent/state.damaged/db").exists());
    }

    fleet.agent = None;
    fs::write(fleet.scratch.path("agent/config.pb"), "damaged").unwrap();
    restart(&mut fleet, &[]);
    assert_eq!(agents(&fleet).len(), 1);
}
