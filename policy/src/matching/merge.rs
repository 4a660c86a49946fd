//! From what each record says to one answer for each vulnerability and package.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::inventory::Inventory;
use super::seen::{Doubt, Hit, Seen};
use super::{Basis, Match, Unjudged};
use crate::cvss::Severity;
use crate::version::Version;

/// Careless aliases can chain thousands of records together.
const MAX_ALIASES: usize = 256;

/// All that the records of one vulnerability say about one package.
#[derive(Default)]
struct Said<'a> {
    affected: Vec<(&'a Seen, &'a Hit)>,
    unjudged: Vec<(&'a Seen, &'a Doubt)>,
}

#[derive(Default)]
struct Vulnerability<'a> {
    ids: BTreeSet<&'a str>,
    severity: Severity,
}

pub(super) fn merge(inventory: &Inventory, mut records: Vec<Seen>) -> (Vec<Match>, Vec<Unjudged>) {
    drop_outdated(&mut records);
    let groups = Groups::new(&records);
    let about_ours = || records.iter().filter_map(|record| Some((record, record.ours.as_deref()?)));

    // A record that names the package itself knows of its patches, and so outranks a CPE.
    let by_cpe = about_ours().any(|(record, _)| record.is_nvd);
    let (mut settled, mut named) = (HashSet::new(), vec![false; inventory.packages.len()]);
    for (record, ours) in about_ours().filter(|(record, _)| !record.is_nvd) {
        let judged = ours.clear.iter().chain(ours.affected.iter().map(|(package, _)| package));
        for &package in judged {
            named[package] = true;
            if by_cpe {
                let ids = ours.upstream.iter().map(String::as_str).chain([record.id()]);
                settled.extend(ids.filter_map(|id| groups.of(id)).map(|group| (group, package)));
            }
        }
    }
    let mut said: BTreeMap<(usize, usize), Said> = BTreeMap::new();
    for (record, ours) in about_ours().filter(|(_, ours)| ours.affected.len() + ours.unjudged.len() > 0) {
        let Some(group) = groups.of(record.id()) else { continue };
        let counts = |package: usize| !record.is_nvd || !settled.contains(&(group, package));
        for (package, hit) in ours.affected.iter().filter(|(package, _)| counts(*package)) {
            said.entry((group, *package)).or_default().affected.push((record, hit));
        }
        for (package, doubt) in ours.unjudged.iter().filter(|(package, _)| counts(*package)) {
            said.entry((group, *package)).or_default().unjudged.push((record, doubt));
        }
    }

    let vulnerabilities = describe(&records, &groups, &said);
    let severity_of = |id: &str| Some(vulnerabilities.get(&groups.of(id)?)?.severity.clone());
    let nameless = inventory.nameless.iter().filter(|(package, _)| !package.is_some_and(|at| named[at]));
    let mut unjudged: Vec<Unjudged> = nameless.map(|(_, unjudged)| unjudged.clone()).collect();
    let mut matches = Vec::new();
    for ((group, package), Said { mut affected, unjudged: doubts }) in said {
        let package = inventory.packages[package].clone();
        affected.sort_by_key(|(record, hit)| (rank(record), hit.fixed.as_ref().map(|(text, _)| text)));
        let Some(&(first, _)) = affected.first() else {
            let doubt = doubts.into_iter().min_by_key(|&(record, doubt)| (rank(record), doubt));
            unjudged.extend(doubt.map(|(record, (reason, detail))| Unjudged {
                package: package.to_string(),
                advisory: Some(record.id().to_owned()),
                reason: *reason,
                detail: detail.clone(),
            }));
            continue;
        };
        let ours = || affected.iter().filter_map(|(record, _)| record.ours.as_deref());
        let specifics = || affected.iter().map(|(_, hit)| &hit.specifics);
        let vulnerability = &vulnerabilities[&group];
        let upstream = sorted(ours().flat_map(|ours| &ours.upstream));
        let own = specifics().map(|one| one.severity.clone()).chain([vulnerability.severity.clone()]);
        let severity = match Severity::worst(own) {
            scored @ Severity { tenths: Some(_), .. } => scored,
            label => Severity::worst(upstream.iter().filter_map(|id| severity_of(id)).chain([label])),
        };
        let later = |left: &'_ (String, Version), right: &'_ (String, Version)| left.1 < right.1;
        let fixes = affected.iter().filter_map(|(_, hit)| hit.fixed.as_ref());
        // A GHSA repeats what the ecosystem's own record says, without its limits.
        let leading = || affected.iter().filter(|(record, _)| rank(record).0 == rank(first).0);
        let leading = || leading().map(|(_, hit)| &hit.specifics);
        let is_limited = leading().all(|one| !one.platforms.is_empty());
        let aliases = vulnerability.ids.iter().filter(|id| **id != first.id()).take(MAX_ALIASES);
        matches.push(Match {
            advisory: first.id().to_owned(),
            package,
            aliases: aliases.map(|&id| id.to_owned()).collect(),
            summary: ours().find_map(|ours| ours.summary.clone()),
            fixed: fixes
                .reduce(|left, right| if later(left, right) { right } else { left })
                .map(|fix| fix.0.clone()),
            functions: sorted(specifics().flat_map(|one| &one.functions)),
            whole_packages: sorted(specifics().flat_map(|one| &one.whole_packages)),
            informational: leading().map(|one| one.informational.clone()).min().flatten(),
            basis: if first.is_nvd { Basis::Cpe } else { Basis::Package },
            platforms: sorted(leading().filter(|_| is_limited).flat_map(|one| &one.platforms)),
            upstream,
            severity,
        });
    }
    matches.sort_unstable();
    unjudged.sort_unstable();
    unjudged.dedup();
    (matches, unjudged)
}

