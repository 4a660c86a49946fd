//! Suggestions for names that matched nothing, at little cost: most files of an image lack most names.

use execproof_evidence::text::near_matches;

use super::path::Path;
use super::{Spelling, go_without_arguments, identifiers};
use crate::symbols::Result;
use crate::symbols::source::Budget;

/// A person who misses more names than this has the wrong file, not a slip.
pub(in crate::symbols) const MAX_NAMES: usize = 8;
const MAX_CANDIDATES: usize = 64;

/// Collects the symbols whose last word is near that of one name.
#[derive(Debug)]
pub(in crate::symbols) struct Near {
    name: String,
    leaf: String,
    letters: u64,
    /// Each last word, with the name to suggest for it.
    candidates: Vec<(String, String)>,
    tries_left: usize,
}

impl Near {
    pub(in crate::symbols) fn new(name: &str) -> Self {
        let leaf = Path::parse(Spelling::of(name).full).steps.pop().map(|step| step.name).unwrap_or_default();
        let leaf = if name.contains("::") { &leaf } else { last_word(Spelling::of(name).full) };
        Self {
            name: name.to_owned(),
            leaf: leaf.to_owned(),
            letters: letters(leaf),
            candidates: Vec::new(),
            tries_left: 4096,
        }
    }

    pub(in crate::symbols) fn consider(&mut self, symbol: &str, go: bool, budget: &Budget) -> Result<()> {
        let spelling = Spelling::of(symbol);
        if go || !spelling.is_mangled() {
            let name = if go { symbol } else { spelling.stem };
            if self.is_near(last_word(name)) {
                self.keep(last_word(name).to_owned(), go_without_arguments(name));
            }
            return Ok(());
        }
        let mut promising = false;
        identifiers(spelling.stem, |word| promising = promising || self.is_near(word));
        if promising && let Some(name) = spelling.demangled(budget)? {
            let steps: Vec<String> =
                Path::parse(&name.text).steps.into_iter().map(|step| step.name).collect();
            if let Some(leaf) = steps.last().filter(|leaf| self.is_near(leaf)) {
                self.keep(leaf.clone(), steps.join("::"));
            }
        }
        Ok(())
    }

    /// The same for a name as source code has it.
    pub(in crate::symbols) fn consider_readable(&mut self, name: &str) {
        let leaf = last_word(name.rsplit("::").next().unwrap_or(name));
        if self.is_near(leaf) {
            self.keep(leaf.to_owned(), name.to_owned());
        }
    }

    fn is_near(&mut self, word: &str) -> bool {
        // Two quick tests spare nearly every symbol the edit distance.
        let slip =
            word.len().abs_diff(self.leaf.len()) <= 4 && (letters(word) ^ self.letters).count_ones() <= 3;
        let longer = word.len() > self.leaf.len() && self.leaf.len() >= 4 && word.contains(&self.leaf);
        if !(slip || longer) || self.tries_left == 0 {
            return false;
        }
        self.tries_left -= 1;
        !near_matches(&self.leaf, [word]).is_empty()
    }

    fn keep(&mut self, leaf: String, name: String) {
        let candidate = (leaf, name);
        if candidate.1 == self.name || self.candidates.contains(&candidate) {
            return;
        }
        self.candidates.push(candidate);
        if self.candidates.len() > MAX_CANDIDATES {
            self.candidates.sort_by_key(|(leaf, name)| (leaf.len().abs_diff(self.leaf.len()), name.len()));
            self.candidates.truncate(MAX_CANDIDATES / 2);
        }
    }

    pub(in crate::symbols) fn best(mut self) -> Vec<String> {
        self.candidates.sort_by_key(|(_, name)| (name.len().abs_diff(self.name.len()), name.clone()));
        let leaves = near_matches(&self.leaf, self.candidates.iter().map(|(leaf, _)| leaf));
        let with_leaf = |wanted| self.candidates.iter().filter(move |(leaf, _)| leaf == wanted);
        leaves.iter().flat_map(with_leaf).map(|(_, name)| name.clone()).take(3).collect()
    }
}

fn last_word(name: &str) -> &str {
    let name = if name.ends_with(']') { name.split('[').next().unwrap_or(name) } else { name };
    name.rsplit('.').next().unwrap_or(name)
}

fn letters(word: &str) -> u64 {
    word.bytes().fold(0, |letters, byte| letters | 1 << (byte.to_ascii_uppercase() % 64))
}
