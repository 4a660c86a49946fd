use super::*;
use crate::beacon::{BeaconAttestation, Kind, Source};
use crate::dsse::Envelope;
use crate::keys::{PrivateKey, Profile};
use crate::statement::{Predicate, Statement};
use crate::{ArtifactId, Digest};

fn stream(function: &str) -> Stream {
    Stream {
        producer: "agent".into(),
        artifact: ArtifactId(Digest::of(b"app")),
        environment: "staging".parse().unwrap(),
        function: function.into(),
        source: Source::EbpfUprobe,
        kind: Kind::FunctionEntry,
        binary_digest: Some(Digest::of(b"app")),
    }
}

fn at(seconds: u64) -> Moment {
    let steady = Duration::from_secs(seconds);
    Moment { wall: "2026-02-19T12:00:00Z".parse::<Timestamp>().unwrap().plus(steady), steady }
}

fn batcher() -> Batcher {
    Batcher::new(Settings::default(), 10_000)
}

fn events(nonces: Range<u128>, seconds: u64) -> Vec<TracedEvent> {
    nonces.map(|nonce| TracedEvent { at: at(seconds).steady, nonce: nonce.to_le_bytes() }).collect()
}

fn contract_example() -> BeaconAttestation {
    let mut batcher = batcher();
    for sequence in (1..=50u64).rev().filter(|sequence| ![7, 8, 31].contains(sequence)) {
        assert_eq!(batcher.record(&stream("f"), sequence, &sequence.to_le_bytes(), at(0)), Ok(None));
    }
    assert_eq!(batcher.close_due(at(299)), []);
    batcher.close_due(at(300)).remove(0).into_predicate(at(301).wall)
}

#[test]
fn the_contracts_example_has_three_gaps_and_a_rate_of_094() {
    let json = serde_json::to_value(Statement::new(contract_example())).unwrap();
    let digest = Digest::of(b"app");
    let expected = serde_json::json!({
        "_type": "https://in-toto.io/Statement/v1",
        "predicateType": "stella.ops/beaconAttestation@v1",
        "subject": [{"name": "artifact", "digest": {"sha256": digest.hex()}}],
        "predicate": {
            "artifact_id": digest, "environment_id": "staging",
            "beacon_source": "ebpf_uprobe", "beacon_function": "f",
            "window_start": "2026-02-19T12:00:00.000Z", "window_end": "2026-02-19T12:05:00.000Z",
            "beacon_count": 47, "first_sequence": 1, "last_sequence": 50,
            "sequence_gaps": 3, "verification_rate": 0.94, "timestamp": "2026-02-19T12:05:01.000Z",
            "observation": {
                "kind": "function_entry", "hit_count": 47, "count_exact": true, "armed_ms": 300_000,
                "binary_digest": digest, "producer": "agent",
            },
        },
    });
    assert_eq!(json, expected);
}

#[test]
fn a_statement_that_contradicts_itself_is_neither_signed_nor_read() {
    let key = PrivateKey::generate(Profile::EcdsaP256).unwrap();
    let clean = serde_json::to_value(Statement::new(contract_example())).unwrap();
    for (pointer, value, rule) in [
        ("/predicate/sequence_gaps", serde_json::json!(0), "sequence_gaps"),
        ("/predicate/verification_rate", serde_json::json!(1.0), "verification_rate"),
        ("/predicate/beacon_count", serde_json::json!(0), "beacon_count"),
        ("/predicate/first_sequence", serde_json::json!(51), "last_sequence"),
        ("/predicate/observation/hit_count", serde_json::json!(46), "hit_count"),
        ("/predicate/observation/armed_ms", serde_json::json!(300_001), "armed_ms"),
        ("/predicate/window_end", serde_json::json!("2020-01-01T00:00:00Z"), "window_end"),
        ("/subject/0/digest/sha256", serde_json::json!(Digest::of(b"other").hex()), "subject"),
    ] {
        let mut json = clean.clone();
        *json.pointer_mut(pointer).unwrap() = value;
        let statement: Statement<BeaconAttestation> = serde_json::from_value(json.clone()).unwrap();
        assert!(statement.sign(&key).unwrap_err().to_string().contains(rule), "{pointer}");
        let envelope =
            Envelope::sign(crate::statement::PAYLOAD_TYPE, json.to_string().as_bytes(), &key).unwrap();
        let read = envelope.verify(key.public_key()).unwrap().statement::<BeaconAttestation>();
        assert!(read.unwrap_err().to_string().contains(rule), "{pointer}");
    }
}

