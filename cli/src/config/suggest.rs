//! `execproof config suggest`: beacons for the functions that advisories name.

mod binary;
pub mod feeds;
mod print;

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context as _;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::pattern::ArtifactPattern;
use execproof_evidence::{Digest, files};
use execproof_policy::advisory::Symbol;
use execproof_policy::matching::{Match, Matches};
use execproof_policy::sbom::Sbom;
use execproof_policy::{MAX_DOCUMENT_BYTES, suggest};
use execproof_proto::{MAX_CONFIG_BYTES, MAX_FUNCTIONS};

use crate::terminal::{Output, busy, note};

#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  execproof config suggest --sbom shop.cdx.json --feed Go.zip --binary shop \\
      --artifact 'shop:*' > beacons.yaml
  execproof config push --environment staging beacons.yaml")]
pub struct Arguments {
    /// A CycloneDX or SPDX file; may be repeated
    #[arg(long, value_name = "FILE", required = true, num_args = 1..)]
    sbom: Vec<PathBuf>,
    /// Advisories in OSV or NVD 2.0 form: files, folders or zips
    #[arg(long, value_name = "PATH", required = true, num_args = 1..)]
    feed: Vec<PathBuf>,
    /// The images or files to watch [default: the binary's digest, or the SBOM's subject, or every image]
    #[arg(long, visible_alias = "image", value_name = "PATTERN")]
    artifact: Option<ArtifactPattern>,
    /// The program itself, to find Rust's re-exports and to leave out what is inlined or absent
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Print JSON, whose `symbols` are the names for `observe --symbol`
    #[arg(long)]
    json: bool,
}

#[derive(Debug, Default)]
struct Suggestion<'a> {
    patterns: Vec<String>,
    /// The most severe first.
    beacons: Vec<Beacon<'a>>,
    left_out: Vec<LeftOut<'a>>,
}

#[derive(Debug)]
struct Beacon<'a> {
    name: String,
    matches: Vec<&'a Match>,
    /// Why some calls would go uncounted.
    inexact: Option<String>,
}

#[derive(Debug)]
struct LeftOut<'a> {
    /// `None` for an advisory that names no function.
    function: Option<String>,
    matches: Vec<&'a Match>,
    reason: &'static str,
    detail: String,
}

