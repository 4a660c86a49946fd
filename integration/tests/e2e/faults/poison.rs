//! Attestations that the server will never take, ahead of good ones.

use super::metrics::Metrics;
use super::*;

/// An entry of the spool, as the agent frames it.
fn frame(number: u64, envelope: &[u8]) -> Vec<u8> {
    let body =
        [&number.to_be_bytes()[..], &[0; 32], &(envelope.len() as u32).to_be_bytes(), envelope].concat();
    let (length, checksum) = ((body.len() as u32).to_be_bytes(), crc32fast::hash(&body).to_be_bytes());
    [b"\xffspool1\xfe", &length[..], &checksum, &body].concat()
}

fn reasons(fleet: &Fleet) -> Vec<String> {
    let files = fleet.scratch.path("agent/rejected").read_dir().unwrap().map(|file| file.unwrap().path());
    let reasons = files.filter(|path| path.to_string_lossy().ends_with(".reason.txt"));
    let mut reasons: Vec<_> = reasons.map(|path| std::fs::read_to_string(path).unwrap()).collect();
    reasons.sort();
    reasons
}

/// Makes the server's store fail the whole of any upload in which `condition` holds for a row.
fn fail_inserts(fleet: &Fleet, condition: &str) {
    let database = rusqlite::Connection::open(fleet.scratch.path("server/execproof.db")).unwrap();
    let trigger =
        format!("BEFORE INSERT ON attestations WHEN {condition} BEGIN SELECT RAISE(ABORT, 'no'); END");
    database
        .execute_batch(&format!("DROP TRIGGER IF EXISTS failing; CREATE TRIGGER failing {trigger}"))
        .unwrap();
}

#[test]
fn nonsense_and_an_envelope_too_large_for_any_call_are_set_aside() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = watch_each_call(&fleet);
    fleet.agent.take().unwrap().stop();
    // The agent makes no such envelopes, but salvages them from what it takes for a damaged database.
    fleet
        .scratch
        .write("agent/state/db", [frame(101, b"\0not JSON"), frame(102, &vec![b' '; 5 << 20])].concat());
    fleet.scratch.write("agent/state/conf", "not sled's own");
    let metrics = Metrics::spawn_agent(&mut fleet, &[]);
    metrics.wait("probes", |count| count == 1);
    call(&program, 5);

    fleet.wait_for_agent("to set both aside", |agent| agent["rejected"] == 2 && agent["backlog"] == 0);
    assert_eq!(fleet.final_evidence().hits(), 5);
    let reasons = reasons(&fleet);
    assert!(reasons[0].starts_with("malformed") && reasons[1].starts_with("the upload fails"), "{reasons:?}");
}

#[test]
fn one_that_the_store_fails_on_is_set_aside_but_none_is_blamed_for_an_outage() {
    needs!(has_root());
    let mut fleet = Fleet::without_agent();
    let metrics = Metrics::spawn_agent(&mut fleet, &[]);
    fleet.wait_for_agent("to connect", |agent| agent["connected"] == true);
    let program = watch_each_call(&fleet);

    fail_inserts(&fleet, "1");
    let began = std::time::Instant::now();
    call(&program, 8);
    // Past the point at which it would blame one, had others been stored.
    let failures = metrics.wait("upload_failures_total", |count| count >= 10);
    assert!(began.elapsed().as_millis() > 20 * u128::from(failures), "the agent did not back off");
    assert_eq!((metrics.get("attestations_rejected_total"), metrics.get("backlog")), (0, 8));

    fail_inserts(&fleet, "NEW.first_sequence = 2");
    fleet.wait_for_agent("to set it aside", |agent| agent["rejected"] == 1 && agent["backlog"] == 0);
    let mut stored: Vec<_> = fleet.evidence().0.iter().map(|beacon| beacon.first_sequence).collect();
    stored.sort_unstable();
    assert_eq!(stored, [1, 3, 4, 5, 6, 7, 8]);
    assert!(reasons(&fleet)[0].starts_with("the upload fails"));
}
