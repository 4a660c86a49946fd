//! Verified evidence, and the host that it came from.

use std::collections::BTreeSet;

use execproof_evidence::Digest;
use execproof_evidence::trust::{Attestation, Attested, Role};

/// An attestation whose signature holds and that is not revoked.
#[derive(Debug, Clone)]
pub struct Witness {
    pub attestation: Attestation,
    /// The enrolled agent that a trust root says signed it. A bare key names none.
    pub agent: Option<String>,
}

impl From<Attested> for Witness {
    fn from(attested: Attested) -> Self {
        let agent = match &attested.signer.role {
            Role::Agent { id, .. } => Some(id.clone()),
            _ => None,
        };
        Self { attestation: attested.attestation, agent }
    }
}

impl Witness {
    /// The SHA-256 of the payload. `None` for a type of evidence that no rule knows.
    pub fn id(&self) -> Option<Digest> {
        match &self.attestation {
            Attestation::Beacon(beacon) => Some(beacon.payload_digest()),
            Attestation::Execution(execution) => Some(execution.payload_digest()),
            Attestation::Watch(watch) => Some(watch.payload_digest()),
            _ => None,
        }
    }

    /// Each attestation once, in the order of the ids.
    pub(crate) fn distinct(all: &[Self]) -> Vec<(Digest, &Self)> {
        let mut all: Vec<_> = all.iter().filter_map(|one| Some((one.id()?, one))).collect();
        all.sort_by(|a, b| (a.0, &b.1.agent).cmp(&(b.0, &a.1.agent)));
        all.dedup_by_key(|(id, _)| *id);
        all
    }
}

/// A count of hosts that is never too high. Anyone can make up producers and keys, and any of them may
/// sit on an agent's host, so what no agent signed shows only that there was at least one.
#[derive(Debug, Clone, Default)]
pub(crate) struct Hosts<'a> {
    agents: BTreeSet<&'a str>,
    any: bool,
}

impl Hosts<'_> {
    pub fn count(&self) -> u64 {
        (self.agents.len() as u64).max(self.any.into())
    }
}

impl<'a> FromIterator<&'a Witness> for Hosts<'a> {
    fn from_iter<I: IntoIterator<Item = &'a Witness>>(witnesses: I) -> Self {
        let mut hosts = Self::default();
        for witness in witnesses {
            hosts.any = true;
            hosts.agents.extend(witness.agent.as_deref());
        }
        hosts
    }
}
