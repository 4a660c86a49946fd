//! The engine's side of captures: it tells the capture thread what there is, and gathers what comes back.

use std::io;
use std::sync::mpsc;
use std::time::Duration;

use execproof_evidence::ArtifactId;

use super::{Answer, Candidate, Order};
use crate::linux::file::FileId;
use crate::linux::kernel::Kernel;
use crate::linux::worker::Mailbox;
use crate::{Captured, Options, Plan};

#[derive(Debug)]
pub(in crate::linux) struct Captures {
    options: Options,
    /// Started by the first plan or hold that needs it.
    thread: Option<mpsc::Sender<Order>>,
    length: Duration,
    unconfirmed: usize,
    finishing: bool,
    results: Vec<Captured>,
    failure: Option<String>,
    engine: Mailbox<Answer>,
}

impl Captures {
    pub(in crate::linux) fn new(options: &Options, engine: Mailbox<Answer>) -> Self {
        Self {
            options: options.clone(),
            thread: None,
            length: Duration::ZERO,
            unconfirmed: 0,
            finishing: false,
            results: Vec::new(),
            failure: None,
            engine,
        }
    }

    pub(in crate::linux) fn apply(&mut self, plan: &Plan, kernel: &Kernel) -> io::Result<()> {
        // A plan with nothing to capture ends the captures that are running.
        self.length = if plan.captured.is_empty() { Duration::ZERO } else { plan.capture_length };
        if plan.captured.is_empty() { Ok(()) } else { self.start(kernel) }
    }

    pub(in crate::linux) fn hold(
        &mut self,
        holds: Vec<(ArtifactId, Duration)>,
        kernel: &Kernel,
    ) -> io::Result<()> {
        if !holds.is_empty() {
            self.start(kernel)?;
        }
        holds.into_iter().for_each(|(artifact, time)| self.order(Order::Hold(artifact, time)));
        Ok(())
    }

    /// While a plan is `settling`, what is found was there before it, and the plan waits for the thread's word.
    pub(in crate::linux) fn consider(&mut self, candidates: Vec<Candidate>, settling: bool) {
        let spread = settling && self.options.audience == crate::Audience::Host;
        self.order(Order::Consider { length: self.length, candidates, spread });
        if settling && !spread && self.thread.is_some() {
            self.unconfirmed += 1;
            self.order(Order::Confirm);
        }
    }

    pub(in crate::linux) fn started(&self, file: FileId) {
        self.order(Order::Started(file));
    }

    /// Ends the captures that are running. Their results follow.
    pub(in crate::linux) fn finish(&mut self) {
        self.order(Order::Finish);
        self.finishing |= self.thread.take().is_some();
    }

    pub(in crate::linux) fn accept(&mut self, answer: Answer) {
        match answer {
            Answer::Captured(captured) => self.results.push(captured),
            Answer::Ready => self.unconfirmed = self.unconfirmed.saturating_sub(1),
            Answer::Finished => (self.finishing, self.unconfirmed) = (false, 0),
            Answer::Failed(failure) => {
                tracing::error!(failure, "no execution evidence until the agent restarts");
                (self.thread, self.finishing, self.unconfirmed, self.failure) =
                    (None, false, 0, Some(failure));
            }
        }
    }

    pub(in crate::linux) fn is_busy(&self) -> bool {
        self.unconfirmed > 0 || self.finishing
    }

    pub(in crate::linux) fn take_results(&mut self) -> Vec<Captured> {
        std::mem::take(&mut self.results)
    }

    pub(in crate::linux) fn failure(&self) -> Option<String> {
        self.failure.clone()
    }

    fn start(&mut self, kernel: &Kernel) -> io::Result<()> {
        if self.thread.is_none() && self.failure.is_none() {
            self.thread = Some(super::start(&self.options, kernel.programs(), self.engine.clone())?);
        }
        Ok(())
    }

    /// A thread that has failed has said so, and takes no orders.
    fn order(&self, order: Order) {
        if let Some(thread) = &self.thread {
            let _ = thread.send(order);
        }
    }
}
