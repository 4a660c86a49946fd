//! Reading what a bundle seals.
//!
//! Rows never change and positions only grow, so a range of positions is a consistent view, as long as
//! its count holds: retention may delete from it. It needs no long transaction,
//! which would hold a reader and keep the write-ahead log from shrinking.

use execproof_evidence::bundle::Selection;
use execproof_evidence::bundle::write::Record;
use execproof_evidence::statement::Predicate;
use execproof_evidence::watch::WatchReport;

use super::page::{self, Cursor, Page, PageRequest};
use super::sql::{Value, listed};
use super::{Store, StoreError, columns};
use crate::ids::TenantId;
use crate::limits::MAX_PAGE_SIZE;

/// The attestations of a selection at one moment.
#[derive(Debug, Clone)]
pub struct BundleView {
    pub count: u64,
    pub start: Cursor,
    last: i64,
    conditions: String,
    values: Vec<Value<'static>>,
}

impl Store {
    /// `None` if the selection has no evidence.
    pub async fn bundle_view(
        &self,
        tenant: TenantId,
        selection: &Selection,
    ) -> Result<Option<BundleView>, StoreError> {
        let filters = [
            Some(("tenant = ?", Value::of(tenant.0))),
            Some(("artifact = ?", Value::of(selection.artifact))),
            Some(("environment = ?", Value::of(selection.environment.to_string()))),
            Some(("predicate_type <> ?", Value::of(WatchReport::TYPE.to_owned()))),
            selection.since.map(|since| ("window_end >= ?", Value::of(since.unix_millis()))),
            selection.until.map(|until| ("window_end < ?", Value::of(until.unix_millis()))),
        ];
        let (conditions, values): (Vec<&str>, Vec<Value>) = filters.into_iter().flatten().unzip();
        let conditions = conditions.join(" AND ");
        self.read(move |sql| {
            let query = format!("SELECT count(*), min(position), max(position) FROM attestations INDEXED BY attestations_by_date WHERE {conditions}");
            let (count, first, last): (i64, Option<i64>, Option<i64>) =
                sql.one(&query, &listed(&values), |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))?;
            Ok(first.zip(last).map(|(first, last)| BundleView { count: count.unsigned_abs(), start: Cursor(first - 1), last, conditions, values }))
        })
        .await
    }

    /// In the order of arrival.
    pub async fn bundle_page(&self, view: &BundleView, after: Cursor) -> Result<Page<Record>, StoreError> {
        let query = format!(
            "SELECT position, envelope, (SELECT trace FROM traces WHERE attestation = e.position), received_at
             FROM attestations e INDEXED BY attestations_by_artifact
             WHERE {} AND position > ? AND position <= ? ORDER BY position",
            view.conditions
        );
        let values = [view.values.as_slice(), &[after.0, view.last].map(Value::of)].concat();
        self.read(move |sql| {
            let request = PageRequest { after, size: MAX_PAGE_SIZE };
            page::fill(sql, &query, &listed(&values), request, |row| {
                let record =
                    Record { envelope: row.get(1)?, trace: row.get(2)?, received_at: columns::time(row, 3)? };
                let size = record.size();
                Ok((record, size))
            })
        })
        .await
    }
}
