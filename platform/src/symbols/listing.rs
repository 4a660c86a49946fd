//! Every function of a file, under the name that a beacon would give it.

use std::collections::BTreeMap;
use std::fs::File;

use execproof_evidence::beacon::function::Function;

use super::binary::Binary;
use super::elf::table::Kind;
use super::names::{Piece, Spelling, go_without_arguments};
use super::source::Budget;
use super::{Resolved, Result, Surroundings, resolution};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Listed {
    /// What to write as `SymbolName`.
    pub name: String,
    /// The lowest link-time address that has this name.
    pub address: u64,
    /// What `resolve` makes of the name.
    pub resolved: Result<Resolved>,
}

/// The functions whose names `keep` accepts, sorted by name. The file may be for another host's processor.
pub fn list(file: &File, surroundings: &Surroundings, keep: impl Fn(&str) -> bool) -> Result<Vec<Listed>> {
    let budget = Budget::new();
    let mut binary = Binary::open(file, surroundings, &budget)?;
    // Demangling and decoding everything takes more than a beacon may.
    budget.apart(binary.elf.source.len * 16, || {
        let names = names(&mut binary, &budget)?;
        let (names, addresses): (Vec<_>, Vec<_>) = names.into_iter().filter(|(name, _)| keep(name)).unzip();
        let functions: Vec<Function> = names.iter().cloned().map(Function::Symbol).collect();
        let resolved = resolution::resolve(&mut binary, &functions)?;
        let rows = names.into_iter().zip(addresses).zip(resolved);
        Ok(rows.map(|((name, address), resolved)| Listed { name, address, resolved }).collect())
    })
}

fn names(binary: &mut Binary, budget: &Budget) -> Result<BTreeMap<String, u64>> {
    let mut names = BTreeMap::<String, u64>::new();
    let mut versions = BTreeMap::<String, Vec<(String, u64)>>::new();
    let mut add = |name: String, address: u64| {
        let lowest = names.entry(name).or_insert(address);
        *lowest = address.min(*lowest);
    };
    binary.table.each(|table, symbol, raw| {
        let spelling = Spelling::of(raw);
        let name = match symbol.kind {
            Kind::Go | Kind::GoWrapper => go_without_arguments(raw),
            _ if spelling.piece == Piece::Cold => return Ok(()),
            _ => spelling.readable(budget)?,
        };
        budget.spend(64 + 8 * name.len() as u64)?;
        // A name that is too long for a config may be short enough when mangled.
        let Some(name) = [&name, spelling.stem].into_iter().find(|name| Function::symbol(name).is_ok())
        else {
            return Ok(());
        };
        if let Some(version) = table.version(symbol)? {
            versions.entry(name.to_owned()).or_default().push((version, symbol.address));
        }
        add(name.to_owned(), symbol.address);
        Ok(())
    })?;
    for (name, versions) in versions {
        if versions.iter().any(|&(_, address)| address != versions[0].1) {
            versions.into_iter().for_each(|(version, address)| add(format!("{name}@{version}"), address));
        }
    }
    Ok(names)
}
