//! `BundleService`: seals what the store holds. A caller chooses evidence, and can never supply any.

mod export;
mod outlet;

use std::sync::LazyLock;
use std::time::Duration;

use execproof_evidence::bundle::write::{Attachment, MAX_ATTACHMENT_BYTES, MAX_ATTACHMENTS};
use execproof_evidence::bundle::{Section, Selection, SigningProfile};
use execproof_evidence::text::quoted;
use execproof_evidence::{ArtifactId, EnvironmentId};
use execproof_proto::timestamp_from_wire;
use execproof_proto::v1::bundle_attachment::Kind;
use execproof_proto::v1::bundle_service_server::BundleService;
use execproof_proto::v1::export_bundle_request::Part;
use execproof_proto::v1::{BundleSelection, ExportBundleRequest, ExportBundleResponse};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use self::export::Export;
use super::guard::caller;
use super::{Api, Router, wire};
use crate::access::Operator;
use crate::fairness::Slots;
use crate::ids::Scope;

/// One export already uses every core and holds its attachments in memory, so further ones wait.
static EXPORTS: LazyLock<Slots> = LazyLock::new(|| Slots::per_tenant(2));
/// A caller that neither sends nor reads for this long loses its turn.
const MAX_STALL: Duration = Duration::from_secs(60);
const QUEUED_MESSAGES: usize = 4;

type Answers = ReceiverStream<Result<ExportBundleResponse, Status>>;

#[tonic::async_trait]
impl BundleService for Api {
    type ExportBundleStream = Answers;

    async fn export_bundle(
        &self,
        request: Request<Streaming<ExportBundleRequest>>,
    ) -> Result<Response<Self::ExportBundleStream>, Status> {
        let operator: Operator = caller(&request)?;
        let mut parts = request.into_inner();
        let Some(Part::Selection(wanted)) = next_part(&mut parts).await? else {
            return Err(wire::invalid("the first message must be a selection"));
        };
        self.export(&operator, wanted, read_documents(&mut parts)).await.map(Response::new)
    }
}

impl Router {
    /// With no attachment, for the console.
    pub async fn export_bundle(
        &self,
        operator: &Operator,
        artifact: ArtifactId,
        environment: &EnvironmentId,
    ) -> Result<Answers, Status> {
        let wanted = BundleSelection {
            artifact: artifact.to_string(),
            environment: environment.to_string(),
            ..Default::default()
        };
        self.api.export(operator, wanted, async { Ok(Vec::new()) }).await
    }
}

impl Api {
    /// `documents` are read only once it is this export's turn.
    async fn export(
        &self,
        operator: &Operator,
        wanted: BundleSelection,
        documents: impl Future<Output = Result<Vec<(Section, String, Vec<u8>)>, Status>>,
    ) -> Result<Answers, Status> {
        let scope = wire::scope(operator, &wanted.environment)?;
        let profile = signing_profile(&wanted.signing_profile)?;
        let selection = self.selection(&scope, &wanted).await?;

        let turn = EXPORTS.take().await;
        let documents = documents.await?;
        let classify = move || {
            documents
                .into_iter()
                .map(|(section, name, bytes)| Attachment::new(section, &name, bytes))
                .collect()
        };
        let attachments: Result<Vec<_>, _> =
            tokio::task::spawn_blocking(classify).await.map_err(wire::internal)?;
        let attachments = attachments.map_err(wire::invalid)?;
        let view = self
            .store
            .bundle_view(scope.tenant, &selection)
            .await?
            .ok_or_else(|| no_evidence(&scope, &wanted))?;

        let publisher = self.publisher.clone().filter(|_| !wanted.offline);
        let export = Export {
            api: self.clone(),
            tenant: scope.tenant,
            selection,
            profile,
            attachments,
            view,
            publisher,
        };
        let (sender, receiver) = mpsc::channel(QUEUED_MESSAGES);
        tokio::task::spawn_blocking(move || {
            export.run(sender);
            drop(turn);
        });
        Ok(ReceiverStream::new(receiver))
    }

    async fn selection(&self, scope: &Scope, wanted: &BundleSelection) -> Result<Selection, Status> {
        let (since, until) = (wanted.since.map(timestamp_from_wire), wanted.until.map(timestamp_from_wire));
        if let Some((since, until)) = since.zip(until).filter(|(since, until)| since >= until) {
            return Err(wire::invalid(format!("the time range from {since} until {until} is empty")));
        }
        match self.store.find_artifacts(scope, super::evidence::artifact_name(&wanted.artifact)?).await?[..] {
            [only] => Ok(Selection::new(only, scope.environment.clone(), since, until)),
            [] => Err(no_evidence(scope, wanted)),
            [one, other, ..] => {
                let name = quoted(&wanted.artifact);
                Err(wire::invalid(format!(
                    "{name} has named several artifacts, such as {one} and {other}; a bundle is about one, so give its digest"
                )))
            }
        }
    }
}

fn no_evidence(scope: &Scope, wanted: &BundleSelection) -> Status {
    let range = if wanted.since.or(wanted.until).is_some() { " in that time range" } else { "" };
    Status::not_found(format!(
        "there is no evidence for one artifact known as {} in \"{}\"{range}; `execproof evidence list` shows what there is",
        quoted(&wanted.artifact),
        scope.environment
    ))
}

fn signing_profile(name: &str) -> Result<SigningProfile, Status> {
    let found = SigningProfile::ALL.iter().copied().find(|profile| profile.name() == name);
    found.or(name.is_empty().then(SigningProfile::default)).ok_or_else(|| {
        let names: Vec<&str> = SigningProfile::ALL.iter().map(|profile| profile.name()).collect();
        wire::invalid(format!("{} is not a bundle profile; there are {}", quoted(name), names.join(", ")))
    })
}

async fn next_part(parts: &mut Streaming<ExportBundleRequest>) -> Result<Option<Part>, Status> {
    let stalled =
        |_| Status::deadline_exceeded("the request stalled; close its stream after the last attachment");
    let message = tokio::time::timeout(MAX_STALL, parts.message()).await.map_err(stalled)??;
    message.map(|message| message.part.ok_or_else(|| wire::invalid("a message is empty"))).transpose()
}

async fn read_documents(
    parts: &mut Streaming<ExportBundleRequest>,
) -> Result<Vec<(Section, String, Vec<u8>)>, Status> {
    let (mut documents, mut total) = (Vec::<(Section, String, Vec<u8>)>::new(), 0);
    while let Some(part) = next_part(parts).await? {
        match (part, documents.last_mut()) {
            (Part::Attachment(attachment), _) => {
                let section = match attachment.kind() {
                    Kind::Sbom => Section::Sbom,
                    Kind::Vex => Section::Vex,
                    Kind::Policy => Section::Policy,
                    Kind::Unspecified => {
                        return Err(wire::invalid(format!(
                            "the attachment {} has no kind",
                            quoted(&attachment.name)
                        )));
                    }
                };
                total += attachment.name.len();
                documents.push((section, attachment.name, Vec::new()));
            }
            (Part::AttachmentData(data), Some((_, _, bytes))) => {
                total += data.len();
                bytes.extend(data);
            }
            _ => {
                return Err(wire::invalid(
                    "after the selection come only attachments, each followed by its data",
                ));
            }
        }
        if documents.len() > MAX_ATTACHMENTS || total > MAX_ATTACHMENT_BYTES {
            return Err(wire::invalid(format!(
                "a bundle takes {MAX_ATTACHMENTS} documents and {} MiB in all",
                MAX_ATTACHMENT_BYTES >> 20
            )));
        }
    }
    Ok(documents)
}
