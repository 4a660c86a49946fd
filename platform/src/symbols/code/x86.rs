//! x86-64 instructions, and what `arch/x86/kernel/uprobes.c` does with each.

use iced_x86::{
    Code, Decoder, DecoderOptions, EncodingKind, FlowControl, InstructionInfoFactory, Mnemonic, OpAccess,
    OpKind, Register, UsedMemory,
};

use super::{Effect, Flow, Instruction, Rules, Target, Traits};
use crate::symbols::Cost;

type Decoded = iced_x86::Instruction;

/// The registers that a called function need not preserve, by their numbers.
const SCRATCH_REGISTERS: u32 = 0b1111_1100_0111;

pub(super) fn decode(bytes: &[u8], address: u64, mut visit: impl FnMut(Instruction) -> bool) {
    let (mut decoder, mut decoded) =
        (Decoder::with_ip(64, bytes, address, DecoderOptions::NONE), Decoded::default());
    while decoder.can_decode() {
        decoder.decode_out(&mut decoded);
        let (address, end) = (decoded.ip(), decoded.next_ip());
        if !visit(Instruction { address, end, flow: flow(&decoded), mentions: mention(&decoded) }) {
            break;
        }
    }
}

fn decode_one(bytes: &[u8], address: u64) -> Decoded {
    Decoder::with_ip(64, bytes, address, DecoderOptions::NONE).decode()
}

fn flow(decoded: &Decoded) -> Flow {
    let target = || match decoded.op0_kind() {
        OpKind::NearBranch64 => Target::Address(decoded.near_branch64()),
        OpKind::Memory if decoded.is_ip_rel_memory_operand() => Target::Slot(decoded.ip_rel_memory_address()),
        _ => Target::Computed,
    };
    match decoded.flow_control() {
        FlowControl::Next => Flow::Next,
        FlowControl::ConditionalBranch => Flow::Branch(decoded.near_branch_target()),
        FlowControl::UnconditionalBranch | FlowControl::IndirectBranch => Flow::Jump(target()),
        FlowControl::Call | FlowControl::IndirectCall if decoded.mnemonic() == Mnemonic::Call => {
            Flow::Call(target())
        }
        FlowControl::Return if decoded.mnemonic() == Mnemonic::Ret => Flow::Return,
        _ if decoded.mnemonic() == Mnemonic::Xbegin => Flow::Branch(decoded.near_branch_target()),
        _ if decoded.is_invalid() => Flow::Invalid,
        _ => Flow::Stop,
    }
}

fn mention(decoded: &Decoded) -> Option<u64> {
    match (decoded.code(), decoded.memory_base()) {
        (Code::Lea_r64_m, Register::RIP) => Some(decoded.ip_rel_memory_address()),
        (Code::Mov_r32_imm32 | Code::Mov_rm64_imm32 | Code::Mov_r64_imm64, _) => Some(decoded.immediate(1)),
        (Code::Jmp_rm64 | Code::Mov_r64_rm64, Register::None) if decoded.memory_index() != Register::None => {
            Some(decoded.memory_displacement64())
        }
        _ => None,
    }
}

pub(super) fn traits(bytes: &[u8], rules: Rules) -> Traits {
    let decoded = decode_one(bytes, 0);
    let mut factory = InstructionInfoFactory::new();
    let info = factory.info(&decoded);
    let is_safe = |memory: &UsedMemory| {
        // Go keeps the running goroutine in r14.
        let known = matches!(memory.base(), Register::None | Register::RIP | Register::RSP);
        let absolute = memory.base() == Register::None && !decoded.is_ip_rel_memory_operand();
        let known = known && (!absolute || memory.segment() == Register::FS);
        memory.index() == Register::None && (known || (rules.go && memory.base() == Register::R14))
    };
    let divides = matches!(decoded.mnemonic(), Mnemonic::Div | Mnemonic::Idiv);
    let mut written = info.used_registers().iter().filter(|used| writes(used.access()));
    Traits {
        mnemonic: format!("{:?}", decoded.mnemonic()).to_lowercase(),
        probe: probe(&decoded, &bytes[..decoded.len().min(bytes.len())], rules),
        may_fault: divides || decoded.is_privileged() || !info.used_memory().iter().all(is_safe),
        moves_stack: written.any(|used| used.register().full_register() == Register::RSP),
        is_push: decoded.code() == Code::Push_r64,
    }
}

