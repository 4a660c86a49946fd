//! The functions that an IFUNC's resolver can return, found by following each path through its code.

use std::collections::{BTreeSet, HashSet};

use super::{Effect, Flow, MAX_INSTRUCTION_BYTES, Target};
use crate::symbols::Result;
use crate::symbols::binary::Binary;

const MAX_RESOLVER_BYTES: u64 = 16 << 10;
const MAX_STATES: usize = 4096;
/// Both machines return a pointer in register 0.
const RESULT: usize = 0;
/// No code lies here, so it can stand for a value that is not known.
const UNKNOWN: u64 = u64::MAX;

#[derive(Debug, Default)]
pub(in crate::symbols) struct Choices {
    /// Each is the start of a function, by a symbol or by unwind information.
    pub functions: BTreeSet<u64>,
    /// Whether it can return nothing else.
    pub complete: bool,
}

pub(in crate::symbols) fn choices(binary: &Binary, resolver: u64) -> Result<Choices> {
    let (extent, machine) = (binary.extent_from(resolver), binary.elf.machine);
    let bytes =
        binary.code(resolver, MAX_RESOLVER_BYTES.min(extent.end - resolver) + MAX_INSTRUCTION_BYTES)?;
    let mut choices = Choices { functions: BTreeSet::new(), complete: true };
    let (mut pending, mut seen) = (vec![(resolver, [UNKNOWN; 32])], HashSet::new());
    while let Some((address, mut registers)) = pending.pop() {
        if !seen.insert((address, registers)) {
            continue;
        }
        binary.elf.source.budget.spend(128)?;
        let rest = bytes.get(address.wrapping_sub(resolver) as usize..).filter(|_| extent.contains(&address));
        let mut decoded = None;
        machine
            .decode(rest.unwrap_or_default(), address, |instruction| decoded.replace(instruction).is_some());
        let (Some(instruction), Some(rest), true) = (decoded, rest, seen.len() <= MAX_STATES) else {
            choices.complete = false;
            continue;
        };
        match machine.effect(rest, address) {
            Effect::Set { register, value } => registers[register] = value,
            Effect::Add { register, from, .. } if registers[from] == UNKNOWN => registers[register] = UNKNOWN,
            Effect::Add { register, from, value } => {
                registers[register] = registers[from].wrapping_add(value)
            }
            Effect::Choose { register, from: [one, other] } => {
                let mut otherwise = registers;
                otherwise[register] = registers[other];
                pending.push((instruction.end, otherwise));
                registers[register] = registers[one];
            }
            Effect::Forget(written) => {
                (0..32)
                    .filter(|register| written & 1 << register != 0)
                    .for_each(|register| registers[register] = UNKNOWN);
            }
        }
        match instruction.flow {
            Flow::Next | Flow::Call(_) => pending.push((instruction.end, registers)),
            Flow::Branch(to) => pending.extend([(to, registers), (instruction.end, registers)]),
            Flow::Jump(Target::Address(to)) => pending.push((to, registers)),
            Flow::Return if binary.is_start(registers[RESULT]) => {
                choices.functions.insert(registers[RESULT]);
            }
            Flow::Return | Flow::Jump(_) | Flow::Stop | Flow::Invalid => choices.complete = false,
        }
    }
    Ok(choices)
}
