//! The actor that turns closed windows and traces into signed envelopes in the spool.

use std::sync::Arc;
use std::time::SystemTime;

use actix::prelude::*;
use execproof_evidence::beacon::window::Window;
use execproof_evidence::execution::{ExecutionEvidence, Inputs, Trace};
use execproof_evidence::keys::PrivateKey;
use execproof_evidence::statement::Statement;

use super::Spooled;
use crate::store::{Store, WindowUse};

/// Windows in one write to disk, which bounds the memory that a burst takes.
const SEAL_AT_ONCE: usize = 128;

/// Answered once the envelopes are on disk.
#[derive(Debug, Message)]
#[rtype(result = "anyhow::Result<()>")]
pub(super) struct Sign(pub Vec<Window>);

/// Answered once the envelope, its trace and the use of the window are on disk.
#[derive(Debug, Message)]
#[rtype(result = "anyhow::Result<()>")]
pub(super) struct SignTrace {
    pub trace: Trace,
    pub inputs: Inputs,
    pub used: WindowUse,
}

#[derive(Debug)]
pub(super) struct SignerActor {
    store: Store,
    key: Arc<PrivateKey>,
    outlet: Recipient<Spooled>,
}

impl SignerActor {
    pub(super) fn new(store: Store, key: Arc<PrivateKey>, outlet: Recipient<Spooled>) -> Self {
        Self { store, key, outlet }
    }
}

impl Actor for SignerActor {
    type Context = Context<Self>;
}

impl Supervised for SignerActor {}

impl Handler<Sign> for SignerActor {
    type Result = anyhow::Result<()>;

    fn handle(&mut self, Sign(windows): Sign, _: &mut Context<Self>) -> Self::Result {
        for windows in windows.chunks(SEAL_AT_ONCE) {
            self.store.seal(windows.to_vec(), |window| {
                tracing::debug!(artifact = %window.stream.artifact, function = window.stream.function, hits = window.hits, "signing a window");
                let statement = Statement::new(window.into_predicate(SystemTime::now().into()));
                anyhow::Ok(statement.sign(&self.key)?.into_bytes())
            })?;
        }
        // A full mailbox already holds this very news.
        let _ = self.outlet.try_send(Spooled);
        Ok(())
    }
}

impl Handler<SignTrace> for SignerActor {
    type Result = anyhow::Result<()>;

    fn handle(
        &mut self,
        SignTrace { trace, inputs, used }: SignTrace,
        _: &mut Context<Self>,
    ) -> Self::Result {
        let envelope = Statement::new(ExecutionEvidence::new(&trace, inputs)?).sign(&self.key)?.into_bytes();
        self.store.seal_trace(trace.artifact_id, &envelope, &trace.to_bytes()?, &used)?;
        let _ = self.outlet.try_send(Spooled);
        Ok(())
    }
}
