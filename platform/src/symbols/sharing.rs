//! Code that runs for other functions too. A probe on it would count their calls as well.

use std::collections::{HashMap, HashSet};

use execproof_evidence::text::quoted;

use super::binary::Binary;
use super::code::ifunc::{self, Choices};
use super::elf::dwarf::Findings;
use super::elf::table::{Kind, Symbol};
use super::matching::Member;
use super::names::{Piece, Spelling};
use super::{Result, SymbolError};

const MAX_ALIASES: usize = 64;
const MAX_RESOLVERS: usize = 4096;

/// The names that an address has.
#[derive(Debug, Default)]
pub(super) struct Aliases {
    /// Each C name, and whether it is one of those that matched.
    pub plain: Vec<(String, bool)>,
    /// A name that shows by itself that another function was merged with this one.
    stranger: Option<String>,
}

impl Aliases {
    /// `matched` holds the symbols that fit the wanted name.
    pub(super) fn at(binary: &Binary, member: &Member, matched: &[Symbol]) -> Result<Self> {
        let (mut aliases, mut own, mut others) = (Self::default(), HashSet::new(), Vec::new());
        let mut only_c = member.piece == Piece::Whole;
        let symbols = binary.symbols_at(member.address);
        binary.elf.source.budget.spend((symbols.len() * (1 + matched.len() / 16)) as u64)?;
        // An IFUNC has the address of its resolver.
        let is_indirect = |kind| kind == Kind::Indirect;
        let symbols = symbols
            .iter()
            .filter(|symbol| !symbol.kind.is_go() && is_indirect(symbol.kind) == is_indirect(member.kind));
        for symbol in symbols {
            let (name, is_matched) = (binary.table.name(symbol)?, matched.contains(symbol));
            let spelling = Spelling::of(&name);
            if !spelling.is_mangled() && aliases.plain.len() < MAX_ALIASES {
                // These are kept until the debug information is read.
                binary.elf.source.budget.spend(1024 + 16 * name.len() as u64)?;
                aliases.plain.push((spelling.stem.to_owned(), is_matched));
            }
            if is_matched {
                only_c &= !spelling.is_mangled();
                own.insert(Member::of(binary, symbol)?.family);
            } else if others.len() < MAX_ALIASES && spelling.piece != Piece::Cold {
                others.push((Member::of(binary, symbol)?.family, name));
            }
        }
        // C programmers give one function several names. Nobody does so for a clone, or in C++ or Rust.
        let names =
            others.iter().filter(|(family, _)| !own.contains(family)).map(|(_, name)| Spelling::of(name));
        let mut strangers =
            names.filter(|other| !only_c || other.is_mangled() || other.piece != Piece::Whole);
        aliases.stranger =
            strangers.next().map(|other| other.readable(binary.elf.source.budget)).transpose()?;
        Ok(aliases)
    }

    /// Another function whose identical code was folded into this one's. `indexes` leads from a C name to its
    /// place in `findings`.
    pub(super) fn folded_with(
        &self,
        address: u64,
        findings: &Findings,
        indexes: &HashMap<&str, usize>,
    ) -> Option<&str> {
        // An alias has no definition of its own. A folded function has one, with this address or none.
        let is_defined = |name: &str| {
            let addresses = indexes.get(name).and_then(|index| findings.defined.get(index));
            addresses.is_some_and(|addresses| [address, 0, u64::MAX].iter().any(|at| addresses.contains(at)))
        };
        self.stranger.as_deref().or_else(|| {
            let defined: Vec<_> = self.plain.iter().filter(|(name, _)| is_defined(name)).collect();
            let is_own = |name: &str| self.plain.iter().any(|(own, matched)| *matched && own == name);
            let stranger = defined.iter().find(|(name, _)| !is_own(name))?;
            defined.iter().any(|(name, _)| *name != stranger.0).then_some(stranger.0.as_str())
        })
    }
}

/// What every IFUNC of a file can resolve to, by its resolver's address.
#[derive(Debug)]
pub(super) struct Resolvers(Vec<(Symbol, Choices)>);

impl Resolvers {
    pub(super) fn read(binary: &Binary) -> Result<Self> {
        let mut symbols: Vec<_> =
            binary.table.symbols.iter().filter(|symbol| symbol.kind == Kind::Indirect).collect();
        symbols.dedup_by_key(|symbol| symbol.address);
        if symbols.len() > MAX_RESOLVERS {
            return Err(SymbolError::Refused(format!("the file has more than {MAX_RESOLVERS} IFUNCs")));
        }
        let read = |symbol: &Symbol| Ok((*symbol, ifunc::choices(binary, symbol.address)?));
        symbols.into_iter().map(read).collect::<Result<_>>().map(Self)
    }

    /// The implementations of the IFUNC `name`, and whether they are all that it has.
    pub(super) fn implementations(
        &self,
        binary: &Binary,
        name: &str,
        member: &Member,
    ) -> Result<(Vec<Member>, bool)> {
        let refuse =
            |why: String| Err(SymbolError::Refused(format!("{} is an IFUNC, and {why}", quoted(name))));
        let own = self.0.iter().find(|(symbol, _)| symbol.address == member.address);
        let Some((_, choices)) = own.filter(|(_, choices)| !choices.functions.is_empty()) else {
            return refuse("its resolver's code does not show which function it picks".to_owned());
        };
        let mut others = self.0.iter().filter(|(symbol, _)| symbol.address != member.address);
        if let Some((other, _)) = others.find(|(_, other)| !other.functions.is_disjoint(&choices.functions)) {
            let other = Spelling::of(&binary.table.name(other)?).readable(binary.elf.source.budget)?;
            return refuse(format!(
                "it shares an implementation with {}, whose calls would be counted too",
                quoted(&other)
            ));
        }
        let implementation = |&address: &u64| Member { address, variant: address, ..*member };
        Ok((choices.functions.iter().map(implementation).collect(), choices.complete))
    }
}
