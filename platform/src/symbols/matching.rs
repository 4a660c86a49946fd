//! From names and ranges to the pieces of code that they stand for.

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};

use execproof_evidence::beacon::function::AddressRange;
use execproof_evidence::text::quoted;

use super::binary::Binary;
use super::elf::table::{Kind, Symbol};
use super::names::near::{self, Near};
use super::names::wanted::{Fit, Wanted};
use super::names::{Piece, Spelling};
use super::source::damaged;
use super::{Result, SymbolError};

/// Each piece takes a probe of its own.
pub(super) const MAX_PIECES: usize = 1024;
/// A symbol can be in two tables, and under several spellings.
const MAX_SYMBOLS: usize = 8 * MAX_PIECES;
/// For all names together, beyond a few for each.
const MAX_MATCHES: usize = 1 << 16;

/// The symbols that fit one name best.
#[derive(Debug, Clone, Default)]
pub(super) struct Matches {
    pub fit: Option<Fit>,
    pub symbols: Vec<Symbol>,
    /// Whether a symbol that could not be demangled may fit too.
    pub doubtful: bool,
}

/// A piece of code that calls of a wanted function enter.
#[derive(Debug, Clone, Copy)]
pub(super) struct Member {
    pub address: u64,
    pub kind: Kind,
    pub piece: Piece,
    /// The same for all pieces of one function in the source.
    pub family: u64,
    /// The same for an entry point and its clones. Constructor variants and thunks differ here.
    pub variant: u64,
    pub version: Option<u64>,
}

