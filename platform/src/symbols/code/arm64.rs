//! The few forms of arm64 instructions that matter here, and what `arch/arm64/kernel/probes` does with each.

use super::{Effect, Flow, Instruction, Rules, Target, Traits};
use crate::symbols::Cost;

const STACK_POINTER: usize = 31;
/// Go's assembler expands one instruction to several through this register, and its runtime restarts
/// such a sequence when it preempts one.
const GO_TEMPORARY: usize = 27;
const GO_ROUTINE: usize = 28;
/// The registers that a called function need not preserve.
const SCRATCH_REGISTERS: u32 = 0x4007_FFFF;

/// The first instruction in `bytes`, or an undefined one.
pub(super) fn word(bytes: &[u8]) -> u32 {
    bytes.first_chunk().copied().map_or(0, u32::from_le_bytes)
}

pub(super) fn decode(bytes: &[u8], address: u64, mut visit: impl FnMut(Instruction) -> bool) {
    for (bytes, address) in bytes.as_chunks().0.iter().zip((address..).step_by(4)) {
        let word = u32::from_le_bytes(*bytes);
        let flow = if address % 4 == 0 { branch(word, address).0 } else { Flow::Invalid };
        if !visit(Instruction { address, end: address + 4, flow, mentions: relative_address(word, address) })
        {
            break;
        }
    }
}

/// The signed field of `bits` bits that starts at bit `low`.
fn field(word: u32, low: u32, bits: u32) -> i64 {
    ((word << (32 - low - bits)).cast_signed() >> (32 - bits)).into()
}

fn register(word: u32, low: u32) -> usize {
    (word >> low) as usize & 31
}

/// Where an instruction leads, and its mnemonic if it is a branch that the kernel simulates.
fn branch(word: u32, address: u64) -> (Flow, Option<&'static str>) {
    let to = |low, bits| address.wrapping_add_signed(field(word, low, bits) * 4);
    let negated = usize::from(word & 1 << 24 != 0);
    match word {
        _ if word & 0xFC00_0000 == 0x1400_0000 => (Flow::Jump(Target::Address(to(0, 26))), Some("b")),
        _ if word & 0xFC00_0000 == 0x9400_0000 => (Flow::Call(Target::Address(to(0, 26))), Some("bl")),
        _ if word & 0xFF00_0000 == 0x5400_0000 => {
            (Flow::Branch(to(5, 19)), (word & 0x10 == 0).then_some("b.cond"))
        }
        _ if word & 0x7E00_0000 == 0x3400_0000 => (Flow::Branch(to(5, 19)), Some(["cbz", "cbnz"][negated])),
        _ if word & 0x7E00_0000 == 0x3600_0000 => (Flow::Branch(to(5, 14)), Some(["tbz", "tbnz"][negated])),
        _ if word & 0xFFFF_FC1F == 0xD61F_0000 => (Flow::Jump(Target::Computed), Some("br")),
        _ if word & 0xFFFF_FC1F == 0xD63F_0000 => (Flow::Call(Target::Computed), Some("blr")),
        _ if word & 0xFFFF_FC1F == 0xD65F_0000 => (Flow::Return, Some("ret")),
        // The same three with pointer authentication.
        _ if word & 0xFEFF_F800 == 0xD61F_0800 => (Flow::Jump(Target::Computed), None),
        _ if word & 0xFEFF_F800 == 0xD63F_0800 => (Flow::Call(Target::Computed), None),
        _ if word & 0xFFFF_FBFF == 0xD65F_0BFF => (Flow::Return, None),
        // Between an exclusive load and its store, a probe would make the store fail for ever.
        _ if word & 0x3F80_0000 == 0x0800_0000 => (Flow::Stop, None),
        // The rest of the branch and system class, but for hints, barriers and register moves; and `udf`.
        _ if (is_system(word) && word & 0xFFC0_0000 != 0xD500_0000) || word >> 16 == 0 => (Flow::Stop, None),
        _ => (Flow::Next, None),
    }
}

fn is_system(word: u32) -> bool {
    word & 0x1C00_0000 == 0x1400_0000
}

/// What `adr` or `adrp` computes.
fn relative_address(word: u32, address: u64) -> Option<u64> {
    let distance = field(word, 5, 19) << 2 | i64::from(word >> 29 & 3);
    match word & 0x9F00_0000 {
        0x1000_0000 => Some(address.wrapping_add_signed(distance)),
        0x9000_0000 => Some((address & !0xFFF).wrapping_add_signed(distance << 12)),
        _ => None,
    }
}

