//! Receiving a graph from the server. Nothing is written until all of it has come and hashes to its root.

use std::collections::HashMap;
use std::io;
use std::path::Path;

use anyhow::{Context as _, ensure};
use execproof_evidence::dsse::Envelope;
use execproof_evidence::files::{self, Access};
use execproof_evidence::graph::{
    GRAPH_FILE, Graph, HEAD_FILE, LOG_ENTRY_FILE, MAX_GRAPH_BYTES, ROOT_FILE, SignedRoot, payload_file,
};
use execproof_evidence::transparency::LogEntry;
use execproof_proto::v1::graph_service_client::GraphServiceClient;
use execproof_proto::v1::{ExportGraphRequest, GraphSummary};
use tonic::Status;

use crate::server::{self, Server};
use crate::terminal;

const ACTION: &str = "export a graph";
/// The graph, its payloads and its statement.
const MAX_BYTES: usize = 3 * MAX_GRAPH_BYTES;

#[derive(Debug)]
pub struct Download {
    pub graph: Graph,
    pub summary: GraphSummary,
    signed: SignedRoot,
    log_entry: Option<LogEntry>,
}

pub async fn fetch(server: &Server, request: ExportGraphRequest) -> anyhow::Result<Download> {
    let mut progress = server::waiting_to(ACTION);
    let mut client = GraphServiceClient::new(server.channel());
    let mut answers = server.patiently(ACTION, client.export_graph(request)).await?.into_inner();
    let (mut files, mut total) = (HashMap::<String, Vec<u8>>::new(), 0);
    while let Some(answer) = server.patiently(ACTION, answers.message()).await? {
        total += answer.data.len();
        progress.set(&format!("Receiving the graph: {:.1} MB", total as f64 / 1e6));
        ensure!(total <= MAX_BYTES, "the server sent more than a graph may hold");
        files.entry(answer.file).or_default().extend(answer.data);
        if let Some(summary) = answer.summary {
            answer.warnings.iter().for_each(|warning| terminal::note(format!("warning: {warning}")));
            return Download::read(&files, summary).context("the server sent a damaged graph");
        }
    }
    Err(server.failure(ACTION, &Status::cancelled("the graph ended early")))
}

impl Download {
    fn read(files: &HashMap<String, Vec<u8>>, summary: GraphSummary) -> anyhow::Result<Self> {
        let file = |name: &str| files.get(name).ok_or_else(|| io::Error::other(format!("{name} is missing")));
        let mut graph = Graph::from_json(file(GRAPH_FILE)?)?;
        graph.attach_payloads(|cid| Ok(file(&payload_file(cid))?.clone()))?;
        ensure!(graph.root().to_string() == summary.root, "its root is not {}", summary.root);
        let (statement, head) = (Envelope::parse(file(ROOT_FILE)?)?, Envelope::parse(file(HEAD_FILE)?)?);
        let log_entry = files.get(LOG_ENTRY_FILE).map(|json| LogEntry::parse(json)).transpose()?;
        Ok(Self { graph, summary, signed: SignedRoot { statement, head }, log_entry })
    }

    /// A new folder gets its name once it is whole. In one that exists, the statement comes last.
    pub fn save(self, folder: &Path) -> anyhow::Result<()> {
        let write = |path: &Path| self.graph.write(path, self.signed, self.log_entry.as_ref());
        if folder.exists() {
            return Ok(write(folder)?);
        }
        let parent =
            folder.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        files::create_folder(parent, Access::Everyone)?;
        let failed = || format!("cannot write {}", folder.display());
        let partial = tempfile::Builder::new().prefix(".partial-").tempdir_in(parent).with_context(failed)?;
        let staged = partial.path().join("graph");
        write(&staged)?;
        std::fs::rename(staged, folder).with_context(failed)
    }
}
