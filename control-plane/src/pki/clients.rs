//! Judges agents' certificates by their issuer, and not by their dates.

use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

/// Lets an agent come back after any time away. Its certificate only names a key, and the store decides
/// at every call whether that key counts.
#[derive(Debug)]
pub(super) struct AtAnyDate(pub Arc<dyn ClientCertVerifier>);

impl ClientCertVerifier for AtAnyDate {
    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.0.verify_client_cert(certificate, chain, now) {
            // The dates are checked before the signature, so all else is still to be judged.
            Err(Error::InvalidCertificate(
                CertificateError::ExpiredContext { not_after: valid_at, .. }
                | CertificateError::NotValidYetContext { not_before: valid_at, .. },
            )) => self.0.verify_client_cert(certificate, chain, valid_at),
            verdict => verdict,
        }
    }

    fn client_auth_mandatory(&self) -> bool {
        self.0.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rustls::RootCertStore;
    use rustls::crypto::aws_lc_rs;
    use rustls::server::WebPkiClientVerifier;

    use super::*;
    use crate::ids::AgentId;
    use crate::pki::{Authority, DAY, RequestedKey};

    #[test]
    fn a_certificate_out_of_date_passes_only_if_this_authority_issued_it() {
        let now = crate::now();
        let [ours, other] = [(); 2].map(|()| Authority::load(Authority::generate(now).unwrap()).unwrap());
        let mut roots = RootCertStore::empty();
        roots.add(ours.certificate.clone()).unwrap();
        let strict =
            WebPkiClientVerifier::builder_with_provider(roots.into(), aws_lc_rs::default_provider().into());
        let verifier = AtAnyDate(strict.build().unwrap());
        let request =
            rcgen::CertificateParams::default().serialize_request(&rcgen::KeyPair::generate().unwrap());
        let (id, key) =
            (AgentId::generate().unwrap(), RequestedKey::from_request(request.unwrap().der()).unwrap());
        let at = UnixTime::since_unix_epoch(Duration::from_millis(now.unix_millis().cast_unsigned()));
        for issued in [now.minus(DAY * 4000), now.plus(DAY * 10)] {
            let passes = |authority: &Authority| {
                let certificate = authority.certify_agent(&id, &key, issued).unwrap().into();
                assert!(verifier.0.verify_client_cert(&certificate, &[], at).is_err());
                verifier.verify_client_cert(&certificate, &[], at).is_ok()
            };
            assert_eq!((passes(&ours), passes(&other)), (true, false));
        }
    }
}
