//! The request and its answer, as `macos/interposer/interposer.h` lays them out. Numbers are little-endian.

use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use crate::symbols::macho::Cpu;

pub(super) const MAX_IMAGES: usize = 1024;
pub(super) const MAX_PAGES: usize = 32;
pub(super) const MAX_HOOKS: usize = 4096;
const REQUEST_MAGIC: [u8; 4] = *b"EPQ1";
const ANSWER_MAGIC: [u8; 4] = *b"EPA1";

/// Why a connection gets no answer.
#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("it does not begin as a request of this release's interposer does")]
    Magic,
    #[error("it is from a process of CPU type {0:#x}, and this agent's interposer is for {1}")]
    Cpu(u32, &'static str),
    #[error("it lists {0} images, where 1 to {MAX_IMAGES} are allowed")]
    Images(usize),
    #[error("it lists no new image")]
    NothingNew,
    #[error("it is cut short")]
    Short,
    #[error("it did not arrive in time")]
    Late,
    #[error("the kernel knows of no file at any address that it lists")]
    Unloaded,
    #[error("its process has ended, or has changed its user")]
    Stranger,
    #[error("too many connections are open")]
    Crowded,
    #[error("this user connects too often")]
    Hasty,
    #[error("the agent's tracer has failed")]
    Failed,
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Short,
            io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock => Self::Late,
            _ => Self::Io(error),
        }
    }
}

/// Where a process says that it has an image. Nothing else about it is taken from the process.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Loaded {
    pub address: u64,
    /// Tells the parts of a universal file apart.
    pub uuid: [u8; 16],
    /// It has not been hooked yet.
    pub is_new: bool,
}

pub(super) fn read_request(mut stream: impl Read, cpu: Cpu) -> Result<Vec<Loaded>, Refusal> {
    fn array<const N: usize>(stream: &mut impl Read) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        stream.read_exact(&mut bytes).map(|()| bytes)
    }
    if array(&mut stream)? != REQUEST_MAGIC {
        return Err(Refusal::Magic);
    }
    let mut number = || array(&mut stream).map(u32::from_le_bytes);
    let (cpu_type, count, first_new) = (number()?, number()? as usize, number()? as usize);
    if Cpu::of(cpu_type) != Some(cpu) {
        return Err(Refusal::Cpu(cpu_type, cpu.name()));
    } else if !(1..=MAX_IMAGES).contains(&count) {
        return Err(Refusal::Images(count));
    } else if first_new >= count {
        return Err(Refusal::NothingNew);
    }
    let image = |index| {
        let (address, uuid) = (u64::from_le_bytes(array(&mut stream)?), array(&mut stream)?);
        Ok(Loaded { address, uuid, is_new: index >= first_new })
    };
    (0..count).map(image).collect()
}

#[derive(Debug, Default)]
pub(super) struct Answer {
    /// Each with an id, by which a process knows one that it has already mapped.
    pub pages: Vec<(u64, Arc<OwnedFd>)>,
    pub hooks: Vec<Hook>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Hook {
    pub pointer: u64,
    /// If not zero, the pointer is left alone unless it leads here.
    pub function: u64,
    pub page: usize,
    pub counter: usize,
}

impl Answer {
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let word = |number: usize| (number as u32).to_le_bytes();
        let mut bytes = [ANSWER_MAGIC, word(self.pages.len()), word(self.hooks.len()), word(0)].concat();
        bytes.extend(self.pages.iter().flat_map(|(id, _)| id.to_le_bytes()));
        for hook in &self.hooks {
            bytes.extend([hook.pointer.to_le_bytes(), hook.function.to_le_bytes()].concat());
            bytes.extend([word(hook.page), word(hook.counter)].concat());
        }
        bytes
    }
}
