//! A join token that waits in the data folder, where a service's command line would show it to every user.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::Context;
use execproof_evidence::files;
use execproof_proto::access::JoinToken;

const MAX_BYTES: usize = 4 << 10;

pub(crate) fn path(folder: &Path) -> PathBuf {
    folder.join("join-token")
}

pub(super) fn read(folder: &Path) -> anyhow::Result<Option<JoinToken>> {
    let path = path(folder);
    let bytes = match files::read(&path, MAX_BYTES) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        read => read?,
    };
    let token = String::from_utf8_lossy(&bytes).parse();
    token.map(Some).with_context(|| format!("cannot use the join token in {}", path.display()))
}

/// A token that has done its work could still admit other agents.
pub(crate) fn remove(folder: &Path) {
    match std::fs::remove_file(path(folder)) {
        Err(error) if path(folder).exists() => {
            tracing::warn!(%error, "cannot remove the join token from the data folder");
        }
        _ => {}
    }
}
