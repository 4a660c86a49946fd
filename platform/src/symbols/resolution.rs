//! The steps from wanted functions to sites. Each step serves all the functions at once, so that each part
//! of the file is read once.

use crate::symbols::program::Program;
use std::collections::HashMap;
use std::collections::hash_map::Entry;

use execproof_evidence::beacon::function::Function;
use execproof_evidence::text::quoted;

use super::binary::Binary;
use super::code::arrivals::Arrivals;
use super::code::body::Body;
use super::code::placement::Survey;
use super::elf::table::Kind;
use super::family::{self, Selection};
use super::matching::{self, Matches, Member};
use super::names::wanted::{Fit, Wanted};
use super::sharing::{Aliases, Resolvers};
use super::{Resolved, Result, SymbolError};

const INLINED: &str = "it was also inlined into callers, where no probe sees it";

/// A function on its way to being resolved.
#[derive(Debug, Default)]
struct Draft {
    members: Vec<Member>,
    aliases: Vec<Aliases>,
    /// The Go functions that hold an inlined copy of it.
    hosts: Vec<u64>,
    selection: Selection,
    inexact: Option<String>,
}

impl Draft {
    fn doubt(&mut self, why: impl Into<String>) {
        self.inexact.get_or_insert_with(|| why.into());
    }
}

/// Takes the drafts that are still alive one step on. One that fails keeps its error.
fn advance(drafts: &mut [Result<Draft>], mut step: impl FnMut(usize, &mut Draft) -> Result<()>) {
    for (index, slot) in drafts.iter_mut().enumerate() {
        if let Ok(draft) = slot
            && let Err(error) = step(index, draft)
        {
            *slot = Err(error);
        }
    }
}

pub(super) fn resolve(binary: &mut Binary, functions: &[Function]) -> Result<Vec<Result<Resolved>>> {
    let names: Vec<&str> = functions.iter().map(name_of).collect();
    let wanted = Wanted::new(names.iter().copied(), binary.elf.source.budget);
    let matches = matching::find(binary, &names, &wanted)?;
    let is_missing = |&index: &usize| !names[index].is_empty() && matches[index].symbols.is_empty();
    let missing: Vec<usize> = (0..names.len()).filter(is_missing).collect();
    let mut near = matching::suggest(binary, &names, &missing)?;
    if missing.len() < functions.len() {
        binary.map()?;
    }

    let start = |(index, function): (usize, &Function)| {
        let members = match function {
            Function::Range(range) => matching::by_range(binary, *range)?,
            Function::Symbol(name) if matches[index].symbols.is_empty() => {
                return Err(SymbolError::NotFound {
                    name: name.clone(),
                    near: near.remove(&index).unwrap_or_default(),
                });
            }
            Function::Symbol(name) => matching::by_name(binary, name, &matches[index])?,
        };
        check_patchable(binary, &members)?;
        let mut draft = Draft { members, ..Draft::default() };
        if matches[index].doubtful {
            draft.doubt("a symbol that may be an instance of it could not be demangled");
        }
        Ok(draft)
    };
    let mut drafts: Vec<Result<Draft>> = functions.iter().enumerate().map(start).collect();
    consult_go(binary, &wanted, &matches, &mut drafts);
    consult_dwarf(binary, &names, &matches, &mut drafts);
    expand_ifuncs(binary, &names, &mut drafts);
    place(binary, functions, drafts)
}

fn name_of(function: &Function) -> &str {
    match function {
        Function::Symbol(name) => name,
        Function::Range(_) => "",
    }
}

fn check_patchable(binary: &Binary, members: &[Member]) -> Result<()> {
    let is_writable =
        |member: &Member| binary.elf.segment_at(member.address).is_some_and(|segment| segment.writable);
    let why = if binary.dynamic.rewrites_code() {
        "the loader rewrites this file's code (it has text relocations), so a probe would run stale instructions"
    } else if members.iter().any(is_writable) {
        "its code is in a writable segment, where the kernel sets no probes"
    } else {
        return Ok(());
    };
    Err(SymbolError::Refused(why.to_owned()))
}

