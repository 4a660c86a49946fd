//! OSV's names for ecosystems, in the terms of package URLs.

use std::borrow::Cow;

use crate::purl::{Distro, Purl};

/// OSV's name, and the purl's type.
const REGISTRIES: [(&str, &str); 19] = [
    ("Go", "golang"),
    ("npm", "npm"),
    ("PyPI", "pypi"),
    ("Maven", "maven"),
    ("crates.io", "cargo"),
    ("RubyGems", "gem"),
    ("NuGet", "nuget"),
    ("Packagist", "composer"),
    ("Hex", "hex"),
    ("Pub", "pub"),
    ("Hackage", "hackage"),
    ("CRAN", "cran"),
    ("Bioconductor", "bioconductor"),
    ("Bitnami", "bitnami"),
    ("ConanCenter", "conan"),
    ("GitHub Actions", "github"),
    ("Julia", "julia"),
    ("opam", "opam"),
    ("SwiftURL", "swift"),
];

/// OSV's name, the purl's type, and the name in an SBOM.
const DISTRIBUTIONS: [(&str, &str, &str); 16] = [
    ("Debian", "deb", "debian"),
    ("Ubuntu", "deb", "ubuntu"),
    ("Alpine", "apk", "alpine"),
    ("Alpaquita", "apk", "alpaquita"),
    ("Chainguard", "apk", "chainguard"),
    ("MinimOS", "apk", "minimos"),
    ("Wolfi", "apk", "wolfi"),
    ("AlmaLinux", "rpm", "almalinux"),
    ("Azure Linux", "rpm", "azurelinux"),
    ("Mageia", "rpm", "mageia"),
    ("openEuler", "rpm", "openeuler"),
    ("openSUSE", "rpm", "opensuse-leap"),
    ("Photon OS", "rpm", "photon"),
    ("Red Hat", "rpm", "redhat"),
    ("Rocky Linux", "rpm", "rocky"),
    ("SUSE", "rpm", "sles"),
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Ecosystem {
    /// A purl's type.
    pub kind: Cow<'static, str>,
    /// Without a release, all of them.
    pub distro: Option<Distro>,
}

/// Whether advisories name packages of this purl type.
pub(crate) fn is_known(kind: &str) -> bool {
    matches!(kind, "apk" | "deb" | "rpm") || REGISTRIES.iter().any(|(_, known)| *known == kind)
}

/// One spelling of a package's name, for those that its registry takes for the same.
pub(crate) fn key(kind: &str, name: &str) -> String {
    let name = name.to_ascii_lowercase();
    match kind {
        "pypi" => name.split(['-', '_', '.']).filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-"),
        "cargo" => name.replace('_', "-"),
        _ => name,
    }
}

impl Ecosystem {
    /// Such as `Go`, `Alpine:v3.17` or `Ubuntu:Pro:18.04:LTS`. For one that we do not know, the record's
    /// own purl says what kind of package is meant.
    pub(crate) fn parse(text: &str, purl: Option<&str>) -> Option<Self> {
        let (name, rest) = text.split_once(':').unwrap_or((text, ""));
        if let Some((_, kind)) = REGISTRIES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
            return Some(Self { kind: Cow::Borrowed(kind), distro: None });
        }
        match DISTRIBUTIONS.iter().find(|(known, ..)| known.eq_ignore_ascii_case(name)) {
            Some(&(_, kind, name)) => {
                Some(Self { kind: kind.into(), distro: Some(release(name, &rest.to_ascii_lowercase())?) })
            }
            None => {
                let purl: Purl = purl?.parse().ok()?;
                let distro = match purl.is_distro_package() {
                    true => Some(Distro::new(name.split(' ').next()?, Some(rest))?),
                    false => None,
                };
                Some(Self { kind: purl.kind().to_owned().into(), distro })
            }
        }
    }

    /// Whether its advisories apply to a package of `distro`. `None` if the SBOM says too little.
    pub(crate) fn includes(&self, distro: Option<&Distro>) -> Option<bool> {
        let Some(own) = &self.distro else { return Some(true) };
        let distro = distro?;
        match &own.release {
            _ if own.name != distro.name => Some(false),
            Some(release) => Some(release == distro.release.as_ref()?),
            None => Some(true),
        }
    }
}

/// `None` for a product with builds of its own, such as Ubuntu's FIPS or Red Hat's extended support,
/// whose fixes say nothing about the ordinary packages.
fn release(name: &str, text: &str) -> Option<Distro> {
    let mut fields = text.split(':');
    match name {
        _ if text.is_empty() => Distro::new(name, None),
        "ubuntu" => {
            let mut fields = fields.filter(|field| !matches!(*field, "pro" | "lts"));
            let is_number = |field: &&str| field.starts_with(|first: char| first.is_ascii_digit());
            Distro::new(name, Some(fields.next().filter(is_number).filter(|_| fields.next().is_none())?))
        }
        "redhat" => Distro::new(
            name,
            fields
                .find(|field| *field != "enterprise_linux")
                .filter(|field| field.starts_with(|first: char| first.is_ascii_digit()))?
                .into(),
        ),
        "opensuse-leap" if text == "tumbleweed" => Distro::new("opensuse-tumbleweed", None),
        "opensuse-leap" => Distro::new(name, Some(text.strip_prefix("leap ")?)),
        "sles" => {
            // `Linux Enterprise Server 15 SP5` and `Linux Enterprise Module for Basesystem 15 SP5-LTSS`.
            let product = text.strip_prefix("linux enterprise ")?;
            let (product, pack) = product.rsplit_once(" sp").unwrap_or((product, ""));
            let (product, major) = product.rsplit_once(' ')?;
            let version = format!("{major}.{}", pack.split('-').next()?);
            let is_ordinary = product == "server" || product.starts_with("module for ");
            Distro::new(name, Some(version.trim_end_matches('.'))).filter(|_| is_ordinary)
        }
        // `os-release` has `3.0` and `22.03`.
        "azurelinux" if !text.contains('.') => Distro::new(name, Some(&format!("{text}.0"))),
        "openeuler" => Distro::new(name, text.split('-').next()),
        _ => Distro::new(name, fields.next().map(|release| release.trim_start_matches('v'))),
    }
}
