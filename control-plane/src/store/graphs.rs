//! Signed graphs by their roots, and when each was an artifact's latest.

use execproof_evidence::keys::PublicKey;
use execproof_evidence::{ArtifactId, Digest, Timestamp};
use execproof_proto::DigestPrefix;

use super::page::{self, Page, PageRequest};
use super::sql::{self, Row, Sql, Value, listed, params};
use super::{Store, StoreError, columns};
use crate::ids::TenantId;

/// A graph's signatures, and the blobs that hold its files.
#[derive(Debug, Clone)]
pub struct GraphFiles {
    pub graph: Digest,
    pub statement: Digest,
    pub payloads: Vec<Digest>,
    pub head: Vec<u8>,
    pub signer: PublicKey,
}

#[derive(Debug, Clone)]
pub struct StoredGraph {
    pub root: Digest,
    pub artifact: ArtifactId,
    /// Nodes, edges and records.
    pub counts: [u64; 3],
    pub files: GraphFiles,
    pub exported_at: Timestamp,
    pub log_entry: Option<Vec<u8>>,
}

const SELECT: &str = "SELECT x.position, g.root, g.artifact, node_count, edge_count, record_count, g.graph,
                             statement, payloads, head, signer, exported_at, log_entry
                      FROM graph_exports x JOIN graphs g ON g.position = x.graph";

impl Store {
    /// Makes it the artifact's latest graph. Its blobs must be stored already. If the root is known,
    /// the first signatures stay, and those are returned.
    pub async fn add_graph(&self, tenant: TenantId, graph: StoredGraph) -> Result<StoredGraph, StoreError> {
        self.write(move |sql| {
            let StoredGraph { root, artifact, counts, files, exported_at, .. } = graph;
            let [nodes, edges, records] = counts.map(u64::cast_signed);
            let payloads: Vec<u8> = files.payloads.iter().flat_map(|digest| *digest.as_bytes()).collect();
            sql.execute(
                "INSERT INTO graphs (tenant, root, artifact, node_count, edge_count, record_count, graph,
                                     statement, head, signer, payloads)
                 VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (tenant, root) DO NOTHING",
                params![
                    tenant.0,
                    root.as_bytes(),
                    artifact.0.as_bytes(),
                    nodes,
                    edges,
                    records,
                    files.graph.as_bytes(),
                    files.statement.as_bytes(),
                    files.head,
                    files.signer.as_der(),
                    payloads,
                ],
            )?;
            if let Some(latest) = latest(sql, tenant, artifact, None)?.filter(|latest| latest.root == root) {
                return Ok(latest);
            }
            sql.execute(
                "INSERT INTO graph_exports (tenant, artifact, graph, exported_at)
                 SELECT tenant, artifact, position, ?3 FROM graphs WHERE tenant = ?1 AND root = ?2",
                params![tenant.0, root.as_bytes(), exported_at.unix_millis()],
            )?;
            latest(sql, tenant, artifact, None)?.ok_or(sql::Error::NoRow)
        })
        .await
    }

    /// Up to two graphs whose roots begin so, each as it was first exported.
    pub async fn graphs_by_root(
        &self,
        tenant: TenantId,
        root: DigestPrefix,
    ) -> Result<Vec<StoredGraph>, StoreError> {
        let query = format!(
            "{SELECT} WHERE g.tenant = ?1 AND root BETWEEN ?2 AND ?3
               AND x.position = (SELECT min(position) FROM graph_exports WHERE graph = g.position) LIMIT 2"
        );
        self.read(move |sql| {
            let values = params![tenant.0, root.low.as_bytes(), root.high.as_bytes()];
            sql.all(&query, values, read)
        })
        .await
    }

    pub async fn graph_at(
        &self,
        tenant: TenantId,
        artifact: ArtifactId,
        time: Timestamp,
    ) -> Result<Option<StoredGraph>, StoreError> {
        self.read(move |sql| latest(sql, tenant, artifact, Some(time))).await
    }

    /// In the order of export.
    pub async fn list_graphs(
        &self,
        tenant: TenantId,
        artifact: Option<ArtifactId>,
        request: PageRequest,
    ) -> Result<Page<StoredGraph>, StoreError> {
        let only = if artifact.is_some() { "AND x.artifact = ?3" } else { "" };
        let query = format!("{SELECT} WHERE x.tenant = ?1 AND x.position > ?2 {only} ORDER BY x.position");
        let artifact = artifact.map(Value::of);
        let values =
            [tenant.0, request.after.0].map(Value::of).into_iter().chain(artifact).collect::<Vec<_>>();
        self.read(move |sql| page::fill(sql, &query, &listed(&values), request, |row| Ok((read(row)?, 0))))
            .await
    }

    pub async fn set_graph_log_entry(
        &self,
        tenant: TenantId,
        root: Digest,
        entry: Vec<u8>,
    ) -> Result<(), StoreError> {
        let update = "UPDATE graphs SET log_entry = ?3 WHERE tenant = ?1 AND root = ?2";
        self.write(move |sql| sql.execute(update, params![tenant.0, root.as_bytes(), entry]).map(drop)).await
    }
}

fn latest(
    sql: &Sql<'_>,
    tenant: TenantId,
    artifact: ArtifactId,
    by: Option<Timestamp>,
) -> sql::Result<Option<StoredGraph>> {
    sql.optional(&format!(
        "{SELECT} WHERE x.tenant = ?1 AND x.artifact = ?2 AND exported_at <= ?3 ORDER BY x.position DESC LIMIT 1"
    ), params![tenant.0, artifact.0.as_bytes(), by.map_or(i64::MAX, Timestamp::unix_millis)], read)
}

fn read(row: &Row<'_>) -> sql::Result<StoredGraph> {
    let (payloads, _) = row.get::<&[u8]>(8)?.as_chunks();
    Ok(StoredGraph {
        root: columns::digest(row, 1)?,
        artifact: ArtifactId(columns::digest(row, 2)?),
        counts: [columns::count(row, 3)?, columns::count(row, 4)?, columns::count(row, 5)?],
        files: GraphFiles {
            graph: columns::digest(row, 6)?,
            statement: columns::digest(row, 7)?,
            payloads: payloads.iter().copied().map(Digest::from_bytes).collect(),
            head: row.get(9)?,
            signer: columns::public_key(row, 10)?,
        },
        exported_at: columns::time(row, 11)?,
        log_entry: row.get(12)?,
    })
}
