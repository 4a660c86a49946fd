//! The functions that an image imports, exports or keeps to itself, under the names that beacons give them.

use std::collections::BTreeMap;

use execproof_evidence::beacon::Kind;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::text::quoted;
use object::LittleEndian;
use object::macho::{self, Nlist64};
use object::read::macho::ExportData;

use super::imports::Imports;
use super::layout::{Content, LE, Layout};
use super::{Target, malformed};
use crate::symbols::names::near::{self, Near};
use crate::symbols::names::wanted::{Fit, Wanted};
use crate::symbols::names::{Piece, Spelling};
use crate::symbols::{Offer, Result, SymbolError, name_of};

pub(super) const ONLY_OWN_CALLS: &str =
    "it is imported, so only the calls that this file makes by name are seen";
pub(super) const ONLY_OUTSIDE_CALLS: &str = "only calls by name from other files are seen, not those inside the library or through a function pointer";
const NO_RANGES: &str = "an address range cannot be interposed; name an imported or exported function";
/// The overloads and instances of one name.
const MAX_SYMBOLS: usize = 256;

/// What a symbol is to its image. If a name has several roles, the first counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Role {
    Exported,
    Called,
    CalledAndCompared,
    Forwarded,
    Internal,
    /// It may be data.
    NotCalled,
}

impl Role {
    /// Which calls go unseen, or else why all do, as words that follow the function's name.
    fn verdict(self) -> Result<&'static str, &'static str> {
        match self {
            Self::Exported => Ok(ONLY_OUTSIDE_CALLS),
            Self::Called => Ok(ONLY_OWN_CALLS),
            Self::CalledAndCompared => Err(
                "is called through the pointer that also serves as its address, which the program may compare; watch another function",
            ),
            Self::Forwarded => Err("is re-exported or chosen at run time; watch it in a file that calls it"),
            Self::Internal => Err(
                "is called directly from within its own file, where dyld has no part; watch a function that the file imports, or one that a library exports",
            ),
            Self::NotCalled => Err("is imported only as an address, and never called by name"),
        }
    }
}

/// Visits each symbol as the file spells it, with its link-time address if it is defined here.
fn each(
    layout: &Layout,
    imports: &Imports,
    mut visit: impl FnMut(&str, Role, Option<u64>) -> Result<()>,
) -> Result<()> {
    for (symbol, import) in imports {
        let role = match (import.pointers.is_empty(), import.shares_pointer) {
            (false, _) => Role::Called,
            (true, true) => Role::CalledAndCompared,
            (true, false) => Role::NotCalled,
        };
        visit(symbol, role, None)?;
    }
    let is_code = |address: u64| layout.content_at(address) == Some(Content::Code);
    let work = 16 + layout.sections.len() as u64;

    let table = match (&layout.exports, &layout.classic) {
        (Some(command), _) => layout.linkedit(command)?,
        (None, Some(info)) => layout.table(info.export_off.get(LE), info.export_size.get(LE))?,
        (None, None) => layout.table(0, 0)?,
    };
    let exports = match (&layout.exports, &layout.classic) {
        (Some(command), _) => Some(command.exports_trie(LE, &table)),
        (None, info) => info.map(|info| info.exports_trie(LE, &table)),
    };
    for export in exports.transpose().map_err(malformed)?.into_iter().flatten() {
        let export = export.map_err(malformed)?;
        layout.source.budget.spend(work + export.name().len() as u64)?;
        let symbol = String::from_utf8_lossy(export.name());
        match *export.data() {
            ExportData::Regular { address } => {
                let address = layout.base.wrapping_add(address);
                if export.flags().kind() == macho::EXPORT_SYMBOL_FLAGS_KIND_REGULAR && is_code(address) {
                    // A program exports all that is not static, and is itself the one that calls it.
                    let role = if layout.is_program() { Role::Internal } else { Role::Exported };
                    visit(&symbol, role, Some(address))?;
                }
            }
            _ => visit(&symbol, Role::Forwarded, None)?,
        }
    }

    let Some(symbols) = &layout.symbols else { return Ok(()) };
    let size = u64::from(symbols.nsyms.get(LE)) * size_of::<Nlist64<LittleEndian>>() as u64;
    let strings = layout.range(symbols.stroff.get(LE).into(), symbols.strsize.get(LE).into())?;
    let mut name = Vec::new();
    layout.source.records(
        layout.range(symbols.symoff.get(LE).into(), size)?,
        |symbol: &Nlist64<LittleEndian>| {
            layout.source.budget.spend(work)?;
            let address = symbol.n_value.get(LE);
            if symbol.n_type.is_stab() || symbol.n_type.typ() != macho::N_SECT || !is_code(address) {
                return Ok(());
            }
            layout.source.string(&strings, symbol.n_strx.get(LE).into(), &mut name)?;
            visit(&String::from_utf8_lossy(&name), Role::Internal, Some(address))
        },
    )
}

