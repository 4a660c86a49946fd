//! The trust root: one or more root certificates, and the revocations that they have signed.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use super::certificate::{Certificate, RevocationList, pem_blocks};
use super::{Attestation, Attested, MAX_KEY_LIFE, MAX_ROOTS, Signer, TrustError};
use crate::dsse::{Envelope, Payload, Verified};
use crate::keys::seal;
use crate::{Digest, Timestamp};

const MAX_CHAIN_BYTES: usize = 64 << 10;
const MAX_REMEMBERED_SIGNERS: usize = 16_384;

/// What `trust-root.pem` holds. It can be shared between threads, and checks each chain once.
#[derive(Debug)]
pub struct TrustRoot {
    roots: Vec<Certificate>,
    revoked: HashMap<Vec<u8>, Timestamp>,
    signers: Mutex<HashMap<Digest, Arc<Signer>>>,
}

impl TrustRoot {
    /// Reads the `CERTIFICATE` and `X509 CRL` blocks of a PEM file.
    pub fn from_pem(pem: &[u8]) -> Result<Self, TrustError> {
        let blocks = pem_blocks(pem, "CERTIFICATE").filter(|blocks| (1..=MAX_ROOTS).contains(&blocks.len()));
        let blocks = blocks.ok_or_else(|| {
            TrustError::Root(format!(
                "expected 1 to {MAX_ROOTS} PEM certificates, as in the server's trust-root.pem"
            ))
        })?;
        let roots = blocks.iter().map(|der| Certificate::parse(der)).collect::<Result<_, _>>();
        let roots = roots.map_err(|error| TrustError::Root(error.to_string()))?;
        let mut root = Self { roots, revoked: HashMap::new(), signers: Mutex::default() };
        root.add_revocations(pem).map_err(|error| TrustError::Root(error.to_string()))?;
        Ok(root)
    }

    /// Takes on the revocation lists in `pem` that these roots signed. They can only take trust away,
    /// so they may come from anywhere. Lists of other roots are passed over.
    pub fn add_revocations(&mut self, pem: &[u8]) -> Result<(), TrustError> {
        let damaged = || TrustError::Certificate("a revocation list is damaged".to_owned());
        for der in pem_blocks(pem, "X509 CRL").ok_or_else(damaged)? {
            let list = RevocationList::parse(&der).ok_or_else(damaged)?;
            match self.roots.iter().find(|root| list.names_issuer(root)) {
                Some(root) if !list.is_issued_by(root) => return Err(damaged()),
                Some(_) => list.entries.into_iter().for_each(|(serial, from)| {
                    self.revoked.entry(serial).and_modify(|known| *known = from.min(*known)).or_insert(from);
                }),
                None => {}
            }
        }
        self.signers = Mutex::default();
        Ok(())
    }

    /// Checks an attestation of any of our kinds: its signature, its certificates, that its
    /// signer may say this, and that it could at the time. Pass `received_at` only from a [`super::Receipt`]
    /// or from something else that the server signed.
    pub fn verify(&self, envelope: Envelope, received_at: Option<Timestamp>) -> Result<Attested, TrustError> {
        let seal_chain = envelope.seal_chain().map(str::to_owned);
        let (verified, signer) = self.authenticate(envelope)?;
        let attestation = Attestation::read(verified)?;
        signer.authorise(&attestation)?;
        signer.judge(attestation.signed_at(), received_at)?;
        let seal = seal_chain.map(|chain| {
            let roots: Vec<&[u8]> = self.roots.iter().map(|root| root.der.as_slice()).collect();
            seal::inspect(chain.as_bytes(), &signer.key, attestation.signed_at(), &roots)
                .map_err(|error| TrustError::Certificate(error.to_string()))
        });
        Ok(Attested { seal: seal.transpose()?, attestation, signer })
    }

    /// Checks only the signature and the certificates of any envelope. The caller must then check the
    /// signer's role, and give [`Signer::judge`] the signing time that the payload states.
    pub fn authenticate(&self, envelope: Envelope) -> Result<(Verified<Payload>, Arc<Signer>), TrustError> {
        let chain = envelope.certificates().ok_or(TrustError::Uncertified)?;
        let (id, signers) =
            (Digest::of(chain.as_bytes()), || self.signers.lock().unwrap_or_else(PoisonError::into_inner));
        let known = signers().get(&id).cloned();
        let signer = match known {
            Some(signer) => signer,
            None => {
                let signer = Arc::new(self.follow(chain)?);
                let mut signers = signers();
                if signers.len() >= MAX_REMEMBERED_SIGNERS {
                    signers.clear();
                }
                signers.insert(id, signer.clone());
                signer
            }
        };
        Ok((envelope.verify(&signer.key)?, signer))
    }

    fn follow(&self, chain: &str) -> Result<Signer, TrustError> {
        let bad = |problem: &str| TrustError::Certificate(problem.to_owned());
        let blocks = pem_blocks(chain.as_bytes(), "CERTIFICATE")
            .filter(|_| chain.len() <= MAX_CHAIN_BYTES)
            .unwrap_or_default();
        let [leaf, delegate] = blocks.as_slice() else {
            return Err(bad("expected two in PEM: the signing key's, and its agent's or server's"));
        };
        let (leaf, delegate) = (Certificate::parse(leaf)?, Certificate::parse(delegate)?);
        let root = self.roots.iter().find(|root| delegate.is_issued_by(root)).ok_or(TrustError::OtherRoot)?;
        if leaf.is_authority || !leaf.is_issued_by(&delegate) {
            return Err(bad("the signing key's is not issued by the one after it"));
        }
        if leaf.not_after.since(leaf.not_before) >= MAX_KEY_LIFE {
            return Err(bad("the signing key's lasts 24 hours or more"));
        }
        Ok(Signer {
            revoked_from: self.revoked.get(&delegate.serial).copied(),
            not_before: leaf.not_before.max(delegate.not_before).max(root.not_before),
            not_after: leaf.not_after.min(delegate.not_after).min(root.not_after),
            role: delegate.role.ok_or_else(|| bad("its issuer is neither an agent nor the server"))?,
            key: leaf.key.ok_or_else(|| bad("its key is of a kind that this release does not know"))?,
        })
    }
}
