//! Evidence records: those of imported documents, and one for each stored attestation.

use execproof_evidence::dsse::Envelope;
use execproof_evidence::graph::{EvidenceType, Fragment, Node, Record};
use execproof_evidence::keys::PublicKey;
use execproof_evidence::{Digest, EnvironmentId, Timestamp};
use execproof_policy::import::Import;
use execproof_proto::DigestPrefix;

use super::page::{self, Page, PageRequest};
use super::roots::IS_REVOKED;
use super::sql::{self, Parameter, Row, Sql, Value, listed, params};
use super::{Blob, Entry, Store, StoreError, blobs, columns, nodes};
use crate::access::Operator;
use crate::ids::TenantId;

/// Every filter that is set must hold.
#[derive(Debug, Clone, Default)]
pub struct RecordFilter {
    pub id: Option<DigestPrefix>,
    pub subject: Option<Digest>,
    pub evidence_type: Option<EvidenceType>,
    /// Hides the attestations of other environments. An imported record belongs to none.
    pub environment: Option<EnvironmentId>,
    pub without_revoked: bool,
}

#[derive(Debug)]
pub struct StoredRecord {
    /// An imported record's large payload is not attached: it is a blob.
    pub record: Record,
    pub subject: Node,
    pub received_at: Timestamp,
    pub revoked: bool,
}

/// An attestation as it lies in its row.
#[derive(Debug)]
pub struct Attested {
    pub(super) is_beacon: bool,
    pub(super) envelope: Vec<u8>,
    pub(super) key: PublicKey,
    pub(super) received_at: Timestamp,
}

impl Attested {
    /// This checks a signature, so it belongs outside a transaction.
    pub fn fragment(&self) -> Result<Fragment, StoreError> {
        let read = || -> Result<Fragment, Box<dyn std::error::Error + Send + Sync>> {
            let verified = Envelope::parse(&self.envelope)?.verify(&self.key)?;
            Ok(match self.is_beacon {
                true => Fragment::beacon(&verified.statement()?, self.received_at)?,
                false => Fragment::execution(&verified.statement()?, self.received_at)?,
            })
        };
        read().map_err(|error| columns::damaged(error).into())
    }
}

enum Content {
    Imported(Box<Record>),
    Attested(Attested),
}

impl Store {
    /// Stores all of a document in one transaction, and says how many of its records are new.
    pub async fn add_import(
        &self,
        operator: &Operator,
        import: Import,
        now: Timestamp,
    ) -> Result<u64, StoreError> {
        let (tenant, token) = (operator.tenant, operator.token_id.clone());
        let hash = move || {
            let large = import.records.iter().filter(|(_, record)| record.external_payload_cid().is_some());
            let payloads = large.filter_map(|(_, record)| record.payload());
            (payloads.map(|payload| Blob::new(payload.into())).collect::<Vec<_>>(), import)
        };
        let (payloads, import) = tokio::task::spawn_blocking(hash).await.map_err(StoreError::Task)?;
        let mut staged = Vec::new();
        for payload in payloads {
            staged.push(self.stage(tenant, payload).await?);
        }
        self.write(move |sql| {
            staged.iter().try_for_each(|payload| blobs::put(sql, tenant, payload).map(drop))?;
            nodes::insert(sql, tenant, import.records.iter().map(|(subject, _)| subject))?;
            let mut new = 0;
            for (_, record) in &import.records {
                new += sql.execute(
                    "INSERT INTO records (tenant, id, subject, type, received_at, token, record)
                         VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (tenant, id) DO NOTHING",
                    params![
                        tenant.0,
                        record.id().as_bytes(),
                        record.subject().as_bytes(),
                        record.evidence_type().name(),
                        now.unix_millis(),
                        token,
                        columns::to_json(record)?,
                    ],
                )?;
            }
            import.contents.iter().try_for_each(|contents| nodes::insert_contents(sql, tenant, contents))?;
            Ok(new)
        })
        .await
    }

    /// In the order of arrival.
    pub async fn list_records(
        &self,
        tenant: TenantId,
        filter: RecordFilter,
        request: PageRequest,
    ) -> Result<Page<StoredRecord>, StoreError> {
        let (query, values) = listing(tenant, filter, request.after.0);
        let read = move |sql: &Sql<'_>| page::fill(sql, &query, &listed(&values), request, read_row);
        let Page { items, next, resume } = self.read(read).await?;
        let complete = |(content, subject, received_at, revoked)| {
            let record = match content {
                Content::Imported(record) => *record,
                Content::Attested(attested) => attested.fragment()?.records.remove(0),
            };
            Ok(StoredRecord { record, subject, received_at, revoked })
        };
        let items = tokio::task::spawn_blocking(move || items.into_iter().map(complete).collect());
        let items: Result<_, StoreError> = items.await.map_err(StoreError::Task)?;
        Ok(Page { items: items?, next, resume })
    }

