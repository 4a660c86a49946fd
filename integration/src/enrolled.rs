//! The identity of an agent that exists only in this process. It is got as a real agent gets it.

use std::sync::Arc;

use execproof_evidence::EnvironmentId;
use execproof_evidence::keys::{PrivateKey, Profile};
use execproof_evidence::trust::issue::{Certifier, KeySource, RotatingKey};
use execproof_proto::access::{JoinToken, Server};
use execproof_proto::client::{ClientIdentity, connect};
use execproof_proto::enrollment_proof_message;
use execproof_proto::v1::enrollment_service_client::EnrollmentServiceClient;
use execproof_proto::v1::{EnrollRequest, Host};
use tonic::Status;
use tonic::transport::Channel;

#[derive(Debug)]
pub struct Enrolled {
    pub id: String,
    pub environment: EnvironmentId,
    pub host: Host,
    pub server: Server,
    tls: ClientIdentity,
    certifier: Certifier,
}

impl Enrolled {
    pub async fn join(token: &JoinToken, hostname: &str) -> Result<Self, Status> {
        let (tls, own) =
            (rcgen::KeyPair::generate().unwrap(), PrivateKey::generate(Profile::EcdsaP256).unwrap());
        let certificate_request =
            rcgen::CertificateParams::default().serialize_request(&tls).unwrap().der().to_vec();
        let host = Host {
            hostname: hostname.to_owned(),
            os: std::env::consts::OS.to_owned(),
            architecture: std::env::consts::ARCH.to_owned(),
            agent_version: env!("CARGO_PKG_VERSION").to_owned(),
        };
        let request = EnrollRequest {
            secret: token.secret.0.clone(),
            identity_key: own.public_key().as_der().to_vec(),
            identity_key_proof: own.sign(&enrollment_proof_message(&certificate_request)).unwrap(),
            certificate_request,
            host: Some(host.clone()),
        };
        let channel = connect(&token.server, None).await.map_err(unavailable)?;
        let answer = EnrollmentServiceClient::new(channel).enroll(request).await?.into_inner();
        Ok(Self {
            id: answer.agent_id,
            environment: answer.environment.parse().unwrap(),
            host,
            server: token.server.clone(),
            tls: ClientIdentity { certificate: answer.certificate.into(), key: tls.serialize_der().into() },
            certifier: Certifier::new(Arc::new(own), &answer.identity_certificate).unwrap(),
        })
    }

    /// A TLS connection of its own.
    pub async fn connect(&self) -> Result<Channel, Status> {
        connect(&self.server, Some(&self.tls)).await.map_err(unavailable)
    }

    /// Short-lived signing keys, under the root that it enrolled with.
    pub fn keys(&self) -> RotatingKey {
        RotatingKey::new(self.certifier.clone(), KeySource::Fresh(Profile::default()))
    }
}

fn unavailable(error: impl ToString) -> Status {
    Status::unavailable(error.to_string())
}
