//! `execproof graph export` and `graph list`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::ensure;
use clap::builder::NonEmptyStringValueParser;
use execproof_evidence::Timestamp;
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::export_graph_request::Version;
use execproof_proto::v1::graph_service_client::GraphServiceClient;
use execproof_proto::v1::{ExportGraphRequest, GraphSummary, ListGraphsRequest};
use serde_json::{Value, json};

use super::{download, words};
use crate::server::{Server, wire_time};
use crate::terminal::{self, JsonArray, Output, Table, short_digest};
use crate::time::{Period, parse_since, with_age};

/// Write all that the server knows about an artifact to a folder, under one signed root
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Example:
  execproof graph export --artifact shop:1.4 --out shop
  execproof verify --trust trust-root.pem --graph shop
  execproof graph export --artifact shop:1.4 --at 30d --out shop-then")]
pub struct Export {
    /// One file or image: a digest or its first 8 digits, or an image's tag, index or config digest
    #[arg(long, visible_alias = "image", value_name = "NAME", required_unless_present = "root")]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    artifact: Option<String>,
    /// The folder for graph.json, graph-root.dsse.json and the files that go with them
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The earlier graph with this root, or its first 8 digits
    #[arg(long, value_name = "DIGEST", group = "version")]
    root: Option<String>,
    /// The last graph that was exported by then: an RFC 3339 time, a date in UTC, or an age such as 2h
    #[arg(long, value_name = "TIME", group = "version", value_parser = parse_since)]
    at: Option<Timestamp>,
    /// Leave out the attestations whose windows ended before then
    #[arg(long, value_name = "TIME", group = "version", value_parser = parse_since)]
    since: Option<Timestamp>,
    /// Record the root in the server's transparency log
    #[arg(long)]
    publish: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// List the graphs that were exported, oldest first
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  execproof graph list --artifact shop:1.4")]
pub struct List {
    /// Only this file or image
    #[arg(long, visible_alias = "image", value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    artifact: Option<String>,
    #[command(flatten)]
    period: Period,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn export(arguments: Export, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let Export { artifact, out: folder, root, at, since, publish, json } = arguments;
    let name = folder.display();
    ensure!(folder.is_dir() || !folder.exists(), "{name} is a file; --out takes the name of a folder");
    let (at, since) = (at.map(timestamp_to_wire), since.map(timestamp_to_wire));
    let version = root.map(Version::Root).or(at.map(Version::At)).or(since.map(Version::Since));
    let request = ExportGraphRequest { artifact: artifact.unwrap_or_default(), version, publish };
    let download = download::fetch(server, request).await?;
    let (summary, graph) = (download.summary.clone(), &download.graph);
    let size = words::size(graph.nodes().len(), graph.edges().len(), graph.records().len());
    download.save(&folder)?;
    if json {
        let mut json = to_json(&summary);
        json["folder"] = folder.to_string_lossy().into();
        out.json(&json)?;
        return Ok(ExitCode::SUCCESS);
    }
    out.line(format!("Wrote {size} of {} to {name}.", summary.artifact_id))?;
    let logged = if summary.logged { ", and it is in the transparency log" } else { "" };
    out.line(format!("The root is {}{logged}.", summary.root))?;
    out.line("An auditor needs this folder and the server's trust-root.pem:")?;
    out.line(format!("  execproof verify --trust trust-root.pem --graph {name}"))?;
    Ok(ExitCode::SUCCESS)
}

pub async fn list(
    List { artifact, period, json }: List,
    server: &Server,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    let mut client = GraphServiceClient::new(server.channel());
    let artifact = artifact.unwrap_or_default();
    let mut request = ListGraphsRequest { artifact, page_size: 1000, page_token: String::new() };
    let mut array = JsonArray::default();
    let mut table = Table::new(["ROOT", "EXPORTED", "ARTIFACT", "NODES", "EDGES", "RECORDS", "LOGGED"]);
    loop {
        let page = server.call("list graphs", client.list_graphs(request.clone())).await?;
        for graph in page.graphs.iter().filter(|graph| period.holds(wire_time(graph.exported_at))) {
            if json {
                array.push(out, &to_json(graph))?;
            } else {
                table.row([
                    short_digest(&graph.root),
                    with_age(wire_time(graph.exported_at)),
                    short_digest(&graph.artifact_id),
                    graph.node_count.to_string(),
                    graph.edge_count.to_string(),
                    graph.record_count.to_string(),
                    if graph.logged { "yes" } else { "no" }.to_owned(),
                ]);
            }
        }
        table.print(out)?;
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() || out.is_closed() {
            break;
        }
    }
    if json {
        array.finish(out)?;
    } else if table.is_empty() {
        terminal::note(period.if_empty("No graph matches; `execproof graph export` makes one."));
    }
    Ok(ExitCode::SUCCESS)
}

fn to_json(graph: &GraphSummary) -> Value {
    json!({
        "root": graph.root,
        "artifact": graph.artifact_id,
        "exported_at": wire_time(graph.exported_at),
        "node_count": graph.node_count,
        "edge_count": graph.edge_count,
        "evidence_count": graph.record_count,
        "logged": graph.logged,
    })
}
