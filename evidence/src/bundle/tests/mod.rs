//! Bundles that are sound. The modules beside this one break them.

mod archives;
pub(crate) mod fixture;
mod seals;

use std::io::Cursor;

use serde_json::{Value, json};

use self::fixture::*;
use super::write::{Attachment, WriteError};
use super::*;
use crate::Digest;
use crate::beacon::Kind;

#[test]
fn a_bundle_reports_what_it_holds_and_always_in_the_same_bytes() {
    let world = World::new();
    let bundle = world.sample();
    let report = verify(Cursor::new(&bundle), world.pem.as_bytes());
    assert_eq!(
        report.to_bytes().unwrap(),
        verify(Cursor::new(&bundle), world.pem.as_bytes()).to_bytes().unwrap()
    );
    assert_eq!(report.bundle_digest, Some(Digest::of(&bundle)));

    let contents = world.passes(&bundle);
    assert_eq!((contents.attestations, contents.hosts, contents.files), (5, 2, unpack(&bundle).len() as u64));
    let functions: Vec<_> =
        contents.functions.iter().map(|one| (one.kind, one.hits, one.hosts, one.count_exact)).collect();
    assert_eq!(functions, [(Kind::FunctionEntry, 30, 2, true), (Kind::Reported, 10, 0, true)]);
    assert_eq!((contents.executions[0].hits, contents.hole_count, contents.transparency), (9, 0, None));
    let attached: Vec<_> = contents.attachments.iter().map(|entry| entry.canonical_path.as_str()).collect();
    assert_eq!(attached, ["policy/gate.yaml", "sbom/2-APP.json", "sbom/app.json", "vex/app.json"]);
}

#[test]
fn every_statement_has_every_required_claim_in_every_profile() {
    let world = World::new();
    for &profile in SigningProfile::ALL {
        let mut bundle = Vec::new();
        let mut writer = world.writer(&mut bundle, profile, selection());
        writer.attach(Attachment::new(Section::Vex, "v.json", VEX.into()).unwrap()).unwrap();
        writer.push(world.beacon(0, 1)).unwrap();
        let finished = writer.seal(world.server_key(profile), false).unwrap().finish(None).unwrap();
        assert_eq!(world.passes(&bundle).signing_profile, profile);
        assert_eq!(
            statement(&finished.detached_statement)["predicate"]["bundle_oci_digest"],
            json!(Digest::of(&bundle))
        );

        let files = unpack(&bundle);
        let subject = Digest::of(&files["checksums.txt"]);
        for name in ["bundle", "integrity", "transparency"] {
            let statement = statement(&files[&format!("statements/{name}.dsse.json")]);
            assert_eq!(statement["predicateType"], format!("stellaops.evidence.{name}.v1"));
            assert_eq!(statement["subject"][0]["digest"]["sha256"], subject.hex());
            let vex = json!({"path": "vex/v.json", "digest": Digest::of(VEX.as_bytes()), "mediaType": "application/openvex+json", "schemaVersion": "0.2.0"});
            let expected = json!({
                "bundle_id": finished.bundle_id, "produced_at": minute(SEALED_AT), "producer": "evidence-locker:execproof",
                "subject_merkle_root": subject, "sbom": [], "vex": [vex], "signing_profile": profile.name(),
                "transparency": null, "reason": "offline", "log_policy": "skip",
            });
            for (claim, value) in expected.as_object().unwrap() {
                assert_eq!(statement["predicate"].get(claim), Some(value), "{name}: {claim}");
            }
            let hashes = statement["predicate"]["hashes"].as_object().unwrap();
            assert!(
                hashes.len() == 5
                    && hashes.iter().all(|(path, digest)| *digest == json!(Digest::of(&files[path])))
            );
        }
    }
}

#[test]
fn envelopes_keep_their_bytes_in_any_spelling() {
    use base64::Engine;
    let world = World::new();
    let mut records: Vec<_> = (1..=3).map(|sequence| world.beacon(0, sequence)).collect();
    records[1].envelope.push(b'\n');
    records[2].envelope = records[2].envelope.iter().flat_map(|&byte| [byte, 0]).collect();
    let bundle = world.bundle(records.clone());
    assert_eq!(world.passes(&bundle).attestations, 3);
    let chunk = String::from_utf8(unpack(&bundle).remove(CHUNK).unwrap()).unwrap();
    assert!(chunk.contains(str::from_utf8(&records[0].envelope).unwrap()));
    assert!(records[1..].iter().all(|record| chunk.contains(&base64::engine::general_purpose::STANDARD.encode(&record.envelope))));
}

