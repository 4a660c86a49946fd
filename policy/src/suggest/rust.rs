//! RustSec gives the path by which a crate's users reach a function, and a binary has the path at which
//! it is defined: `time::UtcOffset::local_offset_at` is `time::utc_offset::UtcOffset::local_offset_at`.

use std::collections::BTreeSet;

use super::without_groups;

pub(super) fn spellings(path: &str) -> Vec<String> {
    let plain = plain_paths(path).into_iter().next().unwrap_or_default().join("::");
    vec![plain.clone(), format!("::{plain}")]
}

/// The paths among `names` that are the advisory's, or else those that it may be a re-export of.
pub(super) fn beacons(path: &str, names: &[&str]) -> Vec<String> {
    let Some(public) = plain_paths(path).into_iter().next() else { return Vec::new() };
    let defined = names.iter().flat_map(|name| plain_paths(name));
    let defined: BTreeSet<Vec<String>> = defined.filter(|defined| may_export(&public, defined)).collect();
    if defined.contains(&public) {
        return vec![public.join("::")];
    }
    defined.into_iter().map(|path| path.join("::")).collect()
}

/// A beacon with type arguments leaves the other instances unwatched.
pub(super) fn is_one_instance(function: &str) -> bool {
    function.replace("<impl ", "").trim_start_matches('<').contains('<')
}

/// Whether `defined` is `public` with modules added after the crate.
fn may_export(public: &[String], defined: &[String]) -> bool {
    let is_type = |word: &String| word.starts_with(char::is_uppercase);
    let own = public.iter().position(is_type).unwrap_or(public.len().saturating_sub(1));
    let (modules, item) = public.split_at(own);
    let Some(inner) = defined.strip_suffix(item) else { return false };
    let mut rest = inner.iter();
    modules.first() == inner.first()
        && !inner.iter().any(is_type)
        && modules.iter().all(|module| rest.any(|other| other == module))
}

/// A name as words, without type arguments. A trait's method has two: by its type, and by the trait.
fn plain_paths(name: &str) -> Vec<Vec<String>> {
    let name = name.trim().replace("->", " ");
    let block = name.find("<impl ").map(|at| at + "<impl ".len()).or(name.starts_with('<').then_some(1));
    let mut owners = vec![String::new()];
    let mut rest = name.as_str();
    if let Some(start) = block {
        let mut depth = 1;
        let closes = |character: char| {
            depth += i32::from(character == '<') - i32::from(character == '>');
            depth == 0
        };
        let Some((inside, after)) = name[start..].split_once(closes) else { return Vec::new() };
        let inside = without_groups(inside, ['<', '>']);
        let by_trait = inside.split_once(" for ").map(|(of_trait, own)| (own, of_trait));
        owners = match inside.split_once(" as ").or(by_trait) {
            Some((own, of_trait)) => vec![own.to_owned(), of_trait.to_owned()],
            None => vec![inside],
        };
        rest = after;
    }
    let rest = without_groups(rest, ['<', '>']);
    let words = |owner: &String| {
        let words = owner.split("::").chain(rest.split("::")).map(str::trim).filter(|word| !word.is_empty());
        // A crate's name has hyphens only on crates.io.
        words.map(|word| word.replace('-', "_")).collect::<Vec<_>>()
    };
    owners.iter().map(words).filter(|words| !words.is_empty()).collect()
}
