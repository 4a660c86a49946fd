//! Files, folders and zips of advisories, sound and broken.

use std::fs;
use std::io::Write;
use std::path::Path;

use execproof_policy::feed::{self, FeedError};
use execproof_policy::matching::{Matcher, Matches};
use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder};
use rawzip::{CompressionMethod, ZipArchiveWriter};
use tempfile::TempDir;

use crate::matching::{ids, matcher, record};
use crate::saved_forms;

fn sound(id: &str) -> String {
    record(id, "npm", "a", "introduced=0 fixed=2.0.0").to_string()
}

fn find_in(bytes: impl AsRef<[u8]>) -> Matches {
    let matcher = matcher(&["pkg:npm/a@1.0.0"]);
    matcher.add("feed.json", bytes.as_ref());
    matcher.finish()
}

pub fn read(matcher: Matcher, path: &Path) -> Result<Matches, FeedError> {
    feed::read(path, |name, document| {
        match document {
            Ok(bytes) => matcher.add(name, bytes),
            Err(error) => matcher.add_unreadable(name, error),
        }
        Ok::<(), FeedError>(())
    })?;
    Ok(matcher.finish())
}

fn read_file(bytes: &[u8]) -> Result<Matches, FeedError> {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("all.zip"), bytes).unwrap();
    read(matcher(&["pkg:npm/a@1.0.0"]), &folder.path().join("all.zip"))
}

