//! A SoftHSM token in a scratch folder, holding a seal key and its certificates.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Certificate, CertificateRequest, Run, Scratch, has_tool};

/// Set in the process that [`SoftHsm::in_own_process`] starts.
const IN_OWN_PROCESS: &str = "EXECPROOF_TEST_OWNS_HSM";

/// A process reaches the token if its `SOFTHSM2_CONF` is [`Self::conf`].
#[derive(Debug)]
pub struct SoftHsm {
    scratch: Scratch,
    root: Certificate,
    issuer: Certificate,
}

impl SoftHsm {
    pub const MODULE: &str = "/usr/lib/softhsm/libsofthsm2.so";
    pub const PIN: &str = "pin-8642";

    /// For `needs!`.
    pub fn is_installed() -> bool {
        [Self::MODULE, "softhsm2-util", "pkcs11-tool", "openssl"].into_iter().all(has_tool)
    }

    /// A token with one P-256 seal key, under an issuing CA under a root. It holds all three certificates.
    #[allow(clippy::new_without_default)]
    pub fn new() -> Self {
        let scratch = Scratch::new();
        let tokens = scratch.folder("tokens");
        scratch.write(
            "softhsm2.conf",
            format!("directories.tokendir = {}\nlog.level = ERROR\n", tokens.display()),
        );
        scratch.write("pin", format!("{}\n", Self::PIN));
        let root = CertificateRequest { name: "Test root", ..CertificateRequest::CA }.issue(&scratch, None);
        let issuer = CertificateRequest::CA.issue(&scratch, Some(&root));
        let hsm = Self { scratch, root, issuer };
        hsm.tool("softhsm2-util")
            .args(["--init-token", "--free", "--label", "Test seals", "--so-pin", "officer"])
            .succeed();

        let leaf = hsm.add_key("seal", CertificateRequest::SEAL);
        for (object, certificate) in [("seal", &leaf), ("issuer", &hsm.issuer), ("root", &hsm.root)] {
            hsm.add_certificate(object, certificate);
        }
        hsm.scratch.write("chain.pem", hsm.chain(&leaf));
        hsm
    }

    /// Runs the calling test again in a process whose library calls reach a new token. SoftHSM reads
    /// its variable once, and a process with threads cannot set one safely.
    pub fn in_own_process(test: impl FnOnce(Self)) {
        if let Some(conf) = std::env::var_os(IN_OWN_PROCESS) {
            let hsm = Self::new();
            std::fs::copy(hsm.conf(), conf).unwrap();
            return test(hsm);
        }
        let scratch = Scratch::new();
        let report = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", std::thread::current().name().unwrap()])
            .envs([IN_OWN_PROCESS, "SOFTHSM2_CONF"].map(|name| (name, scratch.path("softhsm2.conf"))))
            .succeed();
        assert!(report.contains(" 1 passed"), "{report}");
    }

    /// The seal key's URI, with its module and PIN file.
    pub fn uri(&self) -> String {
        self.uri_of("seal")
    }

    pub fn uri_of(&self, object: &str) -> String {
        let pin = self.pin_file();
        format!(
            "pkcs11:token=Test%20seals;object={object}?module-path={}&pin-source={}",
            Self::MODULE,
            pin.display()
        )
    }

    /// The value for `SOFTHSM2_CONF`.
    pub fn conf(&self) -> PathBuf {
        self.scratch.path("softhsm2.conf")
    }

    pub fn pin_file(&self) -> PathBuf {
        self.scratch.path("pin")
    }

    /// The seal key's certificates as PEM: the leaf, the issuing CA and the root.
    pub fn chain_file(&self) -> PathBuf {
        self.scratch.path("chain.pem")
    }

    /// The root, as PEM.
    pub fn ca_file(&self) -> &Path {
        &self.root.file
    }

    pub fn ca_der(&self) -> Vec<u8> {
        self.root.der()
    }

    /// `leaf`, the issuing CA and the root, as PEM.
    pub fn chain(&self, leaf: &Certificate) -> String {
        [leaf, &self.issuer, &self.root].map(Certificate::pem).concat()
    }

    /// Puts a new key on the token. Its certificate is returned, and not stored.
    pub fn add_key(&self, object: &str, request: CertificateRequest) -> Certificate {
        let leaf = request.issue(&self.scratch, Some(&self.issuer));
        let mut import = self.tool("softhsm2-util");
        import.args(["--token", "Test seals", "--no-public-key", "--label", object, "--id", &id(object)]);
        import.arg("--import").arg(&leaf.key_file).succeed();
        leaf
    }

    pub fn add_certificate(&self, object: &str, certificate: &Certificate) {
        let mut write = self.tool("pkcs11-tool");
        write.args(["--module", Self::MODULE, "--token-label", "Test seals", "--type", "cert"]);
        write
            .args(["--label", object, "--id", &id(object), "--write-object"])
            .arg(&certificate.file)
            .succeed();
    }

    fn tool(&self, name: &str) -> Command {
        let mut tool = Command::new(name);
        tool.env("SOFTHSM2_CONF", self.conf()).args(["--pin", Self::PIN]);
        tool
    }
}

fn id(object: &str) -> String {
    object.bytes().map(|byte| format!("{byte:02x}")).collect()
}
