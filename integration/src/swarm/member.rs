//! One simulated agent. It makes the calls of the real agent's uplink, in the same order and with the same pauses.
//! Only an upload that fails is simpler here: it ends the connection at once.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use execproof_evidence::Digest;
use execproof_evidence::keys::Profile;
use execproof_proto::backoff::Backoff;
use execproof_proto::v1::agent_service_client::AgentServiceClient;
use execproof_proto::v1::beacon_function::Target;
use execproof_proto::v1::identity_service_client::IdentityServiceClient;
use execproof_proto::v1::{
    AgentStatus, BeaconFunction, ClaimIdentityRequest, Config, FunctionState, FunctionStatus, Probe,
    ReportStatusRequest, UploadAttestationsRequest, UploadResult, WatchConfigRequest, WatchConfigResponse,
};
use tokio::sync::{Notify, watch};
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

use crate::Enrolled;

const CALL_TIMEOUT: Duration = Duration::from_secs(60);
const CLAIM_EVERY_SECONDS: std::ops::Range<u64> = 60..180;

#[derive(Debug)]
pub(super) struct Member {
    pub agent: Enrolled,
    state: Mutex<State>,
    spool_grew: Notify,
}

#[derive(Debug, Default)]
pub(super) struct State {
    /// The last config version on the present connection, and when it came.
    pub held: Option<(u64, Instant)>,
    /// The same for the last status that the server acknowledged.
    pub reported: Option<(u64, Instant)>,
    /// `None` while something is in the spool.
    pub emptied_at: Option<Instant>,
    pub results: Vec<UploadResult>,
    pub breaks: u64,
    pub last_break: String,
    pub deferrals: u64,
    claim: ClaimIdentityRequest,
    spool: VecDeque<UploadAttestationsRequest>,
    connected_at: Option<Instant>,
}

