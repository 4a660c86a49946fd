//! Each profile against another implementation: signatures both ways, on keys made by either side.

use std::process::Command;

use execproof_evidence::keys::{PrivateKey, Profile, PublicKey};
use execproof_integration::*;

use super::desk::{Desk, documented_generate, documented_verify};
use super::has_python_module;

const ML_DSA: &str = r#"python3 "$PEERS/ml_dsa_peer.py""#;

/// Another implementation's commands.
struct Peer {
    profile: Profile,
    public: String,
    sign: String,
    verify: String,
}

impl Peer {
    /// Signing is the documented command turned round.
    fn openssl(profile: Profile) -> Self {
        let verify = documented_verify(profile);
        let sign = verify
            .replace("-verify -pubin -inkey public-key.pem", "-sign -inkey private-key.pem")
            .replace("-verify public-key.pem", "-sign private-key.pem")
            .replace("-sigfile ", "-out ")
            .replace("-signature ", "-out ");
        let engine = if profile == Profile::Gost256 { "-engine gost" } else { "" };
        let public = format!("openssl pkey {engine} -in private-key.pem -pubout -out public-key.pem");
        Self { profile, public, sign, verify: verify.to_owned() }
    }

    fn agrees_on_our_key(&self) {
        let desk = Desk::new();
        desk.0.write("private-key.pem", PrivateKey::generate(self.profile).unwrap().to_pem().unwrap());
        self.agrees(&desk);
    }

    fn agrees_on_the_key_of(&self, generate: &str) {
        let desk = Desk::new();
        desk.shell(generate).succeed();
        self.agrees(&desk);
    }

    fn agrees(&self, desk: &Desk) {
        let private = PrivateKey::from_pem(&desk.read("private-key.pem")).unwrap();
        desk.shell(&self.public).succeed();
        let public = PublicKey::from_pem(&desk.read("public-key.pem")).unwrap();
        assert_eq!((&public, public.profile()), (private.public_key(), self.profile));
        desk.assert_we_verify(&public, &self.sign);
        desk.assert_verifies_ours(&private, &self.verify);
    }
}

fn openssl_agrees(profile: Profile) {
    needs!(has_tool("openssl"), has_tool("jq"));
    let peer = Peer::openssl(profile);
    peer.agrees_on_our_key();
    peer.agrees_on_the_key_of(documented_generate(profile));
}

fn has_gost_engine() -> bool {
    let loaded = Command::new("openssl").args(["engine", "gost"]).output();
    loaded.is_ok_and(|output| output.status.success()) || skip("libengine-gost-openssl")
}

#[test]
fn openssl_agrees_on_p256() {
    openssl_agrees(Profile::EcdsaP256);
}

#[test]
fn openssl_agrees_on_p384() {
    openssl_agrees(Profile::EcdsaP384);
}

#[test]
fn openssl_agrees_on_ed25519() {
    openssl_agrees(Profile::Ed25519);
}

#[test]
fn openssl_agrees_on_rsa_pss() {
    openssl_agrees(Profile::RsaPss);
}

#[test]
fn openssl_agrees_on_sm2() {
    openssl_agrees(Profile::Sm2);
}

#[test]
fn openssl_agrees_on_gost_with_each_parameter_set() {
    needs!(has_gost_engine(), has_tool("jq"));
    openssl_agrees(Profile::Gost256);
    for set in ["B", "C", "XA", "XB", "TCA", "TCB", "TCC", "TCD"] {
        let generate =
            documented_generate(Profile::Gost256).replace("paramset:A", &format!("paramset:{set}"));
        assert!(generate.contains(&format!(":{set} ")));
        Peer::openssl(Profile::Gost256).agrees_on_the_key_of(&generate);
    }
}

#[test]
fn openssl_agrees_on_keys_in_its_other_forms() {
    needs!(has_tool("openssl"), has_tool("jq"));
    let bound = "-pkeyopt rsa_pss_keygen_md:sha256 -pkeyopt rsa_pss_keygen_mgf1_md:sha256 -pkeyopt rsa_pss_keygen_saltlen:32";
    for (profile, generate) in [
        (Profile::EcdsaP256, "openssl ecparam -name prime256v1 -genkey"),
        (Profile::EcdsaP384, "openssl ecparam -name secp384r1 -genkey | openssl ec -no_public"),
        (Profile::Sm2, "openssl genpkey -algorithm SM2 | openssl ec"),
        (Profile::RsaPss, "openssl genrsa -traditional 2048"),
        (Profile::RsaPss, "openssl genpkey -algorithm RSA-PSS"),
        (Profile::RsaPss, &format!("openssl genpkey -algorithm RSA-PSS {bound}")),
    ] {
        Peer::openssl(profile).agrees_on_the_key_of(&format!("{generate} >private-key.pem"));
    }
}

#[test]
fn we_verify_any_salt_that_openssl_chooses() {
    needs!(has_tool("openssl"));
    let (desk, peer) = (Desk::new(), Peer::openssl(Profile::RsaPss));
    assert!(peer.sign.contains("saltlen:32"));
    // With one bit over a whole byte, the padded message is a byte shorter than the modulus.
    for size in ["2048", "-3 2049", "-3 2052"] {
        desk.shell(&format!("openssl genrsa -out private-key.pem {size}; {}", peer.public)).succeed();
        let key = PublicKey::from_pem(&desk.read("public-key.pem")).unwrap();
        for salt in ["0", "20", "32", "max"] {
            desk.assert_we_verify(&key, &peer.sign.replace("saltlen:32", &format!("saltlen:{salt}")));
        }
        desk.shell("openssl dgst -sha256 -sign private-key.pem -out signature.bin pae.bin").succeed();
        assert!(!key.verifies(&desk.read("pae.bin"), &desk.read("signature.bin")), "PKCS#1 v1.5 is not PSS");
    }
}

#[test]
fn dilithium_py_agrees_on_ml_dsa_with_each_form_of_key() {
    needs!(has_python_module("dilithium_py.ml_dsa.pkcs"), has_tool("jq"));
    let peer = Peer {
        profile: Profile::MlDsa65,
        public: format!("{ML_DSA} public private-key.pem public-key.pem"),
        sign: format!("{ML_DSA} sign private-key.pem pae.bin signature.bin"),
        verify: format!("{ML_DSA} verify public-key.pem pae.bin signature.bin"),
    };
    peer.agrees_on_our_key();
    for form in ["seed", "expanded", "both"] {
        peer.agrees_on_the_key_of(&format!("{ML_DSA} generate {form} private-key.pem"));
    }
}
