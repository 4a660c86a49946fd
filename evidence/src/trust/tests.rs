use super::issue::{CertifiedKey, Certifier, KeySource, RotatingKey};
use super::*;
use crate::Digest;
use crate::beacon::Source;
use crate::beacon::window::{Stream, Window};
use crate::dsse::Envelope;
use crate::keys::{PrivateKey, Profile};

fn hour(hours: i64) -> Timestamp {
    Timestamp::from_unix_millis(1_771_502_400_500 + hours * 3_600_000)
}

fn new_key() -> Arc<PrivateKey> {
    Arc::new(PrivateKey::generate(Profile::EcdsaP256).unwrap())
}

fn new_root(at: Timestamp) -> Certifier {
    let key = new_key();
    Certifier::new(key.clone(), &Certifier::root_certificate(&key, at).unwrap()).unwrap()
}

fn under(root: &Certifier, role: &Role) -> Certifier {
    let key = new_key();
    Certifier::new(key.clone(), &root.delegate(role, key.public_key(), hour(0)).unwrap()).unwrap()
}

fn agent(id: &str) -> Role {
    Role::Agent { id: id.to_owned(), environment: "staging".parse().unwrap() }
}

fn trust(pem: &str) -> TrustRoot {
    TrustRoot::from_pem(pem.as_bytes()).unwrap()
}

fn claim(key: &CertifiedKey, at: Timestamp, change: impl FnOnce(&mut Stream)) -> Envelope {
    let mut stream = Stream {
        producer: "a1.x".into(),
        artifact: ArtifactId(Digest::of(b"app")),
        environment: "staging".parse().unwrap(),
        function: "f".into(),
        source: Source::EbpfUprobe,
        kind: Kind::FunctionEntry,
        binary_digest: None,
    };
    change(&mut stream);
    let window = Window {
        stream,
        start: at,
        end: at,
        first_sequence: 1,
        last_sequence: 1,
        events: 1,
        hits: 1,
        exact: true,
        armed_ms: 0,
    };
    Envelope::parse(&Statement::new(window.into_predicate(at)).sign_certified(key).unwrap().into_bytes())
        .unwrap()
}

fn attest(keys: &mut RotatingKey, at: Timestamp) -> Envelope {
    claim(keys.at(at).unwrap(), at, |_| {})
}

fn rotating(certifier: Certifier) -> RotatingKey {
    RotatingKey::new(certifier, KeySource::Fresh(Profile::EcdsaP256))
}

#[test]
fn evidence_outlives_key_rotations_and_a_root_change_and_a_revocation_cuts_it_off() {
    let (old_root, new_root) = (new_root(hour(0)), new_root(hour(200)));
    // A week with no word from the server, and then a new root.
    let mut keys = rotating(under(&old_root, &agent("a1")));
    let mut evidence: Vec<_> = (0..168).map(|hours| (hours, attest(&mut keys, hour(hours)))).collect();
    let mut keys = rotating(under(&new_root, &agent("a1")));
    evidence.extend((200..210).map(|hours| (hours, attest(&mut keys, hour(hours)))));

    let roots = old_root.certificate_pem() + &new_root.certificate_pem();
    let (both, only_old) = (trust(&roots), trust(&old_root.certificate_pem()));
    let revoked =
        trust(&(roots + &new_root.revocation_list(&[("a1".into(), hour(100))], hour(300)).unwrap()));
    let mut signing_keys = std::collections::HashSet::new();
    for (hours, envelope) in evidence {
        let signer = both.verify(envelope.clone(), Some(hour(210))).unwrap().signer;
        assert!(signer.not_after.since(signer.not_before) < MAX_KEY_LIFE && signer.role == agent("a1"));
        signing_keys.insert(signer.key.id());
        assert_eq!(
            matches!(only_old.verify(envelope.clone(), None), Err(TrustError::OtherRoot)),
            hours >= 200
        );
        assert_eq!(
            matches!(revoked.verify(envelope, Some(hour(hours))), Err(TrustError::Revoked { .. })),
            hours >= 100
        );
    }
    assert_eq!(signing_keys.len(), 168usize.div_ceil(9) + 2);
}

#[test]
fn a_key_counts_only_within_a_life_of_less_than_a_day() {
    let root = new_root(hour(0));
    let (agent, trust) = (under(&root, &agent("a1")), trust(&root.certificate_pem()));
    let key = agent.certify(new_key(), hour(10)).unwrap();
    for (hours, inside) in [(9, false), (10, true), (21, true), (23, false)] {
        let outside = matches!(
            trust.verify(claim(&key, hour(hours), |_| {}), None),
            Err(TrustError::OutsideKeyLife { .. })
        );
        assert_eq!(outside, !inside, "{hours}");
    }
    let lasting = agent.certify_for(new_key(), hour(0)..hour(24)).unwrap();
    assert!(
        trust
            .verify(claim(&lasting, hour(1), |_| {}), None)
            .unwrap_err()
            .to_string()
            .contains("24 hours or more")
    );
    let mut keys = rotating(agent);
    assert!(
        [30, 2].into_iter().all(|hours| trust.verify(attest(&mut keys, hour(hours)), None).is_ok()),
        "a clock may step back"
    );
}

