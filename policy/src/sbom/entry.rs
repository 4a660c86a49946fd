//! A component as a document gives it, and what each tool's properties mean.

use execproof_evidence::Digest;

use super::{Component, Origin, SourcePackage};
use crate::document::{algorithm, given};
use crate::purl::{Distro, Purl, PurlError, split_epoch, with_epoch};

pub(super) const TRIVY: &str = "aquasecurity:trivy:";

#[derive(Debug, Default)]
pub(super) struct Entry {
    pub(super) place: String,
    /// The `bom-ref` or `SPDXID`.
    pub(super) reference: Option<String>,
    pub(super) kind: Option<String>,
    pub(super) group: Option<String>,
    pub(super) name: Option<String>,
    pub(super) version: Option<String>,
    pub(super) purl: Option<String>,
    pub(super) cpes: Vec<String>,
    pub(super) hashes: Vec<(String, String)>,
    pub(super) properties: Vec<(String, String)>,
    pub(super) source_info: Option<String>,
    pub(super) parts: Vec<Entry>,
}

impl Entry {
    /// The component, and why it has no purl if the one that it was given is broken.
    pub(super) fn component(&self, origin: Origin) -> (Component, Option<PurlError>) {
        let name = self.name.as_deref().unwrap_or_default().trim().to_owned();
        let purl_as_written = given(self.purl.clone());
        let parsed = purl_as_written.as_deref().map(|text| {
            let mut purl = Purl::as_written(text)?;
            let upstream = purl.qualifier("upstream").map(str::to_owned);
            purl.join_go_subpath(&name);
            Ok((purl.normalised()?, upstream))
        });
        let (purl, upstream, error) = match parsed {
            Some(Ok((purl, upstream))) => (Some(purl), upstream, None),
            Some(Err(error)) => (None, None, Some(error)),
            None => (None, None, None),
        };
        let version = given(purl.as_ref().and_then(Purl::version).map(str::to_owned))
            .or_else(|| given(self.version.clone()));
        let mut cpes: Vec<String> = (self.cpes.iter().map(String::as_str))
            .chain(self.properties("syft:cpe23"))
            .filter_map(|cpe| given(Some(cpe.to_owned())))
            .collect();
        cpes.sort();
        cpes.dedup();
        let mut component = Component {
            origin,
            kind: given(self.kind.clone())
                .map_or("library".to_owned(), |kind| kind.to_ascii_lowercase().replace('_', "-")),
            group: given(self.group.clone()),
            source: (purl.as_ref().filter(|purl| purl.is_distro_package()))
                .map(|purl| self.source(purl, upstream.as_deref(), version.as_deref())),
            distro: purl.as_ref().and_then(Purl::distro),
            hashes: (self.hashes.iter())
                .map(|(name, value)| (algorithm(name), value.trim().to_ascii_lowercase()))
                .collect(),
            name,
            version,
            purl,
            purl_as_written,
            cpes,
        };
        if component.is_operating_system() {
            component.distro = Distro::new(
                self.property("syft:distro:id").unwrap_or(&component.name),
                self.property("syft:distro:versionID").or(component.version.as_deref()),
            );
        }
        (component, error)
    }

    /// The Go release that compiled this, which is also the version of the standard library in it.
    pub(super) fn go_version(&self) -> Option<&str> {
        ["syft:metadata:goCompiledVersion", "cdx:gomod:build:env:GOVERSION"]
            .into_iter()
            .find_map(|name| self.property(name))
    }

    /// The digests by which this could be known as an artifact.
    pub(super) fn digests(&self, component: &Component) -> Vec<Digest> {
        let references = self.properties("aquasecurity:trivy:RepoDigest");
        // A version of bare hex could be anything, such as a commit.
        let versions = [&self.version, &component.version].into_iter().flatten().map(String::as_str);
        (references.filter_map(|reference| reference.rsplit('@').next()))
            .chain(versions.filter(|version| version.starts_with("sha256:")))
            .chain(self.property("cdx:gomod:binary:hash:SHA-256"))
            .chain(component.hashes.get("sha256").map(String::as_str))
            .filter_map(|digest| digest.parse().ok())
            .collect()
    }

    pub(super) fn image_id(&self) -> Option<Digest> {
        self.property("aquasecurity:trivy:ImageID")?.parse().ok()
    }

    fn source(&self, purl: &Purl, upstream: Option<&str>, own_version: Option<&str>) -> SourcePackage {
        let owned = |(name, version): (&str, Option<&str>)| (name.to_owned(), version.map(str::to_owned));
        let (name, version) = (self.trivy_source())
            .or_else(|| {
                let built_from = self.source_info.as_deref()?.trim().strip_prefix("built package from:")?;
                let mut words = built_from.split_whitespace();
                Some(owned((words.next()?, words.next())))
            })
            .or_else(|| {
                let upstream = upstream.or(self.property("syft:metadata:sourceRpm"))?;
                source_rpm(upstream, own_version).or_else(|| {
                    let (name, version) = upstream.split_once('@').unzip();
                    Some(owned((name.unwrap_or(upstream), version)))
                })
            })
            .or_else(|| {
                let name =
                    self.property("syft:metadata:source").or(self.property("syft:metadata:originPackage"));
                Some(owned((name?, self.property("syft:metadata:sourceVersion"))))
            })
            .unwrap_or_default();
        SourcePackage {
            name: given(Some(name)).unwrap_or_else(|| purl.name().to_owned()),
            version: given(version).as_deref().or(own_version).map(|version| with_epoch(version, None)),
        }
    }

    fn trivy_source(&self) -> Option<(String, Option<String>)> {
        let trivy = |name: &str| self.property(&format!("{TRIVY}{name}"));
        let version = trivy("SrcVersion").map(|version| {
            let release = trivy("SrcRelease").map(|release| format!("-{release}")).unwrap_or_default();
            with_epoch(&format!("{version}{release}"), trivy("SrcEpoch"))
        });
        Some((trivy("SrcName")?.to_owned(), version))
    }

    fn properties(&self, name: &str) -> impl Iterator<Item = &str> {
        let named = self.properties.iter().filter(move |(key, _)| key == name);
        named.map(|(_, value)| value.trim()).filter(|value| !value.is_empty())
    }

    fn property(&self, name: &str) -> Option<&str> {
        self.properties
            .iter()
            .find(|(key, value)| key == name && !value.trim().is_empty())
            .map(|(_, value)| value.trim())
    }
}

/// Splits `openssl-1.0.2k-16.el7.src.rpm`. A file's name has no epoch, so the package's own applies.
fn source_rpm(file: &str, own_version: Option<&str>) -> Option<(String, Option<String>)> {
    let (rest, release) = file.strip_suffix(".src.rpm")?.rsplit_once('-')?;
    let (name, version) = rest.rsplit_once('-')?;
    let epoch = own_version.and_then(|version| split_epoch(version).0);
    Some((name.to_owned(), Some(with_epoch(&format!("{version}-{release}"), epoch))))
}
