//! Putting and finding evidence records. gRPC and REST follow the same rules here.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::{Arc, LazyLock};

use execproof_evidence::graph::{EvidenceType, Node};
use execproof_evidence::keys::PublicKey;
use execproof_evidence::text::quoted;
use execproof_evidence::{ArtifactId, Digest};
use execproof_policy::import::{self, Known, Options};
use execproof_policy::purl::Purl;
use execproof_proto::DigestPrefix;
use execproof_proto::v1::PutRecordsResponse;
use tokio::runtime::Handle;

use crate::access::{Operator, Role};
use crate::fairness::{Slot, Slots};
use crate::limits::{MAX_DOCUMENT_KEYS, MAX_PAGE_SIZE};
use crate::store::{ArtifactName, Cursor, PageRequest, RecordFilter, Store, StoreError, StoredRecord};

/// A document takes many times its size in memory.
static IMPORTS: LazyLock<Slots> = LazyLock::new(|| Slots::per_tenant(2));
/// What a build pipeline makes. The other types can excuse a finding, so they need an admin.
const INGESTIBLE: [EvidenceType; 3] = [EvidenceType::Sbom, EvidenceType::Scan, EvidenceType::Attestation];

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{cause}")]
    Invalid { field: &'static str, cause: String },
    #[error("{0}")]
    Denied(String),
    #[error("{0}")]
    NotFound(String),
    /// The request is sound, and cannot be met as things stand.
    #[error("{0}")]
    Unmet(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Failure {
    pub fn invalid(field: &'static str, cause: impl Display) -> Self {
        Self::Invalid { field, cause: cause.to_string() }
    }
}

/// Leave to send one document. It is taken before the document is read.
#[derive(Debug)]
pub struct Upload {
    store: Arc<Store>,
    operator: Operator,
    options: Options,
    turn: Slot,
}

impl Upload {
    /// An empty `artifact` is none.
    pub async fn begin(
        store: &Arc<Store>,
        operator: &Operator,
        artifact: &str,
        keys: &[impl AsRef<str>],
    ) -> Result<Self, Failure> {
        every_environment(operator, "a document counts in")?;
        if keys.len() > MAX_DOCUMENT_KEYS {
            return Err(Failure::invalid("key", format!("at most {MAX_DOCUMENT_KEYS} keys may be given")));
        }
        let key = |pem: &str| {
            PublicKey::from_pem(pem.as_bytes())
                .map_err(|error| Failure::invalid("key", format!("cannot use a public key: {error}")))
        };
        let keys = keys.iter().map(|pem| key(pem.as_ref())).collect::<Result<_, _>>()?;
        let artifact = match artifact {
            "" => None,
            name => Some(one_artifact(store, operator, "artifact", name).await?),
        };
        let turn = IMPORTS.take().await;
        Ok(Self {
            store: store.clone(),
            operator: operator.clone(),
            options: Options { artifact, keys },
            turn,
        })
    }

    pub async fn finish(self, document: Vec<u8>) -> Result<PutRecordsResponse, Failure> {
        let Self { store, operator, options, turn } = self;
        let (reader, tenant, runtime) = (store.clone(), operator.tenant, Handle::current());
        // The turn goes with the work, which outlives a caller who leaves.
        let read = move || {
            let mut failure = None;
            let import = import::read(&document, &options, &mut |digest| {
                runtime.block_on(reader.known_by(tenant, digest)).unwrap_or_else(|error| {
                    failure = Some(error);
                    Known::default()
                })
            });
            failure.map_or(Ok((import, turn)), Err)
        };
        let (import, _turn) = tokio::task::spawn_blocking(read).await.map_err(StoreError::Task)??;
        let import = import.map_err(|error| Failure::invalid("body", error))?;

        let mut types = import.records.iter().map(|(_, record)| record.evidence_type());
        if let Some(kind) = types.find(|kind| operator.role != Role::Admin && !INGESTIBLE.contains(kind)) {
            return Err(Failure::Denied(format!("only an admin's token may add {kind} records")));
        }
        let artifacts = import.records.iter().filter(|(subject, _)| matches!(subject, Node::Artifact(_)));
        let artifacts: BTreeSet<String> = artifacts.map(|(subject, _)| subject.to_string()).collect();
        let ids = import.records.iter().map(|(_, record)| record.id().to_string());
        let mut receipt = PutRecordsResponse {
            format: import.format.clone(),
            item: import.item.to_owned(),
            item_count: import.item_count as u64,
            artifact_ids: artifacts.into_iter().take(MAX_PAGE_SIZE).collect(),
            record_ids: ids.take(MAX_PAGE_SIZE).collect(),
            record_count: import.records.len() as u64,
            new_record_count: 0,
            verified_by: import.verified_by.iter().map(Digest::to_string).collect(),
            warnings: import.warnings.clone(),
        };
        receipt.new_record_count = store.add_import(&operator, import, crate::now()).await?;
        let (format, new) = (&receipt.format, receipt.new_record_count);
        tracing::info!(token = %operator.token_id, format, new, "added a document");
        Ok(receipt)
    }
}

pub async fn get(store: &Store, operator: &Operator, id: &str) -> Result<StoredRecord, Failure> {
    let filter = RecordFilter { id: Some(prefix("id", id)?), ..filter(store, operator, "", "").await? };
    let request = PageRequest { after: Cursor::default(), size: 1 };
    let mut page = store.list_records(operator.tenant, filter, request).await?;
    if page.next.is_some() {
        return Err(Failure::invalid(
            "id",
            format!("several ids begin with {}; give more digits", quoted(id)),
        ));
    }
    page.items.pop().ok_or_else(|| Failure::NotFound(format!("no record has the id {}", quoted(id))))
}

/// An empty text is no condition.
pub async fn exists(
    store: &Store,
    operator: &Operator,
    [id, subject, evidence_type]: [&str; 3],
) -> Result<bool, Failure> {
    if id.is_empty() && subject.is_empty() {
        return Err(Failure::invalid("id", "give an id or a subject"));
    }
    let id = (!id.is_empty()).then(|| prefix("id", id)).transpose()?;
    match filter(store, operator, subject, evidence_type).await {
        Ok(filter) => Ok(store
            .has_record(operator.tenant, RecordFilter { id, without_revoked: true, ..filter })
            .await?),
        Err(Failure::NotFound(_)) => Ok(false),
        Err(failure) => Err(failure),
    }
}

/// An empty text is no condition.
pub async fn filter(
    store: &Store,
    operator: &Operator,
    subject: &str,
    evidence_type: &str,
) -> Result<RecordFilter, Failure> {
    let evidence_type = (!evidence_type.is_empty()).then(|| evidence_type.parse()).transpose();
    let evidence_type = evidence_type.map_err(|error| Failure::invalid("type", error))?;
    let subject = match subject.parse::<Digest>() {
        _ if subject.is_empty() => None,
        _ if subject.get(..4).is_some_and(|scheme| scheme.eq_ignore_ascii_case("pkg:")) => {
            let purl: Purl = subject.parse().map_err(|error| Failure::invalid("subject", error))?;
            Some(import::package_node(&purl).id())
        }
        Ok(id) if store.known_by(operator.tenant, id).await?.node.is_some() => Some(id),
        _ => Some(Node::Artifact(one_artifact(store, operator, "subject", subject).await?).id()),
    };
    Ok(RecordFilter {
        subject,
        evidence_type,
        environment: operator.environment.clone(),
        ..Default::default()
    })
}

/// A whole digest names an artifact even if nothing is known about it yet.
pub async fn one_artifact(
    store: &Store,
    operator: &Operator,
    field: &'static str,
    text: &str,
) -> Result<ArtifactId, Failure> {
    let name = ArtifactName::checked(text).map_err(|cause| Failure::invalid(field, cause))?;
    match store.artifacts_named(operator.tenant, operator.environment.clone(), name).await?[..] {
        [only] => Ok(only),
        [] => text.parse().map_err(|_| {
            Failure::NotFound(format!(
                "no artifact is known as {}; a tag is known once the image has run, so give its whole digest",
                quoted(text)
            ))
        }),
        [one, other, ..] => Err(Failure::invalid(
            field,
            format!(
                "{} has named several artifacts, such as {one} and {other}; give one digest",
                quoted(text)
            ),
        )),
    }
}

pub fn prefix(field: &'static str, text: &str) -> Result<DigestPrefix, Failure> {
    text.parse().map_err(|error| Failure::invalid(field, error))
}

/// `reach` completes "… every environment".
pub fn every_environment(operator: &Operator, reach: &str) -> Result<(), Failure> {
    operator.environment.as_ref().map_or(Ok(()), |own| {
        Err(Failure::Denied(format!("{reach} every environment, and this token opens only \"{own}\"")))
    })
}
