//! Who may call what. The check runs before a request's body is read, and a method that has no
//! rule here cannot be reached at all.

use std::sync::Arc;

use execproof_proto::v1;
use tonic::{Request, Status};

use super::Api;
use crate::access::{self, Actor, Need, Peer};
use crate::store::AgentIdentity;

const ADMIN: Rule = Rule::Bearer(Need::ADMIN);
const READER: Rule = Rule::Bearer(Need::READER);
const INGEST: Rule = Rule::Bearer(Need::INGEST);
const HOST: Rule = Rule::Bearer(Need::ADMIN.of_whole_server());
const REFLECTION: &[(&str, Rule)] = &[("ServerReflectionInfo", Rule::Open)];

pub const RULES: &[(&str, &[(&str, Rule)])] = &[
    (tonic_health::pb::health_server::SERVICE_NAME, &[("Check", Rule::Open), ("Watch", Rule::Open)]),
    (tonic_reflection::pb::v1::server_reflection_server::SERVICE_NAME, REFLECTION),
    (tonic_reflection::pb::v1alpha::server_reflection_server::SERVICE_NAME, REFLECTION),
    (v1::enrollment_service_server::SERVICE_NAME, &[("Enroll", Rule::JoinToken)]),
    (
        v1::agent_service_server::SERVICE_NAME,
        &[("WatchConfig", Rule::Agent), ("ReportStatus", Rule::Agent), ("UploadAttestations", Rule::Agent)],
    ),
    (
        v1::identity_service_server::SERVICE_NAME,
        &[("ClaimIdentity", Rule::Agent), ("EnrollClone", Rule::Agent)],
    ),
    (
        v1::config_service_server::SERVICE_NAME,
        &[
            ("PushConfig", ADMIN),
            ("PromoteConfig", ADMIN),
            ("RollBackConfig", ADMIN),
            ("GetConfig", READER),
            ("ListConfigs", READER),
        ],
    ),
    (
        v1::evidence_service_server::SERVICE_NAME,
        &[("ListEvidence", READER), ("GetBeaconRate", READER), ("ListSightings", READER)],
    ),
    (
        v1::fleet_service_server::SERVICE_NAME,
        &[
            ("CreateJoinToken", ADMIN),
            ("CreateApiToken", ADMIN),
            ("ListTokens", ADMIN),
            ("RevokeToken", ADMIN),
            ("ListAgents", READER),
            ("GetRollout", READER),
        ],
    ),
    (v1::audit_service_server::SERVICE_NAME, &[("ListAuditEntries", ADMIN)]),
    (
        v1::tenant_service_server::SERVICE_NAME,
        &[("CreateTenant", HOST), ("CreateTenantToken", HOST), ("ListTenants", HOST)],
    ),
    (v1::bundle_service_server::SERVICE_NAME, &[("ExportBundle", READER)]),
    (
        v1::trust_service_server::SERVICE_NAME,
        &[("GetTrustRoot", READER), ("RotateRoot", ADMIN), ("RevokeAgent", ADMIN)],
    ),
    (
        v1::record_service_server::SERVICE_NAME,
        &[("PutRecords", INGEST), ("GetRecord", READER), ("RecordExists", READER), ("ListRecords", READER)],
    ),
    (v1::graph_service_server::SERVICE_NAME, &[("ExportGraph", READER), ("ListGraphs", READER)]),
    (
        v1::replay_service_server::SERVICE_NAME,
        &[
            ("UploadProof", INGEST),
            ("GetProof", READER),
            ("ListProofs", READER),
            ("DownloadBundle", READER),
            ("VerifyProof", READER),
            ("ListVerifications", READER),
        ],
    ),
];

#[derive(Debug, Clone, Copy)]
pub enum Rule {
    /// It neither reads nor changes data.
    Open,
    /// The secret is in the body, so the service checks it.
    JoinToken,
    Agent,
    Bearer(Need),
}

/// The name and rule of the method at `path`.
pub(super) fn find(path: &str) -> Option<(&'static str, Rule)> {
    let (service, method) = path.strip_prefix('/')?.split_once('/')?;
    let (_, methods) = RULES.iter().find(|(name, _)| *name == service)?;
    methods.iter().find(|(name, _)| *name == method).copied()
}

/// Checks the credential that the rule needs, and leaves the caller in the request for [`caller`].
pub(super) async fn admit<B>(
    api: &Api,
    rule: Option<Rule>,
    peer: Arc<Peer>,
    request: &mut hyper::Request<B>,
) -> Result<(), Status> {
    match rule.ok_or_else(|| Status::unimplemented("this server has no access rule for such a method"))? {
        Rule::Open => {}
        Rule::JoinToken => {
            request.extensions_mut().insert(peer);
        }
        Rule::Agent => {
            request.extensions_mut().insert(agent(api, &peer).await?);
            peer.note_authenticated();
        }
        Rule::Bearer(need) => {
            let secret = access::bearer(request.headers());
            let operator = access::authorize(&api.store, &api.throttle, &peer, secret, need).await?;
            request
                .extensions_mut()
                .insert(Actor { name: operator.token_id.clone(), address: Some(peer.address) });
            request.extensions_mut().insert(operator);
        }
    }
    Ok(())
}

/// The [`access::Operator`], [`Actor`], [`AgentIdentity`] or [`Peer`] that the guard found. A service under the wrong rule gets none.
pub fn caller<C: Clone + Send + Sync + 'static>(request: &Request<impl Sized>) -> Result<C, Status> {
    request
        .extensions()
        .get()
        .cloned()
        .ok_or_else(|| Status::unauthenticated("this call needs another credential"))
}

pub(super) fn revoked() -> Status {
    Status::permission_denied(
        "this agent is revoked; to admit its host again, enrol it with an empty data folder",
    )
}

async fn agent(api: &Api, peer: &Peer) -> Result<AgentIdentity, Status> {
    let problem = match peer.tls_key_id {
        None => "this call needs an enrolled agent's client certificate",
        Some(key) => match api.store.find_agent(key).await? {
            Some((agent, false)) => {
                crate::fairness::charge(agent.scope.tenant);
                return Ok(agent);
            }
            Some((_, true)) => return Err(revoked()),
            None => "no enrolled agent has this certificate; enrol again with a new join token",
        },
    };
    api.throttle.refuse(peer.address, problem).await;
    Err(Status::unauthenticated(problem))
}
