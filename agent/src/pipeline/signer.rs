//! The actor that turns closed windows and traces into signed envelopes in the spool.

use std::time::SystemTime;

use actix::prelude::*;
use execproof_evidence::beacon::window::Window;
use execproof_evidence::execution::{ExecutionEvidence, Inputs, Trace};
use execproof_evidence::trust::issue::Certifier;
use execproof_evidence::watch::WatchReport;

use super::{Keys, Spooled};
use crate::import::Imported;
use crate::metrics::METRICS;
use crate::store::{Entry, Store, WindowUse};

/// Windows in one write to disk, which bounds the memory that a burst takes.
const SEAL_AT_ONCE: usize = 128;

/// Answered once the envelopes are in the spool.
#[derive(Debug, Message)]
#[rtype(result = "anyhow::Result<()>")]
pub(super) struct Sign(pub Vec<Window>);

/// Answered once the envelopes are in the spool.
#[derive(Debug, Message)]
#[rtype(result = "anyhow::Result<()>")]
pub(super) struct SignReports(pub Vec<WatchReport>);

/// Answered with the number of envelopes, once they are in the spool.
#[derive(Debug, Message)]
#[rtype(result = "anyhow::Result<usize>")]
pub(super) struct SignImported(pub Imported);

/// Answered once the envelope, its trace and the use of the window are in the spool.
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

/// Answered with whether the spool was empty, and so the change made.
#[derive(Message)]
#[rtype(result = "anyhow::Result<bool>")]
pub(super) struct ChangeAuthor {
    pub name: String,
    pub certifier: Certifier,
    pub install: Box<dyn FnOnce() -> anyhow::Result<()> + Send>,
}

/// It fills in each predicate's producer, which can change while a window is open.
#[derive(Debug)]
pub(super) struct SignerActor {
    store: Store,
    author: String,
    keys: Keys,
    outlet: Recipient<Spooled>,
}

impl SignerActor {
    pub(super) fn new(store: Store, author: String, keys: Keys, outlet: Recipient<Spooled>) -> Self {
        Self { store, author, keys, outlet }
    }

    fn announce(&self, count: usize) {
        METRICS.signed.inc_by(count as u64);
        // A full mailbox already holds this very news.
        let _ = self.outlet.try_send(Spooled);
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

impl Handler<ChangeAuthor> for SignerActor {
    type Result = anyhow::Result<bool>;

    fn handle(
        &mut self,
        ChangeAuthor { name, certifier, install }: ChangeAuthor,
        context: &mut Context<Self>,
    ) -> Self::Result {
        if self.store.health().backlog > 0 {
            return Ok(false);
        }
        install()?;
        self.author = name;
        self.store.change_producer();
        self.handle(Rekey::Certifier(Box::new(certifier)), context);
        Ok(true)
    }
}

impl Handler<Sign> for SignerActor {
    type Result = anyhow::Result<()>;

    fn handle(&mut self, Sign(windows): Sign, _: &mut Context<Self>) -> Self::Result {
        for windows in windows.chunks(SEAL_AT_ONCE) {
            self.store.seal(&self.author, windows, |window| {
                tracing::debug!(artifact = %window.stream.artifact, function = window.stream.function, hits = window.hits, "signing a window");
                // After the clock has stepped back, this is the window's end and not the present.
                let predicate = window.into_predicate(SystemTime::now().into());
                let signed_at = predicate.timestamp;
                self.keys.sign(predicate, signed_at)
            })?;
            self.announce(windows.len());
        }
        Ok(())
    }
}

impl Handler<SignReports> for SignerActor {
    type Result = anyhow::Result<()>;

    fn handle(&mut self, SignReports(reports): SignReports, _: &mut Context<Self>) -> Self::Result {
        for reports in reports.chunks(SEAL_AT_ONCE) {
            let sign = |mut report: WatchReport| {
                report.producer = self.store.producer(&self.author);
                let (artifact, signed_at) = (report.artifact_id, report.timestamp);
                Ok(Entry::new(artifact, self.keys.sign(report, signed_at)?, None))
            };
            let entries = reports.iter().cloned().map(sign).collect::<anyhow::Result<Vec<_>>>()?;
            self.store.spool(&entries);
            self.announce(entries.len());
        }
        Ok(())
    }
}

impl Handler<SignImported> for SignerActor {
    type Result = anyhow::Result<usize>;

    fn handle(&mut self, SignImported(imported): SignImported, _: &mut Context<Self>) -> Self::Result {
        let entries = imported.sign(&self.author, &mut self.keys)?;
        entries.chunks(SEAL_AT_ONCE).for_each(|entries| self.store.spool(entries));
        self.announce(entries.len());
        Ok(entries.len())
    }
}

impl Handler<SignTrace> for SignerActor {
    type Result = anyhow::Result<()>;

    fn handle(
        &mut self,
        SignTrace { trace, mut inputs, used }: SignTrace,
        _: &mut Context<Self>,
    ) -> Self::Result {
        inputs.producer = self.store.producer(&self.author);
        let evidence = ExecutionEvidence::new(&trace, inputs)?;
        let signed_at = evidence.timestamp;
        let envelope = self.keys.sign(evidence, signed_at)?;
        self.store.seal_trace(Entry::new(trace.artifact_id, envelope, Some(trace.to_bytes()?)), &used)?;
        self.announce(1);
        Ok(())
    }
}
