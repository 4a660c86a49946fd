//! A record in the OSV schema, which GitHub, Go, RustSec and the distributions all publish.

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::range::Range;
use super::{Flaw, Text, items};
use crate::document::json::List;

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub(crate) struct Record<'a> {
    pub id: Text<'a>,
    pub schema_version: Option<Text<'a>>,
    pub modified: Option<Text<'a>>,
    pub withdrawn: Option<Text<'a>>,
    pub aliases: List<Text<'a>>,
    pub upstream: List<Text<'a>>,
    pub related: List<Text<'a>>,
    pub summary: Option<Text<'a>>,
    pub severity: List<Score<'a>>,
    pub affected: List<Affected<'a>>,
    pub database_specific: Option<&'a RawValue>,
    /// Mirrors of the NVD keep a CVE without its wrapper, which would pass for a record about nothing.
    configurations: Option<IgnoredAny>,
    #[serde(rename = "lastModified")]
    last_modified: Option<IgnoredAny>,
}

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub(crate) struct Score<'a> {
    #[serde(rename = "type")]
    kind: Text<'a>,
    pub score: Text<'a>,
}

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub(crate) struct Affected<'a> {
    /// Absent where only a repository's commits are meant.
    pub package: Option<Package<'a>>,
    pub severity: List<Score<'a>>,
    pub ranges: List<Range<'a>>,
    pub versions: List<Text<'a>>,
    pub ecosystem_specific: Option<&'a RawValue>,
    pub database_specific: Option<&'a RawValue>,
}

#[derive(Debug, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub(crate) struct Package<'a> {
    pub ecosystem: Option<Text<'a>>,
    pub name: Option<Text<'a>>,
    pub purl: Option<Text<'a>>,
}

impl Record<'_> {
    /// Whether this is more than some JSON with an `id`.
    pub(crate) fn is_osv(&self) -> bool {
        (self.modified.is_some() || self.affected.is_some())
            && (self.configurations.is_none() && self.last_modified.is_none())
    }

    pub(crate) fn is_withdrawn(&self) -> bool {
        self.withdrawn.as_ref().is_some_and(|time| !time.trim().is_empty())
    }

    /// The flaws of shape, which every record is checked for.
    pub(crate) fn check(&self, flaws: &mut Vec<Flaw>) {
        if self.schema_version.as_ref().is_some_and(|version| version.split('.').next() != Some("1")) {
            flaws.push(Flaw::new("schema_version", "only version 1 of the schema is known"));
        }
        for (index, affected) in items(&self.affected).iter().enumerate() {
            let ranges = items(&affected.ranges);
            let is_named = affected.package.as_ref().and_then(Package::ecosystem_and_name).is_some();
            if !is_named && !ranges.iter().all(Range::is_of_commits) {
                flaws.push(Flaw::new(
                    format!("affected[{index}].package"),
                    "expected an ecosystem and a name",
                ));
            }
            for (at, range) in ranges.iter().enumerate() {
                if let Err(cause) = range.check() {
                    flaws.push(Flaw::new(format!("affected[{index}].ranges[{at}]"), cause));
                }
            }
        }
    }
}

impl Package<'_> {
    pub(crate) fn ecosystem_and_name(&self) -> Option<(&str, &str)> {
        let (ecosystem, name) = (self.ecosystem.as_ref()?.trim(), self.name.as_ref()?.trim());
        (!ecosystem.is_empty() && !name.is_empty()).then_some((ecosystem, name))
    }
}

impl Score<'_> {
    /// Otherwise it is a word, as Ubuntu's is.
    pub(crate) fn is_vector(&self) -> bool {
        self.kind.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("CVSS"))
    }
}
