//! `execproof graph`: all that is known about an artifact, under one signed root.

mod diff;
mod download;
mod draw;
mod export;
mod prove;
mod show;
pub mod words;

use std::ffi::OsStr;
use std::path::Path;
use std::process::ExitCode;

use anyhow::anyhow;
use execproof_evidence::graph::{Canon, GRAPH_FILE, Graph};

use crate::server;
use crate::terminal::{self, Output};

/// Export, read, draw, compare and quote evidence graphs
#[derive(Debug, clap::Subcommand)]
#[command(after_help = "\
Example:
  execproof graph export --artifact shop:1.4 --out shop
  execproof verify --trust trust-root.pem --graph shop
  execproof graph show shop
  execproof graph draw shop --out shop.svg")]
pub enum Command {
    Export(export::Export),
    List(export::List),
    Show(show::Arguments),
    Draw(draw::Arguments),
    Diff(diff::Arguments),
    Prove(prove::Arguments),
}

pub fn run(command: Command, context: Option<&OsStr>, out: &mut Output) -> anyhow::Result<ExitCode> {
    match command {
        Command::Export(arguments) => {
            server::with(context, async |server| export::export(arguments, server, out).await)
        }
        Command::List(arguments) => {
            server::with(context, async |server| export::list(arguments, server, out).await)
        }
        Command::Show(arguments) => show::run(&arguments, out),
        Command::Draw(arguments) => draw::run(&arguments, out),
        Command::Diff(arguments) => diff::run(&arguments, context, out),
        Command::Prove(arguments) => prove::run(&arguments, out),
    }
}

/// A graph whose ids match their content, whoever signed it.
fn read(folder: &Path) -> anyhow::Result<Graph> {
    let graph = terminal::busy("Reading the graph", || Graph::read(folder)).map_err(|error| {
        let advice = if folder.join(GRAPH_FILE).exists() {
            ""
        } else {
            "; name a folder that `execproof graph export` wrote"
        };
        anyhow!("cannot use {} as a graph: {:#}{advice}", folder.display(), anyhow!(error))
    })?;
    if let Some(warning) = graph.records().iter().map(|record| record.canon()).find_map(Canon::warning) {
        terminal::note(format!("warning: a record in {} has {warning}", folder.display()));
    }
    Ok(graph)
}