fn probe(decoded: &Decoded, bytes: &[u8], rules: Rules) -> Result<Cost, &'static str> {
    let is_prefix = |byte: &&u8| matches!(byte, 0x26 | 0x2E | 0x36 | 0x3E | 0x40..=0x4F | 0x64..=0x67 | 0xF0 | 0xF2 | 0xF3);
    let (prefixes, opcode) = bytes.split_at(bytes.iter().take_while(is_prefix).count());
    let flow = flow(decoded);
    match opcode {
        _ if prefixes.iter().any(|byte| matches!(byte, 0x26 | 0x2E | 0x36 | 0x3E | 0xF0)) => {
            Err("the kernel does not probe an instruction with a lock or segment prefix")
        }
        // It judges these by their last opcode byte alone: `vpor` passes for `jmp`, and `vpcmpeqb` for `je`.
        _ if decoded.encoding() != EncodingKind::Legacy => {
            Err("the kernel mistakes some VEX and EVEX instructions for jumps")
        }
        _ if matches!(flow, Flow::Stop | Flow::Invalid) || decoded.is_privileged() => {
            Err("the kernel cannot step a trap or a system call")
        }
        // Emulated or stepped, the return address reaches the ordinary stack alone, and the return then faults.
        _ if matches!(flow, Flow::Call(_)) && rules.shadow_stacks => {
            Err("a probed call would break a shadow stack")
        }
        // A step runs one repetition and comes back to the probe.
        _ if decoded.is_string_instruction() && !prefixes.is_empty() => {
            Err("a probe would fire for every repetition")
        }
        [0x9C | 0x9D] => Err("stepping would leak the trap flag"),
        [0x8E, ..] | [0xC7, 0xF8, ..] => Err("the kernel cannot step it"),
        [0x90] if !prefixes.is_empty() => Err("kernels refuse it, or take it for a plain nop"),
        // Linux 6.18 turns a probe on such a nop into a call, which writes below the stack pointer.
        [0x0F, 0x1F, ..] if bytes.len() == 5 => Err("newer kernels rewrite it"),
        _ if flow != Flow::Next && prefixes.contains(&0x66) => {
            Err("the kernel does not probe a jump with a size prefix")
        }
        [0x70..=0x7F | 0x90 | 0xE8 | 0xE9 | 0xEB, ..] | [0x0F, 0x80..=0x8F, ..] => Ok(Cost::Emulated),
        [0x50..=0x57] if matches!(prefixes, [] | [0x41]) => Ok(Cost::Emulated),
        _ => Ok(Cost::Stepped),
    }
}

pub(super) fn effect(bytes: &[u8], address: u64) -> Effect {
    let decoded = decode_one(bytes, address);
    let number = |operand| decoded.op_register(operand).full_register().number();
    let to_register = decoded.op0_kind() == OpKind::Register;
    let between_registers = to_register && decoded.op1_kind() == OpKind::Register;
    match (decoded.mnemonic(), mention(&decoded)) {
        (Mnemonic::Lea | Mnemonic::Mov, Some(value))
            if to_register && decoded.memory_index() == Register::None =>
        {
            Effect::Set { register: number(0), value }
        }
        (Mnemonic::Mov, _)
            if between_registers
                && decoded.op0_register().is_gpr64()
                && decoded.op1_register().is_gpr64() =>
        {
            Effect::Add { register: number(0), from: number(1), value: 0 }
        }
        _ if between_registers && (Code::Cmovo_r16_rm16..=Code::Cmovg_r64_rm64).contains(&decoded.code()) => {
            Effect::Choose { register: number(0), from: [number(0), number(1)] }
        }
        (Mnemonic::Call, _) => Effect::Forget(SCRATCH_REGISTERS),
        _ => {
            let mut factory = InstructionInfoFactory::new();
            let used = factory.info(&decoded).used_registers().iter();
            let written = used.filter(|used| writes(used.access()) && used.register().is_gpr());
            Effect::Forget(written.fold(0, |all, used| all | 1 << used.register().full_register().number()))
        }
    }
}

fn writes(access: OpAccess) -> bool {
    matches!(access, OpAccess::Write | OpAccess::CondWrite | OpAccess::ReadWrite | OpAccess::ReadCondWrite)
}
