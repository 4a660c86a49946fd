//! Reaching the server that a context names.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, anyhow};
use execproof_evidence::{Timestamp, files, text};
use execproof_proto::access::Context;
use execproof_proto::client::{OperatorChannel, connect_operator};
use tonic::{Code, Response, Status};

use crate::terminal::StatusLine;

const CALL_DEADLINE: Duration = Duration::from_secs(30);
/// Long enough to send a large file, and for the server to wait for its transparency log.
const MAX_SILENCE: Duration = Duration::from_secs(300);
const MAX_CONTEXT_FILE_BYTES: usize = 64 << 10;

#[derive(Debug)]
pub struct Server {
    address: String,
    channel: OperatorChannel,
}

/// Connects, and runs `command` to its end.
pub fn with<T>(
    context: Option<&OsStr>,
    command: impl AsyncFnOnce(&Server) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let context = read_context(context)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let progress = StatusLine::new(&format!("Connecting to {}", context.server.address));
        let channel = connect_operator(&context).await.map_err(|error| {
            anyhow!("{error}; check that execproof-server is running there and that the context is its own")
        })?;
        drop(progress);
        command(&Server { address: context.server.address, channel }).await
    });
    // A name look-up that timed out may still hold a thread.
    runtime.shutdown_background();
    outcome
}

impl Server {
    pub fn channel(&self) -> OperatorChannel {
        self.channel.clone()
    }

    /// Makes a call within the deadline. `action` completes "cannot …" in the error.
    pub async fn call<T>(
        &self,
        action: &str,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> anyhow::Result<T> {
        within_deadline(call).await.map_err(|status| self.failure(action, &status))
    }

    /// Like [`Self::call`], with what to do if the server does not know what was asked for.
    pub async fn find<T>(
        &self,
        action: &str,
        advice: &str,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> anyhow::Result<T> {
        within_deadline(call).await.map_err(|status| match self.failure(action, &status) {
            error if status.code() == Code::NotFound => anyhow!("{error}; {advice}"),
            error => error,
        })
    }

    /// Like [`Self::call`], for one step of a stream.
    pub async fn patiently<T>(
        &self,
        action: &str,
        step: impl Future<Output = Result<T, Status>>,
    ) -> anyhow::Result<T> {
        let _progress = waiting_to(action);
        let silent =
            |_| Status::deadline_exceeded(format!("no answer within {} seconds", MAX_SILENCE.as_secs()));
        let outcome = tokio::time::timeout(MAX_SILENCE, step).await.map_err(silent).flatten();
        outcome.map_err(|status| self.failure(action, &status))
    }

    pub fn failure(&self, action: &str, status: &Status) -> anyhow::Error {
        let cause = if status.message().is_empty() { status.code().description() } else { status.message() };
        let advice = match status.code() {
            Code::Unimplemented => "; the server may be older than this command",
            Code::Unknown | Code::Cancelled => "; the connection broke, so try again",
            _ => "",
        };
        anyhow!("cannot {action} on {}: {cause}{advice}", self.address)
    }
}

pub fn waiting_to(action: &str) -> StatusLine {
    StatusLine::new(&format!("Waiting for the server to {action}"))
}

pub async fn within_deadline<T>(
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    let _progress = StatusLine::new("Waiting for the server");
    let late = |_| Status::deadline_exceeded(format!("no answer within {} seconds", CALL_DEADLINE.as_secs()));
    tokio::time::timeout(CALL_DEADLINE, call).await.map_err(late)?.map(Response::into_inner)
}

/// Whether the same call may succeed later, as it does once a server has restarted.
pub fn may_pass(code: Code) -> bool {
    matches!(
        code,
        Code::Unavailable
            | Code::Unknown
            | Code::Cancelled
            | Code::DeadlineExceeded
            | Code::ResourceExhausted
            | Code::Internal
    )
}

/// A time field that the server always sets.
pub fn wire_time(time: Option<prost_types::Timestamp>) -> Timestamp {
    execproof_proto::timestamp_from_wire(time.unwrap_or_default())
}

fn read_context(argument: Option<&OsStr>) -> anyhow::Result<Context> {
    let argument = argument.filter(|argument| !argument.is_empty()).context(
        "no server is named; pass --context FILE or set EXECPROOF_CONTEXT, to the admin.context in the \
         server's data folder. A packaged server keeps it at /var/lib/execproof-server/admin.context, readable by root",
    )?;
    // The line itself works too, as CI systems hold secrets. Taken for a path, it would be echoed in an error.
    let line = argument.to_string_lossy();
    if ["execproof-context-v1/", "execproof-join-v1/"].iter().any(|prefix| line.contains(prefix)) {
        return line.parse().context("cannot use the context");
    }
    let path = Path::new(argument);
    let bytes = files::read(path, MAX_CONTEXT_FILE_BYTES)
        .map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => anyhow!(
                "{error}; use sudo with --context, or ask an admin for the context that `execproof token create --role ROLE --json` prints"
            ),
            _ => anyhow!("{error}; the context should be the server's admin.context file"),
        })?;
    let unusable = || format!("cannot use {}", path.display());
    text::decode(&bytes).with_context(unusable)?.parse().with_context(unusable)
}
