//! Our own attestations as records, nodes and edges.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::id::write_sorted;
use super::record::raw_payload;
use super::{Edge, EdgeKind, EvidenceType, Fragment, GraphError, Node, Provenance, Record, invalid};
use crate::beacon::BeaconAttestation;
use crate::dsse::Verified;
use crate::execution::ExecutionEvidence;
use crate::statement::Statement;
use crate::trust::Attestation;
use crate::{Timestamp, text};

const SCHEMA: &str = "execproof/attestation/v1";

/// The payload of a `beacon` or `execution` record. The fields are in the order of their keys.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct Received<'a> {
    /// As text, which keeps it as it arrived and spares each upload a parse.
    pub envelope: Cow<'a, str>,
    pub received_at: Timestamp,
}

impl Fragment {
    /// The one record of an attestation, and the path from its artifact to its environment. The same
    /// envelope and time of receipt always give the same ids.
    pub fn attested(attestation: &Attestation, received_at: Timestamp) -> Result<Self, GraphError> {
        match attestation {
            Attestation::Beacon(beacon) => Self::beacon(beacon, received_at),
            Attestation::Execution(execution) => Self::execution(execution, received_at),
            Attestation::Watch(_) => {
                Err(invalid("attestation", "a watch report shows no run, so it is in no graph"))
            }
        }
    }

    /// As [`Self::attested`]. The record is about the function.
    pub fn beacon(
        beacon: &Verified<Statement<BeaconAttestation>>,
        received_at: Timestamp,
    ) -> Result<Self, GraphError> {
        of_beacon(&beacon.content().predicate, &Received::new(beacon.envelope(), received_at)?)
    }

    /// As [`Self::attested`]. The record is about the artifact.
    pub fn execution(
        execution: &Verified<Statement<ExecutionEvidence>>,
        received_at: Timestamp,
    ) -> Result<Self, GraphError> {
        of_execution(&execution.content().predicate, &Received::new(execution.envelope(), received_at)?)
    }
}

pub(super) fn of_beacon(beacon: &BeaconAttestation, received: &Received) -> Result<Fragment, GraphError> {
    let (artifact, seen) = (beacon.artifact_id, &beacon.observation);
    let mut nodes = vec![Node::Artifact(artifact)];
    // On a host the artifact is the file itself.
    nodes.extend(seen.binary_digest.filter(|&binary| binary != artifact.0).map(Node::Binary));
    nodes.push(Node::Function { artifact, binary: seen.binary_digest, name: beacon.beacon_function.clone() });
    nodes.push(Node::Environment(beacon.environment_id.clone()));
    let provenance = provenance(&seen.producer, beacon.timestamp);
    received.along(nodes, EdgeKind::RanIn(seen.standing()), EvidenceType::Beacon, provenance)
}

pub(super) fn of_execution(
    execution: &ExecutionEvidence,
    received: &Received,
) -> Result<Fragment, GraphError> {
    let nodes =
        vec![Node::Artifact(execution.artifact_id), Node::Environment(execution.environment_id.clone())];
    let provenance = Provenance {
        inputs_digest: Some(execution.determinism.inputs_digest),
        ..provenance(&execution.observation.producer, execution.timestamp)
    };
    received.along(
        nodes,
        EdgeKind::RanIn(execution.observation.standing()),
        EvidenceType::Execution,
        provenance,
    )
}

/// The version is the predicate's, not the release's, so that an upgrade changes no id.
fn provenance(producer: &str, signed_at: Timestamp) -> Provenance {
    Provenance { correlation_id: Some(producer.to_owned()), ..Provenance::new("execproof", "v1", signed_at) }
}

impl<'a> Received<'a> {
    fn new(envelope: &'a [u8], received_at: Timestamp) -> Result<Self, GraphError> {
        Ok(Self {
            envelope: text::decode(envelope).map_err(|error| invalid("envelope", error))?,
            received_at,
        })
    }

    /// Each of `nodes` contains the next, down to the one that ran. The last is the environment.
    fn along(
        &self,
        nodes: Vec<Node>,
        ran_in: EdgeKind,
        evidence_type: EvidenceType,
        provenance: Provenance,
    ) -> Result<Fragment, GraphError> {
        let ids: Vec<_> = nodes.iter().map(Node::id).collect();
        let ran = ids.len() - 2;
        let edges = (0..=ran)
            .map(|at| Edge::new(ids[at], if at == ran { ran_in } else { EdgeKind::Contains }, ids[at + 1]));
        let mut payload = Vec::with_capacity(self.envelope.len() + 256);
        write_sorted(self, &mut payload);
        let record =
            Record::of_canonical(ids[ran], evidence_type, raw_payload(&payload)?, SCHEMA, provenance)?;
        Ok(Fragment { edges: edges.collect(), nodes, records: vec![record] })
    }
}
