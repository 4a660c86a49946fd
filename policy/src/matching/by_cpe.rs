//! Judges a CVE's configurations against the components' CPEs.
//!
//! An SBOM lists what is in an artifact, and seldom what that runs on. So a product that it does not
//! list is unknown rather than absent, and a condition on it limits a match without undoing it.

use std::cmp::Ordering;

use execproof_evidence::text::quoted;

use super::Reason;
use super::inventory::{BY_CPE, Inventory, Product};
use super::seen::{self, Doubt, Hit, Ours, Seen};
use crate::advisory::cpe::{ANY, Cpe, NOT_APPLICABLE, agree};
use crate::advisory::ecosystem::Ecosystem;
use crate::advisory::nvd::{Configuration, Criterion, Cve, Node};
use crate::advisory::specifics::{Specifics, tamed};
use crate::advisory::{self, Flaw, items};
use crate::cvss::Severity;
use crate::version::Scheme;

const MAX_PLATFORMS: usize = 16;

/// In this order, AND is the least and OR the greatest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Truth {
    No,
    Unknown,
    Yes,
}

/// A criterion that names a product of ours, and whether that product meets it.
struct Comparison<'a> {
    product: &'a Product,
    wanted: Cpe,
    meets: Result<bool, Doubt>,
}

/// `None` if the CVE has no usable id.
pub(super) fn judge(inventory: &Inventory, cve: &Cve, flaws: &mut Vec<Flaw>) -> Option<Seen> {
    let id = advisory::id(&cve.id).map_err(|cause| flaws.push(Flaw::new("id", cause))).ok()?;
    let mut seen = Seen::new(&id, [""; 0], cve.vectors());
    (seen.is_nvd, seen.is_withdrawn) = (true, cve.is_rejected());
    seen.modified = seen::time(cve.last_modified.as_deref());
    if seen.is_withdrawn {
        return Some(seen);
    }
    cve.check(flaws);
    let mut ours = Ours::default();
    for (index, configuration) in items(&cve.configurations).iter().enumerate() {
        let mut is_ours = false;
        for (at, node) in configuration.nodes.iter().enumerate() {
            for (nth, criterion) in node.cpe_match.iter().enumerate() {
                seen.is_attached = true;
                match Cpe::product(&criterion.criteria) {
                    Some(product) => is_ours |= inventory.by_product.contains_key(&product),
                    None => flaws.push(Flaw::new(
                        format!("configurations[{index}].nodes[{at}].cpeMatch[{nth}].criteria"),
                        format!("{} is not a CPE", quoted(&criterion.criteria)),
                    )),
                }
            }
        }
        if is_ours {
            judge_configuration(inventory, configuration, &mut ours);
        }
    }
    if seen.is_attached {
        inventory.cover(&Ecosystem { kind: BY_CPE.into(), distro: None });
    }
    if !ours.affected.is_empty() {
        ours.summary = cve.description().map(tamed);
        flaws.extend(
            cve.vectors()
                .find_map(|one| Severity::of_vector(one).err())
                .map(|error| Flaw::new("metrics", error)),
        );
    }
    seen.ours = (!ours.is_empty()).then(|| Box::new(ours));
    Some(seen)
}

fn judge_configuration(inventory: &Inventory, configuration: &Configuration, ours: &mut Ours) {
    let compared: Vec<Vec<Vec<Comparison>>> = (configuration.nodes.iter())
        .map(|node| node.cpe_match.iter().map(|criterion| compare(inventory, criterion)).collect())
        .collect();
    let truths: Vec<Truth> =
        configuration.nodes.iter().zip(&compared).map(|(node, compared)| truth_of(node, compared)).collect();
    let is_possible =
        configuration.negate != Some(true) && !(configuration.needs_all() && truths.contains(&Truth::No));
    for (at, node) in configuration.nodes.iter().enumerate().filter(|(_, node)| node.negate != Some(true)) {
        let criteria = node.cpe_match.iter().zip(&compared[at]).filter(|(criterion, _)| criterion.vulnerable);
        for (criterion, Comparison { product, wanted, meets }) in
            criteria.flat_map(|(criterion, compared)| compared.iter().map(move |one| (criterion, one)))
        {
            match meets {
                _ if product.is_only_platform => {}
                _ if !is_possible || truths[at] == Truth::No => ours.clear.push(product.package),
                Ok(false) => ours.clear.push(product.package),
                Err(doubt) => ours.unjudged.push((product.package, doubt.clone())),
                Ok(true) => {
                    let needed = configuration.nodes.iter().zip(&truths).enumerate();
                    let open = needed.filter(|&(other, (_, truth))| {
                        *truth == Truth::Unknown && (other == at || configuration.needs_all())
                    });
                    let platforms = open
                        .flat_map(|(_, (node, _))| platforms(node, &product.cpe))
                        .chain(unconfirmed(wanted, product))
                        .take(MAX_PLATFORMS);
                    let fixed = criterion.version_end_excluding.as_deref();
                    let hit = Hit {
                        fixed: fixed.and_then(|text| Some((tamed(text), Scheme::Loose.parse(text)?))),
                        specifics: Specifics { platforms: platforms.collect(), ..Specifics::default() },
                    };
                    ours.affected.push((product.package, hit));
                }
            }
        }
    }
}

