//! Testing each symbol against thousands of wanted names at once.
//!
//! Most symbols match nothing, and are ruled out by a few hash look-ups and no demangling.

use std::collections::{HashMap, HashSet};

use super::path::Path;
use super::{Spelling, go_without_arguments, identifiers};
use crate::symbols::Result;
use crate::symbols::source::Budget;

/// The mangling abbreviates these, so they appear in no symbol.
const ABBREVIATED: [&str; 10] = [
    "std",
    "allocator",
    "string",
    "istream",
    "ostream",
    "iostream",
    "basic_string",
    "basic_istream",
    "basic_ostream",
    "basic_iostream",
];

/// How well a symbol fits a name, from worst to best.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::symbols) enum Fit {
    /// It may be the function: its last word fits, and the rest is unknown.
    Leaf,
    Suffix,
    Whole,
}

#[derive(Debug)]
pub(in crate::symbols) struct Wanted<'a> {
    budget: &'a Budget,
    paths: Vec<Path>,
    /// Indexes of names: by the name as written, by its last two steps, and by its last step.
    by_text: HashMap<String, Vec<usize>>,
    by_ending: HashMap<String, Vec<usize>>,
    by_leaf: HashMap<String, Vec<usize>>,
    /// For each name, a word that its mangled form must hold.
    words: HashSet<String>,
    /// The lengths of the leaves that end in these two bytes.
    leaf_lengths: HashMap<[u8; 2], HashSet<usize>>,
    demangle_all: bool,
}

