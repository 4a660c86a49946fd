//! The order of versions, by each ecosystem's own rules.

mod alpine;
mod debian;
mod loose;
mod maven;

use std::cmp::Ordering;

use crate::purl::split_epoch;

/// This also bounds the depth of a Maven version.
const MAX_BYTES: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scheme {
    /// crates.io and npm.
    Semver,
    /// Modules, with their pseudo-versions, and Go's own releases such as `go1.21rc2`.
    Go,
    Pep440,
    Maven,
    Debian,
    Alpine,
    Rpm,
    /// For CPEs, whose versions follow no rules but their vendors'.
    Loose,
}

/// It is not `Ord`, because Maven's order is not transitive and `sort` may panic on such a one.
#[derive(Debug, Clone)]
pub struct Version(Parsed);

#[derive(Debug, Clone)]
enum Parsed {
    Semver(semver::Version),
    Pep440(pep440_rs::Version),
    Maven(maven::Version),
    Debian(debian::Version),
    Alpine(alpine::Version),
    Rpm(rpm_version::Evr<'static>),
    Loose(loose::Version),
}

impl Scheme {
    /// The scheme of a purl's type.
    pub fn of(kind: &str) -> Option<Self> {
        Some(match kind {
            "cargo" | "npm" => Self::Semver,
            "golang" => Self::Go,
            "pypi" => Self::Pep440,
            "maven" => Self::Maven,
            "deb" => Self::Debian,
            "apk" => Self::Alpine,
            "rpm" => Self::Rpm,
            _ => return None,
        })
    }

    /// `None` for what is no single version here, such as a requirement or a branch.
    pub fn parse(self, text: &str) -> Option<Version> {
        let text = text.trim();
        if text.is_empty() || text.len() > MAX_BYTES {
            return None;
        }
        Some(Version(match self {
            Self::Semver => Parsed::Semver(semver(text)?),
            Self::Go => Parsed::Semver(semver(text).or_else(|| go_release(text))?),
            Self::Pep440 => Parsed::Pep440(text.parse().ok()?),
            Self::Maven => Parsed::Maven(maven::Version::parse(text)?),
            Self::Debian => Parsed::Debian(debian::Version::parse(text)?),
            Self::Alpine => Parsed::Alpine(alpine::Version::parse(text)?),
            Self::Rpm => Parsed::Rpm(rpm(text)?),
            Self::Loose => Parsed::Loose(loose::Version::parse(text)?),
        }))
    }
}

impl PartialEq for Version {
    fn eq(&self, other: &Self) -> bool {
        self.partial_cmp(other) == Some(Ordering::Equal)
    }
}

/// Only versions of different schemes have no order.
impl PartialOrd for Version {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(match (&self.0, &other.0) {
            (Parsed::Semver(left), Parsed::Semver(right)) => left.cmp_precedence(right),
            (Parsed::Pep440(left), Parsed::Pep440(right)) => left.cmp(right),
            (Parsed::Maven(left), Parsed::Maven(right)) => left.compare(right),
            (Parsed::Debian(left), Parsed::Debian(right)) => left.compare(right),
            (Parsed::Alpine(left), Parsed::Alpine(right)) => left.cmp(right),
            (Parsed::Rpm(left), Parsed::Rpm(right)) => left.cmp(right),
            (Parsed::Loose(left), Parsed::Loose(right)) => left.compare(right),
            _ => return None,
        })
    }
}

/// Advisories also write `v1.2.3`, `1.2` and `17.03.0-ce`, whose meaning is plain.
fn semver(text: &str) -> Option<semver::Version> {
    let text = text.strip_prefix(['v', 'V']).unwrap_or(text);
    let text = text.split_once('+').map_or(text, |(version, _build)| version);
    let (core, pre) = match text.split_once('-') {
        Some((_, "")) => return None,
        parts => parts.unwrap_or((text, "")),
    };
    let mut numbers = core.split('.').map(|number| number.parse::<u64>().ok());
    let mut next = || numbers.next().unwrap_or(Some(0));
    let version = semver::Version::new(next()?, next()?, next()?);
    let pre = semver::Prerelease::new(pre).ok()?;
    numbers.next().is_none().then_some(semver::Version { pre, ..version })
}

/// `go1.21rc2` is what Go's advisories call `1.21.0-rc.2`.
fn go_release(text: &str) -> Option<semver::Version> {
    // Experiments follow the number: `go1.22.1 X:boringcrypto`, `go1.25.0-X:nodwarf5`.
    let text = text.strip_prefix("go").unwrap_or(text).split(' ').next()?.split("-X:").next()?;
    let early = ["beta", "rc"].into_iter().find_map(|word| Some((word, text.split_once(word)?)));
    match early {
        Some((word, (core, number))) => semver(&format!("{core}-{word}.{number}")),
        None => semver(text),
    }
}

fn rpm(text: &str) -> Option<rpm_version::Evr<'static>> {
    let (epoch, rest) = split_epoch(text);
    let (version, release) = rest.rsplit_once('-').unwrap_or((rest, ""));
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._+~^-".contains(&byte);
    (!version.is_empty() && rest.bytes().all(allowed)).then(|| {
        rpm_version::Evr::new(epoch.unwrap_or("0").to_owned(), version.to_owned(), release.to_owned())
    })
}

/// A whole number of any length: its count of digits, then its digits.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Number(usize, String);

impl Number {
    fn new(digits: &str) -> Self {
        let digits = digits.trim_start_matches('0');
        Self(digits.len(), digits.to_owned())
    }

    fn is_zero(&self) -> bool {
        self.0 == 0
    }
}

/// Takes from the front of `text` the characters that are `wanted`.
fn take<'a>(text: &mut &'a str, wanted: impl Fn(&char) -> bool) -> &'a str {
    let (taken, rest) = text.split_at(text.find(|character| !wanted(&character)).unwrap_or(text.len()));
    *text = rest;
    taken
}

/// The first difference between two lists, of which the shorter goes on with `None`.
fn compare_padded<T>(
    left: &[T],
    right: &[T],
    compare: impl Fn(Option<&T>, Option<&T>) -> Ordering,
) -> Ordering {
    let mut orders = (0..left.len().max(right.len())).map(|at| compare(left.get(at), right.get(at)));
    orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}
