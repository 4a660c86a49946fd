//! `execproof symbols`: the functions of a file, and what a beacon on each would count and cost.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context as _, ensure};
use execproof_evidence::text::quoted;
use execproof_platform::symbols::{self, Cost, Listed, Resolved, Site, Surroundings};
use globset::GlobBuilder;
use serde_json::{Value, json};

use crate::terminal::{JsonArray, Output, Table, counted, note};

/// List the functions that can be watched in a program or library
#[derive(Debug, clap::Args)]
#[command(after_help = "Costs are typical ones. A stepped probe costs least on bare metal and most in a VM.

Example:
  execproof symbols /usr/sbin/nginx 'ngx_http_*_request'")]
pub struct Arguments {
    /// An ELF program or library
    file: PathBuf,
    /// Only names that hold this text, or that match it as a glob
    pattern: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Arguments { file, pattern, json }: &Arguments, out: &mut Output) -> anyhow::Result<ExitCode> {
    let pattern = pattern.as_deref().unwrap_or_default();
    let functions = list(file, pattern).with_context(|| file.display().to_string())?;
    if *json {
        let mut array = JsonArray::default();
        functions.iter().try_for_each(|function| array.push(out, &to_json(function)))?;
        array.finish(out)?;
    } else if functions.is_empty() {
        let which =
            if pattern.is_empty() { String::new() } else { format!(" that matches {}", quoted(pattern)) };
        note(format!(
            "{} names no function{which}. If it is stripped, install its debug file.",
            file.display()
        ));
    } else {
        // The name comes last, where it is never cut, since it is there to be copied.
        let mut table = Table::new(["ADDRESS", "COUNT", "PROBE", "PER CALL", "NAME"]);
        functions.into_iter().for_each(|function| add_rows(&mut table, function));
        table.print(out)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn list(file: &Path, pattern: &str) -> anyhow::Result<Vec<Listed>> {
    let path = file.canonicalize()?;
    // Opening a FIFO would wait for a writer.
    ensure!(path.is_file(), "not a regular file");
    // `(*Server)` and `operator[]` are text, whether or not they also make a glob.
    let glob = GlobBuilder::new(pattern).build().ok().map(|glob| glob.compile_matcher());
    let keep = |name: &str| name.contains(pattern) || glob.as_ref().is_some_and(|glob| glob.is_match(name));
    let shadow_stacks = symbols::host_has_shadow_stacks();
    Ok(symbols::list(
        &File::open(&path)?,
        &Surroundings { roots: vec!["/".into()], path, shadow_stacks },
        keep,
    )?)
}

/// A cost's name, and the nanoseconds that it typically adds to a call: at least and at most.
fn describe(cost: Cost) -> (&'static str, [u32; 2]) {
    match cost {
        Cost::Emulated => ("emulated", [900, 900]),
        Cost::Stepped => ("stepped", [2700, 12_000]),
    }
}

fn dearest(sites: &[Site]) -> Cost {
    sites.iter().map(|site| site.cost).max().unwrap_or(Cost::Stepped)
}

fn add_rows(table: &mut Table<5>, Listed { name, address, resolved }: Listed) {
    let (count, probe, cost, why) = match resolved {
        Ok(Resolved { sites, inexact }) => {
            let probe = match &sites[..] {
                [only] => only.describe(),
                _ => counted(sites.len() as u64, "place"),
            };
            let cost = match describe(dearest(&sites)).1.map(|nanoseconds| f64::from(nanoseconds) / 1000.0) {
                [least, most] if least < most => format!("{least}-{most} µs"),
                [typical, _] => format!("{typical} µs"),
            };
            (if inexact.is_some() { "inexact" } else { "exact" }, probe, cost, inexact)
        }
        Err(error) => ("refused", "-".to_owned(), "-".to_owned(), Some(error.to_string())),
    };
    table.row([format!("{address:#x}"), count.to_owned(), probe, cost, name]);
    why.into_iter().for_each(|why| table.detail(why));
}

fn to_json(Listed { name, address, resolved }: &Listed) -> Value {
    let (count, reason, sites) = match resolved {
        Ok(Resolved { sites, inexact: None }) => ("exact", None, &sites[..]),
        Ok(Resolved { sites, inexact }) => ("inexact", inexact.clone(), &sites[..]),
        Err(error) => ("refused", Some(error.to_string()), &[][..]),
    };
    let site_json = |site: &Site| {
        json!({
            "function_address": format!("{:#x}", site.function),
            "address": format!("{:#x}", site.address),
            "offset": site.offset,
            "entry_offset": site.entry_offset,
            "instruction": site.instruction,
            "cost": describe(site.cost).0,
        })
    };
    let cost = resolved.is_ok().then(|| describe(dearest(sites)));
    json!({
        "name": name,
        "address": format!("{address:#x}"),
        "count": count,
        "reason": reason,
        "cost": cost.map(|(name, _)| name),
        "typical_ns_per_call": cost.map(|(_, [least, most])| json!({"min": least, "max": most})),
        "sites": sites.iter().map(site_json).collect::<Value>(),
    })
}
