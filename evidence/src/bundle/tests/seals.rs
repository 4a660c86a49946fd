//! Bundles that are wrong although a key under the root sealed them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;

use super::fixture::*;
use crate::bundle::layout::{self, BUNDLE_STATEMENT, PREDICATES, TRANSPARENCY_STATEMENT};
use crate::bundle::manifest::Manifest;
use crate::bundle::seal::{BUNDLE, Claims, INTEGRITY, Seal, TRANSPARENCY};
use crate::bundle::{SigningProfile, Verdict};
use crate::dsse::Envelope;
use crate::keys::{PrivateKey, Profile};
use crate::transparency::LogEntry;
use crate::trust::issue::CertifiedKey;
use crate::{ArtifactId, Digest, merkle};

/// Seals `files` anew, with no check. `edit_claims` gets each statement's path and claims.
fn reseal(
    mut files: Files,
    key: &CertifiedKey,
    edit: impl FnOnce(&mut Manifest),
    edit_claims: impl Fn(&str, &mut Claims),
) -> Vec<u8> {
    let mut manifest: Manifest = serde_json::from_slice(&files[layout::MANIFEST]).unwrap();
    for entry in &mut manifest.entries {
        let bytes = &files[&entry.canonical_path];
        (entry.sha256, entry.size_bytes) = (Digest::of(bytes), bytes.len() as u64);
    }
    edit(&mut manifest);
    let json = serde_json::to_vec(&manifest).unwrap();
    let seal = Seal::new(manifest, Digest::of(&json));
    let sign = |kind: crate::bundle::seal::Kind, mut claims| {
        edit_claims(kind.path, &mut claims);
        seal.sign(kind, claims, key).unwrap().into_bytes()
    };
    let (bundle, integrity) =
        (sign(BUNDLE, seal.bundle_claims(false)), sign(INTEGRITY, seal.integrity_claims(None)));
    let transparency = sign(TRANSPARENCY, seal.transparency_claims(None, &bundle, &integrity));
    let checksums = seal.checksums.into_bytes();
    files.extend(layout::SEAL.map(str::to_owned).into_iter().zip([
        checksums.clone(),
        checksums,
        bundle,
        integrity,
        transparency,
    ]));
    files.insert(layout::MANIFEST.into(), json);
    pack(&files)
}

#[test]
fn only_the_server_seals_and_only_within_the_life_of_a_key_of_the_profile() {
    let world = World::new();
    let (files, key) = (unpack(&world.sample()), world.server_key(SigningProfile::default()));
    let sealed = |key, edit: fn(&mut Manifest)| reseal(files.clone(), key, edit, |_, _| {});
    world.passes(&sealed(&key, |_| {}));
    world.fails(
        &sealed(&world.agents[0], |manifest| manifest.signing_profile = SigningProfile::Fips),
        BUNDLE_STATEMENT,
        "only the server",
    );
    world.fails(
        &sealed(&key, |manifest| manifest.produced_at = minute(13 * 60)),
        BUNDLE_STATEMENT,
        "outside the life of its key",
    );
    world.fails(
        &sealed(&key, |manifest| manifest.produced_at = minute(-1)),
        BUNDLE_STATEMENT,
        "outside the life of its key",
    );
    world.fails(
        &sealed(&key, |manifest| manifest.signing_profile = SigningProfile::Gost),
        BUNDLE_STATEMENT,
        "not that of the profile gost",
    );
    world.fails(&sealed(&key, |manifest| manifest.bundle_id = "\u{1b}".into()), layout::MANIFEST, "UUID");
    world.fails(
        &sealed(&key, |manifest| manifest.entries[1].size_bytes += 1),
        layout::MANIFEST,
        "does not describe",
    );
    let newer = world.verdict(&sealed(&key, |manifest| manifest.format = 2));
    assert!(matches!(newer, Verdict::Error(problem) if problem.cause.contains("newer release")));
}

#[test]
fn no_claim_may_be_missing_from_any_statement() {
    let world = World::new();
    let (files, key) = (unpack(&world.sample()), world.server_key(SigningProfile::default()));
    for path in &layout::SEAL[2..] {
        for claim in statement(&files[*path])["predicate"].as_object().unwrap().keys() {
            let without = |statement: &str, claims: &mut Claims| {
                claims.retain(|name, _| statement != *path || name != claim)
            };
            let offline = ["transparency", "reason", "log_policy"].contains(&claim.as_str());
            world.fails(
                &reseal(files.clone(), &key, |_| {}, without),
                path,
                if offline { "no offline reason" } else { claim },
            );
        }
    }
}

#[test]
fn every_attestation_must_fit_the_selection() {
    let world = World::new();
    let (files, key) = (unpack(&world.sample()), world.server_key(SigningProfile::default()));
    let sealed = |edit: fn(&mut Manifest)| reseal(files.clone(), &key, edit, |_, _| {});
    world.fails(
        &sealed(|manifest| manifest.selection.artifact = ArtifactId(Digest::of(b""))),
        CHUNK,
        "line 1: it is about the artifact",
    );
    world.fails(
        &sealed(|manifest| manifest.selection.environment = "prod".parse().unwrap()),
        CHUNK,
        "about the environment",
    );
    world.fails(
        &sealed(|manifest| manifest.selection.since = Some(minute(6))),
        CHUNK,
        "outside the bundle's time range",
    );
    world.fails(
        &sealed(|manifest| manifest.selection.until = Some(minute(5))),
        CHUNK,
        "outside the bundle's time range",
    );
    world.passes(&sealed(|manifest| {
        (manifest.selection.since, manifest.selection.until) = (Some(minute(5)), Some(minute(6)))
    }));
}