pub(super) fn traits(word: u32, rules: Rules) -> Traits {
    let (flow, simulated) = branch(word, 0);
    let is_address = relative_address(word, 0).is_some();
    let is_memory = word & 0x0A00_0000 == 0x0800_0000
        || word & 0x9E00_0000 == 0x8400_0000
        || word >> 29 >= 5 && word & 0x1E00_0000 == 0x0400_0000;
    let is_literal = word & 0x3B00_0000 == 0x1800_0000;
    let hint = match word {
        0xD503_201F => Some("nop"),
        0xD503_233F => Some("paciasp"),
        0xD503_237F => Some("pacibsp"),
        _ => (word & 0xFFFF_FF3F == 0xD503_241F).then_some("bti"),
    };
    let probe = match flow {
        // The kernel's simulation leaves the guarded control stack out of step.
        Flow::Call(_) | Flow::Return if rules.shadow_stacks => {
            Err("a probed call or return would break a shadow stack")
        }
        _ if simulated.is_some() => Ok(Cost::Emulated),
        _ if hint.is_some() => Ok(Cost::Stepped),
        _ if flow != Flow::Next || is_system(word) => {
            Err("the kernel cannot step a system or exclusive instruction")
        }
        _ if is_literal || word & 0x3B20_0C00 == 0x1900_0400 => Err("the kernel cannot step it"),
        _ if rules.go && register(word, 0) == GO_TEMPORARY => Err("Go may run it again after a preemption"),
        _ if is_address => Ok(Cost::Emulated),
        _ => Ok(Cost::Stepped),
    };
    let base = register(word, 5);
    let own_memory = is_literal || base == STACK_POINTER || (rules.go && base == GO_ROUTINE);
    let address_name = is_address.then_some(if word >> 31 == 0 { "adr" } else { "adrp" });
    let class = if is_memory {
        "load or store"
    } else if is_system(word) {
        "system instruction"
    } else {
        "arithmetic"
    };
    Traits {
        mnemonic: simulated.or(hint).or(address_name).unwrap_or(class).to_owned(),
        probe,
        may_fault: (is_memory && !own_memory)
            || (is_system(word) && flow == Flow::Next && hint.is_none() && word & 0xFFF0_0000 != 0xD530_0000),
        // Only x86 has a push that the kernel emulates, and so only there is the stack followed.
        moves_stack: true,
        is_push: false,
    }
}

pub(super) fn effect(word: u32, address: u64) -> Effect {
    let (to, first, second) = (register(word, 0), register(word, 5), register(word, 16));
    if let Some(value) = relative_address(word, address) {
        return Effect::Set { register: to, value };
    }
    match branch(word, address).0 {
        Flow::Call(_) => Effect::Forget(SCRATCH_REGISTERS),
        Flow::Next if word & 0xFFC0_0000 == 0x9100_0000 => {
            Effect::Add { register: to, from: first, value: (word >> 10 & 0xFFF).into() }
        }
        Flow::Next if word & 0xFFE0_FFE0 == 0xAA00_03E0 => {
            Effect::Add { register: to, from: second, value: 0 }
        }
        Flow::Next if word & 0xFFE0_0C00 == 0x9A80_0000 => {
            Effect::Choose { register: to, from: [first, second] }
        }
        // A load or store may change its base and a second register. `ccmp` has flags where others have a result.
        Flow::Next if word & 0x3A00_0000 == 0x2800_0000 => {
            Effect::Forget(1 << to | 1 << first | 1 << register(word, 10))
        }
        Flow::Next if word & 0x3B20_0400 == 0x3800_0400 => Effect::Forget(1 << to | 1 << first),
        Flow::Next if word & 0x1FE0_0000 == 0x1A40_0000 => Effect::Forget(0),
        Flow::Next => Effect::Forget(1 << to),
        _ => Effect::Forget(0),
    }
}

/// A stub begins `adrp x16, page; ldr x17, [x16, offset]`, after a landing pad if it has one.
pub(super) fn stub_slot(bytes: &[u8], address: u64) -> Option<u64> {
    (0..2).find_map(|index| {
        let (first, load) = (word(bytes.get(index * 4..)?), word(bytes.get(index * 4 + 4..)?));
        let page =
            relative_address(first, address + index as u64 * 4).filter(|_| register(first, 0) == 16)?;
        (load & 0xFFC0_03FF == 0xF940_0211).then(|| page.wrapping_add(u64::from(load >> 10 & 0xFFF) * 8))
    })
}
