//! `execproof evidence export`.

use std::collections::HashSet;
use std::io;
use std::path::Path;

use anyhow::Context as _;
use execproof_evidence::Digest;
use execproof_evidence::files::{self, Access};
use execproof_evidence::keys::PublicKey;
use serde_json::json;

use super::Pages;
use crate::key::PUBLIC_KEY_FILE;
use crate::terminal::{self, Output, StatusLine, counted};

pub async fn run(mut pages: Pages<'_>, folder: &Path, json: bool, out: &mut Output) -> anyhow::Result<()> {
    let key_folder = folder.join("keys");
    files::create_folder(&key_folder, Access::Everyone)?;
    let (mut count, mut revoked, mut signers) = (0_u64, 0_u64, HashSet::new());
    let mut progress = StatusLine::new("Looking for evidence");
    while let Some(page) = pages.next().await? {
        for evidence in page {
            // File names come from parsed digests, never from the server's text.
            let id: Digest = evidence.id.parse().context("the server sent a bad id")?;
            // The envelope goes last, so that an export that is cut short still verifies.
            if !signers.contains(&evidence.public_key) {
                let key = PublicKey::from_pem(evidence.public_key.as_bytes())
                    .with_context(|| format!("cannot read the key of attestation {id}"))?;
                let path = key_folder.join(format!("{}.pem", key.id().hex()));
                files::replace(&path, evidence.public_key.as_bytes(), Access::Everyone)?;
                signers.insert(evidence.public_key);
            }
            let parts = [
                ("trace.json", evidence.trace),
                ("rekor.json", evidence.log_entry),
                ("receipt.json", evidence.receipt),
                ("dsse.json", evidence.envelope),
            ];
            for (extension, bytes) in parts.iter().filter(|(_, bytes)| !bytes.is_empty()) {
                files::replace(&folder.join(format!("{}.{extension}", id.hex())), bytes, Access::Everyone)?;
            }
            revoked += u64::from(evidence.revoked);
            count += 1;
            progress.set(&format!("Exporting: {} written", counted(count, "attestation")));
        }
    }
    drop(progress);
    if let Some(only) = signers.iter().next().filter(|_| signers.len() == 1) {
        write_only_key(&folder.join(PUBLIC_KEY_FILE), only)?;
    }

    let (folder, signers) = (folder.to_string_lossy(), signers.len() as u64);
    if json {
        out.json(&json!({"folder": folder, "attestations": count, "keys": signers, "revoked": revoked}))
    } else if count == 0 {
        out.line(
            "No evidence matches, so nothing was written. `execproof evidence list` shows what there is.",
        )
    } else {
        let remark = if revoked > 0 {
            format!(" {revoked} of them are revoked, and will fail.")
        } else {
            String::new()
        };
        out.line(format!(
            "Wrote {} to {folder}.{remark} To check, with the server's trust root:",
            counted(count, "attestation")
        ))?;
        out.line(format!("  execproof verify --trust trust-root.pem {folder}/*.dsse.json"))
    }
}

/// A different key that is already there may be the only copy that verifies other files, so it stays.
fn write_only_key(path: &Path, pem: &str) -> io::Result<()> {
    match files::create(path, pem.as_bytes(), Access::Everyone) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            if !files::read(path, pem.len()).is_ok_and(|existing| existing == pem.as_bytes()) {
                terminal::note(format!(
                    "{} holds another key and was kept; verify with the keys folder.",
                    path.display()
                ));
            }
            Ok(())
        }
        outcome => outcome,
    }
}