impl<'a> Wanted<'a> {
    /// A name's index is its position. An empty name matches nothing.
    pub(in crate::symbols) fn new<'n>(names: impl IntoIterator<Item = &'n str>, budget: &'a Budget) -> Self {
        let mut wanted = Self {
            budget,
            paths: Vec::new(),
            by_text: HashMap::new(),
            by_ending: HashMap::new(),
            by_leaf: HashMap::new(),
            words: HashSet::new(),
            leaf_lengths: HashMap::new(),
            demangle_all: false,
        };
        for name in names {
            let name = Spelling::of(name).full;
            let path = Path::parse(name);
            if !name.is_empty() {
                wanted.index(name, &path);
            }
            wanted.paths.push(path);
        }
        wanted
    }

    fn index(&mut self, name: &str, path: &Path) {
        let index = self.paths.len();
        self.by_text.entry(name.trim_start_matches("::").replace("[...]", "")).or_default().push(index);
        let Some(leaf) = path.steps.last().map(|step| &step.name) else { return };
        self.by_leaf.entry(leaf.clone()).or_default().push(index);
        self.by_ending.entry(ending(&path.steps, 2)).or_default().push(index);
        if let Some(&end) = leaf.as_bytes().last_chunk() {
            self.leaf_lengths.entry(end).or_default().insert(leaf.len());
        }
        let spelled_out = |word: &&str| {
            let operator = word.strip_prefix("operator").is_some_and(|rest| !rest.starts_with('_'));
            !operator
                && !ABBREVIATED.contains(word)
                && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        let mut words = path.steps.iter().rev().map(|step| step.name.trim_start_matches('~'));
        match words.find(spelled_out) {
            Some(word) => drop(self.words.insert(word.to_owned())),
            None => self.demangle_all |= !leaf.contains(['.', '/']),
        }
    }

    /// The names that a symbol fits. Versions are for the caller to compare.
    pub(in crate::symbols) fn fits(&self, symbol: &Spelling) -> Result<Vec<(usize, Fit)>> {
        let spelled = [Some(symbol.full), (symbol.stem != symbol.full).then_some(symbol.stem)];
        let by_text = spelled.into_iter().flatten().flat_map(|text| self.by_text.get(text)).flatten();
        let mut fits: Vec<_> = by_text.map(|&index| (index, Fit::Whole)).collect();
        let mut promising = self.demangle_all;
        if symbol.is_mangled() && !promising {
            identifiers(symbol.stem, |word| promising = promising || self.words.contains(word));
        }
        if symbol.is_mangled() && promising {
            self.fit_mangled(symbol, &mut fits)?;
        }
        self.budget.spend(16 + 64 * fits.len() as u64).map(|()| fits)
    }

    fn fit_mangled(&self, symbol: &Spelling, fits: &mut Vec<(usize, Fit)>) -> Result<()> {
        let Some(name) = symbol.demangled(self.budget)? else {
            if symbol.cpp_encoding().is_some() {
                // A name that defeats the demangler must not pass for a complete count.
                let mut words = HashSet::new();
                identifiers(symbol.stem, |word| _ = words.insert(word));
                let holds =
                    |index: &&usize| self.paths[**index].steps.iter().all(|step| words.contains(&*step.name));
                let candidates = words.iter().flat_map(|&word| self.by_leaf.get(word)).flatten();
                fits.extend(candidates.filter(holds).map(|&index| (index, Fit::Leaf)));
            }
            return Ok(());
        };
        self.fit_path(&name.text, name.hash, fits)
    }

    /// The names that fit one which is spelled as in source code, with its scopes.
    pub(in crate::symbols) fn fits_readable(&self, name: &str) -> Result<Vec<(usize, Fit)>> {
        let mut fits =
            Vec::from_iter(self.by_text.get(name).into_iter().flatten().map(|&index| (index, Fit::Whole)));
        if self.demangle_all || self.words.len() > 64 || self.words.iter().any(|word| name.contains(word)) {
            self.fit_path(name, None, &mut fits)?;
        }
        self.budget.spend(16 + 64 * fits.len() as u64).map(|()| fits)
    }

    fn fit_path(&self, text: &str, hash: Option<String>, fits: &mut Vec<(usize, Fit)>) -> Result<()> {
        self.budget.spend(64 + 2 * text.len() as u64)?;
        let mut path = Path::parse(text);
        path.hash = hash;
        let mut endings = vec![ending(&path.steps, 1), ending(&path.steps, 2), ending(&path.by_trait, 2)];
        endings.sort();
        endings.dedup();
        for indexes in endings.iter().flat_map(|ending| self.by_ending.get(ending)) {
            self.budget.spend(indexes.len() as u64)?;
            let fit = |&index: &usize| {
                self.paths[index]
                    .means(&path)
                    .map(|whole| (index, if whole { Fit::Whole } else { Fit::Suffix }))
            };
            fits.extend(indexes.iter().filter_map(fit));
        }
        Ok(())
    }

    /// The same for a name in debug information, which may lack its scope.
    pub(in crate::symbols) fn fits_unscoped(&self, name: &str) -> Result<Vec<(usize, Fit)>> {
        let mut fits = self.fits(&Spelling::of(name))?;
        let leaf = self.by_leaf.get(name.split_once('<').map_or(name, |(leaf, _)| leaf));
        fits.extend(leaf.into_iter().flatten().map(|&index| (index, Fit::Leaf)));
        self.budget.spend(8 * fits.len() as u64).map(|()| fits)
    }

    /// The positions in `text`, past the first, from which the rest may be the last step of a name.
    pub(in crate::symbols) fn leaf_starts(&self, text: &[u8]) -> impl Iterator<Item = usize> {
        let lengths = text.last_chunk().and_then(|end| self.leaf_lengths.get(end));
        lengths
            .into_iter()
            .flatten()
            .filter_map(|&length| text.len().checked_sub(length))
            .filter(|&start| start > 0)
    }

    /// The names that a Go function fits: all of it, or what follows a `/` or a `.`.
    pub(in crate::symbols) fn fits_go(&self, name: &str) -> Result<Vec<(usize, Fit)>> {
        let mut fits = Vec::new();
        let mut try_spelling = |name: &str| {
            let before_arguments = &name[..name.find('[').unwrap_or(name.len())];
            let package = before_arguments.rfind('/').map_or(0, |slash| slash + 1);
            let boundaries = before_arguments.bytes().enumerate();
            let boundaries = boundaries.filter(|&(at, byte)| byte == b'/' || (byte == b'.' && at >= package));
            for start in std::iter::once(0).chain(boundaries.map(|(at, _)| at + 1).take(32)) {
                let fit = if start == 0 { Fit::Whole } else { Fit::Suffix };
                fits.extend(
                    self.by_text.get(&name[start..]).into_iter().flatten().map(|&index| (index, fit)),
                );
            }
        };
        try_spelling(name);
        if name.contains(['[', '*']) {
            let plain = go_without_arguments(name);
            if plain.len() < name.len() {
                try_spelling(&plain);
            }
            if plain.contains("(*") {
                try_spelling(&plain.replacen("(*", "", 1).replacen(')', "", 1));
            }
        }
        self.budget.spend(32 + name.len() as u64 + 64 * fits.len() as u64).map(|()| fits)
    }
}

fn ending(steps: &[super::path::Step], count: usize) -> String {
    let names: Vec<&str> =
        steps[steps.len().saturating_sub(count)..].iter().map(|step| &*step.name).collect();
    names.join("::")
}
