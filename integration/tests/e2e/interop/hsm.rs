//! Seal keys on SoftHSM.

use std::fs;
use std::time::SystemTime;

use cryptoki::context::Pkcs11;
use execproof_evidence::keys::{KeyError, PrivateKey, Profile, PublicKey, seal};
use execproof_integration::{CertificateRequest as Request, *};

use super::desk::{Desk, documented_verify};
use crate::observe::observe;

#[track_caller]
fn assert_refused(uri: &str, chain: Option<&str>, reason: &str) {
    let error = PrivateKey::from_pkcs11(uri, chain.map(str::as_bytes)).unwrap_err().to_string();
    assert!(error.contains(reason) && !error.contains(SoftHsm::PIN), "wanted {reason:?}: {error}");
}

fn signs(key: &PrivateKey) -> bool {
    key.sign(b"message").is_ok_and(|signature| key.public_key().verifies(b"message", &signature))
}

/// What a module does to every session when its device restarts.
fn lose_sessions() {
    Pkcs11::new(SoftHsm::MODULE).unwrap().finalize().unwrap();
}

#[test]
fn a_seal_key_brings_its_chain_from_the_token_and_stays_there() {
    needs!(SoftHsm::is_installed());
    SoftHsm::in_own_process(|hsm| {
        let key = PrivateKey::from_pkcs11(&hsm.uri(), None).unwrap();
        let chain = key.seal_chain().unwrap();
        assert_eq!(chain, fs::read_to_string(hsm.chain_file()).unwrap());
        assert_eq!((key.profile(), key.public_key().profile()), (Profile::EidasQsealc, Profile::EcdsaP256));
        let seal =
            seal::inspect(chain.as_bytes(), key.public_key(), SystemTime::now().into(), &[&hsm.ca_der()]);
        assert!(seal.unwrap().anchored);
        assert!(matches!(key.to_pem(), Err(KeyError::HeldInHsm)));

        let by_id =
            PrivateKey::from_pkcs11(&hsm.uri().replace("object=seal", "id=%73%65%61%6c"), None).unwrap();
        assert_eq!(by_id.public_key(), key.public_key());
        std::thread::scope(|scope| {
            for key in [&key, &key, &by_id] {
                scope.spawn(|| assert!((0..20).all(|_| signs(key))));
            }
        });
    });
}

#[test]
fn openssl_agrees_on_each_kind_of_seal_key() {
    needs!(SoftHsm::is_installed(), has_tool("jq"));
    SoftHsm::in_own_process(|hsm| {
        let pss = "-sha256 -sigopt rsa_padding_mode:pss";
        let kinds = [
            (Profile::EcdsaP256, Request::P256, "-sha256"),
            (Profile::EcdsaP384, Request::P384, "-sha384"),
            (Profile::RsaPss, Request::RSA, pss),
        ];
        let leaves = kinds
            .map(|(profile, options, _)| hsm.add_key(profile.name(), Request { options, ..Request::SEAL }));
        for ((profile, _, digest), leaf) in kinds.into_iter().zip(leaves) {
            let (desk, chain) = (Desk::new(), hsm.chain(&leaf));
            // A file that holds the private key too must not leak it into the chain.
            let file = fs::read_to_string(&leaf.key_file).unwrap() + &chain;
            let key = PrivateKey::from_pkcs11(&hsm.uri_of(profile.name()), Some(file.as_bytes())).unwrap();
            assert_eq!(key.seal_chain(), Some(&*chain));
            desk.assert_verifies_ours(&key, documented_verify(profile));
            let sign = format!(
                "openssl dgst {digest} -sign '{}' -out signature.bin pae.bin",
                leaf.key_file.display()
            );
            desk.assert_we_verify(key.public_key(), &sign);
        }
    });
}