fn zip(entries: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = ZipArchiveWriter::new(Vec::new());
    for (name, bytes) in entries {
        let (mut entry, config) =
            archive.new_file(*name).compression_method(CompressionMethod::DEFLATE).start().unwrap();
        let mut writer = config.wrap(DeflateEncoder::new(&mut entry, Compression::default()));
        writer.write_all(bytes).unwrap();
        let (encoder, descriptor) = writer.finish().unwrap();
        encoder.finish().unwrap();
        entry.finish(descriptor).unwrap();
    }
    archive.finish().unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn reports(found: &Matches) -> Vec<String> {
    found.bad.iter().map(ToString::to_string).collect()
}

#[test]
fn every_wrapping_and_encoding_reads_the_same() {
    let (first, second) = (sound("X-1"), sound("X-2"));
    let expected = find_in(format!("[{first},{second}]"));
    assert_eq!((ids(&expected), expected.counts.bad), (vec!["X-1", "X-2"], 0));
    for text in
        [format!("{first}\n{second}\n"), format!("{{\n\"vulns\": [\n{first},\n{second}\n],\n\"next\": 1\n}}")]
    {
        for bytes in saved_forms(&text) {
            assert_eq!(find_in(&bytes), expected);
            assert_eq!(find_in(gzip(&bytes)), expected);
        }
    }
}

#[test]
fn a_broken_record_is_placed_and_hides_neither_neighbour() {
    let other = record("X-2", "npm", "not-ours", "introduced=0").to_string();
    for (broken, report) in [
        (other.replace("\"0\"", "0"), "line 3, [1].affected[0].ranges[0].events[0].introduced: invalid type"),
        (other.replace("\"id\":\"X-2\",", ""), "line 3, [1]: missing field `id`"),
        (other.replace(",\"id\"", " \"id\""), "line 3, [1]: expected `,` or `}`"),
        (other.replace("introduced", "introduces"), "[1].affected[0].ranges[0]: events[0] needs exactly one"),
        (other.replace("ECOSYSTEM", "DATES"), "[1].affected[0].ranges[0]: its type \"DATES\""),
        (
            other.replace("\"name\"", "\"nom\""),
            "[1].affected[0].package: expected an ecosystem and a name, in X-2",
        ),
        (other.replace("X-2", "X\\u001b"), "[1].id: \"X\\u{1b}\" is not an id"),
        (r#"{"id": "X-2"}"#.to_owned(), "line 3, [1]: the record has neither"),
        ("7".to_owned(), "line 3, [1]: invalid type: integer `7`, expected an object"),
        (
            format!("{{\"x\":{}{}}}", "[".repeat(200_000), "]".repeat(200_000)),
            "line 3, [1]: the record nests",
        ),
    ] {
        let found = find_in(format!("[\n{},\n{broken},\n{}\n]", sound("X-1"), sound("X-3")));
        let reports = reports(&found);
        assert_eq!(ids(&found), ["X-1", "X-3"], "{report}");
        assert!(reports.len() == 1 && reports[0].starts_with(&format!("feed.json: {report}")), "{reports:?}");
    }
    let lines = find_in(format!("{}\n{}\n{}\n", sound("X-1"), &other[..30], sound("X-3")));
    assert_eq!((ids(&lines), lines.counts.bad), (vec!["X-1", "X-3"], 1));
    let mut latin = sound("X-1").replace("\"id\"", "\"details\":\"caf#\",\"id\"").into_bytes();
    latin.iter_mut().filter(|byte| **byte == b'#').for_each(|byte| *byte = 0xE9);
    assert_eq!((find_in(&latin).matches.len(), find_in(&latin).counts.bad), (1, 1));
}

#[test]
fn a_flaw_in_what_a_record_adds_keeps_the_match() {
    let found =
        find_in(sound("X-1").replace("\"id\"", r#""severity":[{"type":"CVSS_V3","score":"high"}],"id""#));
    assert_eq!(ids(&found), ["X-1"]);
    assert!(reports(&found)[0].starts_with("feed.json: severity[0].score: \"high\" is not a CVSS vector"));
}

#[test]
fn no_damage_to_a_page_goes_unreported() {
    let page = format!(r#"{{"total": 2, "vulns": [{}, {}], "é": "\"é"}}"#, sound("X-1"), sound("X-2"));
    assert_eq!((find_in(&page).matches.len(), find_in(&page).bad), (2, vec![]));
    for length in 0..page.len() {
        assert!(find_in(&page.as_bytes()[..length]).counts.bad > 0, "cut at {length}");
    }
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..3000 {
        let mut bytes = page.clone().into_bytes();
        let at = random.usize(..bytes.len());
        bytes[at] = *random.choice(b"{}[]\",:\\\n x\xC3").unwrap();
        let (found, text) = (find_in(&bytes), String::from_utf8_lossy(&bytes));
        let is_json = serde_json::from_slice::<serde_json::Value>(&bytes).is_ok();
        assert!(is_json || found.counts.bad > 0 || found.matches.len() == 2, "{text}");
    }
}

#[test]
fn other_kinds_of_file_are_named() {
    for (text, cause) in [
        (r#"{"bomFormat": "CycloneDX"}"#, "an SBOM, not a feed"),
        (r#"{"CVE_data_type": "CVE", "CVE_Items": []}"#, "use 2.0"),
        ("<html>", "line 1: expected JSON"),
        (" \n", "the file is empty"),
    ] {
        assert!(reports(&find_in(text))[0].contains(cause), "{text}");
    }
    let index = find_in(r#"[{"id": "GO-1", "modified": "2024-01-01T00:00:00Z", "aliases": ["CVE-1"]}]"#);
    assert_eq!(
        (index.skipped, index.counts.advisories, index.counts.bad),
        (vec!["feed.json".to_owned()], 0, 0)
    );
}

#[test]
fn a_folder_is_read_with_its_zips_and_without_its_clutter() {
    let folder = TempDir::new().unwrap();
    let write = |name: &str, bytes: &[u8]| {
        fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
        fs::write(folder.path().join(name), bytes).unwrap();
    };
    let packed =
        zip(&[("b.json", sound("X-2").as_bytes()), ("in/c.json", b"{"), ("__MACOSX/._b.json", b"\0")]);
    write("README.md", b"words");
    assert!(read(matcher(&[]), folder.path()).unwrap_err().cause.contains("holds no .json"));
    write("deep/A.JSON", sound("X-1").as_bytes());
    write("deep/all.zip", &packed);
    write("cut.zip", &packed[..packed.len() / 2]);
    write("nvd.json.gz", &gzip(sound("X-3").as_bytes()));
    write(".git/x.json", b"{");
    #[cfg(unix)]
    std::os::unix::fs::symlink(folder.path(), folder.path().join("deep/circle")).unwrap();
    let found = read(matcher(&["pkg:npm/a@1.0.0"]), folder.path()).unwrap();
    let files: Vec<&str> = found.bad.iter().map(|bad| bad.file.as_str()).collect();
    assert_eq!((ids(&found), found.counts.advisories), (vec!["X-1", "X-2", "X-3"], 3));
    assert_eq!(files, ["cut.zip", "deep/all.zip/in/c.json"]);
    assert!(read(matcher(&[]), &folder.path().join("absent")).is_err());
}

#[test]
fn a_zip_is_held_to_its_limits_and_its_checksums() {
    let spaces = vec![b' '; 17 << 20];
    let (first, second) = (sound("X-1"), sound("X-2"));
    let found = read_file(&zip(&[
        ("bomb.json", &spaces),
        ("in.zip", &zip(&[("a.json", b"")])),
        ("a.json", first.as_bytes()),
    ]))
    .unwrap();
    assert_eq!(ids(&found), ["X-1"]);
    assert!(reports(&found)[0].contains("200 times its size") && reports(&found)[1].contains("inside a zip"));
    assert!(reports(&find_in(gzip(&spaces)))[0].contains("200 times its size"));

    // The directory is believed only as far as it limits the work.
    let sound_zip = zip(&[("a.json", first.as_bytes()), ("b.json", second.as_bytes())]);
    let with_field = |offset: usize, value: u32, entries: usize| {
        let mut bytes = sound_zip.clone();
        let records = (0..bytes.len()).filter(|&at| sound_zip[at..].starts_with(b"PK\x01\x02"));
        records.take(entries).for_each(|at| bytes[at + offset..][..4].copy_from_slice(&value.to_le_bytes()));
        read_file(&bytes)
    };
    let (checksum, packed_size, size) = (16, 20, 24);
    for (offset, value) in [(checksum, 1), (size, 10), (size, 1000)] {
        let found = with_field(offset, value, 1).unwrap();
        assert!(
            ids(&found) == ["X-2"]
                && reports(&found)[0].starts_with("all.zip/a.json: the zip's entry is damaged")
        );
    }
    assert!(with_field(size, 9 << 20, 2).unwrap_err().cause.contains("200 times its size"));
    assert!(with_field(packed_size, 400, 2).unwrap_err().cause.contains("overlap"));
}
