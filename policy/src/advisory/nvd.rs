//! A CVE as version 2.0 of the NVD's API and data feeds give it.

use execproof_evidence::text::quoted;
use serde::Deserialize;

use super::{Flaw, Text, items};
use crate::document::json::List;

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub(crate) struct Wrapped<'a> {
    pub cve: Cve<'a>,
}

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"), rename_all = "camelCase")]
pub(crate) struct Cve<'a> {
    pub id: Text<'a>,
    pub last_modified: Option<Text<'a>>,
    vuln_status: Option<Text<'a>>,
    descriptions: List<Description<'a>>,
    metrics: Option<Metrics<'a>>,
    /// Any one of them is enough.
    pub configurations: List<Configuration<'a>>,
}

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
struct Description<'a> {
    lang: Text<'a>,
    value: Text<'a>,
}

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"), rename_all = "camelCase")]
struct Metrics<'a> {
    cvss_metric_v2: List<Metric<'a>>,
    cvss_metric_v30: List<Metric<'a>>,
    cvss_metric_v31: List<Metric<'a>>,
    cvss_metric_v40: List<Metric<'a>>,
}

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"), rename_all = "camelCase")]
struct Metric<'a> {
    cvss_data: Data<'a>,
}

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"), rename_all = "camelCase")]
struct Data<'a> {
    vector_string: Text<'a>,
}

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub(crate) struct Configuration<'a> {
    operator: Option<Text<'a>>,
    pub negate: Option<bool>,
    pub nodes: Vec<Node<'a>>,
}

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"), rename_all = "camelCase")]
pub(crate) struct Node<'a> {
    operator: Option<Text<'a>>,
    pub negate: Option<bool>,
    pub cpe_match: Vec<Criterion<'a>>,
}

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"), rename_all = "camelCase")]
pub(crate) struct Criterion<'a> {
    /// Otherwise it is only what the vulnerable product runs on or with.
    pub vulnerable: bool,
    pub criteria: Text<'a>,
    pub version_start_including: Option<Text<'a>>,
    pub version_start_excluding: Option<Text<'a>>,
    pub version_end_including: Option<Text<'a>>,
    pub version_end_excluding: Option<Text<'a>>,
}

impl Cve<'_> {
    pub(crate) fn is_rejected(&self) -> bool {
        self.vuln_status.as_ref().is_some_and(|status| status.eq_ignore_ascii_case("Rejected"))
    }

    pub(crate) fn description(&self) -> Option<&str> {
        let english = items(&self.descriptions).iter().find(|one| one.lang.eq_ignore_ascii_case("en"));
        english.map(|one| &*one.value)
    }

    pub(crate) fn vectors(&self) -> impl Iterator<Item = &str> {
        let lists = self.metrics.iter().flat_map(|all| {
            [&all.cvss_metric_v2, &all.cvss_metric_v30, &all.cvss_metric_v31, &all.cvss_metric_v40]
        });
        lists.flat_map(items).map(|metric| &*metric.cvss_data.vector_string)
    }

    pub(crate) fn check(&self, flaws: &mut Vec<Flaw>) {
        for (index, configuration) in items(&self.configurations).iter().enumerate() {
            let of_nodes = configuration.nodes.iter().map(|node| &node.operator);
            for operator in of_nodes.chain([&configuration.operator]).flatten() {
                if !["AND", "OR"].iter().any(|known| known.eq_ignore_ascii_case(operator)) {
                    let cause = format!("the operator {} is neither AND nor OR", quoted(operator));
                    flaws.push(Flaw::new(format!("configurations[{index}]"), cause));
                }
            }
        }
    }
}

impl Configuration<'_> {
    pub(crate) fn needs_all(&self) -> bool {
        is_and(self.operator.as_deref())
    }
}

impl Node<'_> {
    pub(crate) fn needs_all(&self) -> bool {
        is_and(self.operator.as_deref())
    }
}

fn is_and(operator: Option<&str>) -> bool {
    operator.is_some_and(|operator| operator.eq_ignore_ascii_case("AND"))
}