fn sorted<'a, T: Ord + Clone + 'a>(items: impl Iterator<Item = &'a T>) -> Vec<T> {
    items.collect::<BTreeSet<_>>().into_iter().cloned().collect()
}

/// Which record names a match. The summary tells two copies of one record apart.
fn rank(record: &Seen) -> (u8, &str, Option<&str>) {
    let standing = match record.id().split('-').next() {
        _ if record.is_nvd => 3,
        Some("CVE") => 2,
        Some("GHSA") => 1,
        _ => 0,
    };
    (standing, record.id(), record.ours.as_ref().and_then(|ours| ours.summary.as_deref()))
}

/// Drops withdrawn records, and those of which a feed has a later copy.
fn drop_outdated(records: &mut Vec<Seen>) {
    // Several databases publish OSV records under a CVE's id, and those are no copies of one another.
    let is_dated =
        |record: &&Seen| record.modified.is_some() && (record.is_nvd || !record.id().starts_with("CVE-"));
    let mut latest = HashMap::with_capacity(records.len());
    for record in records.iter().filter(is_dated) {
        let known = latest.entry(record.id()).or_insert(record.modified);
        *known = record.modified.max(*known);
    }
    let is_current = |record: &Seen| !is_dated(&record) || latest[record.id()] == record.modified;
    let keep: Vec<bool> = records.iter().map(|record| !record.is_withdrawn && is_current(record)).collect();
    let mut keep = keep.into_iter();
    records.retain(|_| keep.next().unwrap_or(true));
}

/// The ids and the severity of each group that a match needs.
fn describe<'a>(
    records: &'a [Seen],
    groups: &Groups,
    said: &BTreeMap<(usize, usize), Said>,
) -> HashMap<usize, Vulnerability<'a>> {
    let hits = said.values().flat_map(|said| &said.affected);
    let upstream = hits.flat_map(|(record, _)| &record.ours).flat_map(|ours| &ours.upstream);
    let needed = said.keys().map(|&(group, _)| group).chain(upstream.filter_map(|id| groups.of(id)));
    let mut all: HashMap<usize, Vulnerability> =
        needed.map(|group| (group, Vulnerability::default())).collect();
    for (record, group) in records.iter().zip(&groups.roots) {
        let Some(vulnerability) = all.get_mut(group) else { continue };
        vulnerability.ids.extend(record.ids());
        let scores = record.vectors().filter_map(|vector| Severity::of_vector(vector).ok());
        vulnerability.severity = Severity::worst(scores.chain([std::mem::take(&mut vulnerability.severity)]));
    }
    all
}

/// Records that share an id or an alias, directly or through others. A group is a record's index.
struct Groups<'a> {
    first_with: HashMap<&'a str, usize>,
    roots: Vec<usize>,
}

impl<'a> Groups<'a> {
    fn new(records: &'a [Seen]) -> Self {
        fn root(parents: &mut [usize], mut at: usize) -> usize {
            while parents[at] != at {
                parents[at] = parents[parents[at]];
                at = parents[at];
            }
            at
        }
        let mut first_with = HashMap::with_capacity(2 * records.len());
        let mut parents: Vec<usize> = (0..records.len()).collect();
        for (index, record) in records.iter().enumerate() {
            for id in record.ids() {
                let other = root(&mut parents, *first_with.entry(id).or_insert(index));
                let own = root(&mut parents, index);
                parents[own] = other;
            }
        }
        Self { first_with, roots: (0..records.len()).map(|at| root(&mut parents, at)).collect() }
    }

    fn of(&self, id: &str) -> Option<usize> {
        self.first_with.get(id).map(|&index| self.roots[index])
    }
}
