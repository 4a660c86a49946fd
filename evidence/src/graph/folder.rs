//! A graph as a folder of files.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use super::{Graph, GraphError, MAX_GRAPH_BYTES, MAX_PAYLOAD_BYTES, SignedRoot, invalid};
use crate::files::{self, Access};
use crate::transparency::LogEntry;
use crate::{Digest, canonical};

/// The nodes, edges, records and inputs.
pub const GRAPH_FILE: &str = "graph.json";
/// [`SignedRoot::statement`].
pub const ROOT_FILE: &str = "graph-root.dsse.json";
/// [`SignedRoot::head`].
pub const HEAD_FILE: &str = "graph-head.dsse.json";
/// A transparency log's entry for the statement or for the head, if one of them was logged.
pub const LOG_ENTRY_FILE: &str = "graph-root.rekor.json";
const PAYLOADS: &str = "payloads";

/// Where in the folder the payload with this `externalPayloadCid` lies.
pub fn payload_file(cid: Digest) -> String {
    format!("{PAYLOADS}/{}.json", cid.hex())
}

impl Graph {
    /// Reads a folder's graph and payloads, hashing all of it again. It does not ask who signed it.
    pub fn read(folder: &Path) -> Result<Self, GraphError> {
        let mut graph = Self::from_json(&files::read(&folder.join(GRAPH_FILE), MAX_GRAPH_BYTES)?)?;
        graph.attach_payloads(|cid| {
            let name = payload_file(cid);
            read_if_there(folder, &name, MAX_PAYLOAD_BYTES)?.ok_or_else(|| invalid(name, "it is missing"))
        })?;
        Ok(graph)
    }

    /// Gives each record that lacks its payload the one that `fetch` finds for its `externalPayloadCid`.
    pub fn attach_payloads(
        &mut self,
        mut fetch: impl FnMut(Digest) -> Result<Vec<u8>, GraphError>,
    ) -> Result<(), GraphError> {
        let mut total = 0;
        for record in self.records.iter_mut().filter(|record| record.payload().is_none()) {
            let (cid, payload) = (record.payload_digest(), fetch(record.payload_digest())?);
            total += payload.len();
            check_total(total)?;
            record.attach_payload(&payload).map_err(|error| error.within(payload_file(cid)))?;
        }
        Ok(())
    }

    /// The payloads that `graph.json` only names, by `externalPayloadCid`. Each must be attached.
    pub fn external_payloads(&self) -> Result<BTreeMap<Digest, &str>, GraphError> {
        let (mut payloads, mut total) = (BTreeMap::new(), 0);
        for record in self.records() {
            let Some(cid) = record.external_payload_cid() else { continue };
            let missing = || invalid(format!("record {}", record.id()), "its payload is not attached");
            let payload = record.payload().ok_or_else(missing)?;
            total += payload.len();
            payloads.insert(cid, payload);
        }
        check_total(total).map(|()| payloads)
    }

    /// Writes the folder, in place of any graph that is there. The statement goes first and comes back
    /// last, so a folder that has one is whole.
    pub fn write(
        &self,
        folder: &Path,
        signed: SignedRoot,
        logged: Option<&LogEntry>,
    ) -> Result<(), GraphError> {
        let (json, payloads) = (self.to_json()?, self.external_payloads()?);
        let entry =
            logged.map(canonical::to_vec).transpose().map_err(|error| invalid(LOG_ENTRY_FILE, error))?;
        let write = |name: &str, bytes: &[u8]| files::replace(&folder.join(name), bytes, Access::Everyone);
        files::create_folder(folder, Access::Everyone)?;
        [ROOT_FILE, LOG_ENTRY_FILE].into_iter().try_for_each(|name| remove(&folder.join(name)))?;
        // An earlier graph's payloads would travel on with this one, unsigned and unnoticed.
        for file in folder.join(PAYLOADS).read_dir().into_iter().flatten() {
            let path = file?.path();
            let cid = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok());
            if cid.is_some_and(|cid| path.ends_with(payload_file(cid)) && !payloads.contains_key(&cid)) {
                remove(&path)?;
            }
        }
        for (cid, payload) in payloads {
            files::create_folder(&folder.join(PAYLOADS), Access::Everyone)?;
            write(&payload_file(cid), payload.as_bytes())?;
        }
        write(GRAPH_FILE, &json)?;
        write(HEAD_FILE, &signed.head.into_bytes())?;
        entry.map_or(Ok(()), |entry| write(LOG_ENTRY_FILE, &entry))?;
        Ok(write(ROOT_FILE, &signed.statement.into_bytes())?)
    }
}

pub(super) fn read_if_there(folder: &Path, name: &str, limit: usize) -> Result<Option<Vec<u8>>, GraphError> {
    match files::read(&folder.join(name), limit) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}

fn check_total(bytes: usize) -> Result<(), GraphError> {
    if bytes > MAX_GRAPH_BYTES {
        return Err(invalid(
            PAYLOADS,
            format!("together they are larger than {} MiB", MAX_GRAPH_BYTES >> 20),
        ));
    }
    Ok(())
}

fn remove(path: &Path) -> io::Result<()> {
    match std::fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(io::Error::new(error.kind(), format!("cannot remove {}: {error}", path.display())))
        }
        _ => Ok(()),
    }
}
