use execproof_evidence::dsse::Envelope;
use execproof_evidence::keys::{PrivateKey, Profile, PublicKey};

use crate::sandbox::Sandbox;

#[test]
fn generate_writes_a_matching_pair_with_a_private_half() {
    let sandbox = Sandbox::new();
    let outcome = sandbox.run("key generate --profile ecdsa-p256 --out new/keys --json");
    let private = PrivateKey::from_pem(&sandbox.read("new/keys/private-key.pem")).unwrap();
    assert_eq!(*private.public_key(), PublicKey::from_pem(&sandbox.read("new/keys/public-key.pem")).unwrap());
    let report: serde_json::Value = serde_json::from_str(&outcome.stdout).unwrap();
    assert_eq!(report["key_id"], private.public_key().id().to_string());
    #[cfg(unix)]
    {
        use std::os::unix::fs::PermissionsExt;
        assert_eq!(
            sandbox.path("new/keys/private-key.pem").metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
}

#[test]
fn neither_half_is_ever_overwritten() {
    for name in ["private-key.pem", "public-key.pem"] {
        let sandbox = Sandbox::new();
        sandbox.write(name, "precious");
        sandbox.run("key generate --out .").assert_error("never overwritten");
        assert_eq!(sandbox.read(name), b"precious");
        assert_eq!(sandbox.path(".").read_dir().unwrap().count(), 1);
    }
}

#[test]
fn a_mistyped_profile_gets_a_suggestion() {
    Sandbox::new()
        .run("key generate --profile ecdsa-256 --out .")
        .assert_error("did you mean \"ecdsa-p256\"");
}

#[test]
fn a_generated_key_of_each_profile_signs_what_verify_passes() {
    let sandbox = Sandbox::new();
    for profile in Profile::ALL.iter().filter(|profile| **profile != Profile::EidasQsealc) {
        sandbox.run("key generate --help").assert_says(0, profile.name());
        sandbox.run(&format!("key generate --profile {profile} --out {profile}")).assert_says(0, "Made");
        let key = PrivateKey::from_pem(&sandbox.read(&format!("{profile}/private-key.pem"))).unwrap();
        assert_eq!(key.profile(), *profile);
        sandbox.write("signed.json", Envelope::sign("text/plain", b"it ran", &key).unwrap().into_bytes());
        sandbox.run(&format!("verify --key {profile} signed.json")).assert_says(0, "PASS");
    }
}

#[test]
fn asking_for_a_seal_key_explains_where_one_comes_from_and_writes_nothing() {
    let sandbox = Sandbox::new();
    sandbox.run("key generate --profile eidas-qsealc --out keys").assert_error("made inside an HSM");
    assert!(!sandbox.path("keys").exists());
}