fn compare<'a>(inventory: &'a Inventory, criterion: &Criterion) -> Vec<Comparison<'a>> {
    let Some(wanted) = Cpe::parse(&criterion.criteria) else { return Vec::new() };
    let products = inventory.by_product.get(&wanted.product).into_iter().flatten();
    (products.filter(|product| product.cpe.is_same_product(&wanted)))
        .map(|product| Comparison {
            product,
            meets: meets(product, criterion, &wanted),
            wanted: wanted.clone(),
        })
        .collect()
}

fn truth_of(node: &Node, compared: &[Vec<Comparison>]) -> Truth {
    let of_one = |one: &Comparison| match one.meets {
        Ok(true) => Truth::Yes,
        // The NVD's Debian 12.0 stands for all of Debian 12.
        Ok(false) if one.wanted.part == "a" || one.wanted.version == ANY => Truth::No,
        _ => Truth::Unknown,
    };
    let truths = compared.iter().map(|all| all.iter().map(of_one).max().unwrap_or(Truth::Unknown));
    match (if node.needs_all() { truths.min() } else { truths.max() }, node.negate == Some(true)) {
        (Some(Truth::Yes), false) | (Some(Truth::No), true) => Truth::Yes,
        (Some(Truth::No), false) | (Some(Truth::Yes), true) => Truth::No,
        _ => Truth::Unknown,
    }
}

/// The products that a node asks for, besides our `own`.
fn platforms(node: &Node, own: &Cpe) -> impl Iterator<Item = String> {
    let not = if node.negate == Some(true) { "not " } else { "" };
    let products = node.cpe_match.iter().filter_map(|criterion| Cpe::parse(&criterion.criteria));
    (products.filter(|cpe| !cpe.is_same_product(own)))
        .map(move |cpe| tamed(&format!("{not}{} {}", cpe.vendor, cpe.product)))
}

/// What the criterion asks of the product beyond its version, where the SBOM is silent.
fn unconfirmed(wanted: &Cpe, product: &Product) -> impl Iterator<Item = String> {
    let pairs = wanted.variant.iter().zip(&product.cpe.variant);
    let open = pairs.filter(|(wanted, own)| *own == ANY && !matches!(wanted.as_str(), ANY | NOT_APPLICABLE));
    open.map(|(wanted, _)| tamed(wanted))
}

fn meets(product: &Product, criterion: &Criterion, wanted: &Cpe) -> Result<bool, Doubt> {
    if !wanted.variant.iter().zip(&product.cpe.variant).all(|(wanted, own)| agree(wanted, own)) {
        return Ok(false);
    }
    let parse = |text: &str| {
        let cause = || format!("the advisory's range cannot be used: {} is not a version", quoted(text));
        Scheme::Loose.parse(text).ok_or_else(|| (Reason::BadRange, cause()))
    };
    let is_set = |field: &str| !matches!(field, ANY | NOT_APPLICABLE);
    let own_text = product.version.text.as_deref().unwrap_or(ANY);
    // OpenSSH 7.4p1 is `7.4:p1` in the NVD, and either that or `7.4p1` in an SBOM.
    let with_update = Some(&product.cpe.update).filter(|update| is_set(update));
    let with_update = with_update.and_then(|update| Scheme::Loose.parse(&format!("{own_text}-{update}")));
    let own = || with_update.as_ref().map_or_else(|| product.version.get(), Ok);

    let bounds = [
        (&criterion.version_start_including, Ordering::is_ge as fn(Ordering) -> bool),
        (&criterion.version_start_excluding, Ordering::is_gt),
        (&criterion.version_end_including, Ordering::is_le),
        (&criterion.version_end_excluding, Ordering::is_lt),
    ];
    let (mut has_range, mut doubt) = (false, None);
    for (bound, allows) in bounds.iter().filter_map(|(bound, allows)| Some((bound.as_deref()?, allows))) {
        has_range = true;
        match own().and_then(|own| Ok(own.partial_cmp(&parse(bound)?).is_some_and(allows))) {
            Ok(true) => {}
            // `7.4p1` is still a 7.4, where that is the last affected.
            Ok(false)
                if criterion.version_end_including.as_deref() == Some(bound)
                    && is_update_of(own_text, bound) => {}
            Ok(false) => return Ok(false),
            Err(cause) => doubt = Some(cause),
        }
    }
    match wanted.version.as_str() {
        _ if has_range => doubt.map_or(Ok(true), Err),
        ANY => Ok(true),
        NOT_APPLICABLE if !criterion.vulnerable || !is_set(own_text) => Ok(true),
        NOT_APPLICABLE => Err((Reason::BadRange, "the advisory gives no versions".to_owned())),
        version if is_set(&wanted.update) => {
            let (exact, plain, own) =
                (parse(&format!("{version}-{}", wanted.update))?, parse(version)?, own()?);
            // With no update in the SBOM it may be any patch of that version, but no pre-release.
            Ok(*own == exact || *own == plain && exact > plain)
        }
        version if wanted.update == ANY && (version == own_text || is_update_of(own_text, version)) => {
            Ok(true)
        }
        version => Ok(*own()? == parse(version)?),
    }
}

/// Whether `own` is `version`, alone or with a patch level such as `p1`.
fn is_update_of(own: &str, version: &str) -> bool {
    let is_level = |level: &str| !level.is_empty() && level.bytes().all(|byte| byte.is_ascii_digit());
    own.strip_prefix(version).is_some_and(|rest| {
        rest.is_empty() || rest.trim_start_matches(['_', '-']).strip_prefix('p').is_some_and(is_level)
    })
}
