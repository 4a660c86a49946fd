//! The server's own certificate authority.

mod clients;
pub mod tls;

use std::time::{Duration, SystemTime};

use aws_lc_rs::hmac;
use execproof_evidence::{Digest, Timestamp};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, PublicKeyData, SubjectPublicKeyInfo,
};
use rustls::pki_types::CertificateDer;
use x509_parser::certification_request::X509CertificationRequest;
use x509_parser::prelude::FromDer;
use zeroize::Zeroizing;

use crate::ids::AgentId;
use crate::store::AuthorityRecord;

const DAY: Duration = Duration::from_secs(86_400);
/// Certificates start this long before they are made, for peers whose clock or time zone is wrong.
const BACKDATE: Duration = DAY.saturating_mul(2);
const AUTHORITY_LIFE: Duration = DAY.saturating_mul(30 * 365);
/// Long, because the certificate only names a key. The store decides at every call whether it counts.
const AGENT_LIFE: Duration = DAY.saturating_mul(3653);

#[derive(Debug)]
pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    certificate: CertificateDer<'static>,
}

/// The key of a certificate request whose signature holds.
#[derive(Debug)]
pub struct RequestedKey(SubjectPublicKeyInfo);

impl RequestedKey {
    /// Nothing else in the request is read, so a caller cannot choose its own names or uses.
    pub fn from_request(der: &[u8]) -> Result<Self, &'static str> {
        let (_, request) = X509CertificationRequest::from_der(der).map_err(|_| "it is not DER PKCS#10")?;
        request.verify_signature().map_err(|_| "its signature does not match its key")?;
        let key = SubjectPublicKeyInfo::from_der(request.certification_request_info.subject_pki.raw);
        key.map(Self).map_err(|_| "its key is of an unsupported kind; use ECDSA P-256")
    }

    /// The SHA-256 of the SPKI, as the certificate will hold it.
    pub fn id(&self) -> Digest {
        Digest::of(&self.0.subject_public_key_info())
    }
}

impl Authority {
    pub fn generate(now: Timestamp) -> Result<AuthorityRecord, rcgen::Error> {
        let key = Zeroizing::new(KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?);
        // Two servers' roots may share a trust store, which finds them by name.
        let name = format!("execproof root {:.16}", Digest::of(key.der_bytes()).hex());
        let mut params = certificate(&name, now, AUTHORITY_LIFE);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let certificate = params.self_signed(&*key)?.der().to_vec();
        Ok(AuthorityRecord { certificate, private_key: Zeroizing::new(key.serialize_pem()) })
    }

    pub fn load(record: AuthorityRecord) -> Result<Self, rcgen::Error> {
        let certificate = CertificateDer::from(record.certificate);
        let key = KeyPair::from_pem(&record.private_key)?;
        Ok(Self { issuer: Issuer::from_ca_cert_der(&certificate, key)?, certificate })
    }

    /// A key that every replica has, and nobody else.
    pub fn derive_key(&self, purpose: &str) -> hmac::Key {
        let secret = hmac::Key::new(hmac::HMAC_SHA256, self.issuer.key().serialized_der());
        hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&secret, purpose.as_bytes()).as_ref())
    }

    /// What tokens and contexts know the server by.
    pub fn pin(&self) -> Digest {
        Digest::of(&self.certificate)
    }

    /// A DER certificate for client authentication only, so that no agent can pose as the server.
    pub fn certify_agent(
        &self,
        id: &AgentId,
        key: &RequestedKey,
        now: Timestamp,
    ) -> Result<Vec<u8>, rcgen::Error> {
        let mut params = certificate(&format!("execproof agent {id}"), now, AGENT_LIFE);
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        Ok(params.signed_by(&key.0, &self.issuer)?.der().to_vec())
    }

    /// A new certificate for the key of `old`, unless `now` is in the first 70% of its life.
    pub fn renew_agent(
        &self,
        id: &AgentId,
        old: &[u8],
        now: Timestamp,
    ) -> Result<Option<Vec<u8>>, rcgen::Error> {
        let (_, old) =
            x509_parser::parse_x509_certificate(old).map_err(|_| rcgen::Error::CouldNotParseCertificate)?;
        let [from, until] =
            [old.validity().not_before, old.validity().not_after].map(|time| time.timestamp());
        if (from..from + (until - from) * 7 / 10).contains(&(now.unix_millis() / 1000)) {
            return Ok(None);
        }
        self.certify_agent(id, &RequestedKey(SubjectPublicKeyInfo::from_der(old.public_key().raw)?), now)
            .map(Some)
    }
}

/// Strict verifiers, such as Python's, want the key usage and both key identifiers.
fn certificate(name: &str, now: Timestamp, life: Duration) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = SystemTime::from(now.minus(BACKDATE)).into();
    params.not_after = SystemTime::from(now.plus(life)).into();
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.use_authority_key_identifier_extension = true;
    params
}