impl Member {
    pub(super) fn new(agent: Enrolled) -> Self {
        Self { agent, state: Mutex::default(), spool_grew: Notify::new() }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub(super) fn spool(&self, uploads: Vec<UploadAttestationsRequest>) {
        let mut state = self.state();
        state.spool.extend(uploads);
        state.emptied_at = state.spool.is_empty().then(Instant::now);
        self.spool_grew.notify_one();
    }

    pub(super) async fn stay_connected(self: Arc<Self>) {
        let mut backoff = Backoff::default();
        loop {
            let Err(ended) = self.converse().await;
            {
                let mut state = self.state();
                (state.held, state.reported, state.last_break) = (None, None, ended.to_string());
                state.breaks += 1;
                if let Some(since) = state.connected_at.take() {
                    backoff.connection_lasted(since.elapsed());
                }
            }
            tokio::time::sleep(backoff.pause()).await;
        }
    }

    async fn converse(&self) -> Result<Infallible, Status> {
        let channel = self.agent.connect().await?;
        let is_first = self.state().claim.generation == 0;
        self.claim(&channel, is_first).await?;
        let mut server = AgentServiceClient::new(channel.clone());
        let updates =
            call(server.watch_config(WatchConfigRequest { host: Some(self.agent.host.clone()) })).await?;
        self.state().connected_at = Some(Instant::now());
        let (applied, configs) = watch::channel(Config::default());
        tokio::select! {
            ended = self.follow_config(updates, &applied) => ended,
            ended = self.report_status(server.clone(), configs) => ended,
            ended = self.deliver(server) => ended,
            ended = self.keep_claiming(&channel, is_first) => ended,
        }
    }

    /// With `advance` it replaces its mark, which is a write for the server.
    async fn claim(&self, channel: &Channel, advance: bool) -> Result<(), Status> {
        if advance && self.state().claim.next_mark.is_empty() {
            self.state().claim.next_mark = fastrand::u128(..).to_be_bytes().into();
        }
        let request = self.state().claim.clone();
        let answer = call(IdentityServiceClient::new(channel.clone()).claim_identity(request)).await?;
        if answer.is_copy {
            return Err(Status::internal("the server takes this agent for a copy"));
        }
        let claim = &mut self.state().claim;
        if !claim.next_mark.is_empty() {
            (claim.generation, claim.mark) = (claim.generation + 1, std::mem::take(&mut claim.next_mark));
        }
        Ok(())
    }

    async fn keep_claiming(&self, channel: &Channel, mut advanced: bool) -> Result<Infallible, Status> {
        loop {
            tokio::time::sleep(Duration::from_secs(fastrand::u64(CLAIM_EVERY_SECONDS))).await;
            self.claim(channel, !std::mem::replace(&mut advanced, true)).await?;
        }
    }

    /// Repeats a call for as long as the server says that it is busy.
    async fn patiently<T, F>(&self, request: impl Fn() -> F) -> Result<T, Status>
    where
        F: Future<Output = tonic::Result<tonic::Response<T>>>,
    {
        let mut backoff = Backoff::default();
        loop {
            match call(request()).await {
                Err(status) if status.code() == Code::ResourceExhausted => self.state().deferrals += 1,
                outcome => return outcome,
            }
            tokio::time::sleep(backoff.pause()).await;
        }
    }

    async fn follow_config(
        &self,
        mut updates: Streaming<WatchConfigResponse>,
        applied: &watch::Sender<Config>,
    ) -> Result<Infallible, Status> {
        loop {
            let update = updates.message().await?.ok_or_else(|| Status::unavailable("the stream ended"))?;
            let config = update.config.unwrap_or_default();
            if self.state().held.is_none_or(|(version, _)| version != config.version) {
                self.state().held = Some((config.version, Instant::now()));
                applied.send_replace(config);
            }
        }
    }

    async fn report_status(
        &self,
        server: AgentServiceClient<Channel>,
        mut configs: watch::Receiver<Config>,
    ) -> Result<Infallible, Status> {
        loop {
            configs.changed().await.unwrap();
            let status = status(&configs.borrow_and_update());
            let version = status.config_version;
            let report = || async {
                server.clone().report_status(ReportStatusRequest { status: Some(status.clone()) }).await
            };
            self.patiently(report).await?;
            self.state().reported = Some((version, Instant::now()));
        }
    }

    async fn deliver(&self, server: AgentServiceClient<Channel>) -> Result<Infallible, Status> {
        loop {
            if self.state().spool.is_empty() {
                self.spool_grew.notified().await;
                continue;
            }
            let oldest = || self.state().spool[0].clone();
            let answer =
                self.patiently(|| async { server.clone().upload_attestations(oldest()).await }).await?;
            let mut state = self.state();
            state.spool.pop_front();
            state.results.extend(answer.results);
            state.emptied_at = state.spool.is_empty().then(Instant::now);
        }
    }
}

/// Every function is attached, in one file.
fn status(config: &Config) -> AgentStatus {
    let attached = |entry: &BeaconFunction| FunctionStatus {
        artifact_pattern: entry.artifact_pattern.clone(),
        function: entry
            .target
            .clone()
            .map(|(Target::SymbolName(text) | Target::AddressRange(text))| text)
            .unwrap(),
        state: FunctionState::Attached.into(),
        probe_count: 1,
        probes: vec![Probe {
            artifact_id: Digest::of(entry.artifact_pattern.as_bytes()).to_string(),
            path: "/usr/local/bin/service".to_owned(),
            place: "push at +4".to_owned(),
            // Each host measures its own, so no two statuses are alike.
            cost_ns: fastrand::u32(500..1500),
            ..Probe::default()
        }],
        ..FunctionStatus::default()
    };
    AgentStatus {
        config_version: config.version,
        functions: config.beacon.iter().flat_map(|beacon| &beacon.functions).map(attached).collect(),
        signing_profile: Profile::default().to_string(),
        ..AgentStatus::default()
    }
}

async fn call<T>(request: impl Future<Output = tonic::Result<tonic::Response<T>>>) -> Result<T, Status> {
    let answer = tokio::time::timeout(CALL_TIMEOUT, request).await;
    Ok(answer.map_err(|_| Status::deadline_exceeded("the server did not answer"))??.into_inner())
}
