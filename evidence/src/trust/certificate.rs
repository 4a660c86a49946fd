//! The X.509 certificates and revocation lists of the chain, read into the little that is judged.

use x509_parser::asn1_rs::FromDer;
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::ParsedExtension;
use x509_parser::revocation_list::CertificateRevocationList;
use x509_parser::time::ASN1Time;
use x509_parser::x509::AttributeTypeAndValue;

use super::{Role, TrustError};
use crate::Timestamp;
use crate::keys::PublicKey;

pub(super) const AGENT_ORGANISATION: &str = "execproof agent";
pub(super) const SERVER_ORGANISATION: &str = "execproof server";

#[derive(Debug, Clone)]
pub(super) struct Certificate {
    pub der: Vec<u8>,
    pub serial: Vec<u8>,
    pub subject: Vec<u8>,
    pub key_identifier: Option<Vec<u8>>,
    pub not_before: Timestamp,
    pub not_after: Timestamp,
    pub is_authority: bool,
    /// `None` for a key of a kind that signs no evidence, as a qualified provider's root may have.
    pub key: Option<PublicKey>,
    pub role: Option<Role>,
    signed: Signed,
}

/// The part that a certificate and a revocation list have in common.
#[derive(Debug, Clone)]
struct Signed {
    issuer: Vec<u8>,
    content: Vec<u8>,
    signature: Vec<u8>,
}

impl Signed {
    /// The issuer's key decides the algorithm, as everywhere.
    fn is_by(&self, issuer: &Certificate) -> bool {
        issuer.is_authority
            && self.issuer == issuer.subject
            && issuer.key.as_ref().is_some_and(|key| key.verifies(&self.content, &self.signature))
    }
}

impl Certificate {
    pub(super) fn parse(der: &[u8]) -> Result<Self, TrustError> {
        let Ok(([], parsed)) = X509Certificate::from_der(der) else {
            return Err(TrustError::Certificate("it is not DER X.509".to_owned()));
        };
        fn first<'a>(mut values: impl Iterator<Item = &'a AttributeTypeAndValue<'a>>) -> Option<&'a str> {
            values.next()?.as_str().ok()
        }
        let subject = parsed.subject();
        let role = match (
            first(subject.iter_organization()),
            first(subject.iter_organizational_unit()),
            first(subject.iter_common_name()),
        ) {
            (Some(AGENT_ORGANISATION), Some(environment), Some(id)) => {
                environment.parse().ok().map(|environment| Role::Agent { id: id.to_owned(), environment })
            }
            (Some(SERVER_ORGANISATION), None, _) => Some(Role::Server),
            _ => None,
        };
        let key_identifier =
            parsed.iter_extensions().find_map(|extension| match extension.parsed_extension() {
                ParsedExtension::SubjectKeyIdentifier(identifier) => Some(identifier.0.to_vec()),
                _ => None,
            });
        Ok(Self {
            der: der.to_vec(),
            serial: parsed.raw_serial().to_vec(),
            subject: subject.as_raw().to_vec(),
            key_identifier,
            not_before: time(parsed.validity().not_before),
            not_after: time(parsed.validity().not_after),
            is_authority: parsed.is_ca(),
            key: PublicKey::from_der(parsed.public_key().raw).ok(),
            role,
            signed: Signed {
                issuer: parsed.issuer().as_raw().to_vec(),
                content: parsed.tbs_certificate.as_ref().to_vec(),
                signature: parsed.signature_value.data.to_vec(),
            },
        })
    }

    /// Parsers forgive changes to the bytes around what is signed, so those must be as we write them.
    pub(super) fn is_issued_by(&self, issuer: &Self) -> bool {
        self.signed.is_by(issuer)
            && self.der == super::issue::assemble(&self.signed.content, &self.signed.signature)
    }
}

/// Agents' serial numbers, each with the time from which it is revoked.
#[derive(Debug)]
pub(super) struct RevocationList {
    pub entries: Vec<(Vec<u8>, Timestamp)>,
    signed: Signed,
}

impl RevocationList {
    pub(super) fn parse(der: &[u8]) -> Option<Self> {
        let ([], parsed) = CertificateRevocationList::from_der(der).ok()? else { return None };
        Some(Self {
            entries: parsed
                .iter_revoked_certificates()
                .map(|entry| (entry.raw_serial().to_vec(), time(entry.revocation_date)))
                .collect(),
            signed: Signed {
                issuer: parsed.issuer().as_raw().to_vec(),
                content: parsed.tbs_cert_list.as_ref().to_vec(),
                signature: parsed.signature_value.data.to_vec(),
            },
        })
    }

    pub(super) fn names_issuer(&self, root: &Certificate) -> bool {
        self.signed.issuer == root.subject
    }

    pub(super) fn is_issued_by(&self, root: &Certificate) -> bool {
        self.signed.is_by(root)
    }
}

fn time(time: ASN1Time) -> Timestamp {
    Timestamp::from_unix_millis(time.timestamp().saturating_mul(1000))
}

/// The contents of each PEM block with this label, in order.
pub(super) fn pem_blocks(file: &[u8], label: &str) -> Option<Vec<Vec<u8>>> {
    let blocks = pem::parse_many(crate::text::decode(file).ok()?.as_bytes()).ok()?;
    Some(blocks.into_iter().filter(|block| block.tag() == label).map(pem::Pem::into_contents).collect())
}

pub(super) fn pem_block(label: &str, der: &[u8]) -> String {
    pem::encode_config(
        &pem::Pem::new(label, der),
        pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF),
    )
}
