//! `execproof doctor`: what this host can observe, and how to fix what it cannot.

use std::process::ExitCode;

use execproof_platform::{Check, Verdict};

use crate::terminal::Output;

/// Try what the agent needs of this host, and say how to fix what is missing
#[derive(Debug, clap::Args)]
#[command(after_help = "Run it as the agent would run. Exits with 1 if no function could be watched.

Example:
  sudo execproof doctor")]
pub struct Arguments {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut Output) -> anyhow::Result<ExitCode> {
    let checks = execproof_platform::checkup();
    let worst = checks.iter().map(|check| check.verdict).max();
    if arguments.json {
        out.json(&serde_json::json!({"system": std::env::consts::OS, "verdict": worst, "checks": checks}))?;
    } else {
        let width = checks.iter().map(|check| check.subject.len()).max().unwrap_or(0);
        for Check { subject, verdict, detail, fix } in &checks {
            let verdict = match verdict {
                Verdict::Works => "works",
                Verdict::Limited => "limited",
                Verdict::Missing => "MISSING",
            };
            out.line(format!("{verdict:7}  {subject:width$}  {detail}"))?;
            if let Some(fix) = fix {
                out.line(format!("{:7}  {:width$}  fix: {fix}", "", ""))?;
            }
        }
    }
    Ok(if worst == Some(Verdict::Missing) { ExitCode::from(crate::EXIT_FAILED) } else { ExitCode::SUCCESS })
}