#[test]
fn the_seal_cannot_vouch_for_what_agents_did_not_sign() {
    let world = World::new();
    let (files, key) = (unpack(&world.sample()), world.server_key(SigningProfile::default()));
    let stranger = String::from_utf8(World::new().beacon(0, 1).envelope).unwrap();
    let first = serde_json::from_slice::<serde_json::Value>(
        files[CHUNK].split(|&byte| byte == b'\n').next().unwrap(),
    )
    .unwrap();
    let signature = first["envelope"]["signatures"][0]["sig"].as_str().unwrap();
    for (path, from, to, cause) in [
        (CHUNK, signature, "AAAA", "line 1: the signature"),
        (
            CHUNK,
            "\n",
            &*format!("\n{{\"received_at\":\"{}\",\"envelope\":{stranger}}}\n", minute(6)),
            "line 2: its certificates do not lead",
        ),
        (CHUNK, "2026-02-19T12:06", "2027-02-19T12:06", "line 1: it is dated"),
        (
            CHUNK,
            "\"hit_count\":9",
            "\"hit_count\":8",
            "line 4: the execution evidence does not follow from its trace",
        ),
        (
            PREDICATES[0],
            "\"hit_count\":10",
            "\"hit_count\":99",
            "differs from what was signed in attestations/00001.jsonl",
        ),
        (PREDICATES[1], "main", "niam", "differs from what was signed"),
        (PREDICATES[0], "\n]", ",\n{}\n]", "not a list of the bundle's predicates"),
        (PREDICATES[1], "\n]", "\n,{}]", "not a list of the bundle's predicates"),
    ] {
        let mut files = files.clone();
        files.insert(path.into(), String::from_utf8_lossy(&files[path]).replacen(from, to, 1).into());
        world.fails(&reseal(files, &key, |_| {}, |_, _| {}), path, cause);
    }
    for record in [world.beacon(0, 1), world.execution()] {
        world.fails(&world.bundle(vec![record.clone(), record]), CHUNK, "in the bundle twice");
    }
}

#[test]
fn a_revocation_in_the_bundle_counts_against_the_bundle() {
    let mut world = World::new();
    let (mut files, older_pem) = (unpack(&world.sample()), world.pem.clone());
    world.revoke(1, minute(2));
    files.insert(layout::REVOCATIONS.into(), std::mem::replace(&mut world.pem, older_pem).into());
    world.fails(
        &reseal(files, &world.server_key(SigningProfile::default()), |_| {}, |_, _| {}),
        CHUNK,
        "line 2: its agent is revoked",
    );
}

/// What a log of two entries answers, as Rekor v1 would.
fn log(key: &PrivateKey, envelope: &Envelope) -> LogEntry {
    let payload_hash =
        json!({"algorithm": "sha256", "value": Digest::of(&envelope.unverified_payload().bytes).hex()});
    let signatures: Vec<_> =
        envelope.signatures().map(|bytes| json!({"signature": STANDARD.encode(bytes)})).collect();
    let body = json!({"kind": "dsse", "apiVersion": "0.0.1", "spec": {"payloadHash": payload_hash, "signatures": signatures}}).to_string();
    let mut tree = merkle::Tree::default();
    [&b"earlier"[..], body.as_bytes()].into_iter().for_each(|leaf| tree.push(leaf));
    let note = format!("log.example\n2\n{}\n", STANDARD.encode(tree.root().as_bytes()));
    let signature = STANDARD
        .encode([&key.public_key().id().as_bytes()[..4], &key.sign(note.as_bytes()).unwrap()].concat());
    let proof = json!({"treeSize": 2, "hashes": [merkle::leaf_hash(b"earlier")], "checkpoint": format!("{note}\n\u{2014} log.example {signature}\n")});
    let uuid = merkle::leaf_hash(body.as_bytes()).hex();
    serde_json::from_value(json!({"uuid": uuid, "logIndex": 1, "rootHash": tree.root(), "inclusionProof": proof, "canonicalizedBody": STANDARD.encode(body)})).unwrap()
}

#[test]
fn a_proof_must_be_of_this_seal_under_a_pinned_log_key() {
    let (mut world, log_key) = (World::new(), new_key(Profile::EcdsaP256));
    let logged = |world: &World, answer: &dyn Fn(&Envelope) -> Option<LogEntry>| {
        let mut bundle = Vec::new();
        let mut writer = world.writer(&mut bundle, SigningProfile::default(), selection());
        writer.push(world.beacon(0, 1)).unwrap();
        let sealed = writer.seal(world.server_key(SigningProfile::default()), true).unwrap();
        let entry = answer(sealed.statement());
        sealed.finish(entry.as_ref()).unwrap();
        bundle
    };
    let sound = logged(&world, &|statement| Some(log(&log_key, statement)));
    world.fails(&sound, TRANSPARENCY_STATEMENT, "no transparency log key is pinned");
    world.pem += &log_key.public_key().to_pem();
    assert_eq!(
        world.passes(&sound).transparency.map(|place| (place.log, place.log_index)),
        Some(("log.example".into(), 1))
    );

    let other = Envelope::sign("text/plain", b"other", &log_key).unwrap();
    world.fails(
        &logged(&world, &|_| Some(log(&log_key, &other))),
        TRANSPARENCY_STATEMENT,
        "records another envelope",
    );
    world.fails(
        &logged(&world, &|statement| Some(log(&new_key(Profile::EcdsaP256), statement))),
        TRANSPARENCY_STATEMENT,
        "no pinned log key",
    );
    world.fails(
        &logged(&world, &|statement| Some(LogEntry { log_index: 0, ..log(&log_key, statement) })),
        TRANSPARENCY_STATEMENT,
        "bad inclusion proof",
    );
    world.fails(&logged(&world, &|_| None), BUNDLE_STATEMENT, "no offline reason");
}
