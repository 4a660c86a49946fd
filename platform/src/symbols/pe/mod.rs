//! Functions in Windows programs and libraries: which bytes are theirs, so that a CPU sample there proves a run.
//!
//! Names come from a matching PDB, Go's table, COFF symbols and exports. An offset counts from the image's base.

mod headers;
mod pdb;
mod table;
#[cfg(test)]
#[cfg(target_os = "linux")]
mod tests;
mod unwind;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::ops::Range;
use std::path::Path;

use execproof_evidence::beacon::Kind;
use execproof_evidence::beacon::function::{AddressRange, Function};
use execproof_evidence::text::quoted;

use self::headers::Pe;
use self::table::{Origin, Symbol, Table};
use super::matching::MAX_PIECES;
use super::names::Spelling;
use super::names::near::{self, Near};
use super::names::wanted::{Fit, Wanted};
use super::source::{Budget, Bytes, Source};
use super::{Offer, Result, SymbolError, name_of};

pub(crate) const ONLY_SAMPLED: &str =
    "a CPU sample shows that it ran, not how often, and short or inlined calls go unseen";

/// What ETW tells of a loaded image, and the file's header too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Build {
    /// In memory.
    pub size: u32,
    pub checksum: u32,
    pub timestamp: u32,
}

/// The functions around some offsets.
#[derive(Debug)]
pub struct Named {
    /// The start and the name for each offset that is in a known function.
    pub functions: BTreeMap<u32, (u32, Option<String>)>,
    /// It has unwind tables, so the caller that Windows gives for a frame in it is no guess.
    pub is_unwindable: bool,
}

pub fn build(file: &File) -> Result<Build> {
    Ok(Pe::parse(Source::new(Bytes::Borrowed(file), &Budget::new())?)?.build)
}

/// The code of each of `functions`. `place` is the file's path, beside which its PDB may lie.
pub fn resolve(file: &File, place: &Path, functions: &[Function]) -> Result<Vec<Result<Vec<Range<u32>>>>> {
    with_table(file, place, |file, table| {
        let starts = starts(file, table, functions)?.into_iter().zip(functions);
        Ok(starts.map(|(starts, function)| code(file, table, function, &starts?)).collect())
    })
}

/// The functions whose names `keep` accepts, sorted by name, and why the PDB beside the file is of no use.
pub fn list(file: &File, place: &Path, keep: impl Fn(&str) -> bool) -> Result<(Vec<Offer>, Option<String>)> {
    with_table(file, place, |file, table| {
        let mut names = BTreeMap::<String, BTreeSet<u32>>::new();
        for symbol in &table.symbols {
            let name = symbol.readable(file.source.budget)?;
            let is_spare =
                symbol.origin == Origin::Public && table.at(symbol.start)[0].origin != Origin::Public;
            if !is_spare && Function::symbol(&name).is_ok() && keep(&name) {
                names.entry(name).or_default().insert(symbol.start);
            }
        }
        let offer = |(name, starts): (String, BTreeSet<u32>)| Offer {
            evidence: code(file, table, &Function::Symbol(name.clone()), &starts)
                .map(|_| Kind::SampledInFunction),
            address: starts.first().map(|&start| file.base + u64::from(start)),
            caveat: Some(ONLY_SAMPLED.to_owned()),
            name,
        };
        Ok((names.into_iter().map(offer).collect(), table.problem.clone()))
    })
}

pub fn enclosing(file: &File, place: &Path, offsets: &BTreeSet<u32>) -> Result<Named> {
    with_table(file, place, |file, table| {
        let starts: BTreeSet<u32> =
            table.symbols.iter().map(|symbol| symbol.start).chain(table.unwound.keys().copied()).collect();
        let mut functions = BTreeMap::new();
        for start in starts {
            let mut pieces = table.measured(start);
            if pieces.is_empty() && offsets.range(start..).next().is_some_and(|offset| offset - start < 4096)
            {
                pieces.push(unwind::opening(file, start)?);
            }
            for &offset in pieces.into_iter().flat_map(|piece| offsets.range(piece)) {
                // Folded code runs for several functions, so it gets none of their names.
                let symbol =
                    table.at(start).first().filter(|_| matches!(folded(file, table, start), Ok(None)));
                file.source.budget.spend(64)?;
                functions.insert(
                    offset,
                    (start, symbol.map(|symbol| symbol.readable(file.source.budget)).transpose()?),
                );
            }
        }
        Ok(Named { functions, is_unwindable: !table.unwound.is_empty() })
    })
}

fn with_table<T>(file: &File, place: &Path, step: impl FnOnce(&Pe, &Table) -> Result<T>) -> Result<T> {
    let budget = Budget::new();
    let file = Pe::parse(Source::new(Bytes::Borrowed(file), &budget)?)?;
    let table = Table::read(&file, place)?;
    // A PDB can name far more than a file of this size could.
    budget.apart(file.source.len + 1024 * table.symbols.len() as u64, || step(&file, &table))
}

