//! The second reading: every attestation, on all cores, and the predicates that were derived from them.

use std::io::{self, BufRead, BufReader, Read, Seek};
use std::sync::Arc;

use super::archive::{Archive, damaged};
use super::tally::{Tally, Totals};
use super::{Stop, fail};
use crate::Digest;
use crate::bundle::Entry;
use crate::bundle::chunk::{Judge, Predicates, SEPARATOR};
use crate::bundle::layout::{MAX_CHUNK_BYTES, PREDICATES};
use crate::bundle::manifest::Manifest;
use crate::bundle::workers::Workers;
use crate::trust::Attested;

const SWAPPED: &str = "it was changed while the bundle was being checked";

/// A chunk whose every line passed.
struct Checked {
    index: usize,
    attested: Vec<Attested>,
    segments: [Digest; 2],
}

pub(super) fn check(
    archive: &mut Archive<impl Read + Seek>,
    manifest: &Manifest,
    judge: Judge,
) -> Result<Totals, Stop> {
    let chunks: Vec<&Entry> = manifest.entries.iter().filter(|entry| entry.counts.is_some()).collect();
    let (judge, mut workers) = (Arc::new(judge), Workers::new());
    let (mut tally, mut derived, mut stated) = (Tally::default(), vec![None; chunks.len()], [None, None]);
    let mut collect = |checked: Result<Checked, Stop>| {
        let Checked { index, attested, segments } = checked?;
        derived[index] = Some(segments);
        attested
            .iter()
            .try_for_each(|one| tally.add(one, index))
            .map_err(|cause| fail(&chunks[index].canonical_path, cause))
    };
    archive.walk(|path, size, content| {
        if let Ok(index) = chunks.binary_search_by(|entry| entry.canonical_path.as_str().cmp(path)) {
            let (mut bytes, entry, judge) =
                (Vec::with_capacity(size as usize), chunks[index].clone(), judge.clone());
            content.read_to_end(&mut bytes).map_err(|error| damaged(Some(path), &error))?;
            workers
                .start(move || check_chunk(index, &entry, &bytes, &judge))?
                .map_or(Ok(()), &mut collect)?;
        } else if let Some(kind) = PREDICATES.iter().position(|known| *known == path) {
            let counts: Vec<u32> =
                chunks.iter().map(|entry| entry.counts.unwrap_or_default().pair()[kind]).collect();
            stated[kind] = Some(segments(content, &counts).map_err(|error| damaged(Some(path), &error))?);
        }
        Ok(())
    })?;
    while let Some(checked) = workers.next_result() {
        collect(checked)?;
    }

    for (kind, (path, stated)) in PREDICATES.into_iter().zip(stated).enumerate() {
        let stated = stated.ok_or_else(|| fail(path, "it is missing"))?;
        let stated =
            stated.ok_or_else(|| fail(path, "it is not a list of the bundle's predicates, one a line"))?;
        for ((entry, derived), stated) in chunks.iter().zip(&derived).zip(stated) {
            if derived.ok_or_else(|| fail(&entry.canonical_path, SWAPPED))?[kind] != stated {
                return Err(fail(
                    path,
                    format!("it differs from what was signed in {}", entry.canonical_path),
                ));
            }
        }
    }
    tally
        .finish(manifest.selection.since.is_none())
        .map_err(|(index, cause)| fail(&chunks[index].canonical_path, cause))
}

fn check_chunk(index: usize, entry: &Entry, bytes: &[u8], judge: &Judge) -> Result<Checked, Stop> {
    let path = &entry.canonical_path;
    if Digest::of(bytes) != entry.sha256 {
        return Err(fail(path, SWAPPED));
    }
    let lines = str::from_utf8(bytes).map_err(|_| fail(path, "it is not UTF-8"))?.split_terminator('\n');
    let mut predicates = Predicates::default();
    let admit = |(number, line): (u64, &str)| {
        judge
            .admit(line.as_bytes(), &mut predicates)
            .map_err(|error| fail(path, format!("line {number}: {error}")))
    };
    let attested = (1..).zip(lines).map(admit).collect::<Result<_, _>>()?;
    if Some(predicates.counts) != entry.counts {
        return Err(fail(path, "it does not hold as many attestations as the manifest says"));
    }
    Ok(Checked { index, attested, segments: predicates.segments.map(|segment| Digest::of(&segment)) })
}

/// Cuts a file of `predicates/` into each chunk's part, and hashes those. `None` if it has another shape.
fn segments(content: &mut dyn Read, counts: &[u32]) -> io::Result<Option<Vec<Digest>>> {
    let (mut reader, mut digests, mut text) =
        (BufReader::with_capacity(64 << 10, content), Vec::new(), Vec::new());
    let last = counts.iter().rposition(|&count| count > 0);
    reader.by_ref().take(2).read_to_end(&mut text)?;
    if text != b"[\n" {
        return Ok(None);
    }
    for (index, &count) in counts.iter().enumerate() {
        text.clear();
        let mut part = reader.by_ref().take(MAX_CHUNK_BYTES);
        for _ in 0..count {
            if part.read_until(b'\n', &mut text)? == 0 {
                return Ok(None);
            }
        }
        let end: &[u8] = match count {
            0 => b"",
            _ if Some(index) == last => b"\n",
            _ => SEPARATOR,
        };
        let Some(segment) = text.strip_suffix(end) else { return Ok(None) };
        digests.push(Digest::of(segment));
    }
    text.clear();
    reader.take(3).read_to_end(&mut text)?;
    Ok((text == b"]\n").then_some(digests))
}
