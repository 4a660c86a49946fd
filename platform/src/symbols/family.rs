//! Choosing among the pieces of a function, so that a call which passes through several is one hit.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::Result;
use super::binary::Binary;
use super::code::Target;
use super::code::body::Body;
use super::code::placement::Survey;
use super::elf::table::Kind;
use super::matching::Member;
use super::names::Piece;

/// How many other functions one version of a symbol is followed through, in search of another version.
const MAX_INTERMEDIARIES: usize = 32;

/// The members to probe, and what is lost with the others.
#[derive(Debug, Default)]
pub(super) struct Selection {
    pub kept: Vec<Member>,
    /// Parts that are counted through the members that lead to them, and how many instructions of those do.
    pub covered: Vec<(u64, usize)>,
    pub inexact: Option<&'static str>,
}

/// The ways from one member to others of its family.
#[derive(Debug, Default)]
struct Ways {
    /// Indexes of members, once for each instruction that may pass a call on to one.
    onward: Vec<usize>,
    /// The member to which it passes every call.
    always: Option<usize>,
}

pub(super) const SPLIT: &str =
    "the compiler split it, and callers that inlined its first part are not all seen";
const FORWARDS: &str = "some calls pass through two of its variants, so one of those is left out";

/// `hosts` are the Go functions that hold an inlined copy.
pub(super) fn select(
    binary: &Binary,
    members: &[Member],
    surveys: &HashMap<u64, Survey>,
    hosts: &[u64],
) -> Result<Selection> {
    let indexes: HashMap<u64, usize> =
        members.iter().enumerate().map(|(index, member)| (member.address, index)).collect();
    let mut sizes = HashMap::new();
    members.iter().for_each(|member| *sizes.entry(member.family).or_insert(0) += 1);
    let ways_of = |member: &Member| match sizes.get(&member.family) {
        Some(2..) if member.kind != Kind::Go => {
            ways(binary, member, members, &indexes, surveys[&member.address].forwards_to)
        }
        _ => Ok(Ways::default()),
    };
    let ways: Vec<Ways> = members.iter().map(ways_of).collect::<Result<_>>()?;
    let reach: Vec<_> = (0..members.len()).map(|index| reach(binary, index, &ways)).collect::<Result<_>>()?;

    // A call is best counted where it arrives last. But few may arrive in a part, or in the implementation
    // of an IFUNC that a faster one falls back on.
    let mut order: Vec<usize> = (0..members.len()).collect();
    order.sort_by_key(|&index| {
        let onward = reach[index].iter().filter(|&&other| members[other].piece != Piece::Part).count();
        let onward = if members[index].kind == Kind::Indirect { usize::MAX - onward } else { onward };
        (members[index].piece == Piece::Part, ways[index].always.is_some(), onward)
    });
    let has_go_body = members.iter().any(|member| member.kind == Kind::Go);
    let (mut kept, mut reached) = (BTreeSet::new(), HashSet::<usize>::new());
    for index in order {
        // A wrapper may reach the function through an interface, which no decoding shows.
        let member = &members[index];
        let only_wraps = member.kind == Kind::GoWrapper && has_go_body && !hosts.contains(&member.address);
        if !only_wraps && !reached.contains(&index) && !reach[index].iter().any(|other| kept.contains(other))
        {
            kept.insert(index);
            reached.extend(&reach[index]);
        }
    }

    let mut selection = Selection::default();
    for (index, member) in members.iter().enumerate() {
        let mut chain = std::iter::successors(ways[index].always, |&next| ways[next].always).take(8);
        if kept.contains(&index) {
            selection.kept.push(*member);
            selection.inexact = selection.inexact.or((member.piece == Piece::Part).then_some(SPLIT));
        } else if member.piece == Piece::Part {
            let leads = kept.iter().flat_map(|&from| &ways[from].onward).filter(|&&to| to == index);
            selection.covered.push((member.address, leads.count()));
        } else if member.kind != Kind::GoWrapper && !chain.any(|next| kept.contains(&next)) {
            selection.inexact = selection.inexact.or(Some(FORWARDS));
        }
    }
    Ok(selection)
}

fn ways(
    binary: &Binary,
    from: &Member,
    members: &[Member],
    indexes: &HashMap<u64, usize>,
    first: Option<Target>,
) -> Result<Ways> {
    let relative = |address: Option<u64>| {
        let index = *indexes.get(&address?)?;
        (members[index].family == from.family && members[index].address != from.address).then_some(index)
    };
    let other_version = |to: &Member| from.version.zip(to.version).is_some_and(|(own, other)| own != other);
    // A compiler redirects a call in the source to a clone, so a call between clones is recursion.
    let passes_on = |&index: &usize| {
        let to = &members[index];
        to.piece == Piece::Part
            || to.variant != from.variant
            || other_version(to)
            || from.kind == Kind::GoWrapper
    };
    let always = relative(first.map(|target| binary.follow(target)).transpose()?.flatten());
    let mut ways = Ways { onward: Vec::new(), always: always.filter(|_| from.piece != Piece::Part) };
    let has_versions = members.iter().any(|member| member.family == from.family && other_version(member));
    let (mut bodies, mut next) = (vec![from.address], 0);
    while let Some(&address) = bodies.get(next) {
        for target in Body::read(binary, address)?.outward {
            let callee = binary.follow(target)?;
            ways.onward
                .extend(relative(callee).filter(|index| passes_on(index) || Some(*index) == ways.always));
            if has_versions && bodies.len() < MAX_INTERMEDIARIES {
                bodies.extend(
                    callee.filter(|callee| !indexes.contains_key(callee) && !bodies.contains(callee)),
                );
            }
        }
        next += 1;
    }
    Ok(ways)
}

/// The other members that a call can be passed on to from `start`, in any number of steps.
fn reach(binary: &Binary, start: usize, ways: &[Ways]) -> Result<HashSet<usize>> {
    let (mut reached, mut pending) = (HashSet::new(), vec![start]);
    while let Some(index) = pending.pop() {
        binary.elf.source.budget.spend(16 * ways[index].onward.len() as u64)?;
        pending.extend(ways[index].onward.iter().filter(|&&next| next != start && reached.insert(next)));
    }
    Ok(reached)
}
