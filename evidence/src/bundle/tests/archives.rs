//! What anyone can do to a bundle, with no key.

use tar::EntryType;

use super::fixture::*;
use crate::bundle::{Verdict, layout};

const END: &[u8] = &[0; 1024];

#[test]
fn every_file_is_caught_when_changed_missing_or_doubled() {
    let world = World::new();
    let files = unpack(&world.sample());
    assert_eq!(files.len(), 14);
    let mut random = fastrand::Rng::with_seed(3);
    for (path, bytes) in &files {
        let flips = (0..24).map(|_| {
            let mut changed = bytes.clone();
            changed[random.usize(..bytes.len())] ^= 1 << random.u8(..8);
            changed
        });
        for changed in flips.chain([[bytes, &b"\n"[..]].concat(), bytes[1..].to_vec(), Vec::new()]) {
            let mut files = files.clone();
            files.insert(path.clone(), changed);
            world.fails(&pack(&files), path, "");
        }
        world.fails(&pack(files.iter().filter(|(other, _)| *other != path)), path, "it is missing");
        world.fails(&pack(files.iter().chain([(&format!("./{path}"), bytes)])), path, "duplicate");
    }
}

#[test]
fn the_unsigned_parts_of_a_statement_cannot_change_either() {
    let world = World::new();
    let files = unpack(&world.sample());
    for path in &layout::SEAL[2..] {
        for (from, to) in [
            ("\"keyid\":\"", "\"keyid\":\"x"),
            ("{\"payload\"", "{\"a\":1,\"payload\""),
            ("\"cert\":\"", "\"cert\":\"note\\n"),
        ] {
            let mut files = files.clone();
            files.insert(path.to_string(), String::from_utf8_lossy(&files[*path]).replace(from, to).into());
            world.fails(&pack(&files), path, "");
        }
    }
}

#[test]
fn changing_the_checksums_to_match_does_not_help() {
    let world = World::new();
    let mut files = unpack(&world.sample());
    let old = crate::Digest::of(&files.insert(CHUNK.into(), Vec::new()).unwrap()).hex();
    let checksums =
        String::from_utf8_lossy(&files["checksums.txt"]).replace(&old, &crate::Digest::of(b"").hex());
    files.extend(
        ["checksums.txt", "checksums.sha256"].map(|path| (path.to_owned(), checksums.clone().into())),
    );
    world.fails(&pack(&files), "checksums.txt", "not the subject");
}

#[test]
fn an_entry_that_does_not_belong_is_named() {
    let world = World::new();
    let sound = entries(&unpack(&world.sample()));
    let renamed =
        [entry("x", EntryType::XHeader, b"15 path=../etc\n"), entry("plain", EntryType::Regular, b"")]
            .concat();
    for (extra, file, cause) in [
        (entry("notes.txt", EntryType::Regular, b"hi"), "notes.txt", "it is extra"),
        (
            entry("statements/more.dsse.json", EntryType::Regular, b""),
            "statements/more.dsse.json",
            "it is extra",
        ),
        (entry("empty/", EntryType::Directory, b""), "empty", "it is extra"),
        (entry("../escape", EntryType::Regular, b""), "../escape", "leaves the archive"),
        (entry("sbom/../../escape", EntryType::Regular, b""), "sbom/../../escape", "leaves the archive"),
        (entry("/absolute", EntryType::Regular, b""), "/absolute", "leaves the archive"),
        (entry("C:\\drive", EntryType::Regular, b""), "C:\\drive", "leaves the archive"),
        (entry("a\u{1b}[2J", EntryType::Regular, b""), "a\\u{1b}[2J", "not made of letters"),
        (entry("soft", EntryType::Symlink, b""), "soft", "it is a link"),
        (entry("hard", EntryType::Link, b""), "hard", "it is a link"),
        (entry("pipe", EntryType::Fifo, b""), "pipe", "neither a plain file"),
        (header("././@LongLink", EntryType::GNULongName, 1 << 32), "././@LongLink", "longer than any"),
        (header("x", EntryType::XHeader, 1 << 32), "x", "larger than 16 KiB"),
        (renamed, "plain", "its extended header sets \"path\""),
        ([END, &entry("hidden", EntryType::Regular, b"")].concat(), "", "extra data follows"),
    ] {
        world.fails(&gzip(&[&sound, &extra, END]), file, cause);
    }
    let harmless = [
        entry("./", EntryType::Directory, b""),
        entry("./sbom/", EntryType::Directory, b""),
        entry("x", EntryType::XHeader, b"13 mtime=1.5\n"),
    ];
    world.passes(&gzip(&[&harmless.concat(), &sound, END]));
}

#[test]
fn a_bomb_is_refused_before_it_is_read() {
    let world = World::new();
    for (path, size) in [
        (layout::PREDICATES[0], 1 << 40),
        ("manifest.json", 17 << 20),
        (CHUNK, 9 << 20),
        ("zeros", 129 << 20),
    ] {
        world.fails(&gzip(&[&header(path, EntryType::Regular, size)]), path, "decompression bomb");
    }
    let crowd: Vec<u8> = (0..=layout::MAX_FILES)
        .flat_map(|number| header(&number.to_string(), EntryType::Regular, 0))
        .collect();
    world.fails(&gzip(&[&crowd]), "20000", "more than 20000 files");
    world.fails(&gzip(&[&entries(&unpack(&world.sample())), &vec![0; 2 << 20]]), "", "extra data follows");
}

#[test]
fn a_damaged_archive_never_passes() {
    let world = World::new();
    let bundle = world.sample();
    let cut = (0..bundle.len()).step_by(97).chain([bundle.len() - 1]).map(|length| bundle[..length].to_vec());
    let flipped =
        (10..bundle.len()).step_by(89).map(|at| [&bundle[..at], &[!bundle[at]], &bundle[at + 1..]].concat());
    for damaged in cut.chain(flipped).chain([[&bundle, &b"more"[..]].concat()]) {
        assert!(
            matches!(world.verdict(&damaged), Verdict::Fail(_)),
            "{} of {} bytes",
            damaged.len(),
            bundle.len()
        );
    }
    world.fails(b"this is some text, and no archive", "", "not a .tar.gz");
}

#[test]
fn another_root_fails_and_a_file_that_is_no_root_judges_nothing() {
    let (bundle, mut stranger) = (World::new().sample(), World::new());
    stranger.fails(&bundle, layout::BUNDLE_STATEMENT, "do not lead to this trust root");
    stranger.pem.clear();
    assert!(
        matches!(stranger.verdict(&bundle), Verdict::Error(problem) if problem.cause.contains("not a trust root"))
    );
}