/// A symbol without the `_` that C gets, and without the `$NOCANCEL` or the like that marks a variant in libSystem.
pub fn source_name(symbol: &str) -> &str {
    let name = symbol.strip_prefix('_').unwrap_or(symbol);
    let is_variant = |suffix: &str| {
        !suffix.is_empty()
            && suffix.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_' | b'$'))
    };
    name.split_once('$')
        .filter(|(stem, suffix)| !stem.is_empty() && is_variant(suffix))
        .map_or(name, |(stem, _)| stem)
}

/// The symbols that fit one name best.
#[derive(Debug, Clone)]
struct Best {
    rank: (std::cmp::Reverse<Fit>, Role),
    symbols: Vec<(String, u64)>,
}

pub(super) fn resolve(
    layout: &Layout,
    imports: &Imports,
    functions: &[Function],
) -> Result<Vec<Result<Target>>> {
    if functions.is_empty() {
        return Ok(Vec::new());
    }
    let budget = layout.source.budget;
    let names: Vec<&str> = functions.iter().map(name_of).collect();
    let wanted = Wanted::new(names.iter().copied(), budget);
    let mut all: Vec<Option<Best>> = vec![None; names.len()];
    each(layout, imports, |symbol, role, address| {
        let name = source_name(symbol);
        let mut fits = wanted.fits(&Spelling::of(name))?;
        if fits.is_empty() && role == Role::Internal && name.contains('.') {
            fits = wanted.fits_go(name)?;
        }
        for (index, fit) in fits.into_iter().filter(|&(_, fit)| fit != Fit::Leaf) {
            let fresh = Best { rank: (std::cmp::Reverse(fit), role), symbols: Vec::new() };
            let best = all[index].get_or_insert_with(|| fresh.clone());
            if fresh.rank < best.rank {
                *best = fresh.clone();
            }
            let found = (symbol.to_owned(), address.map_or(0, |address| address - layout.base));
            if fresh.rank == best.rank
                && best.symbols.len() <= MAX_SYMBOLS
                && best.symbols.last() != Some(&found)
            {
                best.symbols.push(found);
            }
        }
        Ok(())
    })?;

    let missing = (0..names.len()).filter(|&index| all[index].is_none() && !names[index].is_empty());
    let mut near: BTreeMap<usize, Near> =
        missing.take(near::MAX_NAMES).map(|index| (index, Near::new(names[index]))).collect();
    if !near.is_empty() {
        each(layout, imports, |symbol, role, _| match role.verdict() {
            Ok(_) => near.values_mut().try_for_each(|near| near.consider(source_name(symbol), false, budget)),
            Err(_) => Ok(()),
        })?;
    }
    let targets = names.into_iter().zip(all).enumerate().map(|(index, (name, best))| match best {
        _ if name.is_empty() => Err(SymbolError::Refused(NO_RANGES.to_owned())),
        Some(best) => target(name, best),
        None => {
            let near = near.remove(&index).map(Near::best).unwrap_or_default();
            Err(SymbolError::NotFound { name: name.to_owned(), near })
        }
    });
    Ok(targets.collect())
}

fn target(name: &str, Best { rank: (_, role), symbols }: Best) -> Result<Target> {
    match role.verdict() {
        Err(why) => Err(refusal(name, why)),
        Ok(_) if symbols.len() > MAX_SYMBOLS => {
            Err(refusal(name, &format!("stands for more than {MAX_SYMBOLS} functions; spell it out in full")))
        }
        Ok(_) if role == Role::Exported => Ok(Target::Exported(symbols)),
        Ok(_) => Ok(Target::Imported(symbols.into_iter().map(|(symbol, _)| symbol).collect())),
    }
}

fn refusal(name: &str, why: &str) -> SymbolError {
    SymbolError::Refused(format!("{} {why}", quoted(name)))
}

pub(super) fn list(layout: &Layout, imports: &Imports, keep: impl Fn(&str) -> bool) -> Result<Vec<Offer>> {
    let budget = layout.source.budget;
    let mut names = BTreeMap::<String, (Role, Option<u64>)>::new();
    each(layout, imports, |symbol, role, address| {
        let spelling = Spelling::of(source_name(symbol));
        if role == Role::NotCalled || spelling.piece == Piece::Cold {
            return Ok(());
        }
        let readable = spelling.readable(budget)?;
        budget.spend(64 + 8 * readable.len() as u64)?;
        // A name that is too long for a config may be short enough when mangled.
        let name = [&readable, spelling.stem].into_iter().find(|name| Function::symbol(name).is_ok());
        if let Some(name) = name.filter(|name| keep(name)) {
            let first = names.entry(name.to_owned()).or_insert((role, address));
            *first = (role, address).min(*first);
        }
        Ok(())
    })?;
    let offer = |(name, (role, address)): (String, (Role, Option<u64>))| Offer {
        evidence: role.verdict().map(|_| Kind::InterposedCall).map_err(|why| refusal(&name, why)),
        caveat: role.verdict().ok().map(str::to_owned),
        address,
        name,
    };
    Ok(names.into_iter().map(offer).collect())
}
