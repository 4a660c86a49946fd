//! What a container runtime holds, in the same terms for all of them.

use std::path::PathBuf;
use std::time::SystemTime;

use execproof_evidence::pattern::ArtifactPattern;
use execproof_evidence::{ArtifactId, Digest};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::linux) struct Image {
    pub artifact: ArtifactId,
    /// Tags, and references by digest.
    pub references: Vec<String>,
    /// The digests of its config, and of the indexes that list it.
    pub other_digests: Vec<Digest>,
    pub layers: Layers,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::linux) enum Layers {
    /// Folders on the host, from the top layer down.
    At(Vec<PathBuf>),
    /// Why they cannot be found yet.
    NotYet(&'static str),
    /// Why they never can.
    Unusable(String),
}

impl Image {
    pub(in crate::linux) fn matches(&self, pattern: &ArtifactPattern) -> bool {
        self.references.iter().any(|reference| pattern.matches_image(reference))
            || [self.artifact.0]
                .iter()
                .chain(&self.other_digests)
                .any(|digest| pattern.matches_digest(digest))
    }

    /// Everything but its artifact id that people may know it by.
    pub(in crate::linux) fn aliases(&self) -> impl Iterator<Item = String> {
        self.references.iter().cloned().chain(self.other_digests.iter().map(Digest::to_string))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::linux) struct Container {
    pub id: String,
    pub cgroup: CgroupMark,
    /// `None` if the runtime's word leaves any doubt.
    pub artifact: Option<ArtifactId>,
    pub created: SystemTime,
    /// No later than its start, if it has started.
    pub started: Option<SystemTime>,
    pub running: bool,
    /// Its root is a copy of the image's files, so probes in the image's layers cannot see it.
    pub copied_root: bool,
}

/// How to know a container's cgroup by its path.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::linux) enum CgroupMark {
    /// A name that ends in this id of 64 hex digits.
    Id(String),
    /// These names in a row.
    Path(Vec<String>),
}

impl CgroupMark {
    /// From an OCI `cgroupsPath`: `/a/b` for cgroupfs, or `slice:prefix:name` for systemd.
    pub(super) fn from_spec(cgroups_path: &str) -> Self {
        Self::Path(match cgroups_path.split(':').collect::<Vec<_>>()[..] {
            [_, prefix, name] if !cgroups_path.starts_with('/') => vec![format!("{prefix}-{name}.scope")],
            _ => cgroups_path.split('/').filter(|name| !name.is_empty()).map(str::to_owned).collect(),
        })
    }

    /// How deep in `path`, counted from the root, the container's cgroup is.
    pub(in crate::linux) fn depth_in(&self, path: &[String]) -> Option<usize> {
        match self {
            Self::Id(id) => path.iter().position(|name| {
                let prefix = name.strip_suffix(".scope").unwrap_or(name).strip_suffix(id.as_str());
                // The monitor of a podman or CRI-O container has a cgroup with the same id.
                prefix.is_some_and(|prefix| {
                    (prefix.is_empty() || prefix.ends_with(['-', ':'])) && !prefix.contains("conmon")
                })
            }),
            Self::Path(names) if names.is_empty() => None,
            Self::Path(names) => {
                path.windows(names.len()).position(|part| part == names).map(|start| start + names.len() - 1)
            }
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(in crate::linux) struct Inventory {
    pub images: Vec<Image>,
    pub containers: Vec<Container>,
}

/// The digest in `name@sha256:…`.
pub(super) fn digest_in(reference: &str) -> Option<Digest> {
    reference.rsplit('@').next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn depth(mark: &CgroupMark, path: &str) -> Option<usize> {
        mark.depth_in(&path.split('/').map(str::to_owned).collect::<Vec<_>>())
    }

    #[test]
    fn every_runtimes_spelling_of_a_cgroup_is_known_and_its_monitor_is_not() {
        let id = "ab".repeat(32);
        let mark = CgroupMark::Id(id.clone());
        for name in [
            id.clone(),
            format!("libpod-{id}"),
            format!("docker-{id}.scope"),
            format!("pod.slice:cri-containerd:{id}"),
        ] {
            assert_eq!(depth(&mark, &format!("top/{name}/inner")), Some(1), "{name}");
        }
        assert_eq!(depth(&mark, &format!("top/libpod-conmon-{id}.scope")), None);
        assert_eq!(depth(&mark, &format!("top/f{id}")), None);
    }

    #[test]
    fn a_short_name_counts_only_with_its_whole_path() {
        assert_eq!(depth(&CgroupMark::from_spec("/default/web"), "default/web"), Some(1));
        assert_eq!(depth(&CgroupMark::from_spec("/default/web"), "other/web"), None);
        assert_eq!(
            depth(&CgroupMark::from_spec("system.slice:app:web"), "system.slice/app-web.scope"),
            Some(1)
        );
        assert_eq!(depth(&CgroupMark::from_spec(""), "a"), None);
    }
}
