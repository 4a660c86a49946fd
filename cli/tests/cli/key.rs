use execproof_evidence::keys::{PrivateKey, PublicKey};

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