fn note_only_inlined(draft: &mut Result<Draft>) {
    if let Err(SymbolError::NotFound { name, .. }) = draft {
        let why = super::ONLY_INLINED;
        *draft = Err(SymbolError::Refused(format!("{} {why}", quoted(name))));
    }
}

fn consult_go(binary: &Binary, wanted: &Wanted, matches: &[Matches], drafts: &mut [Result<Draft>]) {
    let Some(go) = &binary.go else { return };
    match binary.elf.source.budget.apart(binary.elf.source.len, || go.inlined(&binary.elf, wanted)) {
        Ok(inlined) => {
            for (index, hosts) in inlined {
                note_only_inlined(&mut drafts[index]);
                if let Ok(draft) = &mut drafts[index] {
                    let fitting = hosts.into_iter().filter(|&(_, fit)| Some(fit) >= matches[index].fit);
                    draft.hosts = fitting.map(|(host, _)| host).collect();
                }
            }
        }
        Err(error) => advance(drafts, |_, draft| {
            draft.doubt(format!("it may have been inlined: the record of that {error}"));
            Ok(())
        }),
    }
}

/// Notes what was inlined, and drops code that was merged with another function's.
fn consult_dwarf(binary: &Binary, names: &[&str], matches: &[Matches], drafts: &mut [Result<Draft>]) {
    let (mut alias_names, mut thorough) = (Vec::new(), false);
    advance(drafts, |index, draft| {
        if !names[index].is_empty() && draft.members.iter().any(|member| !member.kind.is_go()) {
            let aliases =
                draft.members.iter().map(|member| Aliases::at(binary, member, &matches[index].symbols));
            draft.aliases = aliases.collect::<Result<_>>()?;
            alias_names.extend(
                draft.aliases.iter().flat_map(|aliases| &aliases.plain).map(|(name, _)| name.clone()),
            );
            thorough = true;
        }
        Ok(())
    });
    if !thorough && !drafts.iter().any(|draft| matches!(draft, Err(SymbolError::NotFound { .. }))) {
        return;
    }
    alias_names.sort_unstable();
    alias_names.dedup();
    let indexes: HashMap<&str, usize> = alias_names.iter().map(String::as_str).zip(names.len()..).collect();
    let all: Vec<&str> = names.iter().copied().chain(alias_names.iter().map(String::as_str)).collect();
    let (findings, failure) = match binary.search_dwarf(&all, thorough) {
        Ok(findings) => (findings, None),
        Err(error) => {
            (Default::default(), Some(format!("it may have been inlined: the debug information {error}")))
        }
    };
    for (index, draft) in drafts.iter_mut().enumerate() {
        if findings.inlined.get(&index) > Some(&Fit::Leaf) {
            note_only_inlined(draft);
        }
    }
    advance(drafts, |index, draft| {
        let aliases = std::mem::take(&mut draft.aliases);
        let inlined = findings.inlined.get(&index).copied();
        let by_name = inlined.is_some() && inlined >= matches[index].fit;
        let mut plain = aliases.iter().flat_map(|aliases| &aliases.plain);
        if by_name
            || plain.any(|(name, _)| findings.inlined.get(&indexes[name.as_str()]) == Some(&Fit::Whole))
        {
            draft.doubt(INLINED);
        } else if inlined == Some(Fit::Leaf) {
            draft.doubt(
                "a function with the same last name was inlined, and the debug information gives no scope",
            );
        }
        if let Some(failure) = failure.as_ref().filter(|_| !aliases.is_empty()) {
            draft.doubt(failure);
        }
        for (at, aliases) in aliases.iter().enumerate().rev() {
            let address = draft.members[at].address;
            let Some(other) = aliases.folded_with(address, &findings, &indexes).map(quoted) else { continue };
            draft.members.remove(at);
            if draft.members.is_empty() {
                return Err(SymbolError::Refused(format!(
                    "{} shares its code with {other}, so their calls cannot be told apart; \
                     to count both, watch the range {address:#x}-{:#x}",
                    quoted(names[index]),
                    address + 1
                )));
            }
            draft.doubt(format!("one of its instances shares its code with {other}, and is left out"));
        }
        Ok(())
    });
}

