//! Reading what goes into one artifact's graph.

use std::collections::{BTreeMap, BTreeSet};

use execproof_evidence::beacon::BeaconAttestation;
use execproof_evidence::execution::ExecutionEvidence;
use execproof_evidence::graph::{Fragment, MAX_ENTRIES, Node, Package, Record};
use execproof_evidence::statement::Predicate;
use execproof_evidence::{ArtifactId, Timestamp};
use execproof_policy::purl::Purl;

use super::page::{self, Cursor, Page, PageRequest};
use super::records::Attested;
use super::roots::IS_REVOKED;
use super::sql::{self, Row, Sql, params};
use super::{Store, StoreError, columns, nodes};
use crate::ids::TenantId;
use crate::limits::MAX_PAGE_SIZE;

impl Store {
    /// An artifact's attestations that show a run and are not revoked, in the order of arrival.
    pub async fn attested_page(
        &self,
        tenant: TenantId,
        artifact: ArtifactId,
        since: Option<Timestamp>,
        after: Cursor,
    ) -> Result<Page<Attested>, StoreError> {
        let query = format!(
            "SELECT e.position, e.predicate_type = ?5, e.envelope, k.public_key, e.received_at
             FROM attestations e INDEXED BY attestations_by_artifact
             CROSS JOIN signing_keys k ON k.tenant = e.tenant AND k.id = e.key_id
             WHERE e.tenant = ?1 AND e.artifact = ?2 AND e.position > ?3 AND e.window_end >= ?4
               AND e.predicate_type IN (?5, ?6) AND NOT {IS_REVOKED}
             ORDER BY e.position"
        );
        self.read(move |sql| {
            let since = since.map_or(0, Timestamp::unix_millis);
            let values = params![
                tenant.0,
                artifact.0.as_bytes(),
                after.0,
                since,
                BeaconAttestation::TYPE,
                ExecutionEvidence::TYPE
            ];
            let request = PageRequest { after, size: MAX_PAGE_SIZE };
            page::fill(sql, &query, values, request, |row| {
                let (envelope, key): (Vec<u8>, _) = (row.get(2)?, columns::public_key(row, 3)?);
                let (size, received_at) = (envelope.len(), columns::time(row, 4)?);
                Ok((Attested { is_beacon: row.get(1)?, envelope, key, received_at }, size))
            })
        })
        .await
    }

    /// What documents say that the artifact holds, and the imported records about it, about those
    /// packages and about `ran`. It is one snapshot, so a document is in it whole or not at all.
    /// It stops once it has more records than a graph may.
    pub async fn imported(
        &self,
        tenant: TenantId,
        artifact: ArtifactId,
        mut ran: BTreeSet<Node>,
    ) -> Result<Fragment, StoreError> {
        self.read(move |sql| {
            let contents = nodes::contents(sql, tenant, artifact)?;
            let mut fragment = Fragment { edges: contents.edges, ..Fragment::default() };
            ran.extend(contents.nodes.into_iter().chain([Node::Artifact(artifact)]));
            let wider = wider_vex_subjects(sql, tenant, &ran)?;
            let subjects = ran.into_iter().map(|node| (node, false));
            for (node, only_vex) in subjects.chain(wider.into_iter().map(|node| (node, true))) {
                if fragment.records.len() <= MAX_ENTRIES {
                    fragment.records.extend(about(sql, tenant, &node, only_vex)?);
                }
                fragment.nodes.push(node);
            }
            Ok(fragment)
        })
        .await
    }
}

fn about(sql: &Sql<'_>, tenant: TenantId, node: &Node, only_vex: bool) -> sql::Result<Vec<Record>> {
    sql.all(
        "SELECT record FROM records INDEXED BY records_imported
         WHERE tenant = ?1 AND subject = ?2 AND attestation IS NULL AND (?3 = 0 OR type = 'vex')",
        params![tenant.0, node.id().as_bytes(), only_vex],
        |row| columns::json(row, 0),
    )
}

/// A VEX statement may leave out a package's version or qualifiers, and so hang on a node that stands
/// for several. These are such nodes that stand for one of `held`.
fn wider_vex_subjects(sql: &Sql<'_>, tenant: TenantId, held: &BTreeSet<Node>) -> sql::Result<BTreeSet<Node>> {
    let mut by_name: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for node in held {
        if let Node::Package(Package::Purl(purl)) = node {
            by_name.entry(purl.split(['@', '?', '#']).next().unwrap_or(purl)).or_default().push(purl);
        }
    }
    // Each of the three marks that can follow a name sorts before `A`.
    let namesakes = "SELECT name, node FROM nodes n INDEXED BY nodes_by_name
         WHERE tenant = ?1 AND name >= ?2 AND name < ?2 || 'A' AND EXISTS (
             SELECT 1 FROM records INDEXED BY records_imported
             WHERE tenant = ?1 AND subject = n.id AND type = 'vex' AND attestation IS NULL)";
    let mut wider = BTreeSet::new();
    for (name, purls) in by_name {
        let read = |row: &Row<'_>| Ok((row.get::<&str>(0)?.parse::<Purl>(), columns::json(row, 1)?));
        for (named, node) in sql.all(namesakes, params![tenant, name], read)? {
            let Ok(named) = named else { continue };
            if purls.iter().filter_map(|purl| purl.parse().ok()).any(|purl| named.covers(&purl))
                && !held.contains(&node)
            {
                wider.insert(node);
            }
        }
    }
    Ok(wider)
}
