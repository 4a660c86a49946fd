//! The signed formats of execproof, and the cryptography that checks them.
//!
//! Nothing here touches the network or reads a clock: bytes and times go in, bytes come out.
//!
//! ```
//! use execproof_evidence::dsse::Envelope;
//! use execproof_evidence::keys::{PrivateKey, Profile};
//!
//! let key = PrivateKey::generate(Profile::EcdsaP256)?;
//! let bytes = Envelope::sign("text/plain", b"it ran", &key)?.into_bytes();
//!
//! let verified = Envelope::parse(&bytes)?.verify(key.public_key())?;
//! assert_eq!(verified.content().bytes, b"it ran");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Everything that these pages show keeps working in later releases. Items hidden from the pages
//! exist for execproof's own crates and may change.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod beacon;
pub mod bundle;
pub mod canonical;
pub mod dsse;
pub mod execution;
#[doc(hidden)]
pub mod files;
pub mod graph;
mod ids;
pub mod keys;
pub mod merkle;
#[doc(hidden)]
pub mod pattern;
pub mod statement;
#[doc(hidden)]
pub mod text;
mod time;
pub mod transparency;
pub mod trust;
pub mod watch;

pub use ids::{ArtifactId, Digest, EnvironmentId, IdError};
pub use time::{Timestamp, TimestampError};
