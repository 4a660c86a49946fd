//! What a runtime's API leaves out and its files tell.

use std::path::{Path, PathBuf};

use execproof_evidence::{Digest, files};

use super::inventory::Layers;
use crate::linux::file::below;

const MAX_MANIFEST_BYTES: usize = 4 << 20;

/// The lower layers of the overlay that is the root of process `pid`, which must be in container `id`.
pub(super) fn layers_of_process(host_root: &Path, pid: u32, id: &str) -> Option<Layers> {
    // The host's own `/proc` has the runtime's process ids, whichever PID namespace we are in.
    let read = |name: &str| {
        std::fs::read_to_string(below(host_root, Path::new(&format!("/proc/{pid}/{name}")))).ok()
    };
    let mounts = read("mountinfo")?;
    read("cgroup").filter(|cgroups| cgroups.contains(id))?;
    root_layers(&mounts, |path| below(host_root, path).is_dir())
}

fn root_layers(mountinfo: &str, is_folder: impl Fn(&Path) -> bool) -> Option<Layers> {
    let root = mountinfo.lines().find(|line| line.split(' ').nth(4) == Some("/"))?;
    let mut fields = root.split_once(" - ")?.1.split(' ');
    let (kind, options) = (fields.next()?, fields.nth(1)?);
    Some(if kind == "overlay" { overlay_layers(options.split(','), is_folder) } else { unsupported(kind) })
}

/// Reads overlayfs mount options.
pub(super) fn overlay_layers<'a>(
    options: impl Iterator<Item = &'a str>,
    is_folder: impl Fn(&Path) -> bool,
) -> Layers {
    let (mut lower, mut upper) = (Vec::new(), PathBuf::new());
    for option in options {
        match option.split_once('=') {
            Some(("lowerdir", list)) => {
                lower.extend(list.split(':').filter(|path| !path.is_empty()).map(unescape))
            }
            Some(("lowerdir+", path)) => lower.push(unescape(path)),
            Some(("upperdir", path)) => upper = unescape(path),
            _ => {}
        }
    }
    // To fit a page, runtimes write long lists relative to a folder above the upper layer.
    let absolute = |path: PathBuf| match path.is_absolute() {
        true => Some(path),
        false => upper
            .ancestors()
            .skip(1)
            .map(|base| base.join(&path))
            .find(|path| path.is_absolute() && is_folder(path)),
    };
    match lower.into_iter().map(absolute).collect::<Option<Vec<_>>>() {
        Some(layers) if !layers.is_empty() => Layers::At(layers),
        _ => Layers::Unusable("its overlay mount does not say where its layers are".to_owned()),
    }
}

pub(super) fn unsupported(driver: &str) -> Layers {
    Layers::Unusable(format!(
        "it is stored by the {driver} driver, where a container's files cannot be told from the image's; use overlayfs"
    ))
}

fn unescape(path: &str) -> PathBuf {
    path.replace("\\040", " ").replace("\\054", ",").into()
}

/// The digest of an image's own manifest in the storage of podman or CRI-O, whose APIs list it among
/// index digests with nothing to tell them apart.
pub(super) fn manifest_digest(host_root: &Path, layer: &Path, config: Digest) -> Option<Digest> {
    layer.ancestors().skip(3).take(1).find_map(|storage| {
        let path = storage.join("overlay-images").join(config.hex()).join("manifest");
        let bytes = files::read(&below(host_root, &path), MAX_MANIFEST_BYTES).ok()?;
        let manifest: serde_json::Value = serde_json::from_slice(&bytes).ok()?;
        (manifest["config"]["digest"] == config.to_string()).then(|| Digest::of(&bytes))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layers(kind: &str, options: &str) -> Layers {
        let mountinfo = format!(
            "9 8 0:5 / /proc rw - proc proc rw\n7 5 0:42 / / rw shared:1 - {kind} source {options}\n"
        );
        root_layers(&mountinfo, |path| path.starts_with("/store/l")).unwrap()
    }

    #[test]
    fn layers_are_read_in_each_way_that_runtimes_mount_them() {
        let expected = Layers::At(vec!["/store/l/a b".into(), "/store/l/c".into()]);
        assert_eq!(
            layers("overlay", r"rw,lowerdir=/store/l/a\040b:/store/l/c,upperdir=/store/x/diff"),
            expected
        );
        assert_eq!(layers("overlay", r"rw,lowerdir+=/store/l/a\040b,lowerdir+=/store/l/c"), expected);
        assert_eq!(layers("overlay", r"rw,lowerdir=l/a\040b:l/c,upperdir=/store/x/diff"), expected);
    }

    #[test]
    fn other_storage_is_refused_by_name() {
        assert_eq!(layers("btrfs", "rw,subvolid=7"), unsupported("btrfs"));
        assert!(matches!(
            layers("overlay", "rw,lowerdir=elsewhere/a,upperdir=/store/x/diff"),
            Layers::Unusable(_)
        ));
    }
}
