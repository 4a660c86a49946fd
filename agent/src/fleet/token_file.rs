//! A join token that waits in the data folder, where a service's command line would show it to every user.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use execproof_evidence::files::{self, Access};
use execproof_evidence::text;
use execproof_proto::access::JoinToken;

const MAX_BYTES: usize = 4 << 10;
const POLL: Duration = Duration::from_millis(500);

pub(crate) fn path(folder: &Path) -> PathBuf {
    folder.join("join-token")
}

/// Says why the token is of no use, to whoever put it there and cannot see the log.
pub(crate) fn refusal_path(folder: &Path) -> PathBuf {
    folder.join("join-token.error.txt")
}

/// The file as it was when it was read.
#[derive(PartialEq, Eq)]
pub(super) struct Content {
    bytes: Result<Vec<u8>, String>,
    written: Option<SystemTime>,
}

impl Content {
    pub(super) fn read(folder: &Path) -> Self {
        let written = path(folder).metadata().and_then(|file| file.modified()).ok();
        let bytes = match files::read(&path(folder), MAX_BYTES) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            read => read.map_err(|error| error.to_string()),
        };
        Self { bytes, written }
    }

    /// An empty file holds none: a shell makes it before the command that fills it has run.
    pub(super) fn token(&self) -> anyhow::Result<Option<JoinToken>> {
        let bytes = self.bytes.as_ref().map_err(|error| anyhow::anyhow!("{error}"))?;
        let text = text::decode(bytes)?;
        (!text.trim().is_empty()).then(|| text.parse()).transpose().context("cannot use the join token")
    }

    pub(super) async fn changed(&self, folder: &Path) {
        while *self == Self::read(folder) {
            tokio::time::sleep(POLL).await;
        }
    }
}

pub(super) fn note_refusal(folder: &Path, reason: &str) {
    if let Err(error) = files::replace(&refusal_path(folder), format!("{reason}\n").as_bytes(), Access::Owner)
    {
        tracing::warn!(%error, "cannot note why the join token is of no use");
    }
}

/// A token that has done its work could still admit other agents.
pub(crate) fn remove(folder: &Path) {
    for path in [refusal_path(folder), path(folder)] {
        match std::fs::remove_file(&path) {
            Err(error) if path.exists() => tracing::warn!(%error, ?path, "cannot remove a file"),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_reads_the_same_however_it_was_saved_and_a_blank_file_holds_none() {
        let token = |bytes| Content { bytes: Ok(bytes), written: None }.token().unwrap();
        let line = format!("execproof-join-v1/127.0.0.1:1/{0}/{0}", "0".repeat(64));
        let saved = format!("\u{feff}{line}\r\n");
        let utf16 = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [line.clone().into_bytes(), saved.into_bytes(), utf16] {
            assert_eq!(token(bytes).unwrap().reveal(), line);
        }
        assert!(token(b" \r\n".to_vec()).is_none());
    }
}
