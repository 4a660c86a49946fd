//! The things that records are about, the names that find them, and what each artifact holds.

use std::collections::BTreeSet;

use execproof_evidence::graph::{Edge, EdgeKind, Node, Package};
use execproof_evidence::{ArtifactId, Digest, EnvironmentId};
use execproof_policy::import::{Contents, Known};
use execproof_proto::DigestPrefix;

use super::sql::{self, Parameter, Sql, Value, params};
use super::{ArtifactName, Store, StoreError, columns};
use crate::ids::TenantId;

/// PostgreSQL indexes no more than 2,704 bytes. A longer package URL is found by its id alone.
const MAX_NAME_BYTES: usize = 2048;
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
            sql.all(
                "SELECT name FROM nodes WHERE tenant = ?1 AND name BETWEEN ?2 AND ?3 LIMIT 2",
                params![tenant.0, prefix.low.to_string(), prefix.high.to_string()],
                |row| columns::parsed(row, 0),
            )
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
            sql.all("SELECT DISTINCT alias FROM aliases a
                 WHERE tenant = ?1 AND alias BETWEEN 'sha256:' AND 'sha256;' AND artifact = ?2 AND alias <> ?3
                   AND EXISTS (
                       SELECT type FROM nodes n CROSS JOIN records r INDEXED BY records_imported ON subject = n.id
                       WHERE n.tenant = ?1 AND name = a.alias AND r.tenant = ?1 AND attestation IS NULL
                       EXCEPT SELECT type FROM records INDEXED BY records_imported
                       WHERE tenant = ?1 AND subject = ?4 AND attestation IS NULL)", params![tenant.0, artifact.0.as_bytes(), artifact.to_string(), node.as_bytes()], |row| {
                columns::parsed(row, 0)
            })
        })
        .await
    }
}

fn that_ran(
    sql: &Sql<'_>,
    tenant: TenantId,
    environment: Option<&EnvironmentId>,
    name: &ArtifactName,
) -> sql::Result<Vec<ArtifactId>> {
    if let Some(artifact) = name.as_artifact(sql, tenant)? {
        return Ok(vec![artifact]);
    }
    let values = params![tenant.0, name.0, environment.map(EnvironmentId::as_str), MAX_NAMESAKES];
    sql.all(
        "SELECT DISTINCT artifact FROM aliases
         WHERE tenant = ?1 AND alias = ?2 AND (?3 IS NULL OR environment = ?3) ORDER BY artifact LIMIT ?4",
        values,
        |row| columns::digest(row, 0).map(ArtifactId),
    )
}

pub(super) fn get(sql: &Sql<'_>, tenant: TenantId, id: Digest) -> sql::Result<Option<Node>> {
    sql.optional(
        "SELECT node FROM nodes WHERE tenant = ?1 AND id = ?2",
        params![tenant.0, id.as_bytes()],
        |row| columns::json(row, 0),
    )
}

pub(super) fn insert<'a>(
    sql: &Sql<'_>,
    tenant: TenantId,
    nodes: impl IntoIterator<Item = &'a Node>,
) -> sql::Result<()> {
    let row = |node: &Node| {
        let name =
            matches!(node, Node::Artifact(_) | Node::Package(Package::Purl(_))).then(|| node.to_string());
        let name = name.filter(|name| name.len() <= MAX_NAME_BYTES);
        Ok([Value::of(tenant), Value::of(node.id()), Value::of(name), Value::of(columns::to_json(node)?)])
    };
    let rows =
        nodes.into_iter().collect::<BTreeSet<_>>().into_iter().map(row).collect::<sql::Result<Vec<_>>>()?;
    sql.execute_bulk("INSERT INTO nodes (tenant, id, name, node) @rows ON CONFLICT DO NOTHING", rows)
}

pub(super) fn insert_contents(
    sql: &Sql<'_>,
    tenant: TenantId,
    Contents { artifact, nodes, edges }: &Contents,
) -> sql::Result<()> {
    insert(sql, tenant, nodes)?;
    sql.execute_bulk(
        "INSERT INTO edges (tenant, artifact, target, source, depends_on) @rows ON CONFLICT DO NOTHING",
        edges.iter().map(|edge| {
            let depends_on = Value::of(edge.kind == EdgeKind::DependsOn);
            [tenant.value(), artifact.value(), edge.to.value(), edge.from.value(), depends_on]
        }),
    )
}

pub(super) fn contents(sql: &Sql<'_>, tenant: TenantId, artifact: ArtifactId) -> sql::Result<Contents> {
    let values = params![tenant.0, artifact.0.as_bytes()];
    // The artifact contains every node of its documents, so each is the target of an edge.
    let nodes = sql.all(
        "SELECT node FROM nodes
             WHERE tenant = ?1 AND id IN (SELECT target FROM edges WHERE tenant = ?1 AND artifact = ?2)",
        values,
        |row| columns::json(row, 0),
    )?;
    let edges = sql.all(
        "SELECT source, depends_on, target FROM edges WHERE tenant = ?1 AND artifact = ?2",
        values,
        |row| {
            let kind = if row.get(1)? { EdgeKind::DependsOn } else { EdgeKind::Contains };
            Ok(Edge::new(columns::digest(row, 0)?, kind, columns::digest(row, 2)?))
        },
    )?;
    Ok(Contents { artifact, nodes, edges })
}