fn expand_ifuncs(binary: &Binary, names: &[&str], drafts: &mut [Result<Draft>]) {
    let mut resolvers = None;
    advance(drafts, |index, draft| {
        let indirect: Vec<Member> =
            draft.members.extract_if(.., |member| member.kind == Kind::Indirect).collect();
        for member in indirect {
            let resolvers =
                resolvers.get_or_insert_with(|| Resolvers::read(binary)).as_ref().map_err(Clone::clone)?;
            let (implementations, complete) = resolvers.implementations(binary, names[index], &member)?;
            draft.members.extend(implementations);
            if !complete {
                draft.doubt("it is an IFUNC whose resolver may also pick code that was not found");
            }
        }
        draft.members.sort_by_key(|member| member.address);
        draft.members.dedup_by_key(|member| member.address);
        Ok(())
    });
}

fn place(
    binary: &Binary,
    functions: &[Function],
    mut drafts: Vec<Result<Draft>>,
) -> Result<Vec<Result<Resolved>>> {
    let (mut surveys, mut watched) = (HashMap::new(), Vec::new());
    let is_nameless = |index: usize, address| {
        matches!(functions[index], Function::Range(_)) && binary.symbols_at(address).is_empty()
    };
    advance(&mut drafts, |index, draft| {
        for member in &draft.members {
            if let Entry::Vacant(vacant) = surveys.entry(member.address) {
                watched.push(
                    vacant.insert(Survey::of(binary, &Body::read(binary, member.address)?)?).sensitive(),
                );
            }
            watched.extend(is_nameless(index, member.address).then_some(member.address..member.address + 1));
        }
        draft.selection = family::select(binary, &draft.members, &surveys, &draft.hosts)?;
        watched.extend(draft.selection.covered.iter().map(|&(part, _)| part..part + 1));
        Ok(())
    });
    let arrivals = Arrivals::find(binary, watched)?;

    let finish = |(index, draft): (usize, Result<Draft>)| {
        let mut draft = draft?;
        let Selection { kept, covered, inexact } = std::mem::take(&mut draft.selection);
        let is_counted =
            |host: &u64| kept.iter().any(|member| member.address == *host && member.kind == Kind::GoWrapper);
        let inlined = (!draft.hosts.iter().all(is_counted)).then_some(INLINED);
        let split =
            covered.iter().any(|&(part, known)| arrivals.count(part..=part) > known).then_some(family::SPLIT);
        [inlined, inexact, split].into_iter().flatten().for_each(|why| draft.doubt(why));

        let (mut sites, mut refusal) = (Vec::new(), "it is the cold part of a function".to_owned());
        // Without a name, a cold part shows only in how it is reached.
        for member in kept
            .iter()
            .filter(|member| !(is_nameless(index, member.address) && arrivals.is_branched_to(member.address)))
        {
            match surveys[&member.address].place(binary, &arrivals)? {
                Ok((found, doubt)) => {
                    sites.extend(found);
                    doubt.into_iter().for_each(|why| draft.doubt(why));
                }
                Err(why) => {
                    draft.doubt(format!("its code at {:#x} is left out: {why}", member.address));
                    refusal = why;
                }
            }
        }
        if sites.is_empty() {
            return Err(SymbolError::Refused(format!(
                "{} cannot be counted: {refusal}",
                quoted(&functions[index].to_string())
            )));
        }
        Ok(Resolved { sites, inexact: draft.inexact })
    };
    Ok(drafts.into_iter().enumerate().map(finish).collect())
}
