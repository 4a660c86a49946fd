//! The actor that turns closed windows and traces into signed envelopes in the spool.

use std::time::SystemTime;

use actix::prelude::*;
use execproof_evidence::beacon::window::Window;
use execproof_evidence::execution::{ExecutionEvidence, Inputs, Trace};
use execproof_evidence::trust::issue::Certifier;
use execproof_evidence::watch::WatchReport;

use super::{Keys, Spooled};
use crate::store::{Store, WindowUse};

/// Windows in one write to disk, which bounds the memory that a burst takes.
const SEAL_AT_ONCE: usize = 128;

/// Answered once the envelopes are on disk.
#[derive(Debug, Message)]
#[rtype(result = "anyhow::Result<()>")]
pub(super) struct Sign(pub Vec<Window>);

/// Answered once the envelopes are on disk.
#[derive(Debug, Message)]
#[rtype(result = "anyhow::Result<()>")]
pub(super) struct SignReports(pub Vec<WatchReport>);

/// Answered once the envelope, its trace and the use of the window are on disk.
#[derive(Debug, Message)]
#[rtype(result = "anyhow::Result<()>")]
pub(super) struct SignTrace {
    pub trace: Trace,
    pub inputs: Inputs,
    pub used: WindowUse,
}

#[derive(Debug, Message)]
#[rtype(result = "()")]
pub(super) enum Rekey {
    Profile(String),
    Certifier(Box<Certifier>),
}

#[derive(Debug)]
pub(super) struct SignerActor {
    store: Store,
    keys: Keys,
    outlet: Recipient<Spooled>,
}

impl SignerActor {
    pub(super) fn new(store: Store, keys: Keys, outlet: Recipient<Spooled>) -> Self {
        Self { store, keys, outlet }
    }
}

impl Actor for SignerActor {
    type Context = Context<Self>;
}

impl Supervised for SignerActor {}

impl Handler<Rekey> for SignerActor {
    type Result = ();

    fn handle(&mut self, change: Rekey, _: &mut Context<Self>) {
        let Keys::Certified(keys) = &mut self.keys else { return };
        match change {
            Rekey::Profile(name) => keys.use_profile(name, SystemTime::now().into()),
            Rekey::Certifier(certifier) => keys.use_certifier(*certifier),
        }
    }
}

impl Handler<Sign> for SignerActor {
    type Result = anyhow::Result<()>;

    fn handle(&mut self, Sign(windows): Sign, _: &mut Context<Self>) -> Self::Result {
        for windows in windows.chunks(SEAL_AT_ONCE) {
            self.store.seal(windows.to_vec(), |window| {
                tracing::debug!(artifact = %window.stream.artifact, function = window.stream.function, hits = window.hits, "signing a window");
                let now = SystemTime::now().into();
                self.keys.sign(window.into_predicate(now), now)
            })?;
        }
        // A full mailbox already holds this very news.
        let _ = self.outlet.try_send(Spooled);
        Ok(())
    }
}

impl Handler<SignReports> for SignerActor {
    type Result = anyhow::Result<()>;

    fn handle(&mut self, SignReports(reports): SignReports, _: &mut Context<Self>) -> Self::Result {
        for reports in reports.chunks(SEAL_AT_ONCE) {
            let sign = |report: &WatchReport| {
                Ok((report.artifact_id, self.keys.sign(report.clone(), report.timestamp)?))
            };
            self.store.spool(&reports.iter().map(sign).collect::<anyhow::Result<Vec<_>>>()?)?;
        }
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
        let evidence = ExecutionEvidence::new(&trace, inputs)?;
        let signed_at = evidence.timestamp;
        let envelope = self.keys.sign(evidence, signed_at)?;
        self.store.seal_trace(trace.artifact_id, &envelope, &trace.to_bytes()?, &used)?;
        let _ = self.outlet.try_send(Spooled);
        Ok(())
    }
}
