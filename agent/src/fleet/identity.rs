//! Who this agent is, as its data folder records it. The private keys never leave that folder.

use std::cell::RefCell;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use execproof_evidence::files::{self, Access};
use execproof_evidence::keys::{PrivateKey, Profile};
use execproof_evidence::trust::issue::Certifier;
use execproof_evidence::{Digest, EnvironmentId};
use execproof_proto::access::Server;
use execproof_proto::client::ClientIdentity;
use execproof_proto::v1::EnrollResponse;
use rcgen::KeyPair;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

const FORMAT_VERSION: u64 = 1;
const MAX_FILE_BYTES: usize = 64 << 10;
const RECORD: &str = "identity.json";
const IDENTITY_KEY: &str = "identity-key.pem";
const TLS_KEY: &str = "tls-key.pem";
/// Where a copy gathers the files of its new identity. With a record among them, they count.
const SUCCESSOR: &str = "next-identity";

#[derive(Debug)]
pub(super) struct Identity {
    /// It may be ahead of the file, if the disk is full.
    record: RefCell<Record>,
    key: Arc<PrivateKey>,
    tls_key: KeyPair,
    folder: PathBuf,
}

impl Identity {
    pub(super) fn new(folder: &Path, keys: Keys, record: Record) -> anyhow::Result<Self> {
        let (key, folder) = (Arc::new(keys.identity), folder.to_owned());
        let identity = Self { record: record.into(), key, tls_key: keys.tls, folder };
        identity.tls().map(|_| identity)
    }

    pub(super) fn id(&self) -> String {
        self.record.borrow().agent_id.clone()
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(super) fn record(&self) -> Record {
        self.record.borrow().clone()
    }

    pub(super) fn server(&self) -> Server {
        let record = self.record.borrow();
        Server { address: record.server_address.clone(), ca_pin: record.ca_pin }
    }

    pub(super) fn tls(&self) -> anyhow::Result<ClientIdentity> {
        let certificate =
            hex::decode(&self.record.borrow().certificate).with_context(|| format!("{RECORD} is damaged"))?;
        Ok(ClientIdentity { certificate: certificate.into(), key: self.tls_key.serialize_der().into() })
    }

    /// What certifies this agent's signing keys.
    pub(super) fn certifier(&self) -> anyhow::Result<Certifier> {
        let certificate = hex::decode(&self.record.borrow().identity_certificate)?;
        Certifier::new(self.key.clone(), &certificate)
            .with_context(|| format!("{RECORD} does not fit {IDENTITY_KEY}"))
    }

    /// Keeps a certificate under a new root. `None` if it is the one in use, or is not for this agent's key.
    pub(super) fn renew(&self, certificate: &[u8]) -> Option<Certifier> {
        let identity_certificate = hex::encode(certificate);
        if identity_certificate == self.record.borrow().identity_certificate {
            return None;
        }
        let certifier = Certifier::new(self.key.clone(), certificate).ok()?;
        self.remember(Record { identity_certificate, ..self.record() });
        Some(certifier)
    }

    /// Takes `record` on only if it reaches the disk.
    pub(super) fn save(&self, record: Record) -> anyhow::Result<()> {
        record.write(&self.folder)?;
        self.record.replace(record);
        Ok(())
    }

    /// Takes on what the server would say again, and so can do without the disk.
    pub(super) fn remember(&self, record: Record) {
        if self.record.replace(record.clone()) != record
            && let Err(error) = record.write(&self.folder)
        {
            tracing::warn!(%error, "cannot save the agent's identity; going on without");
        }
    }

    pub(super) fn note_copy(&self, cause: &str) {
        tracing::warn!(agent = self.id(), cause, "this is a copy of an agent, and will enrol as a new one");
        self.remember(Record { is_copy: true, ..self.record() });
    }

    /// The same keys until they are installed, so that a second try is the same agent.
    pub(super) fn successor_keys(&self) -> anyhow::Result<Keys> {
        files::create_folder(&self.folder.join(SUCCESSOR), Access::Owner)?;
        Keys::create_missing(&self.folder.join(SUCCESSOR))
    }

    /// Makes this identity, whose keys came from [`Self::successor_keys`], that of the data folder.
    pub(super) fn installer(&self) -> impl FnOnce() -> anyhow::Result<()> + Send + 'static {
        let (record, folder) = (self.record(), self.folder.clone());
        move || {
            record.write(&folder.join(SUCCESSOR))?;
            if let Err(error) = finish_succession(&folder) {
                tracing::warn!(%error, "the next start will move the new identity into place");
            }
            Ok(())
        }
    }
}

