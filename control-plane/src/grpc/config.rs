//! `ConfigService`: an environment's versioned config.

use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::config_service_server::ConfigService;
use execproof_proto::v1::{
    ConfigVersion, GetConfigRequest, GetConfigResponse, ListConfigsRequest, ListConfigsResponse,
    PromoteConfigRequest, PromoteConfigResponse, PushConfigRequest, PushConfigResponse,
    RollBackConfigRequest, RollBackConfigResponse,
};
use tonic::{Request, Response, Status};

use super::guard::caller;
use super::{Api, wire};
use crate::config;
use crate::fleet::Share;
use crate::store::{ConfigRecord, ConfigRefusal};

#[tonic::async_trait]
impl ConfigService for Api {
    async fn push_config(
        &self,
        request: Request<PushConfigRequest>,
    ) -> Result<Response<PushConfigResponse>, Status> {
        let (operator, by) = (caller(&request)?, caller(&request)?);
        let PushConfigRequest { environment, document, share_percent, dry_run } = request.into_inner();
        let (scope, share) = (wire::scope(&operator, &environment)?, share(share_percent)?);
        let check = tokio::task::spawn_blocking(move || (config::check(&document), document));
        let (checked, document) = check.await.map_err(wire::internal)?;
        let checked = checked.map_err(|mistakes| wire::invalid(config::report(&mistakes).join("\n")))?;

        let version = if dry_run {
            self.store.next_config_version(&scope, share).await??
        } else {
            let record = ConfigRecord { config: checked.config, document, pushed_at: crate::now(), share };
            let version = self.store.add_config(&scope, record, by).await??;
            tracing::info!(%environment, version, %share, "stored a config");
            self.replica.apply_own_change().await;
            version
        };
        Ok(Response::new(PushConfigResponse { version, warnings: config::report(&checked.warnings) }))
    }

    async fn promote_config(
        &self,
        request: Request<PromoteConfigRequest>,
    ) -> Result<Response<PromoteConfigResponse>, Status> {
        let (operator, by) = (caller(&request)?, caller(&request)?);
        let PromoteConfigRequest { environment, version, share_percent } = request.into_inner();
        let (scope, share) = (wire::scope(&operator, &environment)?, share(share_percent)?);
        let version = self.store.promote_config(&scope, given(version), share, by, crate::now()).await??;
        tracing::info!(%environment, version, %share, "promoted a config");
        self.replica.apply_own_change().await;
        Ok(Response::new(PromoteConfigResponse { version }))
    }

    async fn roll_back_config(
        &self,
        request: Request<RollBackConfigRequest>,
    ) -> Result<Response<RollBackConfigResponse>, Status> {
        let (operator, by) = (caller(&request)?, caller(&request)?);
        let RollBackConfigRequest { environment, to_version } = request.into_inner();
        let scope = wire::scope(&operator, &environment)?;
        let (version, restores) =
            self.store.roll_back_config(&scope, given(to_version), by, crate::now()).await??;
        tracing::info!(%environment, version, restores, "rolled a config back");
        self.replica.apply_own_change().await;
        Ok(Response::new(RollBackConfigResponse { version, restores }))
    }

    async fn get_config(
        &self,
        request: Request<GetConfigRequest>,
    ) -> Result<Response<GetConfigResponse>, Status> {
        let scope = wire::scope(&caller(&request)?, &request.get_ref().environment)?;
        let record = self.store.config(&scope, given(request.get_ref().version)).await??;
        Ok(Response::new(GetConfigResponse {
            document: record.document,
            config: Some(record.config),
            pushed_at: Some(timestamp_to_wire(record.pushed_at)),
            share_percent: record.share.percent(),
        }))
    }

    async fn list_configs(
        &self,
        request: Request<ListConfigsRequest>,
    ) -> Result<Response<ListConfigsResponse>, Status> {
        let ListConfigsRequest { environment, page_size, page_token } = request.get_ref();
        let scope = wire::scope(&caller(&request)?, environment)?;
        let page = self.store.list_configs(&scope, wire::page_request(*page_size, page_token)?).await?;
        let versions = page.items.into_iter().map(|record| ConfigVersion {
            version: record.version,
            pushed_at: Some(timestamp_to_wire(record.pushed_at)),
            pushed_by: record.pushed_by,
            share_percent: record.share.percent(),
            in_force_percent: record.in_force_percent,
            restores: record.restores.unwrap_or(0),
        });
        Ok(Response::new(ListConfigsResponse {
            versions: versions.collect(),
            next_page_token: wire::page_token(page.next),
        }))
    }
}

fn share(percent: u32) -> Result<Share, Status> {
    let share = if percent == 0 { Some(Share::ALL) } else { Share::new(percent) };
    share.ok_or_else(|| wire::invalid("share_percent must be at most 100"))
}

fn given(version: u64) -> Option<u64> {
    Some(version).filter(|&version| version > 0)
}

impl From<ConfigRefusal> for Status {
    fn from(refusal: ConfigRefusal) -> Self {
        match refusal {
            ConfigRefusal::Empty | ConfigRefusal::NoSuchVersion { .. } => {
                Self::not_found(refusal.to_string())
            }
            _ => Self::failed_precondition(refusal.to_string()),
        }
    }
}
