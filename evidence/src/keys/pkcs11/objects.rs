//! Finding a key and its certificates on a token.

use cryptoki::object::{Attribute, AttributeType, CertificateType, ObjectClass, ObjectHandle};
use cryptoki::session::Session;
use x509_parser::certificate::X509Certificate;

use super::uri::Uri;
use super::{failed, failure};
use crate::keys::seal::{self, MAX_CHAIN_LENGTH, link};
use crate::keys::{KeyError, armor};

pub fn private_key(session: &Session, uri: &Uri) -> Result<ObjectHandle, KeyError> {
    let mut template = vec![Attribute::Class(ObjectClass::PRIVATE_KEY)];
    template.extend(uri.object.clone().map(Attribute::Label));
    template.extend(uri.id.clone().map(Attribute::Id));
    let key = match session.find_objects(&template).map_err(failed("look for the key"))?[..] {
        [key] => key,
        [] => return Err(failure("no private key on the token matches the URI's object and id")),
        _ => return Err(failure("several private keys match the URI; add object=LABEL or id=%01")),
    };
    let flags = session.get_attributes(key, &[AttributeType::AlwaysAuthenticate]).unwrap_or_default();
    if flags.contains(&Attribute::AlwaysAuthenticate(true)) {
        return Err(failure(
            "the key asks for its PIN at every signature (CKA_ALWAYS_AUTHENTICATE), which is not supported",
        ));
    }
    Ok(key)
}

/// The key's certificate and as many of its issuers as the token holds, as PEM.
pub fn chain(session: &Session, key: ObjectHandle) -> Result<String, KeyError> {
    // By convention a certificate has the id of its key. Some tools set only the label.
    let mut own = Vec::new();
    for kind in [AttributeType::Id, AttributeType::Label] {
        let name = session.get_attributes(key, &[kind]).map_err(failed("read the key's name"))?.pop();
        let is_set = matches!(&name, Some(Attribute::Id(name) | Attribute::Label(name)) if !name.is_empty());
        if own.is_empty() && is_set {
            own = certificates(session, name)?;
        }
    }
    let leaf = longest_lived(parsed(&own).filter(|certificate| !certificate.is_ca())).ok_or_else(|| {
        failure("the token has no certificate with the key's id or label; store the seal certificate on it")
    })?;
    let all = certificates(session, None)?;
    let mut chain = vec![leaf];
    while chain.len() < MAX_CHAIN_LENGTH {
        let issuers =
            parsed(&all).filter(|issuer| !chain.contains(issuer) && link::check(&chain, issuer).is_ok());
        let Some(issuer) = longest_lived(issuers) else { break };
        chain.push(issuer);
    }
    Ok(chain.iter().map(|certificate| armor::encode("CERTIFICATE", certificate.as_raw())).collect())
}

fn certificates(session: &Session, name: Option<Attribute>) -> Result<Vec<Vec<u8>>, KeyError> {
    let mut template =
        vec![Attribute::Class(ObjectClass::CERTIFICATE), Attribute::CertificateType(CertificateType::X_509)];
    template.extend(name);
    let mut values = Vec::new();
    for object in session.find_objects(&template).map_err(failed("look for certificates"))? {
        let value = session
            .get_attributes(object, &[AttributeType::Value])
            .map_err(failed("read a certificate"))?
            .pop();
        if let Some(Attribute::Value(der)) = value {
            values.push(der);
        }
    }
    Ok(values)
}

fn parsed(certificates: &[Vec<u8>]) -> impl Iterator<Item = X509Certificate<'_>> {
    certificates.iter().filter_map(|der| seal::parse(der).ok())
}

/// A renewed certificate often sits beside the one that it replaces.
fn longest_lived<'a>(certificates: impl Iterator<Item = X509Certificate<'a>>) -> Option<X509Certificate<'a>> {
    certificates.max_by_key(|certificate| certificate.validity().not_after.timestamp())
}
