//! The actor that moves envelopes from the spool into the output folder.

use std::path::{Path, PathBuf};

use actix::prelude::*;
use execproof_evidence::Digest;
use execproof_evidence::dsse::Envelope;
use execproof_evidence::files::{self, Access};
use execproof_evidence::keys::PublicKey;
use execproof_evidence::statement::Statement;
use execproof_evidence::watch::WatchReport;

use super::Written;
use crate::pipeline::{Alarm, Spooled};
use crate::store::{Entry, Store};

const SUFFIX: &str = ".dsse.json";

/// Writes what is left, and answers with all that was written.
#[derive(Debug, Message)]
#[rtype(result = "anyhow::Result<Written>")]
pub(super) struct Collect;

#[derive(Debug)]
pub(super) struct FolderActor {
    folder: PathBuf,
    store: Store,
    written: Written,
    alarm: Alarm,
}

/// Makes the folder and writes the public key, unless that would orphan evidence from another key.
pub(crate) fn prepare(folder: &Path, key: &PublicKey) -> anyhow::Result<()> {
    files::create_folder(folder, Access::Everyone)?;
    let path = folder.join("public-key.pem");
    let same_key = files::read(&path, 64 << 10).ok().and_then(|pem| PublicKey::from_pem(&pem).ok()).as_ref()
        == Some(key);
    let in_use = folder
        .read_dir()?
        .flatten()
        .map(|entry| entry.file_name())
        .any(|name| name == "private-key.pem" || name.to_string_lossy().ends_with(SUFFIX));
    anyhow::ensure!(
        same_key || !in_use,
        "{} holds files that belong to another key; choose an empty folder, or pass that key with --key",
        folder.display()
    );
    Ok(files::replace(&path, key.to_pem().as_bytes(), Access::Everyone)?)
}

/// Writes an envelope and its trace, under a name that says what it is.
pub(crate) fn write(folder: &Path, number: u64, entry: &Entry) -> anyhow::Result<Written> {
    let (envelope, mut written) = (Envelope::parse(&entry.envelope)?, Written::default());
    let payload = envelope.unverified_payload();
    let kind = if entry.trace.is_some() {
        written.executions.push(Statement::parse(payload)?.predicate);
        "execution"
    } else if Statement::<WatchReport>::parse(payload).is_ok() {
        written.watch_reports += 1;
        "watch"
    } else {
        written.beacons.push(Statement::parse(payload)?.predicate);
        "beacon"
    };
    let stem = format!("{kind}-{number:04}-{:.12}", Digest::of(&payload.bytes).hex());
    if let Some(trace) = &entry.trace {
        files::replace(&folder.join(format!("{stem}.trace.json")), trace, Access::Everyone)?;
    }
    files::replace(&folder.join(stem + SUFFIX), &entry.envelope, Access::Everyone)?;
    Ok(written)
}

impl FolderActor {
    pub(super) fn new(folder: PathBuf, store: Store, alarm: Alarm) -> Self {
        Self { folder, store, written: Written::default(), alarm }
    }

    fn write_spool(&mut self) -> anyhow::Result<()> {
        while let Some(spooled) = self.store.spooled(0, 1).pop() {
            let Written { beacons, executions, watch_reports } =
                write(&self.folder, spooled.number, &spooled)?;
            self.written.beacons.extend(beacons);
            self.written.executions.extend(executions);
            self.written.watch_reports += watch_reports;
            self.store.forget(&[spooled]);
        }
        Ok(())
    }
}

impl Actor for FolderActor {
    type Context = Context<Self>;
}

impl Supervised for FolderActor {}

impl Handler<Spooled> for FolderActor {
    type Result = ();

    fn handle(&mut self, _: Spooled, _: &mut Context<Self>) {
        if let Err(error) = self.write_spool() {
            self.alarm.raise(error);
        }
    }
}

impl Handler<Collect> for FolderActor {
    type Result = anyhow::Result<Written>;

    fn handle(&mut self, _: Collect, _: &mut Context<Self>) -> Self::Result {
        self.write_spool()?;
        Ok(std::mem::take(&mut self.written))
    }
}
