//! Certificates that OpenSSL issues, for tests of qualified seals.

use std::path::PathBuf;
use std::process::Command;

use crate::{Run, Scratch};

/// What the `qcStatements` extension of a [`CertificateRequest`] may name.
const STATEMENTS: &str = "
[seal_on_qscd]
a = SEQUENCE:compliance
b = SEQUENCE:qscd
c = SEQUENCE:seal_type
[seal]
a = SEQUENCE:compliance
b = SEQUENCE:seal_type
[unqualified_seal]
a = SEQUENCE:seal_type
[signature]
a = SEQUENCE:compliance
b = SEQUENCE:signature_type
[compliance]
id = OID:0.4.0.1862.1.1
[qscd]
id = OID:0.4.0.1862.1.4
[seal_type]
id = OID:0.4.0.1862.1.6
types = SEQUENCE:eseal
[eseal]
a = OID:0.4.0.1862.1.6.2
[signature_type]
id = OID:0.4.0.1862.1.6
types = SEQUENCE:esign
[esign]
a = OID:0.4.0.1862.1.6.1
";

/// A certificate to make, with a new key.
#[derive(Debug, Clone, Copy)]
pub struct CertificateRequest<'a> {
    /// The common name.
    pub name: &'a str,
    /// What follows `openssl req -newkey`, and any options for the issuer's signature.
    pub options: &'a str,
    /// Lines of an OpenSSL extension section.
    pub extensions: &'a str,
    pub days: u32,
}

/// A certificate and its private key, as PEM files.
#[derive(Debug)]
pub struct Certificate {
    pub file: PathBuf,
    pub key_file: PathBuf,
}

impl CertificateRequest<'_> {
    pub const P256: &'static str = "ec -pkeyopt ec_paramgen_curve:P-256";
    pub const P384: &'static str = "ec -pkeyopt ec_paramgen_curve:P-384";
    pub const RSA: &'static str = "rsa:2048";

    pub const CA: Self = Self {
        name: "Test CA",
        options: Self::P256,
        extensions: "basicConstraints = critical, CA:TRUE\nkeyUsage = critical, keyCertSign",
        days: 3650,
    };
    pub const SEAL: Self = Self {
        name: "Test seal",
        options: Self::P256,
        extensions: "keyUsage = critical, nonRepudiation\nqcStatements = ASN1:SEQUENCE:seal_on_qscd",
        days: 365,
    };

    /// With no issuer, it signs itself.
    pub fn issue(self, scratch: &Scratch, issuer: Option<&Certificate>) -> Certificate {
        let stem = format!("certificates/{}", fastrand::u64(..));
        let config = format!("[extensions]\n{}\n{STATEMENTS}", self.extensions);
        let [file, key_file] = ["pem", "key"].map(|kind| scratch.path(&format!("{stem}.{kind}")));
        let mut openssl = Command::new("openssl");
        openssl.args(["req", "-x509", "-noenc", "-extensions", "extensions", "-newkey"]);
        openssl.args(self.options.split(' ')).args(["-days", &self.days.to_string()]);
        openssl.args(["-subj", &format!("/C=DE/O=Example GmbH/CN={}", self.name)]);
        openssl.arg("-config").arg(scratch.write(&format!("{stem}.cnf"), config));
        if let Some(issuer) = issuer {
            openssl.arg("-CA").arg(&issuer.file).arg("-CAkey").arg(&issuer.key_file);
        }
        openssl.arg("-keyout").arg(&key_file).arg("-out").arg(&file).succeed();
        Certificate { file, key_file }
    }
}

impl Certificate {
    pub fn pem(&self) -> String {
        std::fs::read_to_string(&self.file).unwrap()
    }

    pub fn der(&self) -> Vec<u8> {
        let der = self.file.with_extension("der");
        Command::new("openssl")
            .args(["x509", "-outform", "DER", "-in"])
            .arg(&self.file)
            .arg("-out")
            .arg(&der)
            .succeed();
        std::fs::read(der).unwrap()
    }
}
