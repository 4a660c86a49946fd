//! Which Go functions were inlined, from the trees that the runtime keeps for tracebacks.

use std::collections::HashMap;

use super::{Go, Layout};
use crate::symbols::Result;
use crate::symbols::elf::Elf;
use crate::symbols::names::wanted::{Fit, Wanted};
use crate::symbols::source::damaged;

/// Among a function's value tables, the one that maps its code to nodes of its tree.
const TREE_INDEXES: u64 = 2;
/// Among a function's data, the tree.
const TREE: u64 = 3;
/// A function that is inlined in more places than this is inlined in more than its wrappers.
const MAX_HOSTS: usize = 64;

/// By a name's index in `Wanted`: the addresses of functions that hold a copy, with how well the copy fits.
type Hosts = HashMap<usize, Vec<(u64, Fit)>>;

impl Go {
    pub(in crate::symbols) fn inlined(&self, elf: &Elf, wanted: &Wanted) -> Result<Hosts> {
        let (names, mut hosts) = (self.wanted_names(elf, wanted)?, Hosts::new());
        let (node_bytes, name_field) = if self.header.layout < Layout::Go120 { (20, 12) } else { (16, 4) };
        for function in 0..if names.is_empty() { 0 } else { self.header.count } {
            let (address, record) = self.entry(elf, function)?;
            let Some((tree, nodes)) = self.tree(elf, record)? else { continue };
            for node in 0..nodes {
                let name = elf.source.u32(tree + node * node_bytes + name_field)?;
                if u64::from(name) >= self.header.names.end - self.header.names.start {
                    return Err(damaged("a Go function's tree of inlined calls is damaged"));
                }
                for &(index, fit) in names.get(&name).into_iter().flatten() {
                    elf.source.budget.spend(4)?;
                    let hosts = hosts.entry(index).or_default();
                    let room = hosts.len() < MAX_HOSTS || hosts.iter().all(|&(_, known)| known < fit);
                    if room && hosts.last() != Some(&(address, fit)) {
                        hosts.push((address, fit));
                    }
                }
            }
        }
        Ok(hosts)
    }

    /// The table of names also holds those of functions that have no code of their own.
    fn wanted_names(&self, elf: &Elf, wanted: &Wanted) -> Result<HashMap<u32, Vec<(usize, Fit)>>> {
        let (names, mut found, mut name, mut at) = (&self.header.names, HashMap::new(), Vec::new(), 0);
        while names.start + at < names.end {
            elf.source.string(names, at, &mut name)?;
            let fits = wanted.fits_go(&String::from_utf8_lossy(&name))?;
            if !fits.is_empty() {
                found.insert(at as u32, fits);
            }
            at += name.len() as u64 + 1;
        }
        Ok(found)
    }

    /// Where a function's tree is in the file, and how many nodes it has.
    fn tree(&self, elf: &Elf, record: u64) -> Result<Option<(u64, u64)>> {
        let (source, (_, count_field, last_field)) = (&elf.source, self.fields());
        let tables = u64::from(source.u32(record + count_field)?);
        let [.., data_count] = source.array::<4>(record + last_field)?;
        if tables <= TREE_INDEXES || u64::from(data_count) <= TREE {
            return Ok(None);
        }
        let indexes = source.u32(record + last_field + 4 + TREE_INDEXES * 4)?;
        let data = record + last_field + 4 + tables * 4;
        let tree = if self.header.layout == Layout::Go116 {
            Some(source.u64(data.next_multiple_of(8) + TREE * 8)?).filter(|&address| address != 0)
        } else {
            let offset = Some(source.u32(data + TREE * 4)?).filter(|&offset| offset != u32::MAX);
            offset.map(|offset| self.module.function_data.saturating_add(offset.into()))
        };
        let (Some(tree), 1..) = (tree, indexes) else { return Ok(None) };
        // A node comes after its parent, so the highest that any instruction maps to is the last.
        let nodes = highest_value(elf, self.header.values + u64::from(indexes))?.saturating_add(1);
        Ok(Some((elf.offset(tree)?, nodes.clamp(0, u32::MAX.into()).cast_unsigned())))
    }
}

/// A value table is a list of changes, each with the length of code that it holds for.
fn highest_value(elf: &Elf, start: u64) -> Result<i64> {
    let mut at = start;
    let mut number = || {
        let mut number = 0;
        for shift in (0..35).step_by(7) {
            let [byte] = elf.source.array(at)?;
            at += 1;
            number |= i64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(damaged("a Go function's table of values is damaged"))
    };
    let (mut value, mut highest, mut change) = (-1_i64, -1, number()?);
    loop {
        value = value.saturating_add(-(change & 1) ^ (change >> 1));
        highest = highest.max(value);
        number()?;
        change = number()?;
        if change == 0 {
            return Ok(highest);
        }
    }
}
