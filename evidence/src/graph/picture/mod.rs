//! A graph as boxes and arrows, in DOT or SVG.

mod dot;
mod layout;
mod svg;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use percent_encoding::percent_decode_str;

use super::{EdgeKind, EvidenceType, Graph, Node, Package};
use crate::Digest;
use crate::beacon::Kind;
use crate::text::{printable, shortened};

const MAX_LABEL_CHARACTERS: usize = 44;
/// Past this many nodes of one type, the less notable share a box.
const MAX_BOXES_OF_A_TYPE: usize = 20;
const MAX_PACKAGE_GROUPS: usize = 8;

#[derive(Debug)]
pub struct Picture {
    caption: String,
    boxes: Vec<Item>,
    arrows: BTreeSet<(usize, usize, Stroke)>,
}

#[derive(Debug)]
struct Item {
    shelf: Shelf,
    title: String,
    detail: String,
    /// The whole name, for a tooltip.
    name: String,
}

/// From left to right. Packages go below the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Shelf {
    Artifact,
    Binary,
    Function,
    Environment,
    Package,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stroke {
    Contains,
    DependsOn,
    Seen,
    /// The program's own word, or a file that was loaded.
    Suggested,
    Reported,
}

type Tally = BTreeMap<EvidenceType, usize>;

impl Picture {
    /// With `collapse`, it stays readable at any size.
    pub fn of(graph: &Graph, collapse: bool) -> Self {
        let mut evidence: HashMap<Digest, Tally> = HashMap::new();
        for record in graph.records() {
            *evidence.entry(record.subject()).or_default().entry(record.evidence_type()).or_default() += 1;
        }
        let runs = graph.edges().iter().filter(|(_, edge)| matches!(edge.kind, EdgeKind::RanIn(_)));
        let mut notable: HashSet<Digest> = runs.flat_map(|(_, edge)| [edge.from, edge.to]).collect();
        let findings = graph.records().iter().filter(|record| record.evidence_type() != EvidenceType::Sbom);
        notable.extend(findings.map(|record| record.subject()));

        let mut shelves: BTreeMap<Shelf, Vec<(Digest, &Node)>> = BTreeMap::new();
        for (id, node) in graph.nodes() {
            shelves.entry(Shelf::of(node, graph)).or_default().push((*id, node));
        }
        let (mut boxes, mut places) = (Vec::new(), HashMap::new());
        for (shelf, mut nodes) in shelves {
            nodes.sort_by_cached_key(|&(id, node)| (!notable.contains(&id), node));
            let alone = match nodes.len() {
                all if !collapse || all <= MAX_BOXES_OF_A_TYPE => all,
                _ => {
                    nodes.iter().take(MAX_BOXES_OF_A_TYPE - 1).filter(|(id, _)| notable.contains(id)).count()
                }
            };
            let singles = nodes[..alone].iter().map(|&(id, node)| (label(node), vec![id], Some(node)));
            let groups =
                groups(&nodes[alone..], alone > 0).into_iter().map(|(title, ids)| (title, ids, None));
            for (title, ids, node) in singles.chain(groups) {
                let mut tally = Tally::new();
                for (kind, count) in ids.iter().filter_map(|id| evidence.get(id)).flatten() {
                    *tally.entry(*kind).or_default() += count;
                }
                let counts: Vec<String> =
                    tally.iter().map(|(kind, count)| format!("{count} {kind}")).collect();
                let parts =
                    node.map(kind_of).into_iter().chain((!counts.is_empty()).then(|| counts.join(", ")));
                places.extend(ids.into_iter().map(|id| (id, boxes.len())));
                boxes.push(Item {
                    shelf,
                    name: printable(&node.map_or_else(|| title.clone(), Node::to_string)).into_owned(),
                    title: short(&title),
                    detail: short(&parts.collect::<Vec<_>>().join(" · ")),
                });
            }
        }
        let arrows = graph
            .edges()
            .iter()
            .map(|(_, edge)| (places[&edge.from], places[&edge.to], Stroke::of(edge.kind)));
        Self {
            caption: format!("Evidence graph, root {}", graph.root()),
            boxes,
            arrows: arrows.filter(|(from, to, _)| from != to).collect(),
        }
    }
}

