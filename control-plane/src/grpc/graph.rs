//! `GraphService`: signed graphs, as they are now or as they stood.

use std::sync::LazyLock;
use std::time::Duration;

use execproof_evidence::dsse::Envelope;
use execproof_evidence::graph::{GRAPH_FILE, HEAD_FILE, LOG_ENTRY_FILE, ROOT_FILE, payload_file};
use execproof_evidence::text::quoted;
use execproof_evidence::{ArtifactId, canonical};
use execproof_proto::v1::export_graph_request::Version;
use execproof_proto::v1::graph_service_server::GraphService;
use execproof_proto::v1::{
    ExportGraphRequest, ExportGraphResponse, GraphSummary, ListGraphsRequest, ListGraphsResponse,
};
use execproof_proto::{timestamp_from_wire, timestamp_to_wire};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use super::guard::caller;
use super::{Api, wire};
use crate::access::Operator;
use crate::fairness::Slots;
use crate::ids::TenantId;
use crate::limits::PART_BYTES;
use crate::store::StoredGraph;
use crate::transparency::{PublishError, Publisher};
use crate::{graph, records};

/// An export holds its whole graph in memory, so further ones wait.
static EXPORTS: LazyLock<Slots> = LazyLock::new(|| Slots::per_tenant(2));
/// A caller that does not read for this long loses its turn.
const MAX_STALL: Duration = Duration::from_secs(60);
const LOG_PATIENCE: Duration = Duration::from_secs(30);
/// The public log takes requests of 100 KB. Of a larger statement it gets the head, which signs the same root.
const MAX_LOGGED_BYTES: usize = 64 << 10;

type Answer = Result<ExportGraphResponse, Status>;

#[tonic::async_trait]
impl GraphService for Api {
    type ExportGraphStream = ReceiverStream<Answer>;

    async fn export_graph(
        &self,
        request: Request<ExportGraphRequest>,
    ) -> Result<Response<Self::ExportGraphStream>, Status> {
        let (operator, request) = (unlimited(&request)?, request.into_inner());
        let publisher = match (request.publish, &self.publisher) {
            (true, None) => {
                let cause =
                    "this server has no transparency log; start it with --rekor-url, or do not publish";
                return Err(Status::failed_precondition(cause));
            }
            (wanted, publisher) => publisher.as_ref().filter(|_| wanted),
        };
        let (tenant, artifact) = (operator.tenant, self.artifact(&operator, &request.artifact).await?);
        let turn = EXPORTS.take().await;
        let (mut graph, warnings) = self.choose(tenant, artifact, request.version).await?;
        if let Some(publisher) = publisher.filter(|_| graph.log_entry.is_none()) {
            graph.log_entry = Some(self.publish(publisher, tenant, &graph).await?);
        }

        let (api, (sender, receiver)) = (self.clone(), mpsc::channel(4));
        tokio::spawn(async move {
            let last = api.send_files(tenant, &graph, &sender).await;
            let last = last.map(|()| ExportGraphResponse {
                summary: Some(summary(&graph)),
                warnings,
                ..Default::default()
            });
            let _ = sender.send_timeout(last, MAX_STALL).await;
            drop(turn);
        });
        Ok(Response::new(ReceiverStream::new(receiver)))
    }

    async fn list_graphs(
        &self,
        request: Request<ListGraphsRequest>,
    ) -> Result<Response<ListGraphsResponse>, Status> {
        let (operator, request) = (unlimited(&request)?, request.into_inner());
        let page = wire::page_request(request.page_size, &request.page_token)?;
        let artifact = self.artifact(&operator, &request.artifact).await?;
        let page = self.store.list_graphs(operator.tenant, artifact, page).await?;
        Ok(Response::new(ListGraphsResponse {
            graphs: page.items.iter().map(summary).collect(),
            next_page_token: wire::page_token(page.next),
        }))
    }
}

impl Api {
    async fn artifact(&self, operator: &Operator, name: &str) -> Result<Option<ArtifactId>, Status> {
        if name.is_empty() {
            return Ok(None);
        }
        Ok(Some(records::one_artifact(&self.store, operator, "artifact", name).await?))
    }

