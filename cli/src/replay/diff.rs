//! `execproof replay diff`.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context as _, bail};
use execproof_policy::replay::{self, Diff, InputChange};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Run, remote};
use crate::server;
use crate::terminal::{Output, Table, busy, counted};
use crate::verify::keyring::Keyring;

/// `--json` has more.
const MAX_LISTED_FILES: usize = 5;

/// Say which inputs changed between two runs, and which findings moved
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  execproof replay diff monday tuesday
  execproof replay diff --run-id-a 660e8400-e29b-41d4-a716-446655440001 \\
      --run-id-b 770e8400-e29b-41d4-a716-446655440002")]
pub struct Arguments {
    /// Folders that `execproof evaluate` wrote, for each run that has no id below
    #[arg(value_name = "DIR", num_args = 0..=2)]
    folders: Vec<PathBuf>,
    /// The earlier run, on the server
    #[arg(long, visible_alias = "from", value_name = "ID")]
    run_id_a: Option<Uuid>,
    /// The later run, on the server
    #[arg(long, visible_alias = "to", value_name = "ID")]
    run_id_b: Option<Uuid>,
    /// A public key that must have signed both, or a folder of them; may be repeated
    #[arg(long = "key", value_name = "PUBLIC.pem")]
    keys: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, context: Option<&OsStr>, out: &mut Output) -> anyhow::Result<ExitCode> {
    let (ids, mut folders) = ([arguments.run_id_a, arguments.run_id_b], arguments.folders.iter());
    if ids.iter().flatten().count() + folders.len() != 2 {
        bail!("name two runs: as folders, or with --run-id-a and --run-id-b");
    }
    let keys = Keyring::if_any(&arguments.keys)?;
    let [a, b] = ids.map(|id| match id {
        Some(id) => server::with(context, async |server| {
            remote::get_run(server, id, keys.as_ref()).await?.run(server, remote::scratch()?).await
        }),
        None => {
            let folder = folders.next().context("a folder is missing")?;
            Run::in_folder(folder, keys.as_ref()).with_context(|| format!("cannot use {}", folder.display()))
        }
    });
    let (a, b) = (a?, b?);
    let diff = busy("Comparing", || replay::diff((&a.proof, &*a.bundles), (&b.proof, &*b.bundles)))?;
    if arguments.json { out.json(&json!(diff)) } else { print(&diff, out) }?;
    Ok(ExitCode::SUCCESS)
}

fn print(diff: &Diff, out: &mut Output) -> anyhow::Result<()> {
    if diff.identical {
        return out.line("The two runs have the same inputs, verdicts and findings.");
    }
    out.line(format!("decision: {} -> {}", diff.decision_a, diff.decision_b))?;
    if diff.changed_inputs.is_empty() {
        out.line("No input changed, so one of the runs will not replay.")?;
    }
    for InputChange { input, a, b, added, added_count, removed, removed_count } in &diff.changed_inputs {
        if ["subject", "rules", "seeds"].contains(&input.as_str()) {
            out.line(format!(
                "{}: {a} -> {b}",
                if input == "seeds" { "seeds (the frozen clock)" } else { input }
            ))?;
            continue;
        }
        out.line(format!("{input}: {} new, {removed_count} gone", counted(*added_count, "file")))?;
        for (mark, paths) in [('+', added), ('-', removed)] {
            paths.iter().take(MAX_LISTED_FILES).try_for_each(|path| out.line(format!("  {mark} {path}")))?;
        }
    }
    out.line("")?;
    let mut table = Table::new(["CHANGE", "ADVISORY", "PACKAGE", "BEFORE", "AFTER", "FIELDS"]);
    for moved in &diff.findings {
        let (change, advisory, package) =
            (moved.change.clone(), moved.advisory.clone(), moved.package.clone());
        table.row([
            change,
            advisory,
            package,
            state(moved.a.as_ref()),
            state(moved.b.as_ref()),
            moved.fields.join(", "),
        ]);
    }
    if table.is_empty() { out.line("No finding moved.") } else { table.print(out) }
}

fn state(finding: Option<&BTreeMap<String, Value>>) -> String {
    finding.map_or_else(
        || "-".to_owned(),
        |finding| finding.values().filter_map(Value::as_str).collect::<Vec<_>>().join(" "),
    )
}
