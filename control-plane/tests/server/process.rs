//! A server process, and an operator's calls to it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use execproof_evidence::Timestamp;
use execproof_proto::access::{Context, JoinToken, Secret};
use execproof_proto::client::{OperatorChannel, connect_operator};
use execproof_proto::v1::config_service_client::ConfigServiceClient;
use execproof_proto::v1::evidence_service_client::EvidenceServiceClient;
use execproof_proto::v1::fleet_service_client::FleetServiceClient;
use execproof_proto::v1::tenant_service_client::TenantServiceClient;
use execproof_proto::v1::*;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::{NamedTempFile, TempDir};
use tonic::Status;

use crate::database::Database;

pub const BINARY: &str = env!("CARGO_BIN_EXE_execproof-server");
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn now() -> Timestamp {
    std::time::SystemTime::now().into()
}

pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = probe().await {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Killed when dropped.
pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn spawn(folder: &Path, listen: &str) -> Self {
        Self::spawn_with(Command::new(BINARY), folder, listen)
    }

    pub fn spawn_with(command: Command, folder: &Path, listen: &str) -> Self {
        Self::spawn_on(command, folder, listen, Database(folder).url().as_deref())
    }

    /// On this PostgreSQL, or on SQLite, whichever store the tests were told to use.
    pub fn spawn_on(mut command: Command, folder: &Path, listen: &str, url: Option<&str>) -> Self {
        let log = NamedTempFile::new().unwrap();
        command.env_clear().arg("--data-dir").arg(folder).args(["--listen", listen, "--log-level", "trace"]);
        command.envs(url.map(|url| ("EXECPROOF_DATABASE_URL", url)));
        Self { child: command.stderr(log.reopen().unwrap()).spawn().unwrap(), log }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap()
    }

    pub async fn logged(&mut self, words: &str) {
        eventually(&format!("the log says {words:?}"), async || {
            let ended = self.child.try_wait().unwrap().is_some();
            let found = self.log().contains(words);
            assert!(found || !ended, "the server ended: {}", self.log());
            found.then_some(())
        })
        .await;
    }

    pub async fn exit(&mut self) -> ExitStatus {
        eventually("the server exits", async || self.child.try_wait().unwrap()).await
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub async fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.exit().await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct TestServer {
    pub process: Process,
    pub context: Context,
    pub folder: PathBuf,
    _parent: TempDir,
}

pub fn read_context(folder: &Path) -> Context {
    fs::read_to_string(folder.join("admin.context")).unwrap().parse().unwrap()
}

impl TestServer {
    pub async fn start() -> Self {
        Self::start_with(Command::new(BINARY)).await
    }

    pub async fn start_with(command: Command) -> Self {
        let parent = TempDir::new().unwrap();
        let folder = parent.path().join("data");
        let mut process = Process::spawn_with(command, &folder, "127.0.0.1:0");
        process.logged("listening").await;
        Self { process, context: read_context(&folder), folder, _parent: parent }
    }

    /// Kills the server and starts it again on the same port.
    pub async fn crash_and_restart(&mut self) {
        self.restart_with(Command::new(BINARY)).await;
    }

    pub async fn restart_with(&mut self, command: Command) {
        self.process.child.kill().unwrap();
        self.process.exit().await;
        self.process = Process::spawn_with(command, &self.folder, &self.context.server.address);
        self.process.logged("listening").await;
    }

    pub fn database(&self) -> Database<'_> {
        Database(&self.folder)
    }

    pub async fn operator(&self) -> OperatorChannel {
        connect_operator(&self.context).await.unwrap()
    }

    pub async fn try_token(
        &self,
        environment: &str,
        seconds: i64,
        max_uses: u32,
    ) -> Result<CreateJoinTokenResponse, Status> {
        let lifetime = Some(prost_types::Duration { seconds, nanos: 0 });
        let request = CreateJoinTokenRequest {
            environment: environment.into(),
            lifetime,
            max_uses,
            name: String::new(),
        };
        Ok(FleetServiceClient::new(self.operator().await).create_join_token(request).await?.into_inner())
    }

    pub async fn token(&self, environment: &str, max_uses: u32) -> JoinToken {
        self.try_token(environment, 3600, max_uses).await.unwrap().token.parse().unwrap()
    }

    pub async fn try_api_token(
        &self,
        role: Role,
        environment: &str,
        seconds: i64,
    ) -> Result<CreateApiTokenResponse, Status> {
        let lifetime = Some(prost_types::Duration { seconds, nanos: 0 });
        let request = CreateApiTokenRequest {
            role: role.into(),
            environment: environment.into(),
            lifetime,
            name: String::new(),
        };
        Ok(FleetServiceClient::new(self.operator().await).create_api_token(request).await?.into_inner())
    }

    pub async fn api_token(&self, role: Role, environment: &str) -> Secret {
        Secret(self.try_api_token(role, environment, 3600).await.unwrap().token)
    }

    pub async fn revoke_token(&self, id: &str) -> Result<Token, Status> {
        let mut client = FleetServiceClient::new(self.operator().await);
        Ok(client.revoke_token(RevokeTokenRequest { id: id.into() }).await?.into_inner().token.unwrap())
    }

    /// Its first admin's context.
    pub async fn create_tenant(&self, name: &str) -> Result<Context, Status> {
        let mut client = TenantServiceClient::new(self.operator().await);
        let created = client.create_tenant(CreateTenantRequest { name: name.into(), lifetime: None }).await?;
        Ok(created.into_inner().admin.unwrap().context.parse().unwrap())
    }

    pub async fn push(&self, environment: &str, document: &str) -> Result<PushConfigResponse, Status> {
        let request = PushConfigRequest {
            environment: environment.into(),
            document: document.into(),
            ..Default::default()
        };
        Ok(ConfigServiceClient::new(self.operator().await).push_config(request).await?.into_inner())
    }

    pub async fn agents(&self) -> Vec<Agent> {
        let mut client = FleetServiceClient::new(self.operator().await);
        client.list_agents(ListAgentsRequest::default()).await.unwrap().into_inner().agents
    }

    /// Every page of it.
    pub async fn evidence(&self) -> Vec<Evidence> {
        let mut client = EvidenceServiceClient::new(self.operator().await);
        let (mut all, mut request) =
            (Vec::new(), ListEvidenceRequest { include_traces: true, ..Default::default() });
        loop {
            let page = client.list_evidence(request.clone()).await.unwrap().into_inner();
            all.extend(page.evidence);
            if page.next_page_token.is_empty() {
                return all;
            }
            request.page_token = page.next_page_token;
        }
    }
}
