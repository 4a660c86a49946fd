//! Reading the files that an evaluation is given, but for its feeds.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use execproof_evidence::files;
use execproof_policy::MAX_DOCUMENT_BYTES;
use execproof_policy::replay::{Document, MAX_HELD_BYTES, Sources};

use crate::key::PUBLIC_KEY_FILE;
use crate::terminal;
use crate::verify::keyring::Keyring;

#[derive(Debug, Default, clap::Args)]
#[group(skip)]
pub struct Arguments {
    /// What the image holds, in CycloneDX or SPDX 2; may be repeated
    #[arg(long = "sbom", value_name = "FILE", required = true, num_args = 1..)]
    pub sboms: Vec<PathBuf>,
    /// An OpenVEX document; may be repeated
    #[arg(long, value_name = "FILE", num_args = 1..)]
    pub vex: Vec<PathBuf>,
    /// A folder from `execproof observe` or `execproof evidence export`; may be repeated
    #[arg(long, value_name = "DIR")]
    pub evidence: Vec<PathBuf>,
    /// Verify the evidence with the server's trust-root.pem [default: with the keys in its folder]
    #[arg(long, value_name = "ROOT.pem", requires = "evidence", conflicts_with = "evidence_keys")]
    pub trust: Option<PathBuf>,
    /// Verify the evidence with this public key, or folder of them; may be repeated
    #[arg(long = "evidence-key", value_name = "PUBLIC.pem", requires = "evidence")]
    pub evidence_keys: Vec<PathBuf>,
    /// The policy, in YAML
    #[arg(long, value_name = "FILE")]
    pub policy: Option<PathBuf>,
    /// An exception, as `execproof evidence add` takes it; may be repeated
    #[arg(long = "exception", value_name = "FILE", num_args = 1..)]
    pub exceptions: Vec<PathBuf>,
    /// How to settle VEX statements that disagree, in JSON [default: as the policy says]
    #[arg(long, value_name = "FILE")]
    pub lattice: Option<PathBuf>,
}

/// What the evidence is verified with.
#[derive(Debug)]
pub struct Anchor {
    /// `trust_root`, `given_keys` or `folder_keys`.
    pub kind: &'static str,
    pub files: Vec<PathBuf>,
}

/// Stops reading before the files can fill memory.
#[derive(Default)]
struct Reader {
    total: usize,
}

impl Reader {
    fn read<'a>(&mut self, paths: impl IntoIterator<Item = &'a PathBuf>) -> anyhow::Result<Vec<Document>> {
        let read = |path: &PathBuf| {
            let (name, bytes) = (path.to_string_lossy().into_owned(), files::read(path, MAX_DOCUMENT_BYTES)?);
            self.total += bytes.len();
            ensure!(
                self.total <= MAX_HELD_BYTES,
                "with {name}, the SBOMs, VEX, policy and evidence pass {} MiB; export less evidence",
                MAX_HELD_BYTES >> 20
            );
            Ok(Document { name, bytes })
        };
        paths.into_iter().map(read).collect()
    }
}

impl Arguments {
    pub fn read(&self) -> anyhow::Result<(Sources, Option<Anchor>)> {
        let mut reader = Reader::default();
        let mut sources = Sources {
            sboms: reader.read(&self.sboms)?,
            vex: reader.read(&self.vex)?,
            policy: reader.read(&self.policy)?.pop(),
            exceptions: reader.read(&self.exceptions)?,
            lattice: reader.read(&self.lattice)?.pop(),
            trust_root: reader.read(&self.trust)?.pop(),
            ..Sources::default()
        };
        for folder in &self.evidence {
            let attestations = reader.read(&ending_in(folder, ".dsse.json")?)?;
            if attestations.is_empty() {
                terminal::note(format!(
                    "warning: {} holds no *.dsse.json, so it shows nothing",
                    folder.display()
                ));
            }
            sources.attestations.extend(attestations);
            if self.trust.is_some() {
                sources.receipts.extend(reader.read(&ending_in(folder, ".receipt.json")?)?);
            }
        }
        if sources.attestations.is_empty() {
            return Ok((sources, None));
        }
        let anchor = match &self.trust {
            Some(root) => {
                return Ok((sources, Some(Anchor { kind: "trust_root", files: vec![root.clone()] })));
            }
            None if self.evidence_keys.is_empty() => {
                Anchor { kind: "folder_keys", files: self.keys_beside()? }
            }
            None => Anchor { kind: "given_keys", files: self.evidence_keys.clone() },
        };
        sources.keys = Keyring::load(&anchor.files)?.keys();
        Ok((sources, Some(anchor)))
    }

    fn keys_beside(&self) -> anyhow::Result<Vec<PathBuf>> {
        let has_keys =
            |path: &PathBuf| path.is_file() || ending_in(path, ".pem").is_ok_and(|keys| !keys.is_empty());
        let places =
            self.evidence.iter().flat_map(|folder| [PUBLIC_KEY_FILE, "keys"].map(|name| folder.join(name)));
        let found: Vec<PathBuf> = places.filter(has_keys).collect();
        ensure!(
            !found.is_empty(),
            "no {PUBLIC_KEY_FILE} or keys/ lies beside the evidence, so none can be verified; pass --trust or --evidence-key"
        );
        Ok(found)
    }
}

fn ending_in(folder: &Path, ending: &str) -> anyhow::Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> =
        entries.with_context(|| format!("cannot read the folder {}", folder.display()))?;
    paths.retain(|path| path.to_string_lossy().to_ascii_lowercase().ends_with(ending) && path.is_file());
    paths.sort();
    Ok(paths)
}
