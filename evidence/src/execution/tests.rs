use serde_json::json;

use super::*;
use crate::keys::{PrivateKey, Profile};
use crate::statement::Statement;

fn time(seconds: i64) -> Timestamp {
    Timestamp::from_unix_millis(1_771_502_400_000 + seconds * 1000)
}

fn trace(samples: Vec<Sample>) -> Trace {
    let capture =
        Capture { families: [Family::Network, Family::Filesystem].into(), samples, ..Capture::default() };
    Trace::new(
        ArtifactId(Digest::of(b"app")),
        "staging".parse().unwrap(),
        TraceSource::Ebpf,
        time(0)..time(10),
        &capture,
    )
    .unwrap()
}

fn sample(names: &[&str], hits: u64) -> Sample {
    Sample::new(names.iter().map(|&name| Frame::Symbol(name.to_owned())).collect(), hits)
}

fn inputs(max_hot_symbols: u32) -> Inputs {
    Inputs::new(Kind::SampledInFunction, max_hot_symbols, "agent".to_owned(), time(11))
}

fn example() -> Trace {
    trace(vec![
        sample(&["b", "main"], 2),
        sample(&["c"], 9),
        sample(&["a"], 3),
        sample(&["b", "other"], 1),
        sample(&[], 4),
    ])
}

#[test]
fn the_predicate_has_the_contracts_fields_and_the_documented_digests() {
    let artifact = Digest::of(b"app");
    let blob = format!(
        concat!(
            r#"{{"artifact_id":"{}","call_paths":[{{"frames":["a"],"hit_count":3}},{{"frames":["b","main"],"hit_count":2}},"#,
            r#"{{"frames":["b","other"],"hit_count":1}},{{"frames":["c"],"hit_count":9}}],"end":"2026-02-19T12:00:10.000Z","#,
            r#""environment_id":"staging","events":[{{"hit_count":3,"symbol_id":"a"}},{{"hit_count":3,"symbol_id":"b"}},"#,
            r#"{{"hit_count":9,"symbol_id":"c"}}],"format":1,"omitted_call_paths":0,"other_hits":4,"#,
            r#""start":"2026-02-19T12:00:00.000Z","syscall_families":["filesystem","network"],"trace_source":"ebpf"}}"#,
        ),
        artifact
    );
    assert_eq!(String::from_utf8(example().to_bytes().unwrap()).unwrap(), blob);
    let trace_digest = Digest::of(blob.as_bytes());
    let frozen = format!(
        r#"{{"kind":"sampled_in_function","max_hot_symbols":2,"producer":"agent","replay_seed":null,"timestamp":"2026-02-19T12:00:11.000Z","trace_digest":"{trace_digest}"}}"#
    );
    let expected = json!({
        "artifact_id": artifact, "environment_id": "staging", "trace_source": "ebpf",
        "observation_window": {"start": "2026-02-19T12:00:00.000Z", "end": "2026-02-19T12:00:10.000Z", "duration_ms": 10_000},
        "trace_summary": {
            "syscall_families_observed": ["filesystem", "network"], "hot_symbols": ["c", "a"],
            "hot_symbol_count": 3, "unique_call_paths": 4, "address_canonicalized": true,
        },
        "trace_digest": trace_digest,
        "determinism": {"inputs_digest": Digest::of(frozen.as_bytes())},
        "timestamp": "2026-02-19T12:00:11.000Z",
        "observation": {"kind": "sampled_in_function", "hit_count": 19, "max_hot_symbols": 2, "producer": "agent"},
    });
    let predicate = ExecutionEvidence::new(&example(), inputs(2)).unwrap();
    assert_eq!(serde_json::to_value(&predicate).unwrap(), expected);
    assert_eq!(predicate.digest().unwrap(), Digest::of(expected.to_string().as_bytes()).hex());
}

#[test]
fn a_seed_brings_the_digest_of_the_summary_and_a_changed_claim_no_longer_follows() {
    let predicate =
        ExecutionEvidence::new(&example(), Inputs { replay_seed: Some("7".into()), ..inputs(50) }).unwrap();
    let summary = canonical::to_vec(&predicate.trace_summary).unwrap();
    assert_eq!(predicate.determinism.expected_output_digest, Some(Digest::of(&summary)));
    assert!(predicate.follows_from(&example()) && !predicate.follows_from(&trace(vec![sample(&["c"], 9)])));

    let key = PrivateKey::generate(Profile::EcdsaP256).unwrap();
    assert!(Statement::new(predicate.clone()).sign(&key).is_ok());
    let mut changed = predicate;
    changed.trace_summary.hot_symbols.pop();
    assert!(!changed.follows_from(&example()) && Statement::new(changed).sign(&key).is_err());
}

#[test]
fn order_grouping_and_load_addresses_change_no_byte() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let stacks: Vec<(Vec<u64>, u64)> = (0..random.usize(1..30))
            .map(|_| ((0..random.usize(..4)).map(|_| random.u64(..8)).collect(), random.u64(1..6)))
            .collect();
        let mut bytes = || {
            let mut samples = Vec::new();
            for (places, hits) in &stacks {
                let split = random.u64(..=*hits);
                for hits in [split, hits - split] {
                    let base = random.u64(..1 << 35) << 12;
                    let frame = |&place: &u64| match place {
                        0..4 => Frame::Symbol(format!("f{place}")),
                        _ => Frame::Address { address: base + place * 0x40, base },
                    };
                    samples.push(Sample::new(places.iter().map(frame).collect(), hits));
                }
            }
            random.shuffle(&mut samples);
            let trace = trace(samples);
            (
                trace.to_bytes().unwrap(),
                canonical::to_vec(&ExecutionEvidence::new(&trace, inputs(3)).unwrap()).unwrap(),
            )
        };
        assert_eq!(bytes(), bytes(), "seed {seed}");
    }
}

#[test]
fn a_huge_capture_keeps_its_busiest_parts_and_its_totals_within_the_limit() {
    let name = |number: u64| format!("{number}{}", "\"é\n".repeat(100));
    let trace = trace((1..=5000).map(|number| sample(&[&name(number), &name(0)], number)).collect());
    assert_eq!(Trace::parse(&trace.to_bytes().unwrap()).unwrap(), trace);
    let predicate = ExecutionEvidence::new(&trace, inputs(1)).unwrap();
    assert_eq!(
        (predicate.observation.hit_count, predicate.trace_summary.unique_call_paths),
        (12_502_500, 5000)
    );
    assert!(trace.omitted_call_paths > 0 && predicate.trace_summary.hot_symbols[0].starts_with("5000"));
}

#[test]
fn a_trace_is_read_however_it_was_saved_and_refused_if_it_is_not_canonical() {
    let clean = serde_json::to_value(example()).unwrap();
    let windows: Vec<u8> = format!("\u{FEFF}{clean:#}")
        .replace('\n', "\r\n")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    assert_eq!(Trace::parse(&windows).unwrap(), example());
    for (field, value, cause) in [
        ("format", json!(2), "format 2"),
        ("path", json!("/etc"), "unknown field"),
        ("syscall_families", json!(["network", "filesystem"]), "not sorted"),
        ("end", json!("2020-01-01T00:00:00.000Z"), "ends before"),
    ] {
        let mut json = clean.clone();
        json[field] = value;
        assert!(
            Trace::parse(json.to_string().as_bytes()).unwrap_err().to_string().contains(cause),
            "{field}"
        );
    }
}
