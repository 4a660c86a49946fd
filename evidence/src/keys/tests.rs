use super::*;

#[test]
fn keys_survive_pem_however_it_was_saved() {
    let windows = |pem: &str| -> Vec<u8> {
        format!("\u{FEFF}{}", pem.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    for profile in
        [Profile::EcdsaP256, Profile::EcdsaP384, Profile::Ed25519, Profile::RsaPss, Profile::MlDsa65]
    {
        let key = PrivateKey::generate(profile).unwrap();
        let private = PrivateKey::from_pem(&windows(&key.to_pem().unwrap())).unwrap();
        let public = PublicKey::from_pem(&windows(&key.public_key().to_pem())).unwrap();
        assert_eq!((&public, public.profile()), (key.public_key(), profile));
        let signature = private.sign(b"message").unwrap();
        assert!(public.verifies(b"message", &signature));
        assert!(!public.verifies(b"massage", &signature));
    }
}
