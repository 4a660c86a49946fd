//! Qualified certificates for electronic seals (eIDAS QSealC, ETSI EN 319 412-5).
//!
//! Anyone can write "qualified" in a certificate. It means something only if the chain is
//! [anchored](Seal::anchored) in a root that the reader took from a trusted list. Revocation is not checked.

pub(super) mod link;

use x509_parser::asn1_rs::oid;
use x509_parser::certificate::X509Certificate;

use super::container::Wrapped;
use super::der::{OID, Reader};
use super::{KeyError, PublicKey, armor};
use crate::Timestamp;
use crate::text::printable;

/// The most certificates that a chain may hold.
pub const MAX_CHAIN_LENGTH: usize = 8;

const QC_STATEMENTS: &[u8] = &oid!(raw 1.3.6.1.5.5.7.1.3);
const QC_COMPLIANCE: &[u8] = &oid!(raw 0.4.0.1862.1.1);
const QC_SSCD: &[u8] = &oid!(raw 0.4.0.1862.1.4);
const QC_TYPE: &[u8] = &oid!(raw 0.4.0.1862.1.6);
const QC_TYPE_ESEAL: &[u8] = &oid!(raw 0.4.0.1862.1.6.2);

/// What a sound chain says about its key.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Seal {
    /// Whose seal it is, such as `C=DE, O=Example GmbH, CN=Example seal`.
    pub subject: String,
    /// Who issued the certificate.
    pub issuer: String,
    /// Whether the issuer states that the key is in a qualified seal creation device.
    pub on_qscd: bool,
    /// Whether the chain leads to one of the given roots. If not, anyone may have made it.
    pub anchored: bool,
}

/// Checks that `chain_pem`, leaf first, is a qualified seal certificate for `key`, and that all of it
/// is valid at `at`. `roots` are DER certificates; the chain may hold its root or stop just below it.
pub fn inspect(chain_pem: &[u8], key: &PublicKey, at: Timestamp, roots: &[&[u8]]) -> Result<Seal, KeyError> {
    judge(chain_pem, key, Some(at), roots)
}

/// [`inspect`], which with no time leaves the dates unchecked.
pub(super) fn judge(
    chain_pem: &[u8],
    key: &PublicKey,
    at: Option<Timestamp>,
    roots: &[&[u8]],
) -> Result<Seal, KeyError> {
    let blocks = armor::decode(chain_pem, &["CERTIFICATE"])?;
    if blocks.len() > MAX_CHAIN_LENGTH {
        return Err(KeyError::Seal(format!("its chain has more than {MAX_CHAIN_LENGTH} certificates")));
    }
    let chain = blocks.iter().map(|block| parse(&block.der)).collect::<Result<Vec<_>, _>>()?;
    let leaf = &chain[0];
    if !is_for(leaf, key) {
        return Err(fault(leaf, &format!("is not for key {}; a chain starts with its leaf", key.id())));
    }
    let on_qscd = check_qualified(leaf)?;
    for (index, certificate) in chain.iter().enumerate() {
        check_dates(certificate, at)?;
        link::check_extensions(certificate)?;
        if let Some(issuer) = chain.get(index + 1) {
            link::check(&chain[..=index], issuer)?;
        }
    }
    let leads_to = |root: &X509Certificate| {
        let issued = |length| link::check(&chain[..length], root).is_ok();
        chain.contains(root)
            || (check_dates(root, at).and(link::check_extensions(root)).is_ok()
                && (1..=chain.len()).any(issued))
    };
    Ok(Seal {
        subject: printable(&leaf.subject().to_string()).into_owned(),
        issuer: printable(&leaf.issuer().to_string()).into_owned(),
        on_qscd,
        anchored: roots.iter().any(|root| parse(root).is_ok_and(|root| leads_to(&root))),
    })
}

pub(super) fn parse(der: &[u8]) -> Result<X509Certificate<'_>, KeyError> {
    match x509_parser::parse_x509_certificate(der) {
        Ok(([], certificate)) => Ok(certificate),
        _ => Err(KeyError::Seal("its chain holds a damaged certificate".to_owned())),
    }
}

fn fault(certificate: &X509Certificate, what: &str) -> KeyError {
    KeyError::Seal(format!("the certificate of \"{}\" {what}", printable(&certificate.subject().to_string())))
}

/// The DER may differ, since an RSA key has two identifiers.
fn is_for(certificate: &X509Certificate, key: &PublicKey) -> bool {
    match (Wrapped::from_spki(certificate.public_key().raw), Wrapped::from_spki(key.as_der())) {
        (Ok(certified), Ok(given)) => {
            certified.key == given.key && certified.algorithm.profile().ok() == Some(key.profile())
        }
        _ => false,
    }
}

fn check_dates(certificate: &X509Certificate, at: Option<Timestamp>) -> Result<(), KeyError> {
    let validity = certificate.validity();
    let (from, to) = (validity.not_before.timestamp(), validity.not_after.timestamp());
    match at {
        Some(at) if !(from..=to).contains(&(at.unix_millis() / 1000)) => {
            let [from, to] =
                [from, to].map(|seconds| Timestamp::from_unix_millis(seconds.saturating_mul(1000)));
            Err(fault(certificate, &format!("is valid from {from} to {to}, and not at {at}")))
        }
        _ => Ok(()),
    }
}

/// Gives whether the key is said to be in a qualified device.
fn check_qualified(leaf: &X509Certificate) -> Result<bool, KeyError> {
    let extension = leaf.extensions().iter().find(|extension| extension.oid.as_bytes() == QC_STATEMENTS);
    let extension = extension.ok_or_else(|| fault(leaf, "has no QC statements"))?;
    let statements = statements(extension.value).ok_or_else(|| fault(leaf, "has damaged QC statements"))?;
    let stated = |wanted: &[u8]| statements.iter().find(|(id, _)| *id == wanted).map(|(_, detail)| *detail);
    if stated(QC_COMPLIANCE).is_none() {
        return Err(fault(leaf, "lacks the statement QcCompliance"));
    }
    let mut types = stated(QC_TYPE).and_then(Reader::of_sequence).unwrap_or(Reader(&[]));
    if !std::iter::from_fn(|| types.take(OID)).any(|kind| kind == QC_TYPE_ESEAL) {
        return Err(fault(leaf, "lacks the statement QcType eSeal"));
    }
    let may_sign = leaf.key_usage().is_ok_and(|usage| {
        usage.is_none_or(|usage| usage.value.digital_signature() || usage.value.non_repudiation())
    });
    if !may_sign {
        return Err(fault(leaf, "has a key usage that does not allow signing"));
    }
    Ok(stated(QC_SSCD).is_some())
}

/// Each statement's identifier, and the DER that follows it.
fn statements(extension: &[u8]) -> Option<Vec<(&[u8], &[u8])>> {
    let (mut list, mut statements) = (Reader::of_sequence(extension)?, Vec::new());
    while !list.is_empty() {
        let mut statement = list.sequence()?;
        statements.push((statement.take(OID)?, statement.0));
    }
    Some(statements)
}
