//! Which of the advisories' functions a program has, and under what names.

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use execproof_evidence::beacon::function::Function;
use execproof_platform::symbols::{self, Resolved, Surroundings, SymbolError};
use execproof_policy::advisory::Symbol;
use execproof_policy::suggest::{beacons_among, last_word, spellings};

use super::Placement;

#[derive(Debug)]
pub(super) struct Binary {
    given: PathBuf,
    file: File,
    surroundings: Surroundings,
}

impl Binary {
    pub(super) fn open(given: &Path) -> anyhow::Result<Self> {
        let open = || {
            let path = given.canonicalize()?;
            // Opening a FIFO would wait for a writer.
            ensure!(path.is_file(), "not a regular file");
            let (file, shadow_stacks) = (File::open(&path)?, symbols::host_has_shadow_stacks());
            let surroundings = Surroundings { roots: vec!["/".into()], path, shadow_stacks };
            Ok(Self { given: given.to_owned(), file, surroundings })
        };
        open().with_context(|| given.display().to_string())
    }

    /// One placement for each of `wanted`.
    pub(super) fn place(&self, wanted: &[&Symbol]) -> anyhow::Result<Vec<Placement>> {
        let words: Vec<String> = wanted.iter().map(|symbol| last_word(&symbol.to_string())).collect();
        let is_wanted: HashSet<&String> = words.iter().collect();
        let listed =
            symbols::list(&self.file, &self.surroundings, |name| is_wanted.contains(&last_word(name)))
                .with_context(|| self.given.display().to_string())?;
        let mut by_word: BTreeMap<String, Vec<&str>> = BTreeMap::new();
        listed.iter().for_each(|one| by_word.entry(last_word(&one.name)).or_default().push(&one.name));
        let present: Vec<Vec<String>> = (wanted.iter().zip(&words))
            .map(|(symbol, word)| beacons_among(symbol, by_word.get(word).map_or(&[], Vec::as_slice)))
            .collect();

        // What has no code of its own is resolved too, since that tells inlined from absent.
        let usual: Vec<String> = wanted.iter().flat_map(|one| spellings(one).into_iter().take(1)).collect();
        let names: Vec<&String> = present.iter().flatten().chain(&usual).collect();
        let functions: Vec<Function> = names.iter().map(|&name| Function::Symbol(name.clone())).collect();
        let resolved: BTreeMap<_, _> = match symbols::resolve(&self.file, &self.surroundings, &functions) {
            Ok(resolved) => names.into_iter().zip(resolved).collect(),
            // A file for another processor can be listed, and no more.
            Err(SymbolError::Refused(_)) => BTreeMap::new(),
            Err(error) => return Err(error).with_context(|| self.given.display().to_string()),
        };
        let is_inlined = |name: &String| matches!(resolved.get(name), Some(Err(error)) if error.is_inlined());
        let beacon = |name: &String| match resolved.get(name) {
            Some(Ok(Resolved { inexact, .. })) => Ok((name.clone(), inexact.clone())),
            Some(Err(error)) => Err(("refused", error.to_string())),
            None => Ok((name.clone(), None)),
        };
        let place = |((symbol, present), usual): ((&&Symbol, &Vec<String>), &String)| {
            if is_inlined(usual) && !present.contains(usual) {
                return vec![Err((
                    "inlined",
                    "it was inlined into all its callers, where no probe sees it".to_owned(),
                ))];
            }
            let why = match symbol {
                _ if !present.is_empty() => return present.iter().map(beacon).collect(),
                Symbol::Go { .. } if !resolved.is_empty() => "it is not linked into the program",
                Symbol::Go { .. } => "it is not linked into the program, or was inlined",
                Symbol::Rust { .. } => {
                    "the program has no such symbol: it is not linked in, or inlined, or stripped"
                }
            };
            vec![Err(("absent", why.to_owned()))]
        };
        Ok(wanted.iter().zip(&present).zip(&usual).map(place).collect())
    }
}