/// The beacons for one function, each with why it is inexact, or else a reason and a sentence.
type Placement = Vec<Result<(String, Option<String>), (&'static str, String)>>;

pub fn run(arguments: &Arguments, out: &mut Output) -> anyhow::Result<ExitCode> {
    let sboms: Vec<Sbom> = arguments.sbom.iter().map(|path| read_sbom(path)).collect::<Result<_, _>>()?;
    // A wrong path should not wait for the feeds.
    let binary = arguments.binary.as_deref().map(binary::Binary::open).transpose()?;
    let found = feeds::find(&sboms, &arguments.feed)?;

    let mut by_symbol: BTreeMap<&Symbol, Vec<&Match>> = BTreeMap::new();
    for one in &found.matches {
        one.functions.iter().for_each(|symbol| by_symbol.entry(symbol).or_default().push(one));
    }
    let symbols: Vec<&Symbol> = by_symbol.keys().copied().collect();
    let unchecked = |symbol: &&Symbol| {
        suggest::spellings(symbol).into_iter().take(1).map(|name| Ok((name, None))).collect()
    };
    let placements = match &binary {
        Some(binary) => busy("Looking for the functions in the program", || binary.place(&symbols))?,
        None => symbols.iter().map(unchecked).collect(),
    };
    let mut suggestion = Suggestion::new(by_symbol.into_iter().zip(placements), &found);
    suggestion.patterns = patterns(arguments, &sboms, !suggestion.beacons.is_empty())?;
    suggestion.fit_in_a_config();

    if arguments.json {
        out.json(&print::json(&suggestion, &found))?;
    } else {
        print::config(&suggestion).lines().try_for_each(|line| out.line(line))?;
        print::explain(&suggestion, &found);
    }
    if binary.is_none() && symbols.iter().any(|symbol| matches!(symbol, Symbol::Rust { .. })) {
        note("A re-exported Rust function has another name in the program; give --binary to find it.");
    }
    Ok(ExitCode::SUCCESS)
}

fn read_sbom(path: &Path) -> anyhow::Result<Sbom> {
    let sbom =
        Sbom::parse(&files::read(path, MAX_DOCUMENT_BYTES)?).with_context(|| path.display().to_string())?;
    sbom.warnings.iter().for_each(|warning| note(format!("{}: warning: {warning}", path.display())));
    Ok(sbom)
}

fn patterns(arguments: &Arguments, sboms: &[Sbom], is_used: bool) -> anyhow::Result<Vec<String>> {
    if let Some(pattern) = &arguments.artifact {
        return Ok(vec![pattern.as_str().to_owned()]);
    }
    let mut digests: Vec<Digest> = match &arguments.binary {
        Some(path) => {
            vec![File::open(path).and_then(Digest::of_reader).with_context(|| path.display().to_string())?]
        }
        None => sboms.iter().flat_map(|sbom| sbom.subject.digests.iter().copied()).collect(),
    };
    digests.sort_unstable();
    digests.dedup();
    let (patterns, meaning) = match (&digests[..], &arguments.binary) {
        ([], _) => (vec!["*".to_owned()], "every image, and no program on a host"),
        (_, Some(_)) => (digests.iter().map(Digest::to_string).collect(), "this very file, on a host"),
        (_, None) => (digests.iter().map(Digest::to_string).collect(), "the digest that the SBOM describes"),
    };
    if is_used && !arguments.json {
        note(format!("The config watches {meaning}; choose otherwise with --artifact."));
    }
    Ok(patterns)
}

impl<'a> Suggestion<'a> {
    fn new(
        placed: impl Iterator<Item = ((&'a Symbol, Vec<&'a Match>), Placement)>,
        found: &'a Matches,
    ) -> Self {
        let (mut beacons, mut left_out) = (BTreeMap::new(), Vec::new());
        for ((symbol, matches), placement) in placed {
            for outcome in placement {
                let checked = outcome.and_then(|beacon| match Function::symbol(&beacon.0) {
                    Ok(_) => Ok(beacon),
                    Err(error) => Err(("refused", error.to_string())),
                });
                match checked {
                    Ok((name, inexact)) => {
                        let beacon = Beacon { name: name.clone(), matches: Vec::new(), inexact };
                        beacons.entry(name).or_insert(beacon).matches.extend(&matches);
                    }
                    Err((reason, detail)) => {
                        let (function, matches) = (Some(symbol.to_string()), matches.clone());
                        left_out.push(LeftOut { function, matches, reason, detail });
                    }
                }
            }
        }
        for one in &found.matches {
            let detail = match &one.whole_packages[..] {
                [] if one.functions.is_empty() => "the advisory names no function".to_owned(),
                [] => continue,
                packages => {
                    format!("the advisory names all of {}, and no function in it", packages.join(", "))
                }
            };
            left_out.push(LeftOut { function: None, matches: vec![one], reason: "no_symbol", detail });
        }
        let mut beacons: Vec<Beacon> = beacons.into_values().collect();
        beacons.sort_by_key(|beacon| {
            std::cmp::Reverse(beacon.matches.iter().map(|one| one.severity.rating).max())
        });
        Self { patterns: Vec::new(), beacons, left_out }
    }

    /// The server refuses a config that passes its limits, so the least severe give way.
    fn fit_in_a_config(&mut self) {
        let mut bytes = print::HEAD.len();
        let fits = |beacon: &&Beacon| {
            bytes += print::entries(beacon, &self.patterns).len();
            bytes <= MAX_CONFIG_BYTES
        };
        let count = self.beacons.iter().take(MAX_FUNCTIONS / self.patterns.len()).take_while(fits).count();
        self.left_out.extend(self.beacons.drain(count..).map(|Beacon { name, matches, .. }| LeftOut {
            function: Some(name),
            matches,
            reason: "no_room",
            detail: format!("a config holds at most {MAX_FUNCTIONS} functions and 1 MiB"),
        }));
    }
}
