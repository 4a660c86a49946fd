//! The rules of the normal form. Stored ids are hashes of it, so a change here changes ids.

use super::{Distro, MAX_BYTES, Purl, PurlError, with_epoch};

/// Qualifiers that say where a package was found or what it was built from, not which it is.
/// Any other is kept: telling one package apart twice is safer than merging two.
const LOCATING: [&str; 12] = [
    "checksum",
    "distro_name",
    "download_url",
    "file_name",
    "file_path",
    "goarch",
    "goos",
    "layer",
    "package-id",
    "upstream",
    "uuid",
    "vcs_url",
];

impl Purl {
    pub(crate) fn normalised(mut self) -> Result<Self, PurlError> {
        // A generic package has no registry, so where it came from is all that identifies it.
        let generic = self.kind == "generic";
        self.qualifiers.retain(|key, _| {
            !LOCATING.contains(&key.as_str())
                || generic && matches!(key.as_str(), "checksum" | "download_url" | "vcs_url")
        });
        match self.kind.clone().as_str() {
            "alpine" => {
                // syft's type for these until 2022.
                self.kind = "apk".to_owned();
                self.path = format!("alpine/{}", self.name());
                self.normalise_distro_package();
            }
            "apk" | "deb" | "rpm" => self.normalise_distro_package(),
            "golang" => self.normalise_go(),
            "maven" => self.drop_default("type", "jar"),
            "gem" => self.drop_default("platform", "ruby"),
            "pypi" => {
                let words: Vec<&str> =
                    self.path.split(['-', '_', '.']).filter(|word| !word.is_empty()).collect();
                if !words.is_empty() && !self.path.contains('/') {
                    self.path = words.join("-").to_ascii_lowercase();
                }
            }
            "oci" => {
                self.path.make_ascii_lowercase();
                if let Some(digest) = self.version.as_mut().filter(|version| version.contains(':')) {
                    digest.make_ascii_lowercase();
                    self.qualifiers.clear();
                }
            }
            "bitbucket" | "composer" | "github" | "hex" | "npm" | "nuget" | "pub" => {
                self.path.make_ascii_lowercase();
            }
            _ => {}
        }
        // Escapes make it longer, and what we write must be readable again.
        match self.to_string() {
            text if text.len() > MAX_BYTES => Err(PurlError { text, cause: "it is longer than 4096 bytes" }),
            _ => Ok(self),
        }
    }

    /// Fills in the release from the SBOM's operating system.
    pub(crate) fn set_distro(&mut self, distro: &Distro) {
        let mut filled = self.clone();
        filled.qualifiers.insert("distro".to_owned(), distro.to_string());
        if let Ok(filled) = filled.normalised() {
            *self = filled;
        }
    }

    /// syft writes the module `a/b/c/v2` as `a/b/c#v2`. Only the component's name tells that from
    /// a folder of the module `a/b/c`.
    pub(crate) fn join_go_subpath(&mut self, component_name: &str) {
        let Some(subpath) = self.subpath().filter(|_| self.kind == "golang") else { return };
        let whole = format!("{}/{subpath}", self.path);
        if whole.eq_ignore_ascii_case(component_name) {
            (self.path, self.subpath) = (whole, None);
        }
    }

    fn drop_default(&mut self, key: &str, default: &str) {
        if self.qualifier(key) == Some(default) {
            self.qualifiers.remove(key);
        }
    }

    fn normalise_distro_package(&mut self) {
        // Only an rpm's name may have capitals.
        let name = if self.kind == "rpm" { self.name().to_owned() } else { self.name().to_ascii_lowercase() };
        self.path = match self.namespace() {
            Some(vendor) => format!("{}/{name}", Distro::usual_name(vendor)),
            None => name,
        };
        let epoch = self.qualifiers.remove("epoch");
        if self.kind != "apk" {
            self.version = self.version().map(|version| with_epoch(version, epoch.as_deref()));
        }
        // A qualifier so odd that its rewriting would read as another release is left as it is.
        if self.qualifiers.contains_key("distro")
            && let Some(distro) = self.distro()
            && Distro::of_purl(self.namespace(), Some(&distro.to_string())).as_ref() == Some(&distro)
        {
            self.qualifiers.insert("distro".to_owned(), distro.to_string());
            if distro.release.is_none() && self.namespace() == Some(&distro.name) {
                self.qualifiers.remove("distro");
            }
        }
    }

    fn normalise_go(&mut self) {
        // trivy lowers the case, as the specification asks, and the others do not.
        self.path.make_ascii_lowercase();
        self.drop_default("type", "module");
        if self.path == "std" {
            self.path = "stdlib".to_owned();
        }
        let Some(version) = self.version() else { return };
        let bare = version.strip_prefix("go").or(version.strip_prefix('v')).unwrap_or(version);
        if !bare.starts_with(|first: char| first.is_ascii_digit()) || !bare.contains('.') {
            return;
        }
        self.version = Some(match self.path.as_str() {
            // Experiments follow the number: `go1.22.1 X:boringcrypto`.
            "stdlib" => bare.split(' ').next().unwrap_or(bare).to_owned(),
            // GitHub leaves out the `v`.
            _ => format!("v{bare}"),
        });
    }
}
