//! The TLS side of the port, with a certificate that renews itself.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use execproof_evidence::{Digest, Timestamp};
use rcgen::{CertificateParams, ExtendedKeyUsagePurpose, KeyPair};
use rustls::crypto::aws_lc_rs;
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use rustls::{RootCertStore, ServerConfig, ServerConnection};

use super::clients::AtAnyDate;
use super::{Authority, DAY, certificate};

const LEAF_LIFE: Duration = DAY.saturating_mul(90);
const RENEW_AFTER: Duration = DAY.saturating_mul(63);

/// `names` are the host names and addresses that the certificate is good for.
pub fn server_config(authority: Arc<Authority>, names: Vec<String>) -> anyhow::Result<ServerConfig> {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let mut roots = RootCertStore::empty();
    roots.add(authority.certificate.clone())?;
    // Operators and enrolling agents have no certificate. The guard decides who needs one.
    let clients =
        WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).allow_unauthenticated();
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(Arc::new(AtAnyDate(clients.build()?)))
        .with_cert_resolver(Arc::new(RenewingLeaf::new(authority, names, crate::now())?));
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    // Agents never resume a session.
    config.send_tls13_tickets = 0;
    Ok(config)
}

/// The SHA-256 of the SPKI in the client's certificate, which the handshake has verified.
pub fn client_key_id(connection: &ServerConnection) -> Option<Digest> {
    let certificate = ParsedCertificate::try_from(connection.peer_certificates()?.first()?).ok()?;
    Some(Digest::of(&certificate.subject_public_key_info()))
}

/// The leaf's key lives only in memory. Its age is checked at each handshake instead of by a
/// timer, so a suspended machine or a stepped clock cannot leave it stale.
#[derive(Debug)]
struct RenewingLeaf {
    authority: Arc<Authority>,
    names: Vec<String>,
    current: Mutex<(Timestamp, Arc<CertifiedKey>)>,
}

impl RenewingLeaf {
    fn new(authority: Arc<Authority>, names: Vec<String>, now: Timestamp) -> anyhow::Result<Self> {
        let current = Mutex::new((now, issue(&authority, &names, now)?));
        Ok(Self { authority, names, current })
    }

    fn at(&self, now: Timestamp) -> Arc<CertifiedKey> {
        let mut current = self.current.lock().unwrap_or_else(PoisonError::into_inner);
        let issued = current.0;
        if now.since(issued) > RENEW_AFTER || issued.since(now) > DAY {
            match issue(&self.authority, &self.names, now) {
                Ok(leaf) => *current = (now, leaf),
                Err(error) => tracing::error!(%error, "cannot renew the server's certificate"),
            }
        }
        current.1.clone()
    }
}

impl ResolvesServerCert for RenewingLeaf {
    fn resolve(&self, _hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.at(crate::now()))
    }
}

fn issue(authority: &Authority, names: &[String], now: Timestamp) -> anyhow::Result<Arc<CertifiedKey>> {
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let mut params = certificate("execproof server", now, LEAF_LIFE);
    params.subject_alt_names = CertificateParams::new(names)?.subject_alt_names;
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    // Clients know only the CA's digest, so the CA itself travels with the leaf.
    let chain = vec![params.signed_by(&key, &authority.issuer)?.into(), authority.certificate.clone()];
    Ok(Arc::new(CertifiedKey::from_der(chain, key.into(), &aws_lc_rs::default_provider())?))
}

#[cfg(test)]
mod tests {
    use x509_parser::time::ASN1Time;

    use super::*;

    #[test]
    fn the_leaf_is_valid_at_any_age_of_the_server_and_after_the_clock_steps_back() {
        let start = crate::now();
        let authority = Arc::new(Authority::load(Authority::generate(start).unwrap()).unwrap());
        let leaf = RenewingLeaf::new(authority, vec!["localhost".into()], start).unwrap();
        assert_eq!(leaf.at(start).cert, leaf.at(start.plus(DAY * 60)).cert);
        for days in [0, 62, 89, 91, 3650, 1] {
            let now = start.plus(DAY * days);
            let served = leaf.at(now);
            let (_, parsed) = x509_parser::parse_x509_certificate(&served.cert[0]).unwrap();
            for peer_clock in [now.minus(DAY), now.plus(DAY)] {
                let time = ASN1Time::from_timestamp(peer_clock.unix_millis() / 1000).unwrap();
                assert!(parsed.validity().is_valid_at(time), "day {days}");
            }
        }
    }
}
