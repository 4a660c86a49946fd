//! Distributions and their releases, named as advisories name them.

use std::fmt;

use serde::{Deserialize, Serialize};

const MAX_BYTES: usize = 64;

/// syft takes a distribution's name from `os-release`, and trivy has names of its own.
const ALIASES: [(&str, &str); 6] = [
    ("alma", "almalinux"),
    ("amzn", "amazon"),
    ("mariner", "cbl-mariner"),
    ("ol", "oracle"),
    ("opensuse.leap", "opensuse-leap"),
    ("rhel", "redhat"),
];

const CODENAMES: [(&str, &str, &str); 11] = [
    ("debian", "jessie", "8"),
    ("debian", "stretch", "9"),
    ("debian", "buster", "10"),
    ("debian", "bullseye", "11"),
    ("debian", "bookworm", "12"),
    ("debian", "trixie", "13"),
    ("ubuntu", "xenial", "16.04"),
    ("ubuntu", "bionic", "18.04"),
    ("ubuntu", "focal", "20.04"),
    ("ubuntu", "jammy", "22.04"),
    ("ubuntu", "noble", "24.04"),
];

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Distro {
    /// In lower case: `debian`, `alpine`, `redhat`.
    pub name: String,
    /// The release that advisories are kept for: `10` for Debian 10.2, `3.17` for Alpine 3.17.2.
    /// There is none if the document gives none, or for a rolling distribution.
    pub release: Option<String>,
}

impl Distro {
    pub(crate) fn new(name: &str, version: Option<&str>) -> Option<Self> {
        let name = Self::usual_name(name);
        // trivy writes Amazon Linux as `2 (Karoo)`.
        let version = version.unwrap_or_default().split([' ', '+']).next()?.to_ascii_lowercase();
        if name.is_empty() || name.len() + version.len() > MAX_BYTES {
            return None;
        }
        let codename = CODENAMES.iter().find(|(distro, codename, _)| *distro == name && *codename == version);
        let version = codename.map_or(version.as_str(), |(_, _, number)| number);
        let parts = match name.as_str() {
            "chainguard" | "wolfi" => 0,
            "almalinux" | "amazon" | "centos" | "debian" | "oracle" | "redhat" | "rocky" => 1,
            "alpine" | "ubuntu" => 2,
            _ => usize::MAX,
        };
        let release = version.split('.').take(parts).collect::<Vec<_>>().join(".");
        Some(Self { name, release: (!release.is_empty()).then_some(release) })
    }

    pub(super) fn usual_name(name: &str) -> String {
        let name = name.to_ascii_lowercase();
        ALIASES
            .iter()
            .find(|(alias, _)| *alias == name)
            .map_or(name.clone(), |(_, usual)| (*usual).to_owned())
    }

    /// The qualifier may be `debian-12.4`, `opensuse-leap-15.5`, `debian-sid`, `3.17.2` or `bookworm`.
    pub(super) fn of_purl(namespace: Option<&str>, qualifier: Option<&str>) -> Option<Self> {
        let Some(qualifier) = qualifier else { return Self::new(namespace?, None) };
        let numbered = |text: &str| text.starts_with(|first: char| first.is_ascii_digit());
        let dashes = || qualifier.match_indices('-').map(|(at, _)| (&qualifier[..at], &qualifier[at + 1..]));
        let is_vendor = |name: &str| namespace.is_some_and(|vendor| vendor == Self::usual_name(name));
        match dashes().find(|(_, rest)| numbered(rest)).or_else(|| dashes().find(|(name, _)| is_vendor(name)))
        {
            Some((name, version)) if !numbered(name) => Self::new(name, Some(version)),
            _ if is_vendor(qualifier) => Self::new(qualifier, None),
            _ => Self::new(namespace?, Some(qualifier)),
        }
    }
}

impl fmt::Display for Distro {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.name)?;
        self.release.as_ref().map_or(Ok(()), |release| write!(formatter, "-{release}"))
    }
}