#[test]
fn a_nonce_is_refused_for_its_ttl_and_the_sequence_number_takes_over_after() {
    let mut batcher = batcher();
    batcher.record(&stream("f"), 5, b"n", at(0)).unwrap();
    assert_eq!(batcher.record(&stream("other function"), 6, b"n", at(1)), Err(Rejection::DuplicateNonce));
    assert_eq!(batcher.record(&stream("f"), 5, b"fresh", at(1)), Err(Rejection::DuplicateSequence));
    let elsewhere = Stream { environment: "prod".parse().unwrap(), ..stream("f") };
    assert_eq!(batcher.record(&elsewhere, 5, b"n", at(1)), Ok(None));
    batcher.close_all(at(2));
    assert_eq!(batcher.record(&stream("f"), 5, b"n", at(3599)), Err(Rejection::DuplicateNonce));
    assert_eq!(batcher.record(&stream("f"), 5, b"n", at(3600)), Err(Rejection::Replayed(5)));
    assert_eq!(batcher.record(&stream("f"), 1 << 53, b"big", at(3600)), Err(Rejection::SequenceTooLarge));
}

#[test]
fn a_full_window_closes_early_and_later_hits_still_get_an_event() {
    let mut batcher = batcher();
    let reading = Reading { events: events(0..1000, 1), unadmitted: 199_000, ..Reading::default() };
    let early = batcher.observe(&stream("f"), &reading, at(2));
    assert_eq!((early[0].events, early[0].hits, early[0].last_sequence), (1000, 1000, 1000));
    let rest = batcher.close_all(at(3));
    assert_eq!((rest[0].events, rest[0].hits), (1, 199_000));
    assert_eq!((rest[0].first_sequence, rest[0].last_sequence, rest[0].start), (1001, 1001, early[0].end));
}

#[test]
fn hits_without_events_lie_within_their_window() {
    let mut batcher = batcher();
    let events = [events(0..1000, 1), events(1000..1001, 5)].concat();
    let early =
        batcher.observe(&stream("f"), &Reading { events, unadmitted: 9, ..Reading::default() }, at(6));
    assert_eq!(batcher.close_all(at(6))[0].start, early[0].end);
}

#[test]
fn time_off_is_inexact_and_unarmed_but_never_a_gap() {
    let mut batcher = batcher();
    let off = |from, to| Reading { off: vec![at(from).steady..at(to).steady], ..Reading::default() };
    batcher.observe(&stream("f"), &off(0, 10), at(10));
    assert_eq!(batcher.close_all(at(10)), []);
    batcher.observe(&stream("f"), &Reading { events: events(0..2, 11), ..Reading::default() }, at(12));
    batcher.observe(&stream("f"), &off(13, 20), at(20));
    let predicate = batcher.close_all(at(21)).remove(0).into_predicate(at(21).wall);
    assert_eq!((predicate.observation.count_exact, predicate.observation.armed_ms), (false, 3000));
    assert_eq!(predicate.sequence_gaps, 0);
    batcher.observe(&stream("f"), &Reading { events: events(2..3, 22), ..Reading::default() }, at(22));
    assert!(batcher.close_all(at(23))[0].exact);
}

#[test]
fn a_wall_clock_that_steps_back_does_not_hold_a_window_open() {
    let mut batcher = batcher();
    batcher.record(&stream("f"), 1, b"n", at(1000)).unwrap();
    let stepped = Moment { wall: at(0).wall, steady: at(1300).steady };
    let predicate = batcher.close_due(stepped).remove(0).into_predicate(stepped.wall);
    assert_eq!((predicate.window_end, predicate.timestamp), (at(1300).wall, at(1300).wall));
}

#[test]
fn a_checkpoint_holds_only_what_changed_and_is_never_exact() {
    let mut batcher = batcher();
    batcher.observe(&stream("f"), &Reading { events: events(0..3, 1), ..Reading::default() }, at(1));
    let saved = batcher.checkpoint(at(2));
    assert_eq!((saved[0].hits, saved[0].exact), (3, false));
    assert_eq!(batcher.checkpoint(at(3)), []);
    assert!(batcher.close_all(at(4))[0].exact);
}

