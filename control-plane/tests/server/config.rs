//! Pushing config, and hearing back.

use execproof_proto::v1::config_service_client::ConfigServiceClient;
use execproof_proto::v1::fleet_service_client::FleetServiceClient;
use execproof_proto::v1::trust_service_client::TrustServiceClient;
use execproof_proto::v1::*;
use tonic::{Code, Streaming};

use crate::fake_agent::FakeAgent;
use crate::process::{PATIENCE, TestServer, eventually};

const DOCUMENT: &str =
    "Signals:\n  Beacon:\n    Functions:\n      - {ArtifactPattern: /bin/app, SymbolName: main}\n";

async fn next(stream: &mut Streaming<WatchConfigResponse>) -> Config {
    tokio::time::timeout(PATIENCE, stream.message()).await.unwrap().unwrap().unwrap().config.unwrap()
}

#[tokio::test]
async fn a_stream_gets_the_current_config_and_then_each_version_of_its_own_environment() {
    let server = TestServer::start().await;
    let agent = FakeAgent::join(&server, "prod").await;
    let mut stream = agent.watch().await;
    let first = next(&mut stream).await;
    assert_eq!((first.version, first.beacon.unwrap().batch_window_seconds), (0, 300));

    server.push("staging", &DOCUMENT.replace("/bin/app", "/bin/other")).await.unwrap();
    for version in 1..=5 {
        assert_eq!(server.push("prod", DOCUMENT).await.unwrap().version, version);
    }
    for version in 1..=5 {
        let config = next(&mut stream).await;
        assert_eq!(
            (config.version, &*config.beacon.unwrap().functions[0].artifact_pattern),
            (version, "/bin/app")
        );
    }
    assert_eq!(next(&mut agent.watch().await).await.version, 5);
}

#[tokio::test]
async fn a_refused_file_names_its_lines_and_leaves_the_old_config_in_force() {
    let server = TestServer::start().await;
    let mut client = ConfigServiceClient::new(server.operator().await);
    let get = || GetConfigRequest { environment: "prod".into(), version: 0 };
    assert_eq!(client.get_config(get()).await.unwrap_err().code(), Code::NotFound);
    server.push("prod", DOCUMENT).await.unwrap();

    let refusal =
        server.push("prod", &format!("{DOCUMENT}    Enabld: true\n    MaxBatchSize: 0\n")).await.unwrap_err();
    let lines: Vec<_> = refusal.message().lines().map(|line| &line[..7]).collect();
    assert_eq!((refusal.code(), lines), (Code::InvalidArgument, vec!["line 5:", "line 6:"]));
    let flood: String = (0..999).map(|index| format!("{}{index}: 1\n", "語".repeat(300))).collect();
    assert!(server.push("prod", &flood).await.unwrap_err().message().ends_with("are not shown"));

    let current = client.get_config(get()).await.unwrap().into_inner();
    assert_eq!((current.config.unwrap().version, current.document), (1, DOCUMENT.into()));
}

#[tokio::test]
async fn an_agent_stays_connected_until_its_last_stream_ends() {
    let mut server = TestServer::start().await;
    let agent = FakeAgent::join(&server, "prod").await;
    let (first, second) = (agent.watch().await, agent.watch().await);
    drop(first);
    server.process.logged("config stream ended").await;
    assert!(server.agents().await[0].connected);
    drop(second);
    eventually("the agent is gone", async || (!server.agents().await[0].connected).then_some(())).await;
}

#[tokio::test]
async fn a_rollout_counts_who_has_reported_and_what_they_said() {
    let server = TestServer::start().await;
    let (agent, _away) = (FakeAgent::join(&server, "prod").await, FakeAgent::join(&server, "prod").await);
    let _streams = (agent.watch().await, FakeAgent::join(&server, "staging").await.watch().await);
    server.push("prod", DOCUMENT).await.unwrap();
    let mut fleet = FleetServiceClient::new(server.operator().await);
    let mut rollout = async |version| {
        fleet.get_rollout(GetRolloutRequest { environment: "prod".into(), version, counts_only: false }).await
    };
    let before = rollout(1).await.unwrap().into_inner();
    assert_eq!((before.connected, before.reported, before.disconnected), (1, 0, 1));

    let function = FunctionStatus {
        state: FunctionState::Failed.into(),
        reason: "no such symbol".into(),
        ..Default::default()
    };
    let status = Some(AgentStatus {
        config_version: 1,
        functions: vec![function.clone()],
        backlog: 4,
        rejected: 2,
        ..Default::default()
    });
    agent.client().await.report_status(ReportStatusRequest { status: status.clone() }).await.unwrap();
    let after = rollout(1).await.unwrap().into_inner();
    assert_eq!(after.reported, 1);
    assert_eq!(
        after.lines,
        [RolloutLine { status: Some(function), agents: 1, hostnames: vec!["web-1".into()] }]
    );
    assert_eq!(server.agents().await[0].status, status);
    assert_eq!(rollout(2).await.unwrap_err().code(), Code::NotFound);
    let request = GetRolloutRequest { environment: "prod".into(), version: 1, counts_only: true };
    assert_eq!(
        fleet.get_rollout(request).await.unwrap().into_inner(),
        GetRolloutResponse { lines: vec![], ..after }
    );
}

#[tokio::test]
async fn agents_are_found_by_host_failure_and_silence() {
    let server = TestServer::start().await;
    let mut agents = Vec::new();
    for state in
        [FunctionState::Attached, FunctionState::Failed, FunctionState::Waiting, FunctionState::Failed]
    {
        let agent = FakeAgent::join(&server, "prod").await;
        let functions = vec![FunctionStatus { state: state.into(), ..Default::default() }];
        let status = Some(AgentStatus { functions, ..Default::default() });
        agent.client().await.report_status(ReportStatusRequest { status }).await.unwrap();
        agents.push(agent);
    }
    let _streams = (agents[0].watch().await, agents[1].watch().await);
    let revocation = RevokeAgentRequest { agent_id: agents[3].id.clone(), from: None };
    TrustServiceClient::new(server.operator().await).revoke_agent(revocation).await.unwrap();

    let (any, silent) =
        (ListAgentsRequest::default, |seconds| Some(prost_types::Duration { seconds, nanos: 0 }));
    let cases = [
        (ListAgentsRequest { host: "WEB-1".into(), ..any() }, &[0, 1, 2, 3][..]),
        (ListAgentsRequest { host: agents[2].id.clone(), ..any() }, &[2]),
        (ListAgentsRequest { host: "web-%".into(), ..any() }, &[]),
        (ListAgentsRequest { failing: true, ..any() }, &[1]),
        (ListAgentsRequest { silent_for: silent(0), ..any() }, &[2]),
        (ListAgentsRequest { silent_for: silent(3600), ..any() }, &[]),
    ];
    let mut fleet = FleetServiceClient::new(server.operator().await);
    for (request, wanted) in cases {
        let found = fleet.list_agents(request.clone()).await.unwrap().into_inner().agents;
        assert!(
            found.iter().map(|agent| &agent.id).eq(wanted.iter().map(|&at| &agents[at].id)),
            "{request:?}"
        );
    }
}
