//! Machine code, reduced to what decides where a probe may go.

mod arm64;
pub(super) mod arrivals;
pub(super) mod body;
pub(super) mod ifunc;
pub(super) mod placement;
pub(super) mod return_sites;
mod x86;

use super::Cost;

/// No instruction is longer.
const MAX_INSTRUCTION_BYTES: u64 = 15;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Machine {
    X86,
    Arm64,
}

/// Where a jump or a call leads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Address(u64),
    /// To the address that is stored at this one.
    Slot(u64),
    Computed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Flow {
    Next,
    /// A conditional jump.
    Branch(u64),
    Jump(Target),
    Call(Target),
    Return,
    /// A system call, a trap or the like, after which the next instruction may run never, once or twice.
    Stop,
    /// Not an instruction.
    Invalid,
}

/// What every pass over code needs of an instruction.
#[derive(Debug, Clone, Copy)]
pub(super) struct Instruction {
    pub address: u64,
    pub end: u64,
    pub flow: Flow,
    /// An address that it computes or indexes from, which may be that of a jump table.
    pub mentions: Option<u64>,
}

/// What placing a probe needs of an instruction besides.
#[derive(Debug)]
struct Traits {
    mnemonic: String,
    /// What a probe on it costs, or why there must be none.
    probe: Result<Cost, &'static str>,
    /// Whether it touches memory that a bad argument could make a fault of, or divides.
    may_fault: bool,
    moves_stack: bool,
    is_push: bool,
}

/// What an instruction does to the general registers, as far as following addresses needs.
#[derive(Debug, Clone, Copy)]
enum Effect {
    Set {
        register: usize,
        value: u64,
    },
    Add {
        register: usize,
        from: usize,
        value: u64,
    },
    /// A conditional move.
    Choose {
        register: usize,
        from: [usize; 2],
    },
    /// One bit for each register that now holds something unknown.
    Forget(u32),
}

/// What, besides the instruction, decides whether it can be probed.
#[derive(Debug, Clone, Copy)]
struct Rules {
    shadow_stacks: bool,
    go: bool,
}

impl Machine {
    pub(super) const HOST: Option<Self> = if cfg!(target_arch = "x86_64") {
        Some(Self::X86)
    } else if cfg!(target_arch = "aarch64") {
        Some(Self::Arm64)
    } else {
        None
    };

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::X86 => "x86-64",
            Self::Arm64 => "arm64",
        }
    }

    /// Decodes `bytes`, which lie at `address`, until they end or `visit` returns false.
    fn decode(self, bytes: &[u8], address: u64, visit: impl FnMut(Instruction) -> bool) {
        match self {
            Self::X86 => x86::decode(bytes, address, visit),
            Self::Arm64 => arm64::decode(bytes, address, visit),
        }
    }

    /// The instructions up to and including the first that is not sure to lead to the next.
    fn straight_run(self, bytes: &[u8], address: u64) -> Vec<Instruction> {
        let mut run = Vec::new();
        self.decode(bytes, address, |instruction| {
            run.push(instruction);
            instruction.flow == Flow::Next
        });
        run
    }

    fn traits(self, bytes: &[u8], rules: Rules) -> Traits {
        match self {
            Self::X86 => x86::traits(bytes, rules),
            Self::Arm64 => arm64::traits(arm64::word(bytes), rules),
        }
    }

    fn effect(self, bytes: &[u8], address: u64) -> Effect {
        match self {
            Self::X86 => x86::effect(bytes, address),
            Self::Arm64 => arm64::effect(arm64::word(bytes), address),
        }
    }

    /// The slot that the import stub in `bytes` jumps through, if it is a stub.
    pub(super) fn stub_slot(self, bytes: &[u8], address: u64) -> Option<u64> {
        let run = self.straight_run(bytes, address);
        match (self, run.last()?.flow) {
            (Self::X86, Flow::Jump(Target::Slot(slot))) if run.len() <= 3 => Some(slot),
            (Self::Arm64, Flow::Jump(Target::Computed)) => arm64::stub_slot(bytes, address),
            _ => None,
        }
    }
}