/// Packages share a box by ecosystem, the largest first.
fn groups(nodes: &[(Digest, &Node)], after_others: bool) -> Vec<(String, Vec<Digest>)> {
    let mut groups: BTreeMap<String, Vec<Digest>> = BTreeMap::new();
    nodes.iter().for_each(|(id, node)| groups.entry(kind_of(node)).or_default().push(*id));
    let mut groups: Vec<_> = groups.into_iter().collect();
    groups.sort_by_key(|(_, ids)| std::cmp::Reverse(ids.len()));
    if groups.len() > MAX_PACKAGE_GROUPS {
        let rest = groups.drain(MAX_PACKAGE_GROUPS - 1..).flat_map(|(_, ids)| ids).collect();
        groups.push(("other package".to_owned(), rest));
    }
    let more = if after_others { " more" } else { "" };
    let title = |kind: String, count: usize| match (count, kind.as_str()) {
        (1, _) => format!("1{more} {kind}"),
        (_, "binary") => format!("{count}{more} binaries"),
        _ => format!("{count}{more} {kind}s"),
    };
    groups.into_iter().map(|(kind, ids)| (title(kind, ids.len()), ids)).collect()
}

fn kind_of(node: &Node) -> String {
    match node {
        Node::Package(package) => {
            package.ecosystem().map_or_else(|| "package".into(), |kind| format!("{kind} package"))
        }
        _ => node.type_name().to_owned(),
    }
}

fn label(node: &Node) -> String {
    match node {
        Node::Artifact(_) | Node::Binary(_) => node.to_string().chars().take("sha256:".len() + 12).collect(),
        Node::Package(Package::Purl(purl)) => {
            let path = purl.split_once('/').map_or(purl.as_str(), |(_, path)| path);
            percent_decode_str(path.split(['?', '#']).next().unwrap_or(path)).decode_utf8_lossy().into_owned()
        }
        _ => node.to_string(),
    }
}

fn short(text: &str) -> String {
    shortened(&printable(text), MAX_LABEL_CHARACTERS).into_owned()
}

impl Shelf {
    fn of(node: &Node, graph: &Graph) -> Self {
        match node {
            Node::Artifact(artifact) if *artifact == graph.artifact() => Self::Artifact,
            Node::Artifact(_) | Node::Binary(_) => Self::Binary,
            Node::Function { .. } => Self::Function,
            Node::Environment(_) => Self::Environment,
            Node::Package(_) => Self::Package,
        }
    }

    fn fill(self) -> &'static str {
        match self {
            Self::Artifact => "#dbe7fb",
            Self::Binary => "#ebe4f7",
            Self::Function => "#fdf3d4",
            Self::Environment => "#d9f2df",
            Self::Package => "#f1f3f5",
        }
    }
}

impl Stroke {
    fn of(kind: EdgeKind) -> Self {
        match kind {
            EdgeKind::Contains => Self::Contains,
            EdgeKind::DependsOn => Self::DependsOn,
            EdgeKind::RanIn(Kind::FunctionEntry | Kind::SampledInFunction) => Self::Seen,
            EdgeKind::RanIn(Kind::InterposedCall | Kind::ProviderEvent | Kind::ImageLoaded) => {
                Self::Suggested
            }
            EdgeKind::RanIn(Kind::Reported) => Self::Reported,
        }
    }

    fn words(self) -> &'static str {
        match self {
            Self::Contains => "contains",
            Self::DependsOn => "depends on",
            Self::Seen => "seen running in",
            Self::Suggested => "weaker sign of running in",
            Self::Reported => "reported in, not seen",
        }
    }

    fn colour(self) -> &'static str {
        match self {
            Self::Contains => "#868e96",
            Self::DependsOn => "#4c7fd0",
            Self::Seen => "#1b7f3b",
            Self::Suggested => "#9a7b00",
            Self::Reported => "#c2410c",
        }
    }

    /// DOT's name for the line, and SVG's dashes. Colour alone must not tell a report from an observation.
    fn pattern(self) -> (&'static str, &'static str) {
        match self {
            Self::Contains | Self::DependsOn | Self::Seen => ("solid", "none"),
            Self::Suggested => ("dashed", "8 4"),
            Self::Reported => ("dotted", "2 4"),
        }
    }
}
