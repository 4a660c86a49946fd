//! The bridge from a blocking writer to a response stream. A slow caller slows the export down.

use std::io::{self, Write};

use execproof_proto::v1::{BundleSummary, ExportBundleResponse};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tonic::Status;

use super::MAX_STALL;
use crate::shutdown::Shutdown;

const MESSAGE_BYTES: usize = 256 << 10;
const CALLER_GONE: &str = "the caller stopped reading the bundle";

type Message = Result<ExportBundleResponse, Status>;
pub(super) type Sender = mpsc::Sender<Message>;

/// Waits for async work, unless the caller leaves or the server stops first.
#[derive(Debug, Clone)]
pub(super) struct Waiter {
    runtime: Handle,
    sender: Sender,
    shutdown: Shutdown,
}

impl Waiter {
    pub fn new(sender: Sender, shutdown: Shutdown) -> Self {
        Self { runtime: Handle::current(), sender, shutdown }
    }

    pub fn wait<T>(&self, work: impl Future<Output = T>) -> Result<T, Status> {
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                () = self.shutdown.requested() => Err(Status::unavailable("the server is stopping; try again")),
                () = self.sender.closed() => Err(Status::cancelled(CALLER_GONE)),
                value = work => Ok(value),
            }
        })
    }

    fn send(&self, message: Message) -> Result<(), Status> {
        self.wait(self.sender.send_timeout(message, MAX_STALL))?.map_err(|_| Status::cancelled(CALLER_GONE))
    }
}

#[derive(Debug)]
pub(super) struct Outlet {
    waiter: Waiter,
    data: Vec<u8>,
    /// Attestations that were read so far, for the caller's progress.
    pub read: u64,
    total: u64,
}

impl Outlet {
    pub fn new(waiter: Waiter, total: u64) -> Self {
        Self { waiter, data: Vec::new(), read: 0, total }
    }

    /// If the last message cannot be sent, the stream ends with no summary, which is a failure too.
    pub fn end(mut self, outcome: Result<BundleSummary, Status>) {
        let last = outcome.map(|summary| self.message(Some(summary)));
        if let Err(status) = last.as_ref().map_err(Status::message) {
            tracing::info!(cause = status, "a bundle export failed");
        }
        let _ = self.waiter.send(last);
    }

    fn message(&mut self, summary: Option<BundleSummary>) -> ExportBundleResponse {
        ExportBundleResponse {
            data: std::mem::take(&mut self.data),
            read: self.read,
            total: self.total,
            summary,
        }
    }
}

impl Write for Outlet {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.data.len() == MESSAGE_BYTES {
            self.flush()?;
        }
        let taken = bytes.len().min(MESSAGE_BYTES - self.data.len());
        self.data.extend(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        let message = self.message(None);
        self.waiter.send(Ok(message)).map_err(io::Error::other)
    }
}