/// Moves a complete new identity into place. A crash on the way is made good at the next start.
pub(super) fn finish_succession(folder: &Path) -> anyhow::Result<()> {
    let successor = folder.join(SUCCESSOR);
    if successor.join(RECORD).exists() {
        for name in [IDENTITY_KEY, TLS_KEY, RECORD].into_iter().filter(|name| successor.join(name).exists()) {
            std::fs::rename(successor.join(name), folder.join(name))?;
            files::sync_folder(folder)?;
        }
        std::fs::remove_dir_all(successor)?;
    }
    Ok(())
}

/// What enrolment gave. It is written last, so its presence means that enrolment is complete.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Record {
    pub format: u64,
    pub agent_id: String,
    pub environment: EnvironmentId,
    pub server_address: String,
    pub ca_pin: Digest,
    /// For TLS. DER, in hex.
    pub certificate: String,
    /// For certifying signing keys. DER, in hex.
    pub identity_certificate: String,
    /// These three are as `ClaimIdentityRequest` has them.
    #[serde(default)]
    pub generation: u64,
    pub mark: Option<Uuid>,
    pub next_mark: Option<Uuid>,
    /// This identity is another host's.
    #[serde(default)]
    pub is_copy: bool,
}

impl Record {
    pub(super) fn new(answer: EnrollResponse, server: &Server) -> anyhow::Result<Self> {
        Ok(Self {
            format: FORMAT_VERSION,
            agent_id: answer.agent_id,
            environment: answer.environment.parse()?,
            server_address: server.address.clone(),
            ca_pin: server.ca_pin,
            certificate: hex::encode(answer.certificate),
            identity_certificate: hex::encode(answer.identity_certificate),
            generation: 0,
            mark: None,
            next_mark: None,
            is_copy: false,
        })
    }

    pub(super) fn read(folder: &Path) -> anyhow::Result<Option<Self>> {
        let path = folder.join(RECORD);
        let Some(bytes) = read_if_there(&path)? else { return Ok(None) };
        let damaged = || format!("{} is damaged", path.display());
        let json: serde_json::Value = serde_json::from_slice(&bytes).with_context(damaged)?;
        if let Some(format) = json["format"].as_u64().filter(|&format| format > FORMAT_VERSION) {
            anyhow::bail!(
                "{} has format {format}, from a newer release; this one reads format {FORMAT_VERSION}",
                path.display()
            );
        }
        serde_json::from_value(json).map(Some).with_context(damaged)
    }

    pub(super) fn write(&self, folder: &Path) -> anyhow::Result<()> {
        Ok(files::replace(&folder.join(RECORD), &serde_json::to_vec_pretty(self)?, Access::Owner)?)
    }
}

pub(super) struct Keys {
    pub identity: PrivateKey,
    pub tls: KeyPair,
}

impl Keys {
    /// Makes the keys that are not there yet. They are saved before enrolling, so that a second try is the same agent.
    pub(super) fn create_missing(folder: &Path) -> anyhow::Result<Self> {
        for name in [IDENTITY_KEY, TLS_KEY].map(|name| folder.join(name)).iter().filter(|path| !path.exists())
        {
            files::create(
                name,
                PrivateKey::generate(Profile::EcdsaP256)?.to_pem()?.as_bytes(),
                Access::Owner,
            )?;
        }
        Self::read(folder)
    }

    pub(super) fn read(folder: &Path) -> anyhow::Result<Self> {
        let read = |name: &str| {
            let path = folder.join(name);
            PrivateKey::from_pem(&files::read(&path, MAX_FILE_BYTES)?)
                .with_context(|| format!("{} is damaged", path.display()))
        };
        Ok(Self { identity: read(IDENTITY_KEY)?, tls: KeyPair::from_pem(&read(TLS_KEY)?.to_pem()?)? })
    }
}

fn read_if_there(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match files::read(path, MAX_FILE_BYTES) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
