//! Checking a graph's folder, offline.

use std::collections::HashSet;
use std::path::Path;
use std::thread;

use serde::Deserialize;

use super::folder::read_if_there;
use super::id::Canon;
use super::statement::{Head, RootStatement};
use super::{
    Anchor, EdgeKind, GRAPH_FILE, Graph, GraphError, HEAD_FILE, LOG_ENTRY_FILE, PREDICATE_TYPE, ROOT_FILE,
    Record, from_json, invalid,
};
use crate::dsse::{Envelope, MAX_ENVELOPE_BYTES, Payload};
use crate::statement::{PAYLOAD_TYPE, STATEMENT_TYPE};
use crate::transparency::{LogEntry, MAX_ENTRY_BYTES};
use crate::{Digest, Timestamp, files};

/// A graph that has passed every check of [`verify`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct VerifiedGraph {
    /// The graph, with its payloads. Compare its [`Graph::inputs`] with those that you expect.
    pub graph: Graph,
    /// When it was signed.
    pub computed_at: Timestamp,
    /// The key that signed it.
    pub key_id: Digest,
    /// How many of our attestations in it had their own signatures checked.
    pub attestations_checked: usize,
    /// Its place in a transparency log, if the folder has an entry and that was checked.
    pub log_index: Option<u64>,
    /// What passed by a legacy rule, or could not be checked with this [`Anchor`].
    pub warnings: Vec<String>,
}

/// Checks the signature, hashes every entry from its content, and checks each of our attestations again.
///
/// [`GraphError::Invalid`] means that the graph fails. Any other error means that it was not judged.
pub fn verify(folder: &Path, anchor: Anchor) -> Result<VerifiedGraph, GraphError> {
    let parse = |name, bytes: Vec<u8>| Envelope::parse(&bytes).map_err(|error| invalid(name, error));
    let envelope = parse(ROOT_FILE, files::read(&folder.join(ROOT_FILE), MAX_ENVELOPE_BYTES)?)?;
    let entry = read_if_there(folder, LOG_ENTRY_FILE, MAX_ENTRY_BYTES)?;
    let kept = entry.as_ref().map(|_| envelope.clone());
    let signed = anchor.authenticate(ROOT_FILE, envelope)?;
    let statement = read_statement(signed.verified.content())?;
    let (computed_at, key_id) = (statement.predicate.computed_at, signed.verified.key_id());
    signed.judge(computed_at).map_err(|error| invalid(ROOT_FILE, error))?;
    drop(signed);

    // The signed versions are known, so an unknown one in the graph is a change, not a newer release.
    let graph = Graph::read(folder).map_err(|error| match error {
        GraphError::UnknownVersion { .. } => error.within(GRAPH_FILE),
        _ => error,
    })?;
    compare(&statement, &graph.statement(computed_at))?;

    let head = read_if_there(folder, HEAD_FILE, MAX_ENTRY_BYTES)?
        .map(|bytes| parse(HEAD_FILE, bytes))
        .transpose()?;
    if let Some(head) = &head
        && Head::verify(HEAD_FILE, head.clone(), anchor)?.0 != graph.head(computed_at)
    {
        return Err(invalid(HEAD_FILE, format!("it is not the head of {ROOT_FILE}")));
    }

    let (attestations_checked, unchecked) = check_runs(&graph, anchor)?;
    let legacy = graph.records().iter().filter(|record| record.canon() == Canon::Legacy).count();
    let mut warnings = Vec::new();
    if let Some(warning) = Canon::Legacy.warning().filter(|_| legacy > 0) {
        warnings.push(format!("{legacy} of the records: {warning}"));
    }
    if unchecked > 0 {
        warnings.push(format!(
            "{unchecked} of the attestations: signed by other keys, which only a trust root can check"
        ));
    }
    let log_index = match (entry.zip(kept), anchor) {
        (Some((bytes, statement)), Anchor::Root(_, keys)) => {
            let entry = LogEntry::parse(&bytes).map_err(|error| invalid(LOG_ENTRY_FILE, error))?;
            if head.is_none_or(|head| entry.verify(keys, &head).is_err()) {
                entry.verify(keys, &statement).map_err(|error| invalid(LOG_ENTRY_FILE, error))?;
            }
            Some(entry.log_index)
        }
        (Some(_), Anchor::Keys(_)) => {
            warnings
                .push(format!("{LOG_ENTRY_FILE}: not checked, since only a trust root names the log's key"));
            None
        }
        (None, _) => None,
    };
    Ok(VerifiedGraph { graph, computed_at, key_id, attestations_checked, log_index, warnings })
}

