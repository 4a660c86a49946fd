//! Bundles: all the evidence for one artifact in one environment, sealed in one `.tar.gz` file.
//!
//! The server signs the SHA-256 of `checksums.txt`, which names every other file. Each attestation
//! inside keeps its own signature and certificates, so the seal adds two things: that this is the
//! whole selection, and when each attestation was received.
//!
//! ```no_run
//! use execproof_evidence::bundle::{self, Verdict};
//!
//! let trust_root = std::fs::read("trust-root.pem")?;
//! match bundle::verify(std::fs::File::open("bundle.tar.gz")?, &trust_root).verdict {
//!     Verdict::Pass(contents) => println!("{} attestations", contents.attestations),
//!     Verdict::Fail(problem) | Verdict::Error(problem) => println!("{problem}"),
//! }
//! # Ok::<(), std::io::Error>(())
//! ```

mod chunk;
mod layout;
mod manifest;
mod report;
mod seal;
mod verify;
mod workers;
#[doc(hidden)]
pub mod write;

pub use self::layout::FORMAT_VERSION;
pub use self::manifest::{Entry, LeftOut, Section, Selection, SigningProfile};
pub use self::report::{
    Contents, Executions, Function, Hole, Logged, Period, Problem, Report, RevokedAgent, Verdict,
};
pub use self::verify::verify;

#[cfg(test)]
pub(crate) mod tests;
