//! `ConfigService`: an environment's versioned config.

use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::config_service_server::ConfigService;
use execproof_proto::v1::{GetConfigRequest, GetConfigResponse, PushConfigRequest, PushConfigResponse};
use tonic::{Request, Response, Status};

use super::guard::caller;
use super::{Api, wire};
use crate::access::Operator;
use crate::config;

#[tonic::async_trait]
impl ConfigService for Api {
    async fn push_config(
        &self,
        request: Request<PushConfigRequest>,
    ) -> Result<Response<PushConfigResponse>, Status> {
        let operator: Operator = caller(&request)?;
        let PushConfigRequest { environment, document } = request.into_inner();
        let scope = wire::scope(&operator, &environment)?;
        let check = tokio::task::spawn_blocking(move || (config::check(&document), document));
        let (checked, document) = check.await.map_err(wire::internal)?;
        let checked = checked.map_err(|mistakes| wire::invalid(config::report(&mistakes).join("\n")))?;

        let version = self.store.add_config(&scope, document, checked.config, crate::now()).await?.version;
        tracing::info!(environment = %scope.environment, version, "stored a config");
        self.replica.apply_own_change().await;
        Ok(Response::new(PushConfigResponse { version, warnings: config::report(&checked.warnings) }))
    }

    async fn get_config(
        &self,
        request: Request<GetConfigRequest>,
    ) -> Result<Response<GetConfigResponse>, Status> {
        let operator: Operator = caller(&request)?;
        let scope = wire::scope(&operator, &request.get_ref().environment)?;
        let record = self.store.current_config(&scope).await?.ok_or_else(|| {
            Status::not_found(format!(
                "\"{}\" has no config yet; push one with `execproof config push`",
                scope.environment
            ))
        })?;
        Ok(Response::new(GetConfigResponse {
            document: record.document,
            config: Some(record.config),
            pushed_at: Some(timestamp_to_wire(record.pushed_at)),
        }))
    }
}