fn read_statement(payload: &Payload) -> Result<RootStatement, GraphError> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Versions {
        predicate_type: String,
        predicate: CanonVersion,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct CanonVersion {
        canon_version: Option<String>,
    }
    let other = || invalid(ROOT_FILE, format!("it is not an in-toto statement of type {PREDICATE_TYPE}"));
    let check = |predicate_type: &str, canon_version: Option<&str>| {
        let family = PREDICATE_TYPE.trim_end_matches(|last: char| last.is_ascii_digit());
        match predicate_type {
            PREDICATE_TYPE => Canon::named(canon_version).map(drop),
            found if found.starts_with(family) => Err(GraphError::UnknownVersion {
                what: "predicateType",
                found: found.into(),
                known: PREDICATE_TYPE,
            }),
            _ => Err(other()),
        }
    };
    if payload.payload_type != PAYLOAD_TYPE {
        return Err(other());
    }
    // Another version may have another shape, and then its name is the better explanation.
    let statement: RootStatement = from_json(ROOT_FILE, &payload.bytes).or_else(|error| {
        let Versions { predicate_type, predicate } =
            from_json(ROOT_FILE, &payload.bytes).map_err(|_| other())?;
        check(&predicate_type, predicate.canon_version.as_deref()).and(Err(error))
    })?;
    check(&statement.predicate_type, Some(&statement.predicate.canon_version))?;
    if statement.statement_type == STATEMENT_TYPE { Ok(statement) } else { Err(other()) }
}

/// The lists come first: they can name the entry at fault, where the root only differs.
fn compare(signed: &RootStatement, found: &RootStatement) -> Result<(), GraphError> {
    let changed =
        |cause: String| Err(invalid(GRAPH_FILE, format!("it was changed after it was signed: {cause}")));
    let (subject, due, signed, found) =
        (&signed.subject, &found.subject, &signed.predicate, &found.predicate);
    let lists = [
        ("node", &signed.node_ids, &found.node_ids),
        ("edge", &signed.edge_ids, &found.edge_ids),
        ("record", &signed.evidence_ids, &found.evidence_ids),
    ];
    for (what, signed, found) in lists.into_iter().filter(|(_, signed, found)| signed != found) {
        if let Some(id) = signed.iter().find(|id| found.binary_search(id).is_err()) {
            return changed(format!("{what} {id} is missing"));
        }
        let signed: HashSet<_> = signed.iter().collect();
        if let Some(id) = found.iter().find(|id| !signed.contains(id)) {
            return changed(format!("{what} {id} was added"));
        }
    }
    for ((name, signed), (_, found)) in signed.inputs.named().into_iter().zip(found.inputs.named()) {
        if signed != found {
            return changed(format!("the {name} digest is {found}, not {signed}"));
        }
    }
    if signed.signatures_digest != found.signatures_digest {
        return changed("a record's signatures differ".to_owned());
    }
    let agreements = [
        ("lists of ids", lists.iter().all(|(_, signed, found)| signed == found)),
        ("rootHash", signed.root_hash == found.root_hash),
        ("nodeCount", signed.node_count == found.node_count),
        ("edgeCount", signed.edge_count == found.edge_count),
        ("graphType", signed.graph_type == found.graph_type),
        ("subject", subject == due),
    ];
    match agreements.into_iter().find(|(_, agrees)| !agrees) {
        Some((field, _)) => Err(invalid(ROOT_FILE, format!("{GRAPH_FILE} does not give its {field}"))),
        None => Ok(()),
    }
}

/// Each attestation must have its edges, and each `ran_in` edge an attestation of its kind: so not even
/// the server can make a run of nothing, or an observation of a report. Counts the checked and the unchecked.
fn check_runs(graph: &Graph, anchor: Anchor) -> Result<(usize, usize), GraphError> {
    let check_all = |records: &[Record]| {
        records.iter().map(|record| anchor.attested(record, graph.artifact())).collect::<Result<Vec<_>, _>>()
    };
    let share = graph.records().len().div_ceil(thread::available_parallelism().map_or(1, usize::from)).max(1);
    let backings = thread::scope(|scope| {
        let jobs: Vec<_> =
            graph.records().chunks(share).map(|chunk| scope.spawn(move || check_all(chunk))).collect();
        let results =
            jobs.into_iter().map(|job| job.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        results.collect::<Result<Vec<_>, _>>()
    })?;

    let (mut backed, mut attestations, mut checked) = (HashSet::new(), HashSet::new(), 0);
    for (record, backing) in graph.records().iter().zip(backings.into_iter().flatten()) {
        let Some(backing) = backing else { continue };
        let refuse = |cause: String| Err(invalid(format!("record {}", record.id()), cause));
        if !attestations.insert(backing.attestation) {
            return refuse(format!(
                "another record holds attestation {} too, so its hits would count twice",
                backing.attestation
            ));
        }
        if let Some(edge) =
            backing.edges.iter().find(|&&edge| backed.insert(edge) && graph.edge(edge.id()).is_none())
        {
            return refuse(format!(
                "the graph lacks the {} edge that its attestation implies",
                edge.kind.name()
            ));
        }
        checked += usize::from(backing.signature_checked);
    }
    let mut runs = graph.edges().iter().filter(|(_, edge)| matches!(edge.kind, EdgeKind::RanIn(_)));
    match runs.find(|(_, edge)| !backed.contains(edge)) {
        Some((id, _)) => Err(invalid(format!("edge {id}"), "no attestation in the graph shows this run")),
        None => Ok((checked, attestations.len() - checked)),
    }
}
