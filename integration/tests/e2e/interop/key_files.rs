//! The other files that users of OpenSSL bring.

use execproof_evidence::dsse::Envelope;
use execproof_evidence::keys::{PrivateKey, PublicKey};
use execproof_integration::*;

use super::desk::Desk;

#[test]
fn verify_takes_a_certificate_and_each_form_of_public_key() {
    needs!(has_tool("openssl"));
    let desk = Desk::new();
    for (generate, public) in [
        ("genpkey -algorithm ED25519", "req -x509 -subj /CN=signer -key key.pem"),
        ("ecparam -name prime256v1 -genkey", "ec -in key.pem -pubout -conv_form compressed"),
        ("genpkey -algorithm SM2", "ec -in key.pem -pubout -conv_form compressed"),
        ("genrsa", "rsa -in key.pem -RSAPublicKey_out"),
    ] {
        desk.shell(&format!("openssl {generate} >key.pem; openssl {public} >public.pem")).succeed();
        let key = PrivateKey::from_pem(&desk.read("key.pem")).unwrap();
        let envelope =
            desk.0.write("envelope", Envelope::sign("text/plain", b"it ran", &key).unwrap().into_bytes());
        let report =
            execproof().args(["verify", "--key"]).arg(desk.0.path("public.pem")).arg(envelope).succeed();
        assert!(report.contains("PASS"), "{report}");
    }
}

#[test]
fn a_key_that_no_profile_takes_is_refused_with_the_reason() {
    needs!(has_tool("openssl"));
    let desk = Desk::new();
    for (generate, reason) in [
        ("genrsa 1024", "at least 2048 bits, and it has 1024"),
        ("ecparam -name secp521r1 -genkey", "P-521"),
        ("ecparam -name secp256k1 -genkey", "secp256k1"),
        ("ecparam -name prime256v1 -param_enc explicit -genkey", "-param_enc named_curve"),
        ("genpkey -algorithm X25519", "X25519"),
        ("genpkey -algorithm RSA-PSS -pkeyopt rsa_pss_keygen_md:sha512", "other than SHA-256"),
    ] {
        desk.shell(&format!("openssl {generate} >key.pem; openssl pkey -in key.pem -pubout >public.pem"))
            .succeed();
        let private = PrivateKey::from_pem(&desk.read("key.pem")).unwrap_err().to_string();
        let public = PublicKey::from_pem(&desk.read("public.pem")).unwrap_err().to_string();
        assert!(private.contains(reason) && public == private, "{generate}: {private}; {public}");
    }
}

#[test]
fn an_encrypted_key_is_met_with_the_command_that_decrypts_it() {
    needs!(has_tool("openssl"));
    for form in ["pkey", "ec"] {
        let script =
            format!("openssl ecparam -name prime256v1 -genkey | openssl {form} -aes128 -passout pass:secret");
        let error = PrivateKey::from_pem(Desk::new().shell(&script).succeed().as_bytes()).unwrap_err();
        assert!(error.to_string().contains("decrypt it with `openssl pkey"), "{error}");
    }
}
