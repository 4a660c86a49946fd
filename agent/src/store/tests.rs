use std::fs;

use execproof_evidence::Timestamp;
use execproof_evidence::beacon::{Kind, Source};

use super::*;

const NO_LIMIT: u64 = u64::MAX;

fn window(file: &[u8], events: u64) -> Window {
    let stream = Stream {
        producer: "p".into(),
        artifact: ArtifactId(Digest::of(b"image")),
        environment: "e".parse().unwrap(),
        function: "f".into(),
        source: Source::EbpfUprobe,
        kind: Kind::FunctionEntry,
        binary_digest: Some(Digest::of(file)),
    };
    let time = Timestamp::from_unix_millis(0);
    Window {
        stream,
        start: time,
        end: time,
        first_sequence: 1,
        last_sequence: events,
        events,
        hits: events,
        exact: true,
        armed_ms: 0,
    }
}

/// The envelopes are text, such as `1-3`, padded to `bytes`.
fn seal_padded(store: &Store, windows: Vec<Window>, bytes: usize) {
    let range = |window: Window| format!("{}-{}", window.first_sequence, window.last_sequence);
    store.seal("agent", &windows, |window| Ok(format!("{:bytes$}", range(window)).into_bytes())).unwrap();
}

fn seal(store: &Store, windows: Vec<Window>) {
    seal_padded(store, windows, 0);
}

fn spool(store: &Store) -> Vec<String> {
    let text = |entry: Entry| String::from_utf8(entry.envelope).unwrap().trim().to_owned();
    store.spooled(0, 1000).into_iter().map(text).collect()
}

#[test]
fn sequences_go_on_across_files_deliveries_and_restarts() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path(), NO_LIMIT).unwrap();
    let producer = store.producer("agent");
    seal(&store, vec![window(b"a", 3), window(b"b", 2)]);
    assert_eq!(spool(&store), ["1-3", "4-5"]);
    store.forget(&store.spooled(0, 1));
    drop(store);

    let store = Store::open(folder.path(), NO_LIMIT).unwrap();
    seal(&store, vec![window(b"a", 1)]);
    assert_eq!(spool(&store), ["4-5", "6-6"]);
    assert_eq!((store.health().backlog, store.producer("agent"), store.was_copied()), (2, producer, false));
}

#[test]
fn sealing_ends_the_saved_window_and_a_failed_signature_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Store::open(folder.path(), NO_LIMIT).unwrap();
    open().save_open_windows(&[window(b"a", 2)]).unwrap();
    assert!(open().seal("agent", &[window(b"a", 3)], |_| anyhow::bail!("no key")).is_err());
    assert_eq!(open().take_interrupted(), [window(b"a", 2)]);
    seal(&open(), vec![window(b"a", 3)]);
    let store = open();
    assert_eq!((store.take_interrupted(), spool(&store)), (vec![], vec!["1-3".into()]));
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let newer = Changes::from([(database::FORMAT.to_vec(), Some(2u64.to_be_bytes().to_vec()))]);
    Store::open(folder.path(), NO_LIMIT).unwrap().0.borrow_mut().commit(&newer, &[]);
    let refusal = Store::open(folder.path(), NO_LIMIT).unwrap_err();
    assert!(refusal.to_string().contains("format 2, from a newer release"));
}

#[test]
fn a_spool_at_its_limit_drops_the_oldest_and_remembers_how_many() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path(), 300).unwrap();
    (0..3).for_each(|_| seal_padded(&store, vec![window(b"a", 1)], 100));
    let in_flight = store.spooled(0, 1);
    seal_padded(&store, vec![window(b"a", 1); 2], 100);
    store.forget(&in_flight);
    drop(store);
    let store = Store::open(folder.path(), 300).unwrap();
    assert_eq!(spool(&store), ["3-3", "4-4", "5-5"]);
    assert_eq!(store.health(), Health { backlog: 3, bytes: 300, dropped: 2, writable: true });
}

fn edit_tally(folder: &Path, edit: impl FnOnce(&mut tally::Tally)) {
    let file = tally::TallyFile::lock(&folder.join("tally")).unwrap();
    let mut tally = file.read().unwrap();
    edit(&mut tally);
    file.write(&tally, false).unwrap();
}

#[test]
fn a_reboot_is_no_copy_and_signs_the_open_windows_under_a_new_producer() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path(), NO_LIMIT).unwrap();
    let producer = store.producer("agent");
    store.save_open_windows(&[window(b"a", 2)]).unwrap();
    drop(store);
    edit_tally(folder.path(), |tally| tally.boot = "an earlier one".into());
    let store = Store::open(folder.path(), NO_LIMIT).unwrap();
    assert_eq!((store.was_copied(), store.take_interrupted().len()), (false, 1));
    assert_ne!(store.producer("agent"), producer);
}

#[test]
fn a_database_that_keeps_killing_the_agent_is_rebuilt_unopened() {
    let folder = tempfile::tempdir().unwrap();
    seal(&Store::open(folder.path(), NO_LIMIT).unwrap(), vec![window(b"a", 2)]);
    edit_tally(folder.path(), |tally| tally.openings = 5);
    assert_eq!(spool(&Store::open(folder.path(), NO_LIMIT).unwrap()), ["1-2"]);
    assert!(folder.path().join("state.damaged").exists());
}

#[test]
fn whatever_the_damage_each_entry_is_kept_or_counted_and_no_number_returns() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..24 {
        let (mut random, folder) = (fastrand::Rng::with_seed(seed), tempfile::tempdir().unwrap());
        let mut store = Store::open(folder.path(), NO_LIMIT).unwrap();
        for round in 0..12 {
            seal_padded(&store, vec![window(b"a", 1); 5], 3000);
            if round == 6 {
                store.forget(&store.spooled(0, 10));
                drop(store);
                store = Store::open(folder.path(), NO_LIMIT).unwrap();
            }
        }
        let (producer, before) = (store.producer("agent"), spool(&store));
        drop(store);

        let files = fs::read_dir(folder.path().join("state")).unwrap().map(|file| file.unwrap().path());
        for file in files.filter(|file| file.is_file() && (file.ends_with("db") || seed % 5 == 0)) {
            let mut bytes = fs::read(&file).unwrap();
            let (length, at) = (bytes.len(), random.usize(..bytes.len()));
            match seed % 4 {
                0 => bytes.truncate(at),
                1 => random.fill(&mut bytes[at..length.min(at + 40_000)]),
                2 => (0..20).for_each(|_| bytes[random.usize(..length)] ^= 1),
                _ => bytes[..length.min(4096)].fill(0),
            }
            fs::write(file, bytes).unwrap();
        }

        let store = Store::open(folder.path(), NO_LIMIT).unwrap();
        let (after, health) = (spool(&store), store.health());
        assert!(health.writable && after.iter().all(|entry| before.contains(entry)), "seed {seed}");
        assert_eq!(after.len() as u64 + health.dropped, 50, "seed {seed}");
        seal(&store, vec![window(b"a", 1)]);
        let next = if store.producer("agent") == producer { "61-61" } else { "1-1" };
        assert_eq!(spool(&store).last().unwrap(), next, "seed {seed}");
        outcomes.insert((folder.path().join("state.damaged").exists(), health.dropped > 0));
    }
    assert!(outcomes.contains(&(true, true)) && outcomes.contains(&(true, false)), "{outcomes:?}");
}
