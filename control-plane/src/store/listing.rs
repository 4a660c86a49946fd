//! Finding stored attestations.

use execproof_evidence::execution::ExecutionEvidence;
use execproof_evidence::keys::PublicKey;
use execproof_evidence::statement::Predicate;
use execproof_evidence::watch::WatchReport;
use execproof_evidence::{ArtifactId, Digest, EnvironmentId, Timestamp};
use execproof_proto::DigestPrefix;

use super::page::{Cursor, Filling, Page, PageRequest};
use super::roots::IS_REVOKED;
use super::sql::{self, Engine, Parameter, Row, Sql, Value, listed, params};
use super::{ArtifactName, Store, StoreError, columns, timeline};
use crate::ids::{AgentId, Scope, TenantId};

/// Room in a page for the receipt that may be added to an attestation.
const RECEIPT_BYTES: usize = 2560;

#[derive(Debug, Clone, Default)]
pub struct EvidenceFilter {
    pub id: Option<DigestPrefix>,
    pub artifact: Option<ArtifactName>,
    pub environment: Option<EnvironmentId>,
    pub function: Option<String>,
    pub predicate_type: Option<String>,
    /// A host's name or an agent's id.
    pub host: Option<String>,
    /// Windows that ended then or later. None counts as ending after it arrived.
    pub since: Option<Timestamp>,
    /// Windows that ended before then.
    pub until: Option<Timestamp>,
    pub with_traces: bool,
    /// Of no effect if there is a `predicate_type`.
    pub with_watch_reports: bool,
}

#[derive(Debug)]
pub struct EvidenceRecord {
    pub id: Digest,
    pub envelope: Vec<u8>,
    pub signing_key: PublicKey,
    /// `None` if the server signed it for a client.
    pub agent: Option<AgentId>,
    pub hostname: Option<String>,
    pub received_at: Timestamp,
    pub predicate_type: String,
    pub trace: Option<Vec<u8>>,
    /// JSON, once the transparency log has recorded it.
    pub log_entry: Option<Vec<u8>>,
    /// When its agent's revocation takes effect, and whether that covers this attestation.
    pub revoked_from: Option<Timestamp>,
    pub revoked: bool,
}

impl Store {
    /// The newest execution evidence that clients `reported`, or that agents saw, with its trace.
    pub async fn latest_execution(
        &self,
        scope: &Scope,
        artifact: ArtifactId,
        reported: bool,
    ) -> Result<Option<EvidenceRecord>, StoreError> {
        let scope = scope.clone();
        self.read(move |sql| {
            let query = format!(
                "{} FROM attestations e INDEXED BY attestations_by_date {JOINS}
                 WHERE e.tenant = ? AND e.artifact = ? AND e.environment = ? AND e.predicate_type = ?
                   AND e.reported = ? AND NOT {IS_REVOKED}
                 ORDER BY e.dated_at DESC LIMIT 1",
                select(true)
            );
            let (artifact, environment) = (artifact.0.as_bytes(), scope.environment.as_str());
            let values = params![scope.tenant.0, artifact, environment, ExecutionEvidence::TYPE, reported];
            sql.optional(&query, values, |row| Ok(read_evidence(row)?.0))
        })
        .await
    }

    pub async fn find_evidence(
        &self,
        tenant: TenantId,
        environment: Option<EnvironmentId>,
        id: Digest,
    ) -> Result<Option<EvidenceRecord>, StoreError> {
        let query = format!(
            "{} FROM attestations e {JOINS} WHERE e.tenant = ?1 AND e.id = ?2 AND (?3 IS NULL OR e.environment = ?3)",
            select(false)
        );
        self.read(move |sql| {
            sql.optional(&query, params![tenant, id, environment], |row| Ok(read_evidence(row)?.0))
        })
        .await
    }

