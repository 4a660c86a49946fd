//! The things that records are about, the names that find them, and what each artifact holds.

use execproof_evidence::graph::{Edge, EdgeKind, Node, Package};
use execproof_evidence::{ArtifactId, Digest, EnvironmentId};
use execproof_policy::import::{Contents, Known};
use rusqlite::{OptionalExtension, Transaction, params};

use super::{ArtifactName, Store, StoreError, columns};
use crate::ids::{DigestPrefix, TenantId};

/// An index has one image for each platform.
const MAX_NAMESAKES: u32 = 64;

impl Store {
    pub async fn known_by(&self, tenant: TenantId, digest: Digest) -> Result<Known, StoreError> {
        self.read(move |sql| {
            let artifacts = that_ran(sql, tenant, None, &ArtifactName::new(&digest.to_string()))?;
            Ok(Known { artifacts, node: get(sql, tenant, digest)? })
        })
        .await
    }

    /// The artifacts that have run under this name, or else those of documents whose digest begins so.
    pub async fn artifacts_named(
        &self,
        tenant: TenantId,
        environment: Option<EnvironmentId>,
        name: ArtifactName,
    ) -> Result<Vec<ArtifactId>, StoreError> {
        self.read(move |sql| {
            let ran = that_ran(sql, tenant, environment.as_ref(), &name)?;
            let Some(prefix) = name.0.parse::<DigestPrefix>().ok().filter(|_| ran.is_empty()) else {
                return Ok(ran);
            };
            sql.prepare_cached("SELECT name FROM nodes WHERE tenant = ?1 AND name BETWEEN ?2 AND ?3 LIMIT 2")?
                .query_map(params![tenant.0, prefix.low.to_string(), prefix.high.to_string()], |row| {
                    columns::parsed(row, 0)
                })?
                .collect()
        })
        .await
    }

    /// The index and config digests of `artifact` that documents were hung on before it first ran,
    /// unless it has since been given documents of those types.
    pub async fn stranded_names(
        &self,
        tenant: TenantId,
        artifact: ArtifactId,
    ) -> Result<Vec<ArtifactId>, StoreError> {
        self.read(move |sql| {
            let node = Node::Artifact(artifact).id();
            sql.prepare_cached(
                "SELECT DISTINCT alias FROM aliases a
                 WHERE tenant = ?1 AND alias BETWEEN 'sha256:' AND 'sha256;' AND artifact = ?2 AND alias <> ?3
                   AND EXISTS (
                       SELECT type FROM nodes n CROSS JOIN records r INDEXED BY records_imported
                       WHERE n.tenant = ?1 AND name = a.alias AND r.tenant = ?1 AND subject = n.id AND attestation IS NULL
                       EXCEPT SELECT type FROM records INDEXED BY records_imported
                       WHERE tenant = ?1 AND subject = ?4 AND attestation IS NULL)",
            )?
            .query_map(params![tenant.0, artifact.0.as_bytes(), artifact.to_string(), node.as_bytes()], |row| {
                columns::parsed(row, 0)
            })?
            .collect()
        })
        .await
    }
}

fn that_ran(
    sql: &Transaction<'_>,
    tenant: TenantId,
    environment: Option<&EnvironmentId>,
    name: &ArtifactName,
) -> rusqlite::Result<Vec<ArtifactId>> {
    if let Some(artifact) = name.as_artifact(sql, tenant)? {
        return Ok(vec![artifact]);
    }
    let values = params![tenant.0, name.0, environment.map(EnvironmentId::as_str), MAX_NAMESAKES];
    sql.prepare_cached(
        "SELECT DISTINCT artifact FROM aliases
         WHERE tenant = ?1 AND alias = ?2 AND (?3 IS NULL OR environment = ?3) ORDER BY artifact LIMIT ?4",
    )?
    .query_map(values, |row| columns::digest(row, 0).map(ArtifactId))?
    .collect()
}

pub(super) fn get(sql: &Transaction<'_>, tenant: TenantId, id: Digest) -> rusqlite::Result<Option<Node>> {
    sql.prepare_cached("SELECT node FROM nodes WHERE tenant = ?1 AND id = ?2")?
        .query_row(params![tenant.0, id.as_bytes()], |row| columns::json(row, 0))
        .optional()
}

pub(super) fn insert(sql: &Transaction<'_>, tenant: TenantId, node: &Node) -> rusqlite::Result<()> {
    let id = node.id();
    let mut stored = sql.prepare_cached("SELECT 1 FROM nodes WHERE tenant = ?1 AND id = ?2")?;
    if stored.exists(params![tenant.0, id.as_bytes()])? {
        return Ok(());
    }
    let name = matches!(node, Node::Artifact(_) | Node::Package(Package::Purl(_))).then(|| node.to_string());
    sql.prepare_cached("INSERT INTO nodes (tenant, id, name, node) VALUES (?, ?, ?, ?)")?
        .execute(params![tenant.0, id.as_bytes(), name, columns::to_json(node)?])
        .map(drop)
}

pub(super) fn insert_contents(
    sql: &Transaction<'_>,
    tenant: TenantId,
    Contents { artifact, nodes, edges }: &Contents,
) -> rusqlite::Result<()> {
    nodes.iter().try_for_each(|node| insert(sql, tenant, node))?;
    let mut insert = sql.prepare_cached(
        "INSERT OR IGNORE INTO edges (tenant, artifact, target, source, depends_on) VALUES (?, ?, ?, ?, ?)",
    )?;
    for edge in edges {
        let (target, source) = (edge.to.as_bytes(), edge.from.as_bytes());
        insert.execute(params![
            tenant.0,
            artifact.0.as_bytes(),
            target,
            source,
            edge.kind == EdgeKind::DependsOn
        ])?;
    }
    Ok(())
}

pub(super) fn contents(
    sql: &Transaction<'_>,
    tenant: TenantId,
    artifact: ArtifactId,
) -> rusqlite::Result<Contents> {
    let values = params![tenant.0, artifact.0.as_bytes()];
    // The artifact contains every node of its documents, so each is the target of an edge.
    let nodes = sql
        .prepare_cached(
            "SELECT node FROM nodes
             WHERE tenant = ?1 AND id IN (SELECT target FROM edges WHERE tenant = ?1 AND artifact = ?2)",
        )?
        .query_map(values, |row| columns::json(row, 0))?
        .collect::<Result<_, _>>()?;
    let edges = sql
        .prepare_cached("SELECT source, depends_on, target FROM edges WHERE tenant = ?1 AND artifact = ?2")?
        .query_map(values, |row| {
            let kind = if row.get(1)? { EdgeKind::DependsOn } else { EdgeKind::Contains };
            Ok(Edge::new(columns::digest(row, 0)?, kind, columns::digest(row, 2)?))
        })?
        .collect::<Result<_, _>>()?;
    Ok(Contents { artifact, nodes, edges })
}
