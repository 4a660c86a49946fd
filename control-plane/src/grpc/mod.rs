//! The gRPC services, and the router that puts the guard in front of them.

mod agent;
mod audit;
mod bundle;
mod config;
mod enrollment;
mod evidence;
mod fleet;
mod graph;
mod guard;
mod identity;
mod records;
mod replay;
mod sightings;
mod tenants;
mod tokens;
mod trust;
mod upload;
mod wire;

use std::sync::Arc;

use execproof_proto::access::Server;
use execproof_proto::v1::agent_service_server::AgentServiceServer;
use execproof_proto::v1::audit_service_server::AuditServiceServer;
use execproof_proto::v1::bundle_service_server::BundleServiceServer;
use execproof_proto::v1::config_service_server::ConfigServiceServer;
use execproof_proto::v1::enrollment_service_server::EnrollmentServiceServer;
use execproof_proto::v1::evidence_service_server::EvidenceServiceServer;
use execproof_proto::v1::fleet_service_server::FleetServiceServer;
use execproof_proto::v1::graph_service_server::GraphServiceServer;
use execproof_proto::v1::identity_service_server::IdentityServiceServer;
use execproof_proto::v1::record_service_server::RecordServiceServer;
use execproof_proto::v1::replay_service_server::ReplayServiceServer;
use execproof_proto::v1::tenant_service_server::TenantServiceServer;
use execproof_proto::v1::trust_service_server::TrustServiceServer;
use execproof_proto::{DESCRIPTORS, MAX_MESSAGE_BYTES};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{HeaderMap, Request, Response};
use tonic::body::Body;
use tonic::service::Routes;
use tonic::{Code, Status};
use tonic_health::ServingStatus;
use tower::ServiceExt;

use crate::access::{Peer, Throttle};
use crate::fleet::Presence;
use crate::limits::{MAX_OPEN_REQUEST_BYTES, UPLOAD_TIMEOUT};
use crate::metrics::{self, Meter};
use crate::pki::Authority;
use crate::replica::Replica;
use crate::shutdown::Shutdown;
use crate::store::{AgentIdentity, Store};
use crate::transparency::Publisher;

/// What every service works with. It implements all of them, each in its own file.
#[derive(Debug, Clone)]
struct Api {
    store: Arc<Store>,
    authority: Arc<Authority>,
    replica: Arc<Replica>,
    gates: Arc<upload::Gates>,
    server: Arc<Server>,
    presence: Presence,
    throttle: Arc<Throttle>,
    /// `None` if no transparency log is configured.
    publisher: Option<Publisher>,
    shutdown: Shutdown,
}

#[derive(Debug, Clone)]
pub struct Router {
    api: Api,
    routes: Routes,
}

impl Router {
    pub async fn new(
        store: Arc<Store>,
        throttle: Arc<Throttle>,
        authority: Arc<Authority>,
        replica: Arc<Replica>,
        server: Server,
        publisher: Option<Publisher>,
        shutdown: Shutdown,
    ) -> anyhow::Result<Self> {
        let api = Api {
            store,
            authority,
            replica,
            gates: Arc::new(upload::Gates::new()),
            server: Arc::new(server),
            presence: Presence::default(),
            throttle,
            publisher,
            shutdown: shutdown.clone(),
        };

        let (reporter, health) = tonic_health::server::health_reporter();
        let report = async move |status| {
            for name in guard::RULES.iter().map(|(name, _)| *name).chain([""]) {
                reporter.set_service_status(name, status).await;
            }
        };
        report(ServingStatus::Serving).await;
        tokio::spawn(async move {
            shutdown.requested().await;
            report(ServingStatus::NotServing).await;
        });

        // Each version of reflection lists both, as a server that has both should.
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .include_reflection_service(false)
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
                .register_encoded_file_descriptor_set(tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET)
                .register_encoded_file_descriptor_set(tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET)
        };
        let routes = Routes::new(health.max_decoding_message_size(MAX_OPEN_REQUEST_BYTES))
            .add_service(reflection().build_v1()?.max_decoding_message_size(MAX_OPEN_REQUEST_BYTES))
            .add_service(reflection().build_v1alpha()?.max_decoding_message_size(MAX_OPEN_REQUEST_BYTES))
            .add_service(
                EnrollmentServiceServer::new(api.clone()).max_decoding_message_size(MAX_OPEN_REQUEST_BYTES),
            )
            .add_service(
                IdentityServiceServer::new(api.clone()).max_decoding_message_size(MAX_OPEN_REQUEST_BYTES),
            )
            .add_service(AgentServiceServer::new(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(ConfigServiceServer::new(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(EvidenceServiceServer::new(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(FleetServiceServer::new(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(BundleServiceServer::new(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(TrustServiceServer::new(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(RecordServiceServer::new(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(ReplayServiceServer::new(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(GraphServiceServer::new(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(AuditServiceServer::new(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(TenantServiceServer::new(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .prepare();
        Ok(Self { api, routes })
    }

    async fn serve(self, method: Option<&str>, request: Request<Incoming>) -> Result<Response<Body>, Status> {
        let uploader = request
            .extensions()
            .get::<AgentIdentity>()
            .filter(|_| method == Some("UploadAttestations"))
            .cloned();
        let answer = async { self.routes.oneshot(request).await.unwrap_or_else(|never| match never {}) };
        let Some(agent) = uploader else { return Ok(answer.await) };
        let _turn = self.api.gates.enter(&agent).await?;
        let late = |_| Status::deadline_exceeded("the upload took too long; send it again");
        tokio::time::timeout(UPLOAD_TIMEOUT, answer).await.map_err(late)
    }

    pub async fn answer(self, peer: Arc<Peer>, mut request: Request<Incoming>) -> Response<Body> {
        let (method, rule) = guard::find(request.uri().path()).unzip();
        let mut meter = Meter::grpc(method.unwrap_or(metrics::UNKNOWN));
        let response = match guard::admit(&self.api, rule, peer, &mut request).await {
            Ok(()) => self.serve(method, request).await,
            Err(status) => Err(status),
        };
        let response = response.unwrap_or_else(Status::into_http);
        meter.answer_began();
        // A call that fails at once has its code in the headers, and any other in the trailers.
        let mut note_code = move |fields: &HeaderMap| {
            if let Some(code) = fields.get(Status::GRPC_STATUS) {
                meter.set_code(Code::from_bytes(code.as_bytes()) as u16);
            }
        };
        note_code(response.headers());
        response.map(|body| {
            Body::new(body.map_frame(move |frame| {
                frame.trailers_ref().map(&mut note_code);
                frame
            }))
        })
    }
}
