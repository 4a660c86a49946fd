//! One link of a certificate chain: may this issuer sign that certificate, and did it?

use aws_lc_rs::signature::{self, UnparsedPublicKey, VerificationAlgorithm};
use x509_parser::asn1_rs::oid;
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::ParsedExtension;

use super::{QC_STATEMENTS, fault};
use crate::keys::KeyError;
use crate::keys::container::{Algorithm, EC, P256, P384, RSA, RSA_PSS, Wrapped};
use crate::keys::der::{self, BIT_STRING, OID, Reader, SEQUENCE};
use crate::keys::rsa::pss::{Numbers, Parameters};

const P521: &[u8] = &oid!(raw 1.3.132.0.35);
const ECDSA_SHA256: &[u8] = &oid!(raw 1.2.840.10045.4.3.2);
const ECDSA_SHA384: &[u8] = &oid!(raw 1.2.840.10045.4.3.3);
const ECDSA_SHA512: &[u8] = &oid!(raw 1.2.840.10045.4.3.4);
const RSA_SHA256: &[u8] = &oid!(raw 1.2.840.113549.1.1.11);
const RSA_SHA384: &[u8] = &oid!(raw 1.2.840.113549.1.1.12);
const RSA_SHA512: &[u8] = &oid!(raw 1.2.840.113549.1.1.13);

/// Checks that `issuer` issued the last of `below`, which runs from the leaf upwards.
pub fn check(below: &[X509Certificate], issuer: &X509Certificate) -> Result<(), KeyError> {
    let certificate = &below[below.len() - 1];
    if certificate.issuer().as_raw() != issuer.subject().as_raw() {
        return Err(fault(certificate, "is not followed by that of its issuer"));
    }
    let constraints = issuer.basic_constraints().ok().flatten().filter(|constraints| constraints.value.ca);
    let constraints = constraints.ok_or_else(|| fault(issuer, "is not that of a CA"))?.value;
    if !issuer.key_usage().is_ok_and(|usage| usage.is_none_or(|usage| usage.value.key_cert_sign())) {
        return Err(fault(issuer, "has a key usage that does not allow issuing"));
    }
    // A CA's certificate for its own next key does not count (RFC 5280, 4.2.1.9).
    let depth = below[1..].iter().filter(|ca| ca.issuer().as_raw() != ca.subject().as_raw()).count();
    if constraints.path_len_constraint.is_some_and(|limit| depth > limit as usize) {
        return Err(fault(issuer, "has more CAs below it than its path length allows"));
    }
    match is_signed(certificate, issuer) {
        Some(true) => Ok(()),
        Some(false) => Err(fault(certificate, "does not bear its issuer's signature")),
        None => Err(fault(
            certificate,
            "is not signed with SHA-2 and either RSA of 2048 to 8192 bits or ECDSA on P-256, P-384 or P-521",
        )),
    }
}

/// A critical extension that is not understood may be a limit that we would overstep (RFC 5280, 4.2).
pub fn check_extensions(certificate: &X509Certificate) -> Result<(), KeyError> {
    if certificate.extensions_map().is_err() {
        return Err(fault(certificate, "repeats an extension"));
    }
    let unknown = certificate.extensions().iter().find(|extension| {
        let understood = matches!(
            extension.parsed_extension(),
            ParsedExtension::BasicConstraints(_)
                | ParsedExtension::KeyUsage(_)
                | ParsedExtension::CertificatePolicies(_)
                | ParsedExtension::SubjectAlternativeName(_)
        );
        extension.critical && !understood && extension.oid.as_bytes() != QC_STATEMENTS
    });
    unknown.map_or(Ok(()), |extension| {
        let name = der::dotted(extension.oid.as_bytes());
        Err(fault(certificate, &format!("has the critical extension {name}, which execproof cannot check")))
    })
}

/// `None` if the algorithm is not one that we check.
fn is_signed(certificate: &X509Certificate, issuer: &X509Certificate) -> Option<bool> {
    let mut fields = Reader::of_sequence(certificate.as_raw())?;
    fields.take(SEQUENCE)?;
    let algorithm = Algorithm::read(&mut fields)?;
    let signature = fields.take(BIT_STRING)?.strip_prefix(&[0])?;
    if certificate.signature_algorithm != certificate.tbs_certificate.signature {
        return Some(false);
    }
    let message = certificate.tbs_certificate.as_ref();
    let Wrapped { algorithm: kind, key } = Wrapped::from_spki(issuer.public_key().raw).ok()?;
    let scheme: &'static dyn VerificationAlgorithm =
        match (algorithm.oid, kind.oid, der::only(OID, kind.parameters)) {
            (RSA_PSS, RSA | RSA_PSS, _) => {
                let Parameters { digest, salt } = Parameters::from_der(algorithm.parameters)?;
                return Some(Numbers::from_der(key).ok()?.verify(digest, message, signature) == Some(salt));
            }
            (_, RSA, _) if Numbers::from_der(key).is_err() => return None,
            (RSA_SHA256, RSA, _) => &signature::RSA_PKCS1_2048_8192_SHA256,
            (RSA_SHA384, RSA, _) => &signature::RSA_PKCS1_2048_8192_SHA384,
            (RSA_SHA512, RSA, _) => &signature::RSA_PKCS1_2048_8192_SHA512,
            (ECDSA_SHA256, EC, Some(P256)) => &signature::ECDSA_P256_SHA256_ASN1,
            (ECDSA_SHA384, EC, Some(P256)) => &signature::ECDSA_P256_SHA384_ASN1,
            (ECDSA_SHA512, EC, Some(P256)) => &signature::ECDSA_P256_SHA512_ASN1,
            (ECDSA_SHA256, EC, Some(P384)) => &signature::ECDSA_P384_SHA256_ASN1,
            (ECDSA_SHA384, EC, Some(P384)) => &signature::ECDSA_P384_SHA384_ASN1,
            (ECDSA_SHA512, EC, Some(P384)) => &signature::ECDSA_P384_SHA512_ASN1,
            (ECDSA_SHA256, EC, Some(P521)) => &signature::ECDSA_P521_SHA256_ASN1,
            (ECDSA_SHA384, EC, Some(P521)) => &signature::ECDSA_P521_SHA384_ASN1,
            (ECDSA_SHA512, EC, Some(P521)) => &signature::ECDSA_P521_SHA512_ASN1,
            _ => return None,
        };
    Some(UnparsedPublicKey::new(scheme, key).verify(message, signature).is_ok())
}