#[test]
fn signing_recovers_from_a_lost_session_and_a_missing_token() {
    needs!(SoftHsm::is_installed());
    SoftHsm::in_own_process(|hsm| {
        let key = PrivateKey::from_pkcs11(&hsm.uri(), None).unwrap();
        lose_sessions();
        assert!(signs(&key));

        let [tokens, away] = ["tokens", "away"].map(|name| hsm.conf().with_file_name(name));
        lose_sessions();
        fs::rename(&tokens, &away).unwrap();
        assert!(matches!(key.sign(b"message"), Err(KeyError::Pkcs11(_))));
        fs::rename(&away, &tokens).unwrap();
        assert!(signs(&key));
    });
}

#[test]
fn a_wrong_pin_is_offered_once_and_never_shown() {
    needs!(SoftHsm::is_installed());
    SoftHsm::in_own_process(|hsm| {
        let uri = hsm.uri();
        let (without_pin, _) = uri.split_once('&').unwrap();
        assert_refused(without_pin, None, "needs a PIN");
        assert_refused(
            &format!("{without_pin}&pin-source={}", SoftHsm::PIN),
            None,
            "cannot read the pin-source",
        );
        fs::write(hsm.pin_file(), format!("{}0", SoftHsm::PIN)).unwrap();
        assert_refused(&uri, None, "refused the PIN in the pin-source file");
        assert_refused(&uri, None, "not tried again until its file changes");
        fs::write(hsm.pin_file(), format!("{}\r\n", SoftHsm::PIN)).unwrap();
        assert!(signs(&PrivateKey::from_pkcs11(&uri, None).unwrap()));
    });
}

#[test]
fn the_wrong_token_key_or_certificate_is_refused_with_the_reason() {
    needs!(SoftHsm::is_installed());
    SoftHsm::in_own_process(|hsm| {
        let other = hsm.chain(&hsm.add_key("other", Request::SEAL));
        let plain =
            hsm.add_key("plain", Request { extensions: "keyUsage = digitalSignature", ..Request::SEAL });
        hsm.add_certificate("plain", &plain);
        let uri = hsm.uri();
        assert_refused(&uri, Some(&other), "not for the key that the URI names");
        assert_refused(&hsm.uri_of("plain"), None, "has no QC statements");
        assert_refused(&hsm.uri_of("other"), None, "no certificate with the key's id or label");
        assert_refused(&hsm.uri_of("absent"), None, "no private key on the token matches");
        assert_refused(&uri.replace(";object=seal", ""), None, "several private keys");
        assert_refused(&uri.replace("Test%20seals", "absent"), None, "the module has [\"Test seals\"]");
        assert_refused(
            &uri.replace(SoftHsm::MODULE, hsm.conf().to_str().unwrap()),
            None,
            "cannot load the module",
        );
    });
}

#[test]
fn observe_signs_with_a_seal_key() {
    needs!(has_root(), SoftHsm::is_installed());
    let (hsm, scratch) = (SoftHsm::new(), Scratch::new());
    let (out, caller) = (scratch.path("out"), scratch.caller("caller", 0));
    let run = |uri: &str| {
        observe(&out, &["--symbol", "beacon", "--key", uri])
            .env("SOFTHSM2_CONF", hsm.conf())
            .arg(&caller)
            .arg("3")
            .finish()
    };
    let refused = run(&format!("{}&pin-value={}", hsm.uri(), SoftHsm::PIN));
    assert!(refused.code == Some(125) && !refused.stderr.contains(SoftHsm::PIN), "{refused:?}");

    let finished = run(&hsm.uri());
    assert_eq!(finished.code, Some(0), "{finished:?}");
    let [written, certified] = [out.join("public-key.pem"), hsm.chain_file()]
        .map(|file| PublicKey::from_pem(&fs::read(file).unwrap()).unwrap());
    assert_eq!(written, certified);
    let mut paths = out.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let envelope = paths.find(|path| path.to_string_lossy().ends_with(".dsse.json")).unwrap();
    let report = execproof().args(["verify", "--key"]).arg(hsm.chain_file()).arg(envelope).succeed();
    assert!(report.contains("called 3 times"), "{report}");
}
