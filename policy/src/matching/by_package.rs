//! Judges an OSV record against the packages that it names.

use std::borrow::Cow;

use super::Reason;
use super::inventory::{Installed, Inventory};
use super::seen::{self, Doubt, Hit, Ours, Seen};
use crate::advisory::ecosystem::{self, Ecosystem};
use crate::advisory::osv::{Affected, Record};
use crate::advisory::range::Position;
use crate::advisory::specifics::{Specifics, tamed};
use crate::advisory::{self, Flaw, Text, items};
use crate::document::json::List;
use crate::version::{Scheme, Version};

/// `None` if the record has no usable id.
pub(super) fn judge(inventory: &Inventory, record: &Record, flaws: &mut Vec<Flaw>) -> Option<Seen> {
    let id = advisory::id(&record.id).map_err(|cause| flaws.push(Flaw::new("id", cause))).ok()?;
    let modified = seen::time(record.modified.as_deref());
    if record.is_withdrawn() {
        let mut seen = Seen::new(&id, [""; 0], []);
        (seen.modified, seen.is_withdrawn) = (modified, true);
        return Some(seen);
    }
    record.check(flaws);
    let mut ours = Ours::default();
    let (mut is_attached, mut is_of_distro) = (false, false);
    for entry @ (_, affected) in items(&record.affected).iter().enumerate() {
        let Some(package) = &affected.package else { continue };
        let Some((ecosystem, name)) = package.ecosystem_and_name() else { continue };
        is_attached = true;
        let Some(ecosystem) = Ecosystem::parse(ecosystem, package.purl.as_deref()) else { continue };
        is_of_distro |= ecosystem.distro.is_some();
        inventory.cover(&ecosystem);
        let mut specifics = None;
        for named in inventory.by_name.get(&ecosystem::key(&ecosystem.kind, name)).into_iter().flatten() {
            let outcome = match ecosystem.includes(named.distro.as_ref()) {
                _ if inventory.packages[named.package].kind() != ecosystem.kind => continue,
                Some(false) => continue,
                Some(true) => position(affected, &ecosystem.kind, &named.version),
                None => {
                    Err((Reason::NoRelease, "the SBOM does not give the distribution's release".to_owned()))
                }
            };
            match outcome {
                Ok(Outcome::Clear) => ours.clear.push(named.package),
                Ok(Outcome::Affected(fixed)) => {
                    let read = || Specifics::read(record, entry, &ecosystem.kind, flaws);
                    let specifics = specifics.get_or_insert_with(read).clone();
                    ours.affected.push((named.package, Hit { fixed, specifics }));
                }
                Err(doubt) => ours.unjudged.push((named.package, doubt)),
            }
        }
    }

    let is_cve = |id: &Cow<str>| id.starts_with("CVE-");
    let (mut aliases, mut upstream) =
        (ids(&record.aliases, "aliases", flaws), ids(&record.upstream, "upstream", flaws));
    // Before OSV had `upstream`, distributions listed what an update fixes as aliases or as related.
    // Merging by those would make one vulnerability of several.
    if is_of_distro && aliases.iter().filter(|id| is_cve(id)).count() > 1 {
        upstream.append(&mut aliases);
    } else if is_of_distro && aliases.is_empty() && upstream.is_empty() && !is_cve(&id) {
        upstream.extend(ids(&record.related, "related", flaws).into_iter().filter(is_cve));
    }
    let vectors = items(&record.severity).iter().filter(|score| score.is_vector()).map(|one| &*one.score);
    let mut seen = Seen::new(&id, aliases, vectors);
    (seen.modified, seen.is_attached) = (modified, is_attached);
    if !ours.is_empty() {
        ours.upstream = upstream.into_iter().map(Cow::into_owned).collect();
        let summary = record.summary.as_deref().filter(|text| !ours.affected.is_empty() && !text.is_empty());
        ours.summary = summary.map(tamed);
        seen.ours = Some(Box::new(ours));
    }
    Some(seen)
}

fn ids<'a>(list: &'a List<Text>, key: &str, flaws: &mut Vec<Flaw>) -> Vec<Cow<'a, str>> {
    let checked = |(index, id): (usize, &'a Text)| {
        advisory::id(id).map_err(|cause| flaws.push(Flaw::new(format!("{key}[{index}]"), cause))).ok()
    };
    items(list).iter().enumerate().filter_map(checked).collect()
}

enum Outcome {
    Clear,
    /// With the fix, if there is one.
    Affected(Option<(String, Version)>),
}

/// One range or listed version that holds the package outweighs any that cannot be judged.
fn position(affected: &Affected, kind: &str, installed: &Installed) -> Result<Outcome, Doubt> {
    let (ranges, listed) = (items(&affected.ranges), items(&affected.versions));
    let own_scheme = Scheme::of(kind);
    let scheme = own_scheme.unwrap_or(Scheme::Semver);
    let (mut doubt, mut is_judged) = (None, false);
    let mut fixes: Vec<Option<(String, Version)>> = Vec::new();
    for range in ranges.iter().filter(|range| !range.is_of_commits()) {
        is_judged = true;
        let position = if range.is_endless() {
            Ok(Position::Inside { fixed: None })
        } else if own_scheme.is_none() && !range.is_semver() {
            Err((Reason::NoOrder, format!("the order of {} versions is not known", tamed(kind))))
        } else {
            let unusable =
                |cause| (Reason::BadRange, format!("the advisory's range cannot be used: {cause}"));
            installed.get().and_then(|version| range.position(scheme, version).map_err(unusable))
        };
        match position {
            Ok(Position::Inside { fixed }) => {
                fixes.push(fixed.and_then(|text| Some((tamed(text), scheme.parse(text)?))));
            }
            Ok(Position::Outside) => {}
            Err(cause) => doubt = doubt.or(Some(cause)),
        }
    }
    if !fixes.is_empty() {
        let later =
            |left: (String, Version), right: (String, Version)| if left.1 < right.1 { right } else { left };
        return Ok(Outcome::Affected(fixes.into_iter().flatten().reduce(later)));
    }
    let version = installed.get();
    let is_installed = |text: &Text| {
        installed.text.as_deref() == Some(text.trim())
            || version.as_ref().is_ok_and(|version| scheme.parse(text).as_ref() == Some(version))
    };
    if listed.iter().any(is_installed) {
        return Ok(Outcome::Affected(None));
    }
    match (doubt, version) {
        (Some(doubt), _) => Err(doubt),
        _ if !is_judged && listed.is_empty() => {
            let what = if ranges.is_empty() { "no versions" } else { "only commits" };
            Err((Reason::BadRange, format!("the advisory gives {what}")))
        }
        // Where we know no order, a version that is not listed needs none.
        (_, Err(doubt)) if own_scheme.is_some() || installed.text.is_none() => Err(doubt),
        _ => Ok(Outcome::Clear),
    }
}