#[test]
fn many_chunks_verify_in_any_order_and_holes_are_reported() {
    let world = World::new();
    let sequences = (3..=1200).rev().filter(|sequence| !(500..=509).contains(sequence));
    let records: Vec<_> =
        sequences.map(|sequence| world.beacon(0, sequence)).chain([world.execution()]).collect();
    let files = unpack(&world.bundle(records.clone()));
    assert!(files.contains_key("attestations/00003.jsonl"));
    let predicates: Value = serde_json::from_slice(&files[layout::PREDICATES[0]]).unwrap();
    assert_eq!(predicates.as_array().unwrap().len(), 1188);
    assert_eq!(predicates[1187], statement(&records[1187].envelope)["predicate"]);

    let contents = world.passes(&pack(files.iter().rev()));
    let holes: Vec<_> = contents.holes.iter().map(|hole| (hole.first_sequence, hole.last_sequence)).collect();
    assert_eq!(holes, [(1, 2), (500, 509)]);
    assert_eq!((contents.functions[0].missing_events, contents.functions[0].count_exact), (12, false));

    let later = Selection { since: Some(minute(0)), ..selection() };
    assert_eq!(world.passes(&world.try_bundle(later, vec![world.beacon(0, 7)]).unwrap()).hole_count, 0);
}

#[test]
fn what_is_revoked_or_does_not_verify_is_left_out_and_counted() {
    let mut world = World::new();
    let mut records = vec![world.beacon(0, 1), world.beacon(1, 1), world.beacon(1, 2), world.beacon(0, 2)];
    records[2].received_at = minute(30);
    records[3].received_at = minute(36 * 24 * 60);
    let (older_bundle, older_pem) = (world.bundle(records.clone()), world.pem.clone());
    world.revoke(1, minute(20));
    world.fails(&older_bundle, CHUNK, "line 3: its agent is revoked");

    let bundle = world.bundle(records.clone());
    let error = world.try_bundle(selection(), records.split_off(2)).unwrap_err();
    assert!(
        matches!(error, WriteError::Empty { .. }) && error.to_string().contains("may be backdated"),
        "{error}"
    );
    world.pem = older_pem;
    let contents = world.passes(&bundle);
    assert_eq!((contents.attestations, contents.left_out), (2, LeftOut { revoked: 1, unverifiable: 1 }));
    assert_eq!(contents.revoked_later, [RevokedAgent { agent: "a1".into(), revoked_from: minute(20) }]);
}

#[test]
fn the_bundle_statement_fits_rekor_at_any_size() {
    let world = World::new();
    let template: manifest::Manifest =
        serde_json::from_slice(&unpack(&world.sample())["manifest.json"]).unwrap();
    let like = |section: Section, path: String| Entry {
        canonical_path: path,
        ..template.entries.iter().find(|entry| entry.section == section).unwrap().clone()
    };
    for chunks in [400, layout::MAX_FILES] {
        let attachments =
            (0..write::MAX_ATTACHMENTS).map(|number| like(Section::Sbom, format!("sbom/{number:067}")));
        let chunk_entries =
            (0..chunks).map(|number| like(Section::Attestations, format!("attestations/{number:05}.jsonl")));
        let manifest =
            manifest::Manifest { entries: attachments.chain(chunk_entries).collect(), ..template.clone() };
        let (seal, key) =
            (seal::Seal::new(manifest, Digest::of(b"")), world.server_key(SigningProfile::Fips));
        let size = |kind, claims| seal.sign(kind, claims, &key).unwrap().into_bytes().len() as u64;
        assert!(size(seal::BUNDLE, seal.bundle_claims(true)) < 90_000, "{chunks}");
        assert!(
            size(seal::INTEGRITY, seal.integrity_claims(None))
                < layout::max_file_bytes(seal::INTEGRITY.path) / 2
        );
    }
}
