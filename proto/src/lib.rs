//! The `execproof.v1` gRPC messages, and the TLS client that carries them.
//!
//! The `.proto` files are a stable interface. This crate's Rust items are internal to execproof.

pub mod access;
pub mod backoff;
pub mod client;
mod convert;
mod digest_prefix;
mod proxy;

pub use convert::{timestamp_from_wire, timestamp_to_wire};
pub use digest_prefix::DigestPrefix;

#[allow(missing_debug_implementations, clippy::pedantic)]
pub mod v1 {
    tonic::include_proto!("execproof.v1");
}

/// The encoded `FileDescriptorSet` that gRPC reflection serves.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The largest gRPC message in either direction.
pub const MAX_MESSAGE_BYTES: usize = 4 << 20;
/// The most attestations in one upload.
pub const MAX_UPLOAD_COUNT: usize = 256;
/// The largest envelope in an upload.
pub const MAX_UPLOAD_ENVELOPE_BYTES: usize = 256 << 10;
/// The most names of one artifact in an upload, and the longest.
pub const MAX_ALIASES: usize = 32;
pub const MAX_ALIAS_BYTES: usize = 512;
/// The largest config file.
pub const MAX_CONFIG_BYTES: usize = 1 << 20;
/// The most functions in one config.
pub const MAX_FUNCTIONS: usize = 4096;

/// What an agent's identity key signs at enrolment, to prove that the agent holds it.
pub fn enrollment_proof_message(certificate_request: &[u8]) -> Vec<u8> {
    [b"execproof enrollment v1\n", certificate_request].concat()
}