#[test]
fn a_receipt_bounds_backdating_and_carries_a_revocation_to_an_old_trust_root() {
    let root = new_root(hour(0));
    let (trust, mut server) = (trust(&root.certificate_pem()), rotating(under(&root, &Role::Server)));
    let mut thief = rotating(under(&root, &agent("a1")));
    let backdated = attest(&mut thief, hour(1));
    let id = Digest::of(&backdated.unverified_payload().bytes);
    let verdict = |keys: &mut RotatingKey, id, received, revoked: Option<i64>| {
        let receipt =
            Receipt::sign(id, hour(received), revoked.map(hour), keys.at(hour(2000)).unwrap(), hour(2000))
                .unwrap();
        trust.verify_with_receipt(backdated.clone(), receipt).map(drop).map_err(|error| error.to_string())
    };
    assert_eq!(verdict(&mut server, id, 2, Some(50)), Ok(()));
    assert!(verdict(&mut server, id, 60, Some(50)).unwrap_err().contains("it was received at"));
    assert!(verdict(&mut server, id, 36 * 24, None).unwrap_err().contains("may be backdated"));
    assert!(
        verdict(&mut server, Digest::of(b"other"), 2, None).unwrap_err().contains("for another attestation")
    );
    assert!(verdict(&mut thief, id, 2, None).unwrap_err().contains("not a receipt from the server"));
}

#[test]
fn each_role_may_say_only_its_own_part() {
    let root = new_root(hour(0));
    let trust = trust(&root.certificate_pem());
    let [agent_key, server_key] =
        [agent("a1"), Role::Server].map(|role| under(&root, &role).certify(new_key(), hour(0)).unwrap());
    let refusal = |key, change: fn(&mut Stream)| {
        trust
            .verify(claim(key, hour(1), change), None)
            .err()
            .map(|error| error.to_string())
            .unwrap_or_default()
    };
    assert!(
        refusal(&agent_key, |stream| stream.environment = "prod".parse().unwrap())
            .starts_with("wrong environment")
    );
    assert!(refusal(&agent_key, |stream| stream.producer = "a12.x".into()).starts_with("wrong producer"));
    assert!(refusal(&agent_key, |stream| stream.kind = Kind::Reported).starts_with("not observed"));
    assert!(refusal(&server_key, |_| {}).starts_with("not observed"));
    assert_eq!(refusal(&server_key, |stream| stream.kind = Kind::Reported), "");

    // An agent can write any certificate, but no root has signed it.
    let promoted = under(&under(&root, &agent("a1")), &Role::Server).certify(new_key(), hour(0)).unwrap();
    assert!(
        refusal(&promoted, |stream| stream.kind = Kind::Reported).contains("do not lead to this trust root")
    );
}

#[test]
fn every_profile_that_can_be_generated_is_certified_and_verified() {
    let root = new_root(hour(0));
    for &profile in Profile::ALL.iter().filter(|&&profile| profile != Profile::EidasQsealc) {
        let envelope =
            attest(&mut RotatingKey::new(under(&root, &agent("a1")), KeySource::Fresh(profile)), hour(0));
        assert_eq!(
            trust(&root.certificate_pem()).verify(envelope, None).unwrap().signer.key.profile(),
            profile
        );
    }
}

#[test]
fn no_changed_bit_of_a_chain_or_a_revocation_list_goes_unnoticed() {
    let root = new_root(hour(0));
    let trust = trust(&root.certificate_pem());
    let envelope = attest(&mut rotating(under(&root, &agent("a1"))), hour(0));
    let chain = certificate::pem_blocks(envelope.certificates().unwrap().as_bytes(), "CERTIFICATE").unwrap();
    let json: serde_json::Value = serde_json::from_slice(&envelope.into_bytes()).unwrap();
    let mut random = fastrand::Rng::with_seed(6);
    for (which, at) in
        chain.iter().enumerate().flat_map(|(which, der)| (0..der.len()).map(move |at| (which, at)))
    {
        let (mut chain, mut json) = (chain.clone(), json.clone());
        chain[which][at] ^= 1 << random.u8(..8);
        json["signatures"][0]["cert"] =
            chain.iter().map(|der| certificate::pem_block("CERTIFICATE", der)).collect::<String>().into();
        assert!(
            trust.verify(Envelope::parse(json.to_string().as_bytes()).unwrap(), None).is_err(),
            "byte {at} of certificate {which}"
        );
    }
    let list = root.revocation_list(&[("a1".into(), hour(5))], hour(6)).unwrap();
    let mut der = certificate::pem_blocks(list.as_bytes(), "X509 CRL").unwrap().remove(0);
    *der.last_mut().unwrap() ^= 1;
    let damaged = root.certificate_pem() + &certificate::pem_block("X509 CRL", &der);
    assert!(matches!(TrustRoot::from_pem(damaged.as_bytes()), Err(TrustError::Root(_))));
}