fn fingerprint(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl Member {
    pub(super) fn of(binary: &Binary, symbol: &Symbol) -> Result<Self> {
        let (address, kind) = (symbol.address, symbol.kind);
        if kind.is_go() {
            // Go's wrappers are known as such, and every other call in Go is a call in the source.
            return Ok(Self { kind, family: 0, variant: 0, ..Self::nameless(address) });
        }
        let (name, version) = (binary.table.name(symbol)?, binary.table.version(symbol)?);
        let spelling = Spelling::of(&name);
        let identity = spelling.identity(binary.elf.source.budget)?;
        binary.elf.source.budget.spend(256)?;
        let version = version.as_deref().or(spelling.version).map(fingerprint);
        Ok(Self {
            address,
            kind,
            piece: spelling.piece,
            family: fingerprint(identity),
            variant: fingerprint(spelling.stem),
            version,
        })
    }

    pub(super) fn nameless(address: u64) -> Self {
        Self {
            address,
            kind: Kind::Function,
            piece: Piece::Whole,
            family: address,
            variant: address,
            version: None,
        }
    }
}

/// One pass over all symbols, for all names.
pub(super) fn find(binary: &mut Binary, names: &[&str], wanted: &Wanted) -> Result<Vec<Matches>> {
    let mut all = vec![Matches::default(); names.len()];
    let mut room = MAX_MATCHES + 8 * names.len();
    binary.table.each(|table, symbol, name| {
        let spelling = Spelling::of(name);
        for (index, fit) in
            if symbol.kind.is_go() { wanted.fits_go(name)? } else { wanted.fits(&spelling)? }
        {
            if let Some(version) = Spelling::of(names[index]).version
                && table.version(symbol)?.as_deref().or(spelling.version) != Some(version)
            {
                continue;
            }
            let matches = &mut all[index];
            if fit == Fit::Leaf {
                matches.doubtful = true;
                continue;
            }
            if Some(fit) > matches.fit {
                (matches.fit, matches.symbols) = (Some(fit), Vec::new());
            }
            if Some(fit) == matches.fit
                && matches.symbols.len() <= MAX_SYMBOLS
                && matches.symbols.last() != Some(symbol)
            {
                room = room.checked_sub(1).ok_or_else(|| damaged("too many of its symbols match"))?;
                matches.symbols.push(*symbol);
            }
        }
        Ok(())
    })?;
    Ok(all)
}

/// Suggestions for the names at `missing`, unless there are many.
pub(super) fn suggest(
    binary: &mut Binary,
    names: &[&str],
    missing: &[usize],
) -> Result<HashMap<usize, Vec<String>>> {
    if missing.is_empty() || missing.len() > near::MAX_NAMES {
        return Ok(HashMap::new());
    }
    let mut all: Vec<_> = missing.iter().map(|&index| (index, Near::new(names[index]))).collect();
    let budget = binary.elf.source.budget;
    binary.table.each(|_, symbol, name| {
        all.iter_mut().try_for_each(|(_, near)| near.consider(name, symbol.kind.is_go(), budget))
    })?;
    Ok(all.into_iter().map(|(index, near)| (index, near.best())).collect())
}

fn too_many(what: &str) -> SymbolError {
    SymbolError::Refused(format!("{what} stands for more than {MAX_PIECES} functions; narrow it"))
}

/// One member for each address, cold parts aside.
fn members(binary: &Binary, symbols: &[Symbol]) -> Result<BTreeMap<u64, Member>> {
    let mut members = BTreeMap::new();
    for symbol in symbols {
        let member = Member::of(binary, symbol)?;
        if member.piece != Piece::Cold {
            let known: &mut Member = members.entry(member.address).or_insert(member);
            known.version = known.version.or(member.version);
            if member.kind == Kind::Indirect {
                known.kind = Kind::Indirect;
            }
        }
    }
    Ok(members)
}

pub(super) fn by_name(binary: &Binary, name: &str, matches: &Matches) -> Result<Vec<Member>> {
    let mut members: Vec<Member> = members(binary, &matches.symbols)?.into_values().collect();
    if members.is_empty() {
        let why = "is only the cold part of a function, which is jumped to and never called";
        return Err(SymbolError::Refused(format!("{} {why}", quoted(name))));
    }
    if members.len() > MAX_PIECES || matches.symbols.len() > MAX_SYMBOLS {
        return Err(too_many(&quoted(name)));
    }
    // Whoever names a part wants that part.
    if Spelling::of(name).piece == Piece::Part {
        members.iter_mut().for_each(|member| member.piece = Piece::Clone);
    }
    Ok(members)
}

/// The functions that start in `range`.
pub(super) fn by_range(binary: &Binary, range: AddressRange) -> Result<Vec<Member>> {
    let (symbols, frames) =
        (binary.symbols_in(range.start..range.end), binary.frames_in(range.start..range.end));
    if symbols.len() > MAX_SYMBOLS || frames.len() > MAX_SYMBOLS {
        return Err(too_many(&range.to_string()));
    }
    let mut members = members(binary, symbols)?;
    for frame in frames.iter().filter(|frame| frame.starts_fresh) {
        // Assembly may begin a new frame in the middle of a named function.
        let earlier = binary.symbols_in(0..frame.address + 1).last();
        let named =
            earlier.is_some_and(|symbol| frame.address - symbol.address < u64::from(symbol.size.max(1)));
        if !named && !binary.is_stub(frame.address)? {
            members.insert(frame.address, Member::nameless(frame.address));
        }
    }
    // By its address, a resolver is a function like any other.
    let members = members.into_values().map(|member| match member.kind {
        Kind::Indirect => Member::nameless(member.address),
        _ => member,
    });
    let members: Vec<Member> = members.collect();
    match (members.len(), binary.extent_around(range.start)) {
        (0, Some(around)) if around.start < range.start => Err(SymbolError::Refused(format!(
            "no function starts in {range}; it begins inside the code that starts at {:#x}",
            around.start
        ))),
        (0, _) => Err(SymbolError::NotFound { name: range.to_string(), near: Vec::new() }),
        (1..=MAX_PIECES, _) => Ok(members),
        _ => Err(too_many(&range.to_string())),
    }
}
