use std::sync::LazyLock;

use super::container::{Algorithm, Wrapped};
use super::*;

/// One key of each profile that can be generated.
static KEYS: LazyLock<Vec<PrivateKey>> = LazyLock::new(|| {
    let profiles = Profile::ALL.iter().filter(|profile| **profile != Profile::EidasQsealc);
    profiles.map(|profile| PrivateKey::generate(*profile).unwrap()).collect()
});

fn refusal(oid: &[u8], parameters: &[u8], key: &[u8]) -> String {
    PublicKey::from_der(&Algorithm { oid, parameters }.spki(key)).unwrap_err().to_string()
}

#[test]
fn keys_survive_pem_however_it_was_saved() {
    let windows = |pem: &str| -> Vec<u8> {
        format!("\u{FEFF}{}", pem.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    for (key, profile) in KEYS.iter().zip(Profile::ALL) {
        let private = PrivateKey::from_pem(&windows(&key.to_pem().unwrap())).unwrap();
        let public = PublicKey::from_pem(&windows(&key.public_key().to_pem())).unwrap();
        assert_eq!((&public, public.profile(), private.profile()), (key.public_key(), *profile, *profile));
        assert_eq!(private.seal_chain(), None);
        assert!(public.verifies(b"message", &private.sign(b"message").unwrap()), "{profile}");
    }
}

#[test]
fn a_signature_verifies_only_whole_over_its_message_and_under_its_key() {
    for key in KEYS.iter() {
        let (public, signature) = (key.public_key(), key.sign(b"message").unwrap());
        for other in KEYS.iter().map(PrivateKey::public_key) {
            assert_eq!(other.verifies(b"message", &signature), other == public, "{public:?}, {other:?}");
        }
        assert!(!public.verifies(b"massage", &signature), "{public:?}");
        let mut flipped = signature.clone();
        flipped[signature.len() / 2] ^= 1;
        let (longer, padded) = ([&signature[..], &[0]].concat(), [&[0], &signature[..]].concat());
        let [zeros, ones] = [0, 0xFF].map(|byte| vec![byte; signature.len()]);
        for wrong in [&[], &signature[1..], &flipped, &longer, &padded, &zeros, &ones] {
            assert!(!public.verifies(b"message", wrong), "{public:?}");
        }
    }
}

#[test]
fn a_point_in_the_hybrid_form_is_refused() {
    let mut spki = PrivateKey::generate(Profile::EcdsaP256).unwrap().public_key().as_der().to_vec();
    spki[26] = 6 | spki.last().unwrap() & 1;
    assert!(matches!(PublicKey::from_der(&spki), Err(KeyError::Damaged(_))));
}

#[test]
fn a_cut_key_is_refused_and_a_changed_one_is_refused_or_another_key() {
    let mut random = fastrand::Rng::with_seed(6);
    for key in KEYS.iter() {
        let spki = key.public_key().as_der();
        let pkcs8 = armor::decode(key.to_pem().unwrap().as_bytes(), &["PRIVATE KEY"]).unwrap().remove(0).der;
        let private = |der: &[u8]| PrivateKey::from_pem(armor::encode("PRIVATE KEY", der).as_bytes());
        assert!((0..spki.len()).all(|length| PublicKey::from_der(&spki[..length]).is_err()));
        assert!((0..pkcs8.len()).all(|length| private(&pkcs8[..length]).is_err()));

        let signature = key.sign(b"message").unwrap();
        let mut changed = |der: &[u8], at: usize| {
            let mut der = der.to_vec();
            der[at] ^= 1 << random.u8(0..8);
            der
        };
        // The structure is in the first bytes, and the rest is numbers.
        for at in 0..40 {
            if let Ok(other) = PublicKey::from_der(&changed(spki, at)) {
                let same_numbers =
                    Wrapped::from_spki(other.as_der()).unwrap().key == Wrapped::from_spki(spki).unwrap().key;
                assert!(same_numbers || !other.verifies(b"message", &signature), "{key:?} at {at}");
            }
            if let Ok(other) = private(&changed(&pkcs8, at)) {
                assert!(other.public_key().verifies(b"", &other.sign(b"").unwrap()), "{key:?} at {at}");
            }
        }
    }
}

#[test]
fn a_point_off_its_curve_is_refused() {
    let curves = [Profile::EcdsaP256, Profile::EcdsaP384, Profile::Gost256, Profile::Sm2];
    for key in KEYS.iter().filter(|key| curves.contains(&key.profile())) {
        let mut spki = key.public_key().as_der().to_vec();
        *spki.last_mut().unwrap() ^= 1;
        let error = PublicKey::from_der(&spki).unwrap_err().to_string();
        assert_eq!(error, "the key is damaged: its point is not on its curve");
        let Algorithm { oid, parameters } = Wrapped::from_spki(&spki).unwrap().algorithm;
        assert_eq!(refusal(oid, parameters, &[0]), error, "the identity of {key:?}");
    }
}

#[test]
fn an_ed25519_point_of_small_order_or_off_the_curve_is_refused() {
    for (point, cause) in [
        ("0100000000000000000000000000000000000000000000000000000000000000", "small order"),
        ("ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f", "small order"),
        ("eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f", "small order"),
        ("0000000000000000000000000000000000000000000000000000000000000080", "small order"),
        ("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05", "small order"),
        ("c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac03fa", "small order"),
        ("0200000000000000000000000000000000000000000000000000000000000000", "not on its curve"),
        ("f0ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f", "not on its curve"),
    ] {
        let error = refusal(container::ED25519, &[], &hex::decode(point).unwrap());
        assert!(error.contains(cause), "{point}: {error}");
    }
}

#[test]
fn rsa_numbers_are_taken_only_within_bounds() {
    let read = |bytes, exponent| {
        let modulus = der::element(der::INTEGER, &[&[0], &vec![0xFF; bytes]]);
        let key = der::element(der::SEQUENCE, &[&modulus, &der::element(der::INTEGER, &[exponent])]);
        PublicKey::from_der(&Algorithm { oid: container::RSA, parameters: container::NULL }.spki(&key))
    };
    assert!(read(256, &[1, 0, 1]).is_ok() && read(1024, &[1, 0, 1]).is_ok());
    for (bytes, exponent, cause) in [
        (255, &[1, 0, 1][..], "at least 2048 bits, and it has 2040"),
        (1025, &[1, 0, 1], "over 8192 bits"),
        (256, &[1], "exponent is less than 3"),
        (256, &[4], "not an RSA key"),
        (256, &[1; 6], "not an RSA key"),
    ] {
        let error = read(bytes, exponent).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn an_unknown_algorithm_is_named() {
    for (oid, name) in [(&[0x2A, 3, 4][..], "1.2.3.4"), (&[0x2B, 101, 113], "Ed448"), (&[], "unreadable")] {
        let error = refusal(oid, &[], &[0; 32]);
        assert!(error.contains(name) && error.contains("this release has ecdsa-p256"), "{error}");
    }
}

#[test]
fn the_wrong_half_of_a_pair_is_named() {
    let error = PublicKey::from_pem(KEYS[0].to_pem().unwrap().as_bytes()).unwrap_err();
    assert_eq!(error.to_string(), "expected a PEM \"PUBLIC KEY\" but found \"PRIVATE KEY\"");
    assert!(PrivateKey::from_pem(b"hello").unwrap_err().to_string().contains("not a PEM file"));
}

#[test]
fn debug_shows_no_secret() {
    for key in KEYS.iter() {
        let (profile, id) = (key.profile(), key.public_key().id());
        assert_eq!(format!("{key:?}"), format!("PrivateKey {{ public: PublicKey({profile}, {id}), .. }}"));
    }
}

#[test]
fn a_seal_key_cannot_be_generated() {
    assert!(matches!(PrivateKey::generate(Profile::EidasQsealc), Err(KeyError::HeldInHsm)));
}
