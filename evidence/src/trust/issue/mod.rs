//! Making the chain: roots, the certificates of agents and the server, signing keys and revocations.

mod der;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::certificate::{AGENT_ORGANISATION, Certificate, SERVER_ORGANISATION, pem_block};
use super::{Role, TrustError};
use crate::dsse::{Envelope, EnvelopeError};
use crate::keys::{KeyError, PrivateKey, Profile, PublicKey};
use crate::{Digest, Timestamp};

const HOUR: Duration = Duration::from_secs(3600);
const LONG_LIFE: Duration = HOUR.saturating_mul(24 * 365 * 30);
/// Long-lived certificates start this long before they are made, for hosts whose clock is wrong.
const BACKDATE: Duration = HOUR.saturating_mul(48);
const KEY_LIFE: Duration = HOUR.saturating_mul(12);
/// A key is replaced at 70% of its life.
const RENEW_AFTER: Duration = Duration::from_secs(KEY_LIFE.as_secs() * 7 / 10);

/// A long-lived P-256 key with its certificate: a root, an agent or the server.
#[derive(Debug, Clone)]
pub struct Certifier {
    key: Arc<PrivateKey>,
    certificate: Certificate,
}

/// What a certificate allows.
#[derive(Clone, Copy, PartialEq)]
enum Rank {
    Root,
    Delegate,
    SigningKey,
}

impl Certifier {
    pub fn new(key: Arc<PrivateKey>, certificate_der: &[u8]) -> Result<Self, TrustError> {
        let certificate = Certificate::parse(certificate_der)?;
        let fits = certificate.is_authority
            && certificate.key.as_ref() == Some(key.public_key())
            && key.public_key().profile() == Profile::EcdsaP256;
        fits.then_some(Self { key, certificate })
            .ok_or_else(|| TrustError::Certificate("it does not let this key certify others".to_owned()))
    }

    /// The DER certificate of a new root with this key.
    pub fn root_certificate(key: &PrivateKey, now: Timestamp) -> Result<Vec<u8>, KeyError> {
        let public = key.public_key();
        let name = der::name(&[(der::COMMON_NAME, &format!("execproof root {:.16}", public.id().hex()))]);
        let issuer = (key, name.as_slice(), key_identifier(public));
        write(issuer, &name, public, public.id(), now.minus(BACKDATE)..now.plus(LONG_LIFE), Rank::Root)
    }

    pub fn certificate_der(&self) -> &[u8] {
        &self.certificate.der
    }

    pub fn certificate_pem(&self) -> String {
        pem_block("CERTIFICATE", &self.certificate.der)
    }

    /// As a root, the DER certificate that lets `key` certify signing keys for `role`, from `since` on.
    pub fn delegate(&self, role: &Role, key: &PublicKey, since: Timestamp) -> Result<Vec<u8>, KeyError> {
        let (name, serial) = match role {
            Role::Agent { id, environment } => {
                let parts = [
                    (der::ORGANISATION, AGENT_ORGANISATION),
                    (der::UNIT, environment.as_str()),
                    (der::COMMON_NAME, id.as_str()),
                ];
                (der::name(&parts), agent_serial(id))
            }
            Role::Server => (
                der::name(&[
                    (der::ORGANISATION, SERVER_ORGANISATION),
                    (der::COMMON_NAME, &format!("{:.16}", key.id().hex())),
                ]),
                key.id(),
            ),
        };
        write(
            self.as_issuer(),
            &name,
            key,
            serial,
            since.minus(BACKDATE)..self.certificate.not_after,
            Rank::Delegate,
        )
    }

    /// As a root, a PEM list that revokes each of these agents from its time on.
    pub fn revocation_list(
        &self,
        revoked: &[(String, Timestamp)],
        now: Timestamp,
    ) -> Result<String, KeyError> {
        let entry = |(id, from): &(String, Timestamp)| {
            der::sequence(&[&serial_number(agent_serial(id)), &der::time(*from)])
        };
        let entries: Vec<u8> = revoked.iter().flat_map(entry).collect();
        let (key, name, identifier) = self.as_issuer();
        let number = der::integer(&(now.unix_millis() | 1 << 56).to_be_bytes());
        let extensions = der::sequence(&[
            &authority_extension(&identifier),
            &der::extension(der::CRL_NUMBER, false, &number),
        ]);
        // Evidence is checked years later, so the list does not go stale before its root does.
        let (issued, next) = (der::time(now), der::time(self.certificate.not_after));
        let entries = if entries.is_empty() { entries } else { der::tagged(0x30, &entries) };
        let content = der::sequence(&[
            &der::integer(&[1]),
            &algorithm(),
            name,
            &issued,
            &next,
            &entries,
            &der::tagged(0xA0, &extensions),
        ]);
        Ok(pem_block("X509 CRL", &sign(key, &content)?))
    }

    /// As an agent or the server, certifies `key` for the next hours.
    pub fn certify(&self, key: Arc<PrivateKey>, now: Timestamp) -> Result<CertifiedKey, KeyError> {
        self.certify_for(key, now..now.plus(KEY_LIFE))
    }

    pub(super) fn certify_for(
        &self,
        key: Arc<PrivateKey>,
        life: Range<Timestamp>,
    ) -> Result<CertifiedKey, KeyError> {
        let public = key.public_key();
        let name =
            der::name(&[(der::COMMON_NAME, &format!("execproof signing key {:.16}", public.id().hex()))]);
        let serial = Digest::of(format!("{} {}", public.id(), life.start).as_bytes());
        let leaf = write(self.as_issuer(), &name, public, serial, life.clone(), Rank::SigningKey)?;
        Ok(CertifiedKey {
            chain: pem_block("CERTIFICATE", &leaf) + &self.certificate_pem(),
            key,
            since: life.start,
        })
    }