    /// In the order of arrival.
    pub async fn list_evidence(
        &self,
        tenant: TenantId,
        filter: EvidenceFilter,
        request: PageRequest,
    ) -> Result<Page<EvidenceRecord>, StoreError> {
        self.read(move |sql| {
            let mut positions = first_positions(sql, tenant, &filter, request)?;
            positions.sort_unstable();
            positions.truncate(request.rows() as usize);
            let query = format!(
                "WITH wanted (position) AS (@rows) {} FROM wanted CROSS JOIN attestations e ON e.position = wanted.position
                 {JOINS} ORDER BY e.position",
                select(filter.with_traces)
            );
            let mut filling = Filling::new(request);
            sql.bulk(&query, positions.iter().map(|position| [position.value()]), |row| filling.add(row, read_evidence))?;
            let mut page = filling.page;
            if page.next.is_none() {
                // Whoever follows need not pass again over what the filter has left out.
                let last = "SELECT coalesce(max(position), 0) FROM attestations WHERE tenant = ?";
                page.resume = Cursor(sql.one(last, params![tenant], |row| row.get::<i64>(0))?.max(request.after.0));
            }
            Ok(page)
        })
        .await
    }
}

/// A page's worth from each lane.
fn first_positions(
    sql: &Sql<'_>,
    tenant: TenantId,
    filter: &EvidenceFilter,
    request: PageRequest,
) -> sql::Result<Vec<i64>> {
    let mut positions = Vec::new();
    let Some((after, last)) = timeline::positions(sql, tenant, filter.since, filter.until, request.after)?
    else {
        return Ok(positions);
    };
    let ranges = match filter.id {
        None => vec![(after, last)],
        // The other filters then look at these rows alone.
        Some(DigestPrefix { low, high }) => {
            let query = "SELECT position FROM attestations WHERE tenant = ?1 AND id BETWEEN ?2 AND ?3";
            let found = sql.all(query, params![tenant, low, high], |row| row.get::<i64>(0))?;
            found.into_iter().filter(|&at| after < at && at <= last).map(|at| (at - 1, at)).collect()
        }
    };
    let lanes = lanes(sql, tenant, filter)?;
    sql.in_index_order(|| {
        lanes.iter().flat_map(|lane| ranges.iter().map(move |&range| (lane, range))).try_for_each(
            |(lane, range)| {
                let (query, values) = listing(sql.engine(), tenant, filter, lane, range, request.rows());
                sql.all(&query, &listed(&values), |row| row.get::<i64>(0))
                    .map(|found| positions.extend(found))
            },
        )
    })?;
    Ok(positions)
}

/// One run of an index, whose rows are in the order of arrival. A tag may stand for many, as may a host's name.
#[derive(Debug, Clone, Default)]
pub(super) struct Lane {
    pub artifact: Option<ArtifactId>,
    pub environment: Option<EnvironmentId>,
    pub agent: Option<String>,
}

fn lanes(sql: &Sql<'_>, tenant: TenantId, filter: &EvidenceFilter) -> sql::Result<Vec<Lane>> {
    let all = Lane { environment: filter.environment.clone(), ..Lane::default() };
    let lanes = match &filter.artifact {
        None => vec![all],
        Some(name) => match name.as_artifact(sql, tenant)? {
            artifact @ Some(_) => vec![Lane { artifact, ..all }],
            None => sql.all(
                "SELECT artifact, environment FROM aliases WHERE tenant = ?1 AND alias = ?2 AND (?3 IS NULL OR environment = ?3)",
                params![tenant, name.0, filter.environment],
                |row| {
                    let artifact = Some(ArtifactId(columns::digest(row, 0)?));
                    Ok(Lane { artifact, environment: Some(columns::environment(row, 1)?), agent: None })
                },
            )?,
        },
    };
    let Some(host) = &filter.host else { return Ok(lanes) };
    let agents: Vec<String> = sql.all(
        "SELECT id FROM agents WHERE tenant = ?1 AND lower(hostname) = ?3
         UNION SELECT id FROM agents WHERE tenant = ?1 AND id = ?2",
        params![tenant, host, host.to_ascii_lowercase()],
        |row| row.get(0),
    )?;
    Ok(lanes
        .iter()
        .flat_map(|lane| agents.iter().map(|agent| Lane { agent: Some(agent.clone()), ..lane.clone() }))
        .collect())
}

