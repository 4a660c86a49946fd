//! The SBOMs' packages, indexed by the names that advisories use.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, Ordering};

use execproof_evidence::text::quoted;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::seen::Doubt;
use super::{Reason, Uncovered, Unjudged};
use crate::advisory::cpe::{ANY, Cpe};
use crate::advisory::ecosystem::{self, Ecosystem};
use crate::advisory::specifics::tamed;
use crate::purl::{Distro, Purl, split_epoch};
use crate::sbom::{Component, Origin};
use crate::version::{Scheme, Version};

/// What Go records for a module that was replaced by a folder, or built from one.
const GO_PLACEHOLDERS: [&str; 2] = ["(devel)", "v0.0.0-00010101000000-000000000000"];

#[derive(Debug, Default)]
pub(super) struct Inventory {
    /// Sorted.
    pub packages: Vec<Purl>,
    /// By the name's key.
    pub by_name: HashMap<String, Vec<Named>>,
    pub by_product: HashMap<String, Vec<Product>>,
    /// Components that no advisory is expected to name, and their packages if they have any.
    pub nameless: Vec<(Option<usize>, Unjudged)>,
    coverage: Vec<Coverage>,
}

/// A package under one of its names.
#[derive(Debug)]
pub(super) struct Named {
    pub package: usize,
    pub distro: Option<Distro>,
    pub version: Installed,
}

#[derive(Debug)]
pub(super) struct Product {
    pub package: usize,
    pub cpe: Cpe,
    pub version: Installed,
    /// The NVD lists a distribution for each CVE in any package that it ships. Where the SBOM has the
    /// packages, those are judged, and the system is only what they run on.
    pub is_only_platform: bool,
}

#[derive(Debug)]
pub(super) struct Installed {
    pub text: Option<String>,
    parsed: Option<Version>,
}

#[derive(Debug)]
struct Coverage {
    /// A purl's type, or [`BY_CPE`].
    kind: String,
    distro: Option<Distro>,
    packages: u64,
    is_covered: AtomicBool,
}

pub(super) const BY_CPE: &str = "cpe";

impl Installed {
    fn new(scheme: Scheme, text: Option<String>) -> Self {
        Self { parsed: text.as_deref().and_then(|text| scheme.parse(text)), text }
    }

    pub(super) fn get(&self) -> Result<&Version, Doubt> {
        self.parsed.as_ref().ok_or_else(|| match &self.text {
            Some(text) => {
                (Reason::BadVersion, format!("{} is not a version that can be ordered", quoted(text)))
            }
            None => (Reason::NoVersion, "the SBOM gives no version".to_owned()),
        })
    }
}

impl Inventory {
    pub(super) fn new<'a>(components: impl IntoIterator<Item = &'a Component>) -> Self {
        let mut inventory = Self::default();
        let mut by_purl: BTreeMap<Purl, Vec<&Component>> = BTreeMap::new();
        for component in components {
            match component.purl.clone().or_else(|| stand_in(component)) {
                Some(purl) => by_purl.entry(purl).or_default().push(component),
                None if is_package(component) => {
                    let name = [Some(component.name.as_str()), component.version.as_deref()];
                    let name = tamed(&name.into_iter().flatten().collect::<Vec<_>>().join(" "));
                    inventory.nameless.push((None, nameless(name, "it has no usable package URL or CPE")));
                }
                None => {}
            }
        }
        drop_go_packages(&mut by_purl);
        let has_distro_packages = by_purl.keys().any(Purl::is_distro_package);
        let mut counts: BTreeMap<(&str, Option<&Distro>), u64> = BTreeMap::new();
        for (package, (purl, components)) in by_purl.iter().enumerate() {
            let names: BTreeSet<_> = components.iter().flat_map(|one| names(purl, one)).collect();
            for (name, distro, version) in names {
                let version = Installed::new(Scheme::of(purl.kind()).unwrap_or(Scheme::Semver), version);
                inventory.by_name.entry(name).or_default().push(Named { package, distro, version });
            }
            let is_only_platform =
                has_distro_packages && components.iter().all(|one| one.is_operating_system());
            let cpes: BTreeSet<_> = components.iter().flat_map(|one| cpes(purl, one)).collect();
            if ecosystem::is_known(purl.kind()) {
                let distro = components.iter().filter_map(|one| one.distro.as_ref()).max();
                *counts.entry((purl.kind(), distro.filter(|_| purl.is_distro_package()))).or_default() += 1;
            } else if !cpes.is_empty() && !is_only_platform {
                *counts.entry((BY_CPE, None)).or_default() += 1;
            } else if components.iter().any(|one| is_package(one)) && !matches!(purl.kind(), "oci" | "docker")
            {
                let detail = "advisories name no packages of its type, and it has no CPE";
                inventory.nameless.push((Some(package), nameless(purl.to_string(), detail)));
            }
            for (cpe, version) in cpes {
                let version = Installed::new(Scheme::Loose, version);
                let products = inventory.by_product.entry(cpe.product.clone()).or_default();
                products.push(Product { package, cpe, version, is_only_platform });
            }
        }
        let coverage = counts.into_iter().map(|((kind, distro), packages)| Coverage {
            kind: kind.to_owned(),
            distro: distro.cloned(),
            packages,
            is_covered: AtomicBool::new(false),
        });
        Self { coverage: coverage.collect(), packages: by_purl.into_keys().collect(), ..inventory }
    }

    /// Notes that the feeds know this ecosystem.
    pub(super) fn cover(&self, ecosystem: &Ecosystem) {
        for coverage in &self.coverage {
            if !coverage.is_covered.load(Ordering::Relaxed)
                && coverage.kind == ecosystem.kind
                && ecosystem.includes(coverage.distro.as_ref()) == Some(true)
            {
                coverage.is_covered.store(true, Ordering::Relaxed);
            }
        }
    }

    pub(super) fn uncovered(&self) -> Vec<Uncovered> {
        let mut counts: BTreeMap<String, u64> = BTreeMap::new();
        for coverage in self.coverage.iter().filter(|one| !one.is_covered.load(Ordering::Relaxed)) {
            let name = coverage.distro.as_ref().map_or(coverage.kind.clone(), |one| tamed(&one.to_string()));
            *counts.entry(name).or_default() += coverage.packages;
        }
        counts.into_iter().map(|(ecosystem, packages)| Uncovered { ecosystem, packages }).collect()
    }
}