    fn as_issuer(&self) -> (&PrivateKey, &[u8], Vec<u8>) {
        let identifier =
            self.certificate.key_identifier.clone().unwrap_or_else(|| key_identifier(self.key.public_key()));
        (&self.key, &self.certificate.subject, identifier)
    }
}

/// A signing key with the certificates that its envelopes carry.
#[derive(Debug, Clone)]
pub struct CertifiedKey {
    key: Arc<PrivateKey>,
    chain: String,
    since: Timestamp,
}

impl CertifiedKey {
    pub fn sign(&self, payload_type: &str, payload: &[u8]) -> Result<Envelope, EnvelopeError> {
        Envelope::sign_certified(payload_type, payload, &self.key, Some(&self.chain))
    }

    pub fn public_key(&self) -> &PublicKey {
        self.key.public_key()
    }
}

/// Where signing keys come from.
#[derive(Debug, Clone)]
pub enum KeySource {
    /// Made in memory, and never stored.
    Fresh(Profile),
    /// One key in an HSM, which gets a new certificate instead of being replaced.
    Fixed(Arc<PrivateKey>),
}

/// Always has a key that is valid now, with no help from the server.
#[derive(Debug)]
pub struct RotatingKey {
    certifier: Certifier,
    source: KeySource,
    current: Option<CertifiedKey>,
}

impl RotatingKey {
    pub fn new(certifier: Certifier, source: KeySource) -> Self {
        Self { certifier, source, current: None }
    }

    /// A key for evidence whose signing time is `now`. A clock that steps back gets a new key too.
    pub fn at(&mut self, now: Timestamp) -> Result<&CertifiedKey, KeyError> {
        self.current.take_if(|key| now < key.since || now.since(key.since) >= RENEW_AFTER);
        let key = match (self.current.take(), &self.source) {
            (Some(current), _) => current,
            (None, KeySource::Fresh(profile)) => {
                self.certifier.certify(Arc::new(PrivateKey::generate(*profile)?), now)?
            }
            (None, KeySource::Fixed(key)) => self.certifier.certify(key.clone(), now)?,
        };
        Ok(self.current.insert(key))
    }
}

/// An agent has the same serial number under every root, so that one revocation covers them all.
fn agent_serial(id: &str) -> Digest {
    Digest::of(format!("execproof agent {id}").as_bytes())
}

fn serial_number(seed: Digest) -> Vec<u8> {
    der::integer(&[&[1], &seed.as_bytes()[..16]].concat())
}

fn key_identifier(key: &PublicKey) -> Vec<u8> {
    key.id().as_bytes()[..20].to_vec()
}

fn algorithm() -> Vec<u8> {
    der::sequence(&[&der::identifier(der::ECDSA_WITH_SHA256)])
}

fn authority_extension(identifier: &[u8]) -> Vec<u8> {
    der::extension(der::AUTHORITY_KEY_IDENTIFIER, false, &der::sequence(&[&der::tagged(0x80, identifier)]))
}

fn sign(key: &PrivateKey, content: &[u8]) -> Result<Vec<u8>, KeyError> {
    Ok(assemble(content, &key.sign(content)?))
}

/// A certificate or revocation list, from what is signed and the signature.
pub(super) fn assemble(content: &[u8], signature: &[u8]) -> Vec<u8> {
    der::sequence(&[content, &algorithm(), &der::bits(0, signature)])
}

fn write(
    (issuer_key, issuer_name, issuer_identifier): (&PrivateKey, &[u8], Vec<u8>),
    name: &[u8],
    key: &PublicKey,
    serial: Digest,
    life: Range<Timestamp>,
    rank: Rank,
) -> Result<Vec<u8>, KeyError> {
    let (constraints, usage) = match rank {
        // keyCertSign and cRLSign; keyCertSign; digitalSignature
        Rank::Root => (der::sequence(&[der::TRUE]), der::bits(1, &[0x06])),
        Rank::Delegate => (der::sequence(&[der::TRUE, &der::integer(&[0])]), der::bits(2, &[0x04])),
        Rank::SigningKey => (der::sequence(&[]), der::bits(7, &[0x80])),
    };
    // A root may vouch for TLS too. With this purpose, nothing that an agent certifies can pass for the server there.
    let purpose = der::extension(
        der::EXTENDED_KEY_USAGE,
        false,
        &der::sequence(&[&der::identifier(der::DOCUMENT_SIGNING)]),
    );
    let extensions = der::sequence(&[
        &der::extension(der::BASIC_CONSTRAINTS, true, &constraints),
        &der::extension(der::KEY_USAGE, true, &usage),
        if rank == Rank::Root { &[] } else { &purpose },
        &der::extension(der::SUBJECT_KEY_IDENTIFIER, false, &der::octets(&key_identifier(key))),
        &authority_extension(&issuer_identifier),
    ]);
    let (version, validity) = (
        der::tagged(0xA0, &der::integer(&[2])),
        der::sequence(&[&der::time(life.start), &der::time(life.end)]),
    );
    let extensions = der::tagged(0xA3, &extensions);
    sign(
        issuer_key,
        &der::sequence(&[
            &version,
            &serial_number(serial),
            &algorithm(),
            issuer_name,
            &validity,
            name,
            key.as_der(),
            &extensions,
        ]),
    )
}
