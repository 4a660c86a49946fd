//! Who may call what. The check runs before a request's body is read, and a service that has no
//! rule here cannot be reached at all.

use std::sync::Arc;

use execproof_proto::v1;
use tonic::{Request, Status};

use super::Api;
use crate::access::{self, Peer, Role};
use crate::store::AgentIdentity;

pub const RULES: &[(&str, Rule)] = &[
    (tonic_health::pb::health_server::SERVICE_NAME, Rule::Open),
    (tonic_reflection::pb::v1::server_reflection_server::SERVICE_NAME, Rule::Open),
    (tonic_reflection::pb::v1alpha::server_reflection_server::SERVICE_NAME, Rule::Open),
    (v1::enrollment_service_server::SERVICE_NAME, Rule::JoinToken),
    (v1::agent_service_server::SERVICE_NAME, Rule::Agent),
    (v1::config_service_server::SERVICE_NAME, Rule::Operator { reading: &["GetConfig"] }),
    (
        v1::evidence_service_server::SERVICE_NAME,
        Rule::Operator { reading: &["ListEvidence", "GetBeaconRate"] },
    ),
    (v1::fleet_service_server::SERVICE_NAME, Rule::Operator { reading: &["ListAgents", "GetRollout"] }),
    (v1::bundle_service_server::SERVICE_NAME, Rule::Operator { reading: &["ExportBundle"] }),
    (v1::trust_service_server::SERVICE_NAME, Rule::Operator { reading: &["GetTrustRoot"] }),
    (
        v1::record_service_server::SERVICE_NAME,
        Rule::Operator { reading: &["GetRecord", "RecordExists", "ListRecords"] },
    ),
    (v1::graph_service_server::SERVICE_NAME, Rule::Operator { reading: &["ExportGraph", "ListGraphs"] }),
    (
        v1::replay_service_server::SERVICE_NAME,
        Rule::Operator {
            reading: &["GetProof", "ListProofs", "DownloadBundle", "VerifyProof", "ListVerifications"],
        },
    ),
];

/// The methods that an ingest token opens.
const INGESTING: [(&str, &str); 2] = [
    (v1::record_service_server::SERVICE_NAME, "PutRecords"),
    (v1::replay_service_server::SERVICE_NAME, "UploadProof"),
];

#[derive(Debug, Clone, Copy)]
pub enum Rule {
    /// It neither reads nor changes data.
    Open,
    /// The secret is in the body, so the service checks it.
    JoinToken,
    Agent,
    /// A bearer token. A reader may call the methods in `reading`; any other needs an admin,
    /// except [`INGESTING`].
    Operator {
        reading: &'static [&'static str],
    },
}

/// Checks the credential that the route needs, and leaves the caller in the request for [`caller`].
pub(super) async fn admit<B>(
    api: &Api,
    peer: Arc<Peer>,
    request: &mut hyper::Request<B>,
) -> Result<(), Status> {
    let (service, method) = request.uri().path().trim_start_matches('/').split_once('/').unwrap_or_default();
    let rule = RULES.iter().find(|(name, _)| *name == service).map(|(_, rule)| *rule);
    match rule.ok_or_else(|| Status::unimplemented("this server has no such service"))? {
        Rule::Open => {}
        Rule::JoinToken => {
            request.extensions_mut().insert(peer);
        }
        Rule::Agent => {
            request.extensions_mut().insert(agent(api, &peer).await?);
            peer.note_authenticated();
        }
        Rule::Operator { reading } => {
            let needed = match (service, method) {
                call if INGESTING.contains(&call) => Role::Ingest,
                _ if reading.contains(&method) => Role::Reader,
                _ => Role::Admin,
            };
            let secret = access::bearer(request.headers());
            let operator = access::authorize(&api.store, &api.throttle, &peer, secret, needed).await?;
            request.extensions_mut().insert(operator);
        }
    }
    Ok(())
}

/// The [`access::Operator`], [`AgentIdentity`] or [`Peer`] that the guard found. A service under the wrong rule gets none.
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
            Some((agent, false)) => return Ok(agent),
            Some((_, true)) => return Err(revoked()),
            None => "no enrolled agent has this certificate; enrol again with a new join token",
        },
    };
    api.throttle.refuse(peer.address, problem).await;
    Err(Status::unauthenticated(problem))
}
