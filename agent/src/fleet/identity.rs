//! Who this agent is, as its data folder records it. The private keys never leave that folder.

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

const FORMAT_VERSION: u64 = 1;
const MAX_FILE_BYTES: usize = 64 << 10;
const RECORD: &str = "identity.json";
const IDENTITY_KEY: &str = "identity-key.pem";
const TLS_KEY: &str = "tls-key.pem";

#[derive(Debug)]
pub(super) struct Identity {
    pub agent_id: String,
    pub environment: EnvironmentId,
    pub server: Server,
    pub tls: ClientIdentity,
    key: Arc<PrivateKey>,
    folder: PathBuf,
}

impl Identity {
    /// What certifies this agent's signing keys.
    pub(super) fn certifier(&self) -> anyhow::Result<Certifier> {
        let certificate = hex::decode(self.record()?.identity_certificate)?;
        Certifier::new(self.key.clone(), &certificate)
            .with_context(|| format!("{RECORD} does not fit {IDENTITY_KEY}"))
    }

    /// Keeps a certificate under a new root. `None` if it is the one in use, or is not for this agent's key.
    pub(super) fn renew(&self, certificate: &[u8]) -> anyhow::Result<Option<Certifier>> {
        let (record, identity_certificate) = (self.record()?, hex::encode(certificate));
        let fitting = Certifier::new(self.key.clone(), certificate).ok();
        let Some(certifier) = fitting.filter(|_| identity_certificate != record.identity_certificate) else {
            return Ok(None);
        };
        Record { identity_certificate, ..record }.write(&self.folder)?;
        Ok(Some(certifier))
    }

    fn record(&self) -> anyhow::Result<Record> {
        Record::read(&self.folder)?
            .with_context(|| format!("{RECORD} is gone from {}", self.folder.display()))
    }
}

/// What enrolment gave. It is written last, so its presence means that enrolment is complete.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Record {
    format: u64,
    pub agent_id: String,
    pub environment: EnvironmentId,
    pub server_address: String,
    pub ca_pin: Digest,
    /// For TLS. DER, in hex.
    certificate: String,
    /// For certifying signing keys. DER, in hex.
    identity_certificate: String,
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

    pub(super) fn into_identity(self, folder: &Path, record: Record) -> anyhow::Result<Identity> {
        let certificate = hex::decode(record.certificate).with_context(|| format!("{RECORD} is damaged"))?;
        Ok(Identity {
            agent_id: record.agent_id,
            environment: record.environment,
            server: Server { address: record.server_address, ca_pin: record.ca_pin },
            tls: ClientIdentity { certificate: certificate.into(), key: self.tls.serialize_der().into() },
            key: Arc::new(self.identity),
            folder: folder.to_owned(),
        })
    }
}

fn read_if_there(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match files::read(path, MAX_FILE_BYTES) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
