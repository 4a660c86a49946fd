//! Assembling an artifact's graph from its records, and signing and keeping it.

use std::collections::BTreeSet;
use std::fmt::Display;

use execproof_evidence::graph::{
    Builder, Fragment, Graph, GraphError, Inputs, MAX_ENTRIES, MAX_GRAPH_BYTES, Record, content_id,
};
use execproof_evidence::keys::Profile;
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use execproof_policy::import::Verdict;
use serde_json::json;
use tokio::task::spawn_blocking;

use crate::ids::TenantId;
use crate::records::Failure;
use crate::store::{Blob, Cursor, GraphFiles, Store, StoreError, StoredGraph};

/// Names the rules in this file. It is not the release's version, so that an upgrade changes no root.
const ASSEMBLY: &str = "execproof/assembly/v1";

/// The graph as it is now. One that was exported before keeps the signatures that it got then.
pub async fn current(
    store: &Store,
    tenant: TenantId,
    artifact: ArtifactId,
    since: Option<Timestamp>,
) -> Result<StoredGraph, Failure> {
    let graph = assemble(store, tenant, artifact, since, Cursor::default()).await?;
    let (root, now) = (graph.root(), crate::now());
    let counts = [graph.nodes().len(), graph.edges().len(), graph.records().len()].map(|count| count as u64);
    let files = match store.graphs_by_root(tenant, root.into()).await?.pop() {
        Some(stored) => stored.files,
        None => sign(store, tenant, graph, now).await?,
    };
    let graph = StoredGraph { root, artifact, counts, files, exported_at: now, log_entry: None };
    Ok(store.add_graph(tenant, graph).await?)
}

/// It leaves out the attestations up to `skipped`, which its digest of parameters does not say. Sign only a whole one.
pub async fn assemble(
    store: &Store,
    tenant: TenantId,
    artifact: ArtifactId,
    since: Option<Timestamp>,
    skipped: Cursor,
) -> Result<Graph, Failure> {
    let (mut ran, mut edges, mut records) = (BTreeSet::new(), BTreeSet::new(), Vec::new());
    let (mut next, mut bytes) = (Some(skipped), 0);
    while let Some(after) = next {
        let page = store.attested_page(tenant, artifact, since, after).await?;
        next = page.next;
        let read = move || page.items.iter().map(|one| one.fragment()).collect::<Result<Vec<_>, _>>();
        for fragment in spawn_blocking(read).await.map_err(StoreError::Task)?? {
            bytes += fragment.records.iter().filter_map(Record::payload).map(str::len).sum::<usize>();
            ran.extend(fragment.nodes);
            edges.extend(fragment.edges);
            records.extend(fragment.records);
        }
        if records.len() > MAX_ENTRIES || bytes > MAX_GRAPH_BYTES {
            return Err(too_large("the artifact has more attestations than one graph holds"));
        }
    }
    let mut fragment = store.imported(tenant, artifact, ran).await?;
    fragment.edges.extend(edges);
    fragment.records.extend(records);
    if fragment.records.is_empty() {
        return Err(Failure::NotFound(format!(
            "there is no evidence about {artifact}; `execproof evidence records` shows what there is"
        )));
    }
    let inputs = inputs(store, tenant, &fragment, since).await?;
    let build = move || {
        let mut builder = Builder::new(artifact);
        builder.add(fragment);
        builder.finish(inputs)
    };
    spawn_blocking(build).await.map_err(StoreError::Task)?.map_err(too_large)
}

/// The policy and feeds are those of the latest verdict, and the toolchain is every record's generator.
async fn inputs(
    store: &Store,
    tenant: TenantId,
    Fragment { records, .. }: &Fragment,
    since: Option<Timestamp>,
) -> Result<Inputs, Failure> {
    let unmet = |error: GraphError| Failure::Unmet(error.to_string());
    let tools = records.iter().map(Record::provenance).map(|one| [&one.generator_id, &one.generator_version]);
    let mut inputs = Inputs {
        toolchain_digest: content_id(&json!({"generators": tools.collect::<BTreeSet<_>>()}))
            .map_err(unmet)?,
        params_digest: content_id(&json!({"assembly": ASSEMBLY, "since": since})).map_err(unmet)?,
        ..Inputs::default()
    };
    let verdicts = records.iter().filter(|record| Verdict::is_in(record));
    if let Some(latest) = verdicts.max_by_key(|record| (record.provenance().generated_at, record.id()))
        && let Ok(verdict) = serde_json::from_slice::<Verdict>(&store.payload(tenant, latest).await?)
    {
        inputs.policy_digest = verdict.policy_digest;
        inputs.feeds_digest = verdict.feeds_digest.unwrap_or(inputs.feeds_digest);
    }
    Ok(inputs)
}

/// Stores the files as blobs. A crash before their row is written leaves only blobs that nothing names.
async fn sign(store: &Store, tenant: TenantId, graph: Graph, now: Timestamp) -> Result<GraphFiles, Failure> {
    let key = store.signing_key(tenant, Profile::default(), now).await?;
    let write = move || {
        let signed = graph.sign_certified(&key, now)?;
        let (json, statement) = (Blob::new(graph.to_json()?), Blob::new(signed.statement.into_bytes()));
        let external = graph.records().iter().filter(|record| record.external_payload_cid().is_some());
        let payloads: BTreeSet<Digest> = external.clone().map(Record::payload_digest).collect();
        let files = GraphFiles {
            graph: json.digest(),
            statement: statement.digest(),
            payloads: Vec::from_iter(payloads),
            head: signed.head.into_bytes(),
            signer: key.public_key().clone(),
        };
        // An import's large payload is a blob already. An attestation's is made from its envelope.
        let made = external.filter_map(Record::payload).map(|payload| Blob::new(payload.into()));
        Ok::<_, GraphError>((files, made.chain([json, statement]).collect::<Vec<_>>()))
    };
    let (files, blobs) = spawn_blocking(write).await.map_err(StoreError::Task)?.map_err(too_large)?;
    for blob in blobs {
        store.put_blob(tenant, blob).await?;
    }
    Ok(files)
}

/// Everything in the store was checked on its way in, which leaves only the limits to fail on.
fn too_large(cause: impl Display) -> Failure {
    Failure::Unmet(format!("{cause}; --since leaves out older attestations"))
}
