//! `execproof verify --trust` on single attestations, with the receipts and log entries beside them.

use std::path::Path;

use anyhow::Context as _;
use execproof_evidence::dsse::{Envelope, MAX_ENVELOPE_BYTES, Payload, Verified};
use execproof_evidence::files;
use execproof_evidence::transparency::{LogEntry, LogKeys, MAX_ENTRY_BYTES};
use execproof_evidence::trust::{Attested, Receipt, Role, TrustRoot};
use serde_json::{Value, json};

use super::{MAX_TRUST_ROOT_BYTES, Verdict, read_beside};

#[derive(Debug)]
pub struct Rooted {
    pub(super) root: TrustRoot,
    pub(super) log_keys: LogKeys,
}

/// What the trust root adds to a good signature.
#[derive(Debug)]
pub struct Standing {
    attested: Attested,
    receipt: Option<Receipt>,
    log_index: Option<u64>,
}

impl Rooted {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let (pem, unusable) =
            (files::read(path, MAX_TRUST_ROOT_BYTES)?, || format!("cannot use {}", path.display()));
        Ok(Self {
            root: TrustRoot::from_pem(&pem).with_context(unusable)?,
            log_keys: LogKeys::from_pem(&pem).with_context(unusable)?,
        })
    }

    pub(super) fn verify(
        &self,
        envelope: &Envelope,
        path: &Path,
    ) -> Result<(Verified<Payload>, Standing), Verdict> {
        let (verified, _) = self.root.authenticate(envelope.clone()).map_err(Verdict::fail)?;
        let (attested, receipt) = match read_beside(path, "receipt.json", MAX_ENVELOPE_BYTES)? {
            Some((file, bytes)) => {
                let receipt = Envelope::parse(&bytes).map_err(|error| Verdict::fail_in(&file, error))?;
                let (attested, receipt) =
                    self.root.verify_with_receipt(envelope.clone(), receipt).map_err(Verdict::fail)?;
                (attested, Some(receipt))
            }
            None => (self.root.verify(envelope.clone(), None).map_err(Verdict::fail)?, None),
        };
        // Whoever stole the agent's key can write any signing time.
        if let Some(from) = attested.signer.revoked_from.filter(|_| receipt.is_none()) {
            return Err(Verdict::Fail(format!(
                "its agent is revoked from {from} on, and no receipt beside it shows that the server had it before then"
            )));
        }
        let log_index = read_beside(path, "rekor.json", MAX_ENTRY_BYTES)?.map(|(file, bytes)| {
            let entry = LogEntry::parse(&bytes)
                .and_then(|entry| entry.verify(&self.log_keys, envelope).map(|()| entry));
            entry.map(|entry| entry.log_index).map_err(|error| Verdict::fail_in(&file, error))
        });
        Ok((verified, Standing { attested, receipt, log_index: log_index.transpose()? }))
    }
}

impl Standing {
    pub fn signer(&self) -> String {
        match self.agent() {
            Some(id) => format!("agent {id}, under your trust root"),
            None => "the server, under your trust root".to_owned(),
        }
    }

    pub fn lines(&self) -> Vec<String> {
        let received = match &self.receipt {
            Some(receipt) => format!("The server received it at {}.", receipt.received_at),
            None => "No receipt lies beside it, so its signing time is the signer's own word.".to_owned(),
        };
        let revoked = self
            .attested
            .signer
            .revoked_from
            .map(|from| format!("Its agent was revoked later, from {from} on."));
        let seal = self.attested.seal.as_ref().map(|seal| {
            let anchor = if seal.anchored { "leads to" } else { "does not lead to" };
            format!("It bears the seal of {}, whose issuer {anchor} your trust root.", seal.subject)
        });
        let logged = self
            .log_index
            .map(|index| format!("It is entry {index} of a transparency log that your trust root names."));
        [Some(received), revoked, seal, logged].into_iter().flatten().collect()
    }

    pub fn to_json(&self) -> Value {
        let Attested { signer, seal, .. } = &self.attested;
        json!({
            "agent_id": self.agent(),
            "key_profile": signer.key.profile().name(),
            "key_not_before": signer.not_before,
            "key_not_after": signer.not_after,
            "received_at": self.receipt.as_ref().map(|receipt| receipt.received_at),
            "revoked_from": signer.revoked_from,
            "seal": seal.as_ref().map(|seal| json!({"subject": seal.subject, "issuer": seal.issuer, "anchored": seal.anchored})),
            "log_index": self.log_index,
        })
    }

    fn agent(&self) -> Option<&str> {
        match &self.attested.signer.role {
            Role::Agent { id, .. } => Some(id),
            _ => None,
        }
    }
}
