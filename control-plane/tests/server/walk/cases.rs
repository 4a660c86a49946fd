//! Who may make each call, and a request that aims at the scene's data.

use execproof_evidence::Digest;
use execproof_evidence::dsse::Envelope;
use execproof_proto::v1::*;
use prost::Message;
use serde_json::{Value, json};
use tonic_health::pb::HealthCheckRequest;

use super::proof;
use super::scene::{AGENTS, SECRET_WORD, Scene};
use crate::fake_agent::Keys;
use crate::records::sbom;
use crate::rest_client::{artifact, event, trace};

const ADMIN: Who = Who::Tenant(Role::Admin);
const READER: Who = Who::Tenant(Role::Reader);
const INGEST: Who = Who::Tenant(Role::Ingest);
const HOST: Who = Who::WholeServer(Role::Admin);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Who {
    Anyone,
    /// Whoever has a join token's secret in the request.
    Joiner,
    Agent,
    /// This role, or an admin.
    Tenant(Role),
    /// The same, of the default tenant only.
    WholeServer(Role),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Effect {
    /// Its answer stays the same until the tenant's data changes.
    Reads,
    /// Its answer differs from call to call.
    Looks,
    Writes,
}

pub enum Call {
    Grpc(Vec<Vec<u8>>),
    /// A request that can succeed only once.
    FreshGrpc(fn() -> Vec<u8>),
    Rest {
        url: String,
        body: Vec<u8>,
    },
}

pub struct Case {
    /// A method's path, or a route's method and template.
    pub name: String,
    pub who: Who,
    pub call: Call,
    pub effect: Effect,
    /// What the owner's answer holds, and nobody else's.
    pub shows: Option<Vec<u8>>,
}

impl Case {
    fn reads(self, data: impl AsRef<[u8]>) -> Self {
        Self { effect: Effect::Reads, ..self.shows(data) }
    }

    fn looks(self, data: impl AsRef<[u8]>) -> Self {
        Self { effect: Effect::Looks, ..self.shows(data) }
    }

    fn shows(self, data: impl AsRef<[u8]>) -> Self {
        Self { shows: Some(data.as_ref().to_vec()), ..self }
    }
}

fn stream<M: Message>(path: &str, who: Who, messages: impl IntoIterator<Item = M>) -> Case {
    let name = if path.starts_with('/') { path.to_owned() } else { format!("/execproof.v1.{path}") };
    let call = Call::Grpc(messages.into_iter().map(|message| message.encode_to_vec()).collect());
    Case { name, who, call, effect: Effect::Writes, shows: None }
}

/// A case with one request, whose other fields are unset.
macro_rules! grpc {
    ($path:literal, $who:expr, $message:ident { $($field:ident: $value:expr),* }) => {{
        #[allow(clippy::needless_update)]
        let message = $message { $($field: $value.into(),)* ..Default::default() };
        stream($path, $who, [message])
    }};
}

pub fn all(scene: &Scene) -> Vec<Case> {
    [open(), agents(scene), operating(scene), evidence(scene), routes(scene)].into_iter().flatten().collect()
}

fn open() -> Vec<Case> {
    use tonic_reflection::pb::v1::{ServerReflectionRequest, server_reflection_request::MessageRequest};
    let list = || MessageRequest::ListServices(String::new());
    vec![
        grpc!("/grpc.health.v1.Health/Check", Who::Anyone, HealthCheckRequest {}),
        grpc!("/grpc.health.v1.Health/Watch", Who::Anyone, HealthCheckRequest {}),
        grpc!(
            "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
            Who::Anyone,
            ServerReflectionRequest { message_request: list() }
        ),
        grpc!(
            "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
            Who::Anyone,
            ServerReflectionRequest { message_request: list() }
        ),
    ]
}

fn agents(scene: &Scene) -> Vec<Case> {
    let enrolment = Keys::new().request(&scene.join, &Default::default());
    let envelope = scene.agent.envelope(2);
    let id = Digest::of(&Envelope::parse(&envelope).unwrap().unverified_payload().bytes);
    vec![
        stream(
            "EnrollmentService/Enroll",
            Who::Joiner,
            [EnrollRequest { secret: scene.revoked.0.clone(), ..enrolment }],
        ),
        grpc!("IdentityService/ClaimIdentity", Who::Agent, ClaimIdentityRequest {}).shows(&scene.agent.id),
        Case {
            call: Call::FreshGrpc(|| {
                let enrollment = Some(Keys::new().request_without_secret(&Default::default()));
                EnrollCloneRequest { enrollment }.encode_to_vec()
            }),
            ..grpc!("IdentityService/EnrollClone", Who::Agent, EnrollCloneRequest {})
        },
        // It changes who is connected.
        grpc!("AgentService/WatchConfig", Who::Agent, WatchConfigRequest {}).shows(SECRET_WORD),
        grpc!(
            "AgentService/ReportStatus",
            Who::Agent,
            ReportStatusRequest { status: AgentStatus::default() }
        ),
        grpc!(
            "AgentService/UploadAttestations",
            Who::Agent,
            UploadAttestationsRequest { attestations: [Attestation { envelope, trace: Vec::new() }] }
        )
        .shows(id.to_string()),
    ]
}

fn operating(scene: &Scene) -> Vec<Case> {
    let Scene { agent, spare_agent_id, spare_token_id, root_line, .. } = scene;
    let on_trial = ConfigVersion { share_percent: 50, in_force_percent: 50, ..Default::default() };
    vec![
        grpc!("ConfigService/GetConfig", READER, GetConfigRequest { environment: "prod" }).reads(SECRET_WORD),
        grpc!("ConfigService/ListConfigs", READER, ListConfigsRequest { environment: "prod" })
            .reads(on_trial.encode_to_vec()),
        grpc!("ConfigService/PromoteConfig", ADMIN, PromoteConfigRequest { environment: "prod" }),
        grpc!(
            "ConfigService/RollBackConfig",
            ADMIN,
            RollBackConfigRequest { environment: "prod", to_version: 1_u64 }
        ),
        grpc!(
            "ConfigService/PushConfig",
            ADMIN,
            PushConfigRequest { environment: "prod", document: "Signals: {Beacon: {Enabled: false}}" }
        ),
        grpc!("FleetService/ListAgents", READER, ListAgentsRequest {}).reads(&agent.id),
        grpc!("FleetService/GetRollout", READER, GetRolloutRequest { environment: "prod", version: 2_u64 })
            .reads(GetRolloutResponse { disconnected: AGENTS, ..Default::default() }.encode_to_vec()),
        grpc!("FleetService/ListTokens", ADMIN, ListTokensRequest { include_ended: true })
            .reads(spare_token_id),
        grpc!("FleetService/CreateJoinToken", ADMIN, CreateJoinTokenRequest { environment: "prod" }),
        grpc!("FleetService/CreateApiToken", ADMIN, CreateApiTokenRequest { role: Role::Admin }),
        grpc!("FleetService/RevokeToken", ADMIN, RevokeTokenRequest { id: spare_token_id }),
        grpc!("TrustService/GetTrustRoot", READER, GetTrustRootRequest {}).reads(root_line),
        grpc!("TrustService/RevokeAgent", ADMIN, RevokeAgentRequest { agent_id: spare_agent_id }),
        grpc!("TrustService/RotateRoot", ADMIN, RotateRootRequest {}),
        grpc!("AuditService/ListAuditEntries", ADMIN, ListAuditEntriesRequest {}).reads(&agent.id),
        grpc!("TenantService/ListTenants", HOST, ListTenantsRequest {}).looks("other"),
        grpc!("TenantService/CreateTenant", HOST, CreateTenantRequest { name: "third" }),
        grpc!("TenantService/CreateTenantToken", HOST, CreateTenantTokenRequest { name: &scene.tenant }),
    ]
}

fn evidence(scene: &Scene) -> Vec<Case> {
    let Scene { agent, attestation_id, record_id, graph_root, run_id, .. } = scene;
    let artifact_id = &artifact().to_string();
    let selection =
        BundleSelection { artifact: artifact_id.clone(), environment: "prod".into(), ..Default::default() };
    let document = sbom(2, artifact()).to_string();
    vec![
        grpc!("EvidenceService/ListEvidence", READER, ListEvidenceRequest {}).reads(attestation_id),
        grpc!(
            "EvidenceService/GetBeaconRate",
            READER,
            GetBeaconRateRequest { artifact: artifact_id, environment: "prod" }
        )
        .looks(BeaconRate { verification_rate: 1.0, beacon_count: 1, ..Default::default() }.encode_to_vec()),
        grpc!(
            "EvidenceService/ListSightings",
            READER,
            ListSightingsRequest { artifact: artifact_id, by_host: true }
        )
        .reads(&agent.id),
        grpc!(
            "BundleService/ExportBundle",
            READER,
            ExportBundleRequest { part: export_bundle_request::Part::Selection(selection) }
        )
        .looks("payloadType"),
        grpc!("RecordService/GetRecord", READER, GetRecordRequest { id: record_id }).reads(artifact_id),
        grpc!("RecordService/RecordExists", READER, RecordExistsRequest { id: record_id })
            .reads(RecordExistsResponse { exists: true }.encode_to_vec()),
        grpc!("RecordService/ListRecords", READER, ListRecordsRequest {}).reads(record_id),
        grpc!(
            "RecordService/PutRecords",
            INGEST,
            PutRecordsRequest { size_bytes: document.len() as u64, data: document }
        ),
        grpc!(
            "GraphService/ExportGraph",
            READER,
            ExportGraphRequest { version: export_graph_request::Version::Root(graph_root.clone()) }
        )
        .looks(SECRET_WORD),
        grpc!("GraphService/ListGraphs", READER, ListGraphsRequest {}).reads(graph_root),
        grpc!("ReplayService/GetProof", READER, GetProofRequest { subject: artifact_id }).reads(run_id),
        grpc!("ReplayService/ListProofs", READER, ListProofsRequest {}).reads(run_id),
        grpc!(
            "ReplayService/DownloadBundle",
            READER,
            DownloadBundleRequest { run_id: run_id, r#type: "input" }
        )
        .reads(b"\x28\xb5\x2f\xfd"),
        grpc!("ReplayService/ListVerifications", READER, ListVerificationsRequest { run_id: run_id })
            .reads(ProofVerification { full: true, ..Default::default() }.encode_to_vec()),
        grpc!(
            "ReplayService/VerifyProof",
            READER,
            VerifyProofRequest { run_id: run_id, correlation_id: "asked" }
        )
        .shows("asked"),
        stream("ReplayService/UploadProof", INGEST, proof::upload(&scene.tenant).1),
    ]
}

fn routes(scene: &Scene) -> Vec<Case> {
    let Scene { record_id, run_id, .. } = scene;
    let route = |name: &str, who, query: &str, body: Option<Value>| {
        let url = format!("{}{query}", name.split_once(' ').unwrap().1)
            .replace("{artifactId}", &artifact().to_string())
            .replace("{environmentId}", "prod")
            .replace("{id}", record_id)
            .replace("{runId}", run_id)
            .replace("{type}", "input");
        let body = body.map(|body| body.to_string().into_bytes()).unwrap_or_default();
        Case { name: name.into(), who, call: Call::Rest { url, body }, effect: Effect::Writes, shows: None }
    };
    let get = |path: &str, who, query| route(&format!("GET {path}"), who, query, None);
    let post = |path: &str, who, body| route(&format!("POST {path}"), who, "", Some(body));
    vec![
        get("/openapi.json", Who::Anyone, ""),
        get("/healthz", Who::Anyone, ""),
        get("/readyz", Who::Anyone, ""),
        get("/metrics", Who::WholeServer(Role::Reader), "").looks("execproof_server_calls"),
        get("/signals/beacons/rate/{artifactId}/{environmentId}", READER, "").reads("beacon_count"),
        get("/signals/execution-evidence/{artifactId}/{environmentId}", READER, "").reads("payloadType"),
        post("/signals/beacons", INGEST, event(1)),
        post("/signals/execution-evidence", INGEST, trace(json!([{"symbol": "main", "hit_count": 9}]))),
        post("/records", INGEST, sbom(3, artifact())),
        get("/records", READER, "").reads(record_id),
        get("/records/exists", READER, "?id={id}").reads("true"),
        get("/records/{id}", READER, "").reads(artifact().to_string()),
        get("/records/{id}/payload", READER, "").reads(SECRET_WORD),
        get("/api/v1/replay/proofs", READER, "").reads(run_id),
        get("/api/v1/replay/diff", READER, "?runIdA={runId}&runIdB={runId}").reads("runIdA"),
        get("/api/v1/replay/{runId}/proof", READER, "").reads("payloadType"),
        get("/api/v1/replay/{runId}/bundles/{type}", READER, "").reads("(\u{fffd}/\u{fffd}"),
        post("/api/v1/replay/{runId}/verify", READER, json!({"type": "quick"})).shows("verificationId"),
    ]
}
