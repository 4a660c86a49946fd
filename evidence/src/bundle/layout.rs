//! Where things are in a bundle, and how large they may be. `docs/bundles.md` lists these.

/// The version of the layout that this release writes and reads.
pub const FORMAT_VERSION: u64 = 1;

pub const MANIFEST: &str = "manifest.json";
pub const CHECKSUMS: &str = "checksums.txt";
/// The same bytes, under the name that the beacon contract uses.
pub const CHECKSUMS_COPY: &str = "checksums.sha256";
pub const REVOCATIONS: &str = "revocations.pem";
pub const BUNDLE_STATEMENT: &str = "statements/bundle.dsse.json";
pub const INTEGRITY_STATEMENT: &str = "statements/integrity.dsse.json";
pub const TRANSPARENCY_STATEMENT: &str = "statements/transparency.dsse.json";
pub const CHUNKS: &str = "attestations/";
/// Beacons, then execution evidence. Every pair in this module's neighbours is in this order.
pub const PREDICATES: [&str; 2] =
    ["predicates/beacon-attestation.json", "predicates/execution-evidence.json"];

/// The files that are made from `checksums.txt`, and so cannot be in it.
pub const SEAL: [&str; 5] =
    [CHECKSUMS, CHECKSUMS_COPY, BUNDLE_STATEMENT, INTEGRITY_STATEMENT, TRANSPARENCY_STATEMENT];

/// A chunk ends once it has this much. It is what one core works on, so it sets the memory that is used.
pub const CHUNK_BYTES: usize = 1 << 20;
pub const MAX_CHUNK_BYTES: u64 = 8 << 20;
pub const MAX_FILES: usize = 20_000;
pub const MAX_PATH_BYTES: usize = 96;
/// The most attached documents in one bundle.
pub const MAX_ATTACHMENTS: usize = 32;
/// The most that they may take together.
pub const MAX_ATTACHMENT_BYTES: usize = 128 << 20;
const MAX_HELD_BYTES: u64 = 16 << 20;

/// Whether the verifier keeps this file in memory.
pub fn is_held(path: &str) -> bool {
    SEAL.contains(&path) || [MANIFEST, REVOCATIONS].contains(&path)
}

pub fn max_file_bytes(path: &str) -> u64 {
    match path {
        _ if is_held(path) => MAX_HELD_BYTES,
        _ if path.starts_with(CHUNKS) => MAX_CHUNK_BYTES,
        _ if PREDICATES.contains(&path) => u64::MAX,
        _ => MAX_ATTACHMENT_BYTES as u64,
    }
}

/// Evidence shrinks 10 to 30 times, since signatures are random. Deflate can reach 1,000.
pub fn max_unpacked_bytes(archive_bytes: u64) -> u64 {
    archive_bytes.saturating_mul(100).saturating_add(256 << 20)
}

/// Characters that mean nothing to a shell, to `sha256sum` or to any file system.
pub fn is_plain(character: char) -> bool {
    character.is_ascii_alphanumeric() || "._-".contains(character)
}
