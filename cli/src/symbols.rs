//! `execproof symbols`: the functions of a file, and what a beacon on each would count and cost.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context as _, ensure};
use execproof_evidence::beacon::Kind;
use execproof_evidence::text::quoted;
use execproof_platform::symbols::{self, Cost, Format, Listed, Offer, Resolved, Site, Surroundings};
use globset::GlobBuilder;
use serde_json::{Value, json};

use crate::terminal::{JsonArray, Output, Table, busy, counted, note};

/// List the functions that can be watched in a program or library
#[derive(Debug, clap::Args)]
#[command(after_help = "Costs are typical ones. A stepped probe costs least on bare metal and most in a VM.

Example:
  execproof symbols /usr/sbin/nginx 'ngx_http_*_request'")]
pub struct Arguments {
    /// A program or library for Linux, Windows or macOS
    file: PathBuf,
    /// Only names that hold this text, or that match it as a glob
    pattern: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Arguments { file, pattern, json }: &Arguments, out: &mut Output) -> anyhow::Result<ExitCode> {
    let pattern = pattern.as_deref().unwrap_or_default();
    ensure!(
        file.exists() || file.components().count() > 1,
        "{0}: No such file or directory; for a command in PATH, give its path: \"$(command -v {0})\"",
        file.display()
    );
    let listing =
        busy("Reading the functions", || list(file, pattern)).with_context(|| file.display().to_string())?;
    let (count, problem) = match &listing {
        Listing::Probes(functions) => (functions.len(), None),
        Listing::Offers(offers, problem) => (offers.len(), problem.as_ref()),
    };
    if let Some(problem) = problem {
        ensure!(count > 0, "{}: {problem}", file.display());
        note(format!("execproof: {}: {problem}, so only the file's own names are listed", file.display()));
    }
    match listing {
        Listing::Probes(functions) if *json => print_json(functions.iter().map(to_json), out)?,
        Listing::Offers(offers, _) if *json => print_json(offers.iter().map(offer_json), out)?,
        _ if count == 0 => {
            let which =
                if pattern.is_empty() { String::new() } else { format!(" that matches {}", quoted(pattern)) };
            note(format!(
                "{} names no function{which}. If it is stripped, install its debug file.",
                file.display()
            ));
        }
        // The name comes last, where it is never cut, since it is there to be copied.
        Listing::Probes(functions) => {
            let mut table = Table::new(["ADDRESS", "COUNT", "PROBE", "PER CALL", "NAME"]);
            functions.into_iter().for_each(|function| add_rows(&mut table, function));
            table.print(out)?;
        }
        Listing::Offers(offers, _) => {
            let mut table = Table::new(["ADDRESS", "EVIDENCE", "NAME"]);
            offers.into_iter().for_each(|offer| add_offer(&mut table, offer));
            table.print(out)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

enum Listing {
    Probes(Vec<Listed>),
    /// With why a PDB beside the file is of no use.
    Offers(Vec<Offer>, Option<String>),
}

fn list(file: &Path, pattern: &str) -> anyhow::Result<Listing> {
    let path = file.canonicalize()?;
    // Opening a FIFO would wait for a writer.
    ensure!(path.is_file(), "not a regular file");
    // `(*Server)` and `operator[]` are text, whether or not they also make a glob.
    let glob = GlobBuilder::new(pattern).build().ok().map(|glob| glob.compile_matcher());
    let keep = |name: &str| name.contains(pattern) || glob.as_ref().is_some_and(|glob| glob.is_match(name));
    let file = File::open(&path)?;
    Ok(match Format::of(&file)? {
        Format::Elf => {
            let shadow_stacks = symbols::host_has_shadow_stacks();
            Listing::Probes(symbols::list(
                &file,
                &Surroundings { roots: vec!["/".into()], path, shadow_stacks },
                keep,
            )?)
        }
        Format::Pe => {
            symbols::pe::list(&file, &path, keep).map(|(offers, problem)| Listing::Offers(offers, problem))?
        }
        Format::MachO => Listing::Offers(symbols::macho::list(&file, keep)?, None),
    })
}

fn print_json(mut items: impl Iterator<Item = Value>, out: &mut Output) -> anyhow::Result<()> {
    let mut array = JsonArray::default();
    items.try_for_each(|item| array.push(out, &item))?;
    array.finish(out)
}

fn add_offer(table: &mut Table<3>, Offer { name, address, evidence, .. }: Offer) {
    let kind = match evidence {
        Ok(Kind::SampledInFunction) => "CPU samples",
        Ok(_) => "interposed calls",
        Err(_) => "refused",
    };
    table.row([
        address.map_or("import".to_owned(), |address| format!("{address:#x}")),
        kind.to_owned(),
        name,
    ]);
    evidence.err().into_iter().for_each(|why| table.detail(why.to_string()));
}

fn offer_json(Offer { name, address, evidence, caveat }: &Offer) -> Value {
    json!({
        "name": name,
        "address": address.map(|address| format!("{address:#x}")),
        "kind": evidence.as_ref().ok(),
        "count": if evidence.is_ok() { "inexact" } else { "refused" },
        "reason": evidence.as_ref().err().map(ToString::to_string).or(caveat.clone()),
    })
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
        "kind": resolved.is_ok().then_some(Kind::FunctionEntry),
        "count": count,
        "reason": reason,
        "cost": cost.map(|(name, _)| name),
        "typical_ns_per_call": cost.map(|(_, [least, most])| json!({"min": least, "max": most})),
        "sites": sites.iter().map(site_json).collect::<Value>(),
    })
}
