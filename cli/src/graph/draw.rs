//! `execproof graph draw`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::bail;
use execproof_evidence::files::{self, Access};
use execproof_evidence::graph::picture::Picture;

use crate::terminal::Output;

/// Draw a graph as SVG, or as DOT for Graphviz
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Past 20 nodes of a type, those with no run and no evidence but an SBOM share a box. No signature is checked.

Example:
  execproof graph draw shop --out shop.svg
  execproof graph draw shop --format dot --all | dot -Tpdf > shop.pdf")]
pub struct Arguments {
    /// A folder from `execproof graph export`
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Write this file instead of standard output
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// By default, what the file's extension says, or else svg
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// Give every node a box of its own
    #[arg(long)]
    all: bool,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Format {
    Svg,
    Dot,
}

pub fn run(arguments: &Arguments, out: &mut Output) -> anyhow::Result<ExitCode> {
    let extension =
        arguments.out.as_ref().and_then(|path| Some(path.extension()?.to_string_lossy().to_lowercase()));
    let format = match (arguments.format, extension.as_deref()) {
        (Some(format), _) => format,
        (None, None | Some("svg")) => Format::Svg,
        (None, Some("dot" | "gv")) => Format::Dot,
        (None, Some(other)) => {
            bail!("cannot draw a .{other} file; end its name in .svg or .dot, or give --format")
        }
    };
    let picture = Picture::of(&super::read(&arguments.folder)?, !arguments.all);
    let text = match format {
        Format::Svg => picture.to_svg(),
        Format::Dot => picture.to_dot(),
    };
    match &arguments.out {
        Some(path) => {
            files::replace(path, text.as_bytes(), Access::Everyone)?;
            out.line(format!("Wrote {}.", path.display()))?;
        }
        None => out.bytes(text.as_bytes())?,
    }
    Ok(ExitCode::SUCCESS)
}
