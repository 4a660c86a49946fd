//! Log lines on standard error.

use clap::ValueEnum;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// Logs our own crates at `level`. Libraries speak only when something is wrong.
pub fn start(level: Level, format: Format) {
    let targets = Targets::new().with_default(level.min(Level::WARN)).with_target("execproof", level);
    // A closed standard error must not end the agent, which is what reporting that error would do.
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let layer = if format == Format::Json { layer.json().boxed() } else { layer.boxed() };
    tracing_subscriber::registry().with(layer).with(targets).init();
}