/// Where each of `functions` starts, which is in several places if it is overloaded or generic.
fn starts(file: &Pe, table: &Table, functions: &[Function]) -> Result<Vec<Result<BTreeSet<u32>>>> {
    let budget = file.source.budget;
    // A decorated name matches only itself.
    let wanted = Wanted::new(
        functions.iter().map(name_of).map(|name| if name.contains('@') { "" } else { name }),
        budget,
    );
    let decorated =
        Vec::from_iter(functions.iter().map(name_of).enumerate().filter(|(_, name)| name.contains('@')));
    let mut best = vec![(Fit::Suffix, BTreeSet::new()); functions.len()];
    for symbol in &table.symbols {
        let mut fits = fits(symbol, &wanted, budget)?;
        fits.extend(
            decorated.iter().filter(|(_, name)| *name == symbol.name).map(|&(index, _)| (index, Fit::Whole)),
        );
        for (index, fit) in fits {
            if fit > best[index].0 {
                best[index] = (fit, BTreeSet::new());
            }
            let (least, starts) = &mut best[index];
            starts.extend((fit == *least).then_some(symbol.start));
        }
    }
    let mut suggestions_left = near::MAX_NAMES;
    let judge = |(function, (_, starts)): (&Function, (Fit, BTreeSet<u32>))| match (function, &table.problem)
    {
        (Function::Range(range), _) => in_range(file, table, *range),
        _ if !starts.is_empty() => Ok(starts),
        (Function::Symbol(name), Some(problem)) => {
            Err(SymbolError::Refused(format!("no function {} is exported, and {problem}", quoted(name))))
        }
        (Function::Symbol(name), None) => {
            let mut near = Near::new(name);
            for symbol in table.symbols.iter().take(if suggestions_left > 0 { usize::MAX } else { 0 }) {
                near.consider_readable(&symbol.readable(budget)?);
            }
            suggestions_left = suggestions_left.saturating_sub(1);
            Err(SymbolError::NotFound { name: name.clone(), near: near.best() })
        }
    };
    Ok(functions.iter().zip(best).map(judge).collect())
}

fn fits(symbol: &Symbol, wanted: &Wanted, budget: &Budget) -> Result<Vec<(usize, Fit)>> {
    match symbol.origin {
        Origin::Go => wanted.fits_go(&symbol.name),
        Origin::Procedure => wanted.fits_readable(&symbol.name),
        _ if symbol.name.starts_with('?') => wanted.fits_readable(&symbol.readable(budget)?),
        _ => wanted.fits(&Spelling::of(&symbol.name)),
    }
}

fn in_range(file: &Pe, table: &Table, range: AddressRange) -> Result<BTreeSet<u32>> {
    let all = table.symbols.iter().map(|symbol| symbol.start).chain(table.unwound.keys().copied());
    let starts: BTreeSet<u32> =
        all.filter(|&start| (range.start..range.end).contains(&(file.base + u64::from(start)))).collect();
    if starts.is_empty() {
        let why = format!(
            "no function starts in {range}; its addresses count from its image base, {:#x}",
            file.base
        );
        return Err(SymbolError::Refused(why));
    }
    Ok(starts)
}

fn code(file: &Pe, table: &Table, function: &Function, starts: &BTreeSet<u32>) -> Result<Vec<Range<u32>>> {
    let refuse = |why: &str| Err(SymbolError::Refused(format!("{} {why}", quoted(&function.to_string()))));
    if starts.len() > MAX_PIECES {
        return refuse(&format!("stands for more than {MAX_PIECES} functions; narrow it"));
    }
    let (mut code, mut shared) = (Vec::new(), None);
    for &start in starts {
        // A range claims nothing about names.
        let other = if matches!(function, Function::Symbol(_)) { folded(file, table, start)? } else { None };
        let pieces = table.measured(start);
        match other {
            Some(names) => shared = Some(names),
            None if pieces.is_empty() => code.push(unwind::opening(file, start)?),
            None => code.extend(pieces),
        }
    }
    code.retain(|piece| !piece.is_empty());
    match shared {
        _ if !code.is_empty() => Ok(code),
        Some([one, other]) => refuse(&format!(
            "is in code that both {} and {} run, so a sample there proves neither",
            quoted(&one),
            quoted(&other)
        )),
        None => refuse("is only a jump to other code, or needs the file's PDB to tell where it ends"),
    }
}

/// Two names that one origin gives to the code at `start`, as when a linker has merged functions that are alike.
fn folded(file: &Pe, table: &Table, start: u32) -> Result<Option<[String; 2]>> {
    for symbols in
        table.at(start).chunk_by(|one, next| one.origin == next.origin).filter(|symbols| symbols.len() > 1)
    {
        let first = symbols[0].readable(file.source.budget)?;
        for symbol in &symbols[1..] {
            file.source.budget.spend(16)?;
            match symbol.readable(file.source.budget)? {
                name if name != first => return Ok(Some([first, name])),
                _ => {}
            }
        }
    }
    Ok(None)
}