#[test]
fn whatever_the_readings_every_hit_and_every_number_is_in_exactly_one_window() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let settings = Settings {
            window: at(random.u64(1..9)).steady,
            max_batch_size: random.u64(1..20),
            ..Settings::default()
        };
        let mut batcher = Batcher::new(settings, 16);
        let (mut windows, mut hits, mut lost, mut nonce) = (Vec::new(), 0, 0, 0);
        for second in 1..60 {
            let mut sometimes = |most| if random.u8(..3) == 0 { random.u64(0..most) } else { 0 };
            let count = sometimes(50);
            let reading = Reading {
                since: at(second - 1).steady,
                events: events(nonce..nonce + u128::from(count), second - sometimes(2)),
                lost: sometimes(5),
                unadmitted: sometimes(1000),
                off: (0..sometimes(2)).map(|_| at(second - 1).steady..at(second).steady).collect(),
                ..Reading::default()
            };
            nonce += u128::from(count);
            hits += count + reading.lost + reading.unadmitted;
            lost += reading.lost;
            windows.extend(batcher.observe(&stream("f"), &reading, at(second)));
            windows.extend(batcher.close_due(at(second)));
        }
        windows.extend(batcher.close_all(at(60)));
        let predicates: Vec<_> =
            windows.into_iter().map(|window| window.into_predicate(at(60).wall)).collect();
        assert_eq!(predicates.iter().map(|p| p.observation.hit_count).sum::<u64>(), hits, "seed {seed}");
        let gaps: u64 = predicates.iter().map(|p| p.sequence_gaps).sum();
        let stand_ins = predicates.iter().filter(|p| p.beacon_count == 1).count() as u64;
        assert!(gaps <= lost && lost <= gaps + stand_ins, "seed {seed}");
        for (index, predicate) in predicates.iter().enumerate() {
            assert_eq!(predicate.check(), Ok(()), "seed {seed}");
            assert!(predicate.beacon_count <= settings.max_batch_size);
            let before = index.checked_sub(1).map(|index| &predicates[index]);
            assert_eq!(predicate.first_sequence, before.map_or(0, |p| p.last_sequence) + 1, "seed {seed}");
            assert!(before.is_none_or(|p| p.window_end <= predicate.window_start), "seed {seed}");
        }
    }
}

#[test]
fn a_batcher_that_is_restored_before_every_event_answers_as_one_that_never_stopped() {
    let (stream, settings) = (stream("f"), Settings { max_batch_size: 7, ..Settings::default() });
    for seed in 0..50 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut steady = Batcher::new(settings, 1000);
        let (mut closed_through, mut open) = (None, None);
        let (mut numbers, mut nonces) = (BTreeSet::new(), BTreeSet::new());
        for step in 0..100 {
            let (sequence, nonce, now) = (step + random.u64(0..9), [random.u8(..)], at(step));
            let mut restored = Batcher::new(settings, 1);
            restored.restore(
                &stream,
                closed_through,
                open,
                numbers.get(&sequence).copied().into_iter().collect(),
            );
            if !nonces.insert(nonce) {
                restored.restore_nonce(&stream, &nonce, now);
            }
            let answer = restored.record(&stream, sequence, &nonce, now);
            assert_eq!(answer, steady.record(&stream, sequence, &nonce, now), "seed {seed}");
            if let Ok(closed) = answer {
                numbers.insert(sequence);
                closed_through = closed.map(|window| window.last_sequence).or(closed_through);
            }
            open = restored.saved(&stream);
        }
        assert!(closed_through.is_some());
    }
}

#[test]
fn events_that_may_have_been_ours_are_gaps_but_never_hits_and_open_no_window() {
    let (mut batcher, doubt) = (batcher(), Reading { maybe_lost: 6, ..Reading::default() });
    batcher.observe(&stream("silent"), &doubt, at(1));
    batcher.observe(&stream("f"), &Reading { events: events(0..2, 1), ..doubt }, at(1));
    let [window] = &batcher.close_all(at(2))[..] else { panic!("only f has a window") };
    let beacon = window.clone().into_predicate(at(2).wall);
    assert_eq!((beacon.observation.hit_count, beacon.sequence_gaps, beacon.verification_rate), (2, 6, 0.25));
    assert_eq!(beacon.check(), Ok(()));
}