    pub async fn has_record(&self, tenant: TenantId, filter: RecordFilter) -> Result<bool, StoreError> {
        let (query, values) = listing(tenant, filter, 0);
        self.read(move |sql| sql.exists(&query, &listed(&values))).await
    }

    /// The record's payload, wherever it is kept.
    pub async fn payload(&self, tenant: TenantId, record: &Record) -> Result<Vec<u8>, StoreError> {
        match record.payload() {
            Some(payload) => Ok(payload.into()),
            None => self.named_blob(tenant, record.payload_digest()).await,
        }
    }
}

/// Makes records of the attestations at these positions. Their envelopes stay where they are.
pub(super) fn insert_attested(sql: &Sql<'_>, tenant: TenantId, stored: &[(i64, &Entry)]) -> sql::Result<()> {
    nodes::insert(sql, tenant, stored.iter().flat_map(|(_, entry)| &entry.subjects))?;
    let rows = stored.iter().flat_map(|(position, entry)| {
        entry.records.iter().map(|(id, subject, kind)| {
            [
                tenant.value(),
                id.value(),
                subject.value(),
                kind.name().value(),
                entry.received_at.value(),
                position.value(),
            ]
        })
    });
    sql.execute_bulk("INSERT INTO records (tenant, id, subject, type, received_at, attestation) @rows", rows)
}

/// The query for a page, and its values. It names its index, since SQLite has no statistics to choose by.
fn listing(tenant: TenantId, filter: RecordFilter, after: i64) -> (String, Vec<Value<'static>>) {
    let index = match (filter.id, filter.subject, filter.evidence_type) {
        (Some(_), ..) => "INDEXED BY sqlite_autoindex_records_2",
        (None, Some(_), None | Some(EvidenceType::Beacon | EvidenceType::Execution)) => {
            "INDEXED BY records_by_subject"
        }
        (None, Some(_), Some(_)) => "INDEXED BY records_imported",
        (None, None, Some(_)) => "INDEXED BY records_by_type",
        (None, None, None) => "NOT INDEXED",
    };
    let filters = [
        Some(("r.tenant = ?", Value::of(tenant.0))),
        Some(("r.position > ?", Value::of(after))),
        filter.id.map(|id| ("r.id >= ?", Value::of(id.low))),
        filter.id.map(|id| ("r.id <= ?", Value::of(id.high))),
        filter.subject.map(|subject| ("r.subject = ?", Value::of(subject))),
        filter.evidence_type.map(|kind| ("r.type = ?", Value::of(kind.name()))),
        filter.environment.map(|own| ("(r.attestation IS NULL OR e.environment = ?)", Value::of(own))),
    ];
    let (mut conditions, values): (Vec<&str>, Vec<Value>) = filters.into_iter().flatten().unzip();
    let standing = format!("NOT {IS_REVOKED}");
    conditions.extend(filter.without_revoked.then_some(standing.as_str()));
    conditions.extend(index.ends_with("imported").then_some("r.attestation IS NULL"));
    let query = format!(
        "SELECT r.position, r.record, r.type, e.envelope, k.public_key, r.received_at, n.node, {IS_REVOKED}
         FROM records r {index}
         CROSS JOIN nodes n ON n.tenant = r.tenant AND n.id = r.subject
         LEFT JOIN attestations e ON e.position = r.attestation
         LEFT JOIN signing_keys k ON k.tenant = e.tenant AND k.id = e.key_id
         WHERE {} ORDER BY r.position",
        conditions.join(" AND ")
    );
    (query, values)
}

fn read_row(row: &Row<'_>) -> sql::Result<((Content, Node, Timestamp, bool), usize)> {
    let received_at = columns::time(row, 5)?;
    let (content, size) = match row.get::<Option<&str>>(1)? {
        Some(json) => (Content::Imported(columns::json(row, 1)?), json.len()),
        None => {
            let is_beacon = columns::parsed::<EvidenceType>(row, 2)? == EvidenceType::Beacon;
            let (envelope, key): (Vec<u8>, _) = (row.get(3)?, columns::public_key(row, 4)?);
            // As a string in a payload, every byte of it may need an escape.
            let size = 2 * envelope.len();
            (Content::Attested(Attested { is_beacon, envelope, key, received_at }), size)
        }
    };
    let size = size + row.get::<&str>(6)?.len();
    Ok(((content, columns::json(row, 6)?, received_at, row.get(7)?), size))
}