    async fn choose(
        &self,
        tenant: TenantId,
        artifact: Option<ArtifactId>,
        version: Option<Version>,
    ) -> Result<(StoredGraph, Vec<String>), Status> {
        let (artifact, since) = match (artifact, version) {
            (_, Some(Version::Root(root))) => {
                return Ok((self.by_root(tenant, artifact, &root).await?, vec![]));
            }
            (None, _) => return Err(wire::invalid("name an artifact or a root")),
            (Some(artifact), Some(Version::At(time))) => {
                let time = timestamp_from_wire(time);
                let graph = self.store.graph_at(tenant, artifact, time).await?.ok_or_else(|| {
                    Status::not_found(format!(
                        "no graph of {artifact} had been exported by {time}; `execproof graph list` shows those that were"
                    ))
                })?;
                return Ok((graph, vec![]));
            }
            (Some(artifact), Some(Version::Since(time))) => (artifact, Some(timestamp_from_wire(time))),
            (Some(artifact), None) => (artifact, None),
        };
        let graph = graph::current(&self.store, tenant, artifact, since).await?;
        let warn = |name| {
            format!(
                "documents that were added before this image ran hang on {name}, another of its digests; add them again if they are missing here"
            )
        };
        Ok((graph, self.store.stranded_names(tenant, artifact).await?.into_iter().map(warn).collect()))
    }

    async fn by_root(
        &self,
        tenant: TenantId,
        artifact: Option<ArtifactId>,
        text: &str,
    ) -> Result<StoredGraph, Status> {
        let (root, name) = (records::prefix("root", text)?, quoted(text));
        match (&self.store.graphs_by_root(tenant, root).await?[..], artifact) {
            ([only], Some(wanted)) if only.artifact != wanted => {
                Err(wire::invalid(format!("the root {name} is that of {}, not of {wanted}", only.artifact)))
            }
            ([only], _) => Ok(only.clone()),
            ([], _) => Err(Status::not_found(format!(
                "no graph has the root {name}; `execproof graph list` shows those that were exported"
            ))),
            _ => Err(wire::invalid(format!("several roots begin with {name}; give more digits"))),
        }
    }

    async fn publish(
        &self,
        publisher: &Publisher,
        tenant: TenantId,
        StoredGraph { root, files, .. }: &StoredGraph,
    ) -> Result<Vec<u8>, Status> {
        let statement = self.store.named_blob(tenant, files.statement).await?;
        let envelope = if statement.len() <= MAX_LOGGED_BYTES { &statement } else { &files.head };
        let envelope = Envelope::parse(envelope).map_err(wire::internal)?;
        let entry = match publisher.publish(tenant, &envelope, &files.signer, LOG_PATIENCE).await {
            Ok(entry) => canonical::to_vec(&entry).map_err(wire::internal)?,
            Err(error @ PublishError::Pending { .. }) => {
                return Err(Status::unavailable(format!("{error}; export the root {root} again later")));
            }
            Err(PublishError::Store(error)) => return Err(error.into()),
            Err(error) => return Err(wire::internal(error)),
        };
        self.store.set_graph_log_entry(tenant, *root, entry.clone()).await?;
        Ok(entry)
    }

    async fn send_files(
        &self,
        tenant: TenantId,
        StoredGraph { files, log_entry, .. }: &StoredGraph,
        sender: &mpsc::Sender<Answer>,
    ) -> Result<(), Status> {
        let named = [(GRAPH_FILE.to_owned(), files.graph), (ROOT_FILE.to_owned(), files.statement)];
        for (file, blob) in
            named.into_iter().chain(files.payloads.iter().map(|&cid| (payload_file(cid), cid)))
        {
            send(sender, &file, &self.store.named_blob(tenant, blob).await?).await?;
        }
        send(sender, HEAD_FILE, &files.head).await?;
        send(sender, LOG_ENTRY_FILE, log_entry.as_deref().unwrap_or_default()).await
    }
}

async fn send(sender: &mpsc::Sender<Answer>, file: &str, bytes: &[u8]) -> Result<(), Status> {
    for data in bytes.chunks(PART_BYTES) {
        let part = ExportGraphResponse { file: file.to_owned(), data: data.to_vec(), ..Default::default() };
        let gone = |_| Status::cancelled("the caller stopped reading the graph");
        sender.send_timeout(Ok(part), MAX_STALL).await.map_err(gone)?;
    }
    Ok(())
}

fn unlimited(request: &Request<impl Sized>) -> Result<Operator, Status> {
    let operator = caller(request)?;
    records::every_environment(&operator, "a graph spans")?;
    Ok(operator)
}

fn summary(graph: &StoredGraph) -> GraphSummary {
    let [node_count, edge_count, record_count] = graph.counts;
    GraphSummary {
        root: graph.root.to_string(),
        artifact_id: graph.artifact.to_string(),
        exported_at: Some(timestamp_to_wire(graph.exported_at)),
        node_count,
        edge_count,
        record_count,
        logged: graph.log_entry.is_some(),
    }
}