/// The query for the first positions of a lane in `(after, last]`, and its values. It goes by the index
/// of the filter that is likely to be the narrowest.
pub(super) fn listing(
    engine: Engine,
    tenant: TenantId,
    filter: &EvidenceFilter,
    lane: &Lane,
    (after, last): (i64, i64),
    limit: i64,
) -> (String, Vec<Value<'static>>) {
    let equalities = [
        ("agent", lane.agent.as_ref().map(Value::of)),
        ("artifact", lane.artifact.map(Value::of)),
        ("function", filter.function.as_ref().map(Value::of)),
        ("environment", lane.environment.as_ref().map(Value::of)),
        ("predicate_type", filter.predicate_type.as_ref().map(Value::of)),
        ("tenant", Some(Value::of(tenant))),
    ];
    let (names, mut values): (Vec<&str>, Vec<Value<'_>>) =
        equalities.into_iter().filter_map(|(name, value)| Some((name, value?))).unzip();
    let mut bind = |value| {
        values.push(value);
        format!("?{}", values.len())
    };
    let (index, after, last) = (names[0], bind(Value::of(after)), bind(Value::of(last)));
    let (mut conditions, order) = match engine {
        Engine::Sqlite => {
            (format!("{index} = ?1 AND position > {after} AND position <= {last}"), "position".to_owned())
        }
        // Only the one index gives this order. Left to choose, PostgreSQL may walk the whole table by position.
        Engine::Postgres => (
            format!("({index}, position) > (?1, {after}) AND ({index}, position) <= (?1, {last})"),
            format!("{index}, position"),
        ),
    };
    conditions.extend((1..).zip(&names).skip(1).map(|(number, name)| format!(" AND {name} = ?{number}")));
    for (time, test) in [(filter.since, ">="), (filter.until, "<")] {
        conditions.extend(
            time.map(|time| format!(" AND least(window_end, received_at) {test} {}", bind(Value::of(time)))),
        );
    }
    if filter.predicate_type.is_none() && !filter.with_watch_reports {
        conditions += &format!(" AND predicate_type <> {}", bind(Value::of(WatchReport::TYPE)));
    }
    let limit = bind(Value::of(limit));
    let query = format!(
        "SELECT position FROM attestations INDEXED BY attestations_by_{index} WHERE {conditions} ORDER BY {order} LIMIT {limit}"
    );
    (query, values)
}

/// The columns that [`read_evidence`] reads, from the attestation `e` and [`JOINS`].
fn select(with_traces: bool) -> String {
    let trace =
        if with_traces { "(SELECT trace FROM traces WHERE attestation = e.position)" } else { "NULL" };
    format!(
        "SELECT e.position, e.id, e.envelope, k.public_key, e.agent, a.hostname, e.received_at,
                e.predicate_type, {trace}, l.entry, a.revoked_from, {IS_REVOKED}"
    )
}

const JOINS: &str = "CROSS JOIN signing_keys k ON k.tenant = e.tenant AND k.id = e.key_id
                     LEFT JOIN agents a ON a.id = e.agent
                     LEFT JOIN log_outbox l ON l.attestation = e.position";

fn read_evidence(row: &Row<'_>) -> sql::Result<(EvidenceRecord, usize)> {
    let record = EvidenceRecord {
        id: columns::digest(row, 1)?,
        envelope: row.get(2)?,
        signing_key: columns::public_key(row, 3)?,
        agent: row.get::<Option<String>>(4)?.map(AgentId),
        hostname: row.get(5)?,
        received_at: columns::time(row, 6)?,
        predicate_type: row.get(7)?,
        trace: row.get(8)?,
        log_entry: row.get(9)?,
        revoked_from: row.get::<Option<i64>>(10)?.map(Timestamp::from_unix_millis),
        revoked: row.get(11)?,
    };
    let extras: usize = [&record.trace, &record.log_entry].into_iter().flatten().map(Vec::len).sum();
    let size = record.envelope.len() + record.signing_key.as_der().len() + extras + RECEIPT_BYTES;
    Ok((record, size))
}