fn nameless(package: String, detail: &str) -> Unjudged {
    Unjudged { package, advisory: None, reason: Reason::NoIdentity, detail: detail.to_owned() }
}

/// SBOMs also list files, lock files, the image and its system, which only hold packages.
fn is_package(component: &Component) -> bool {
    let is_broken = component.purl.is_none() && component.purl_as_written.is_some();
    is_broken
        || component.origin != Origin::Metadata
            && match component.kind.as_str() {
                "file" | "container" | "operating-system" | "data" | "device" => false,
                "application" | "source" | "archive" => component.version.is_some(),
                _ => true,
            }
}

/// A name for a component that has only CPEs.
fn stand_in(component: &Component) -> Option<Purl> {
    let cpe = component.cpes.iter().find_map(|cpe| Cpe::parse(cpe))?;
    let name = Some(&component.name).filter(|name| !name.is_empty()).unwrap_or(&cpe.product);
    let version = component.version.as_deref().or(Some(&*cpe.version).filter(|version| *version != ANY));
    let [name, version] =
        [name, version.unwrap_or_default()].map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC));
    format!("pkg:generic/{name}@{version}").parse().ok()
}

/// cyclonedx-gomod lists a module's root package beside the module, which would double its findings.
fn drop_go_packages(by_purl: &mut BTreeMap<Purl, Vec<&Component>>) {
    let is_package = |purl: &Purl| purl.kind() == "golang" && purl.qualifier("type") == Some("package");
    let identity = |purl: &Purl| (purl.package_name(), purl.version().map(str::to_owned));
    let modules: BTreeSet<_> =
        by_purl.keys().filter(|purl| purl.kind() == "golang" && !is_package(purl)).map(identity).collect();
    by_purl.retain(|purl, _| !is_package(purl) || !modules.contains(&identity(purl)));
}

/// Each key under which advisories may name the component, with its distribution and the version to compare.
fn names(purl: &Purl, component: &Component) -> Vec<(String, Option<Distro>, Option<String>)> {
    let own_version =
        component.version.clone().filter(|version| !GO_PLACEHOLDERS.contains(&version.as_str()));
    let own = (purl.package_name(), own_version);
    let distro = component.distro.clone().filter(|_| purl.is_distro_package());
    let names = match &component.source {
        None => vec![own],
        Some(source) => {
            let by_source =
                matches!(purl.kind(), "deb") || distro.as_ref().is_some_and(|one| one.name == "alpine");
            let source = (source.name.clone(), source.version.clone());
            // Red Hat, AlmaLinux, SUSE and Wolfi name the binary packages too.
            if by_source || source.0 == own.0 { vec![source] } else { vec![source, own] }
        }
    };
    (names.into_iter())
        .map(|(name, version)| (ecosystem::key(purl.kind(), &name), distro.clone(), version))
        .collect()
}

/// Each CPE, with the version of it that the vendor released.
fn cpes(purl: &Purl, component: &Component) -> Vec<(Cpe, Option<String>)> {
    let with_version = |cpe: Cpe| {
        let version = Some(&*cpe.version).filter(|version| *version != ANY).or(component.version.as_deref());
        let version = version.map(|version| match purl.is_distro_package() {
            true => {
                let (_, version) = split_epoch(version);
                let upstream = version.rsplit_once('-').map_or(version, |(upstream, _)| upstream);
                upstream.split("dfsg").next().unwrap_or(upstream).to_owned()
            }
            false => version.strip_prefix("go").unwrap_or(version).to_owned(),
        });
        (cpe, version)
    };
    component.cpes.iter().filter_map(|cpe| Cpe::parse(cpe)).map(with_version).collect()
}
