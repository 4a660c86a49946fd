//! Beacons for the functions that advisories name, and the way back from a beacon to its advisory.

mod go;
mod rust;

use crate::advisory::Symbol;

/// The names under which a config may watch `symbol`, best first. There is at least one.
///
/// A Rust function that is re-exported has one more in each binary, which only [`is_spelling`] knows.
pub fn spellings(symbol: &Symbol) -> Vec<String> {
    match symbol {
        Symbol::Go { package, name } => go::spellings(package, name),
        Symbol::Rust { path } => rust::spellings(path),
    }
}

/// Whether evidence about the beacon `function` is evidence about `symbol`.
///
/// A short name such as `Parse` never is, since it also counts other packages' functions.
pub fn is_spelling(symbol: &Symbol, function: &str) -> bool {
    match symbol {
        Symbol::Go { .. } => spellings(symbol).iter().any(|spelling| spelling == function),
        Symbol::Rust { path } => {
            !rust::beacons(path, &[function]).is_empty() && !rust::is_one_instance(function)
        }
    }
}

/// The beacons that watch `symbol` in a binary whose functions have these `names`, as `execproof symbols`
/// lists them. There are none if it has no code of its own there.
pub fn beacons_among(symbol: &Symbol, names: &[&str]) -> Vec<String> {
    match symbol {
        Symbol::Go { .. } => {
            let mut spellings = spellings(symbol);
            let is_there = spellings.iter().any(|spelling| names.contains(&spelling.as_str()));
            spellings.truncate(is_there.into());
            spellings
        }
        Symbol::Rust { path } => rust::beacons(path, names),
    }
}

/// The last word of a function's name, which all its spellings share.
pub fn last_word(name: &str) -> String {
    let plain = without_groups(&without_groups(name, ['[', ']']), ['<', '>']);
    plain.rsplit(['.', ':']).find(|word| !word.is_empty()).unwrap_or_default().to_owned()
}

/// `text` without what stands between these brackets, and without them.
fn without_groups(text: &str, [open, close]: [char; 2]) -> String {
    let mut depth = 0_usize;
    let outside = |character: &char| {
        let before = depth;
        depth = (depth + usize::from(*character == open)).saturating_sub((*character == close).into());
        before == 0 && depth == 0
    };
    // The arrow of a function's type is no bracket.
    text.replace("->", " ").chars().filter(outside).collect()
}
