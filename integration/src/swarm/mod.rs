//! The load generator: thousands of agents in one process, each with its own keys and TLS connection.

mod member;

use std::sync::Arc;
use std::time::{Duration, Instant};

use execproof_proto::access::JoinToken;
use execproof_proto::v1::{UploadAttestationsRequest, UploadResult};
use futures_util::{StreamExt, stream};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Runtime;

use crate::{Enrolled, wait_for};
use member::{Member, State};

const ENROL_AT_ONCE: usize = 16;
/// Descriptors for all but the agents' connections.
const SPARE_DESCRIPTORS: usize = 256;

/// The agents note the times themselves, so no time that is given here depends on how often it polls.
#[derive(Debug)]
pub struct Swarm {
    members: Vec<Arc<Member>>,
    created: Instant,
    runtime: Runtime,
}

impl Swarm {
    /// Enrols an agent with each token, as `host-0` and so on. None is connected yet.
    pub fn enroll(tokens: impl IntoIterator<Item = JoinToken>) -> Self {
        let tokens: Vec<_> = tokens.into_iter().collect();
        for JoinToken { server, .. } in &tokens {
            let address: std::net::SocketAddr = server.address.parse().unwrap();
            assert!(address.ip().is_loopback(), "load goes to loopback only, and not to {address}");
        }
        let (maximum, needed) = (getrlimit(Resource::Nofile).maximum, tokens.len() + SPARE_DESCRIPTORS);
        assert!(maximum.is_none_or(|limit| limit >= needed as u64), "raise `ulimit -Hn` to {needed}");
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();

        let runtime = Runtime::new().unwrap();
        let join = |(index, token)| {
            runtime.spawn(async move { Enrolled::join(&token, &format!("host-{index}")).await.unwrap() })
        };
        let enrolled = stream::iter(tokens.into_iter().enumerate()).map(join).buffered(ENROL_AT_ONCE);
        let members = runtime.block_on(enrolled.map(|agent| Arc::new(Member::new(agent.unwrap()))).collect());
        Self { members, created: Instant::now(), runtime }
    }

    pub fn agents(&self) -> impl ExactSizeIterator<Item = &Enrolled> {
        self.members.iter().map(|member| &member.agent)
    }

    /// Has all of them dial at once, and stay connected until this is dropped.
    pub fn connect(&self) {
        for member in &self.members {
            self.runtime.spawn(member.clone().stay_connected());
        }
    }

    /// Waits until each has been sent this config `version` or a later one, on a stream that is still open.
    /// Gives the time from `since` until the last had it. What came before `since` does not count.
    #[track_caller]
    pub fn wait_until_held(&self, version: u64, since: Instant) -> Duration {
        self.wait_for_all("hold the config", since, |state| {
            state.held.filter(|held| held.0 >= version).map(|held| held.1)
        })
    }

    /// The same, until the server has acknowledged each one's status for that version.
    #[track_caller]
    pub fn wait_until_reported(&self, version: u64, since: Instant) -> Duration {
        self.wait_for_all("report", since, |state| {
            state.reported.filter(|told| told.0 >= version).map(|told| told.1)
        })
    }

    /// Gives each agent its uploads. It sends them one after another, each until it is answered.
    pub fn spool(&self, uploads: Vec<Vec<UploadAttestationsRequest>>) {
        assert_eq!(uploads.len(), self.members.len());
        for (member, uploads) in self.members.iter().zip(uploads) {
            member.spool(uploads);
        }
    }

    /// Waits until every spool is empty, and takes the answers.
    #[track_caller]
    pub fn wait_for_results(&self) -> Vec<UploadResult> {
        self.wait_for_all("deliver", self.created, |state| state.emptied_at);
        self.members.iter().flat_map(|member| std::mem::take(&mut member.state().results)).collect()
    }

    /// Both of those, and the time until the last answer.
    #[track_caller]
    pub fn deliver(&self, uploads: Vec<Vec<UploadAttestationsRequest>>) -> (Vec<UploadResult>, Duration) {
        let started = Instant::now();
        self.spool(uploads);
        let took = self.wait_for_all("deliver", started, |state| state.emptied_at);
        (self.wait_for_results(), took)
    }

    /// How often a connection has failed or ended, over all agents.
    pub fn breaks(&self) -> u64 {
        self.members.iter().map(|member| member.state().breaks).sum()
    }

    /// How often the server has said that it is too busy.
    pub fn deferrals(&self) -> u64 {
        self.members.iter().map(|member| member.state().deferrals).sum()
    }

    /// Gives up only when no further agent gets there for a long time.
    #[track_caller]
    fn wait_for_all(
        &self,
        what: &str,
        since: Instant,
        reached: impl Fn(&State) -> Option<Instant>,
    ) -> Duration {
        let reached = |member: &Arc<Member>| reached(&member.state()).filter(|&at| at >= since);
        let mut times = Vec::new();
        while times.len() < self.members.len() {
            // Looking often would take the server's cores.
            std::thread::sleep(Duration::from_millis(50));
            times = wait_for(&format!("{} agents to {what}", self.members.len()), || {
                let now: Vec<Instant> = self.members.iter().filter_map(reached).collect();
                if now.len() > times.len() {
                    return Ok(now);
                }
                let late = self.members.iter().find(|member| reached(member).is_none());
                Err(format!(
                    "{} did; one that did not: {:?}",
                    now.len(),
                    late.map(|late| late.state().last_break.clone())
                ))
            });
        }
        times.into_iter().max().map_or(Duration::ZERO, |last| last - since)
    }
}
