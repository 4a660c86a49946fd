//! The documents that decisions rest on: SBOMs and VEX, each with one reader, and the adapters that make
//! evidence records of these and others.
//!
//! Nothing here touches the network or reads a clock. The crate is internal to execproof, and its
//! items may change in any release.
//!
//! ```
//! use execproof_policy::sbom::Sbom;
//! use execproof_policy::{DocumentKind, detect};
//!
//! let file = br#"{"bomFormat": "CycloneDX", "specVersion": "1.6", "components": [
//!     {"name": "libssl3", "purl": "pkg:deb/debian/libssl3@3.0.11-1?distro=debian-12.4&upstream=openssl"}]}"#;
//! assert_eq!(detect(file), Some(DocumentKind::Sbom));
//!
//! let library = &Sbom::parse(file)?.components[0];
//! assert_eq!(library.purl.as_ref().unwrap().to_string(), "pkg:deb/debian/libssl3@3.0.11-1?distro=debian-12");
//! assert_eq!(library.source.as_ref().unwrap().name, "openssl");
//! # Ok::<(), execproof_policy::DocumentError>(())
//! ```

#![forbid(unsafe_code)]

pub mod advisory;
pub mod cvss;
mod document;
pub mod duration;
pub mod engine;
pub mod exception;
pub mod export;
pub mod feed;
pub mod gate;
pub mod import;
pub mod lattice;
pub mod matching;
pub mod purl;
pub mod replay;
pub mod rules;
pub mod runtime;
pub mod sbom;
pub mod suggest;
pub mod version;
pub mod vex;
pub mod words;
pub mod yaml;

pub use document::{DocumentError, DocumentKind, MAX_DOCUMENT_BYTES, detect};
