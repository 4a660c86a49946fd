//! From the kernel's names for files to the names that people write. These are text, since the host may not be Windows.

use std::collections::BTreeMap;
use std::path::Path;

use execproof_evidence::Digest;

use crate::Selector;

const SYSTEM_ROOT: &str = r"\systemroot\";
const MAX_VOLUMES: usize = 256;

/// Each device's drive, both ending in a separator. The devices are in lower case.
#[derive(Debug, Default)]
pub(super) struct Volumes(BTreeMap<String, String>);

impl Volumes {
    pub(super) fn add(&mut self, device: &str, drive: &str) {
        let device = device.to_ascii_lowercase();
        if device.ends_with('\\') && (self.0.len() < MAX_VOLUMES || self.0.contains_key(&device)) {
            self.0.insert(device, drive.to_owned());
        }
    }

    /// A path on a volume that has no letter stays as it is.
    pub(super) fn translate(&self, path: &str) -> String {
        let lower = path.to_ascii_lowercase();
        if let Some((device, drive)) = self.0.iter().rev().find(|(device, _)| lower.starts_with(*device)) {
            return format!("{drive}{}", &path[device.len()..]);
        }
        // Some events leave out the volume that Windows is on.
        match self.0.get(SYSTEM_ROOT).and_then(|root| root.get(..2)) {
            Some(drive) if path.starts_with('\\') && !lower.starts_with(r"\device\") => {
                format!("{drive}{path}")
            }
            _ => path.to_owned(),
        }
    }
}

/// Whether a path has a drive's letter. Others may lead to a share, which the agent must not open as the machine.
pub(super) fn is_local(path: &str) -> bool {
    matches!(path.as_bytes(), [letter, b':', b'\\' | b'/', ..] if letter.is_ascii_alphabetic())
}

pub(super) fn file_name(path: &str) -> &str {
    path.rsplit(['\\', '/']).next().unwrap_or(path)
}

/// The form in which two spellings of one path are equal.
pub(super) fn folded(path: &str) -> String {
    path.strip_prefix(r"\\?\").unwrap_or(path).replace('/', "\\").to_lowercase()
}

/// A [`Selector::File`] with no folder stands for every file of that name.
pub(super) fn selects(selector: &Selector, path: &str, digest: Option<Digest>) -> bool {
    match selector {
        Selector::File(file) => {
            let (file, path) = (folded(&file.to_string_lossy()), folded(path));
            file == path || file == file_name(&path)
        }
        Selector::Pattern(pattern) => {
            (is_local(path) && pattern.matches_path(Path::new(&path.replace('\\', "/"))))
                || digest.is_some_and(|digest| pattern.matches_digest(&digest))
        }
    }
}

/// The one path that a selector names, if it has no wildcard.
pub(super) fn named(selector: &Selector) -> Option<String> {
    match selector {
        Selector::File(path) => Some(path.to_string_lossy().into_owned()),
        Selector::Pattern(pattern) => {
            let text = pattern.as_str();
            (is_local(text) && !text.contains(['*', '?', '[', '{'])).then(|| text.replace('/', "\\"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_path_becomes_that_of_its_drive_and_matches_in_any_case() {
        let mut volumes = Volumes::default();
        volumes.add(r"\Device\HarddiskVolume1\", r"D:\");
        volumes.add(r"\Device\HarddiskVolume12\", r"C:\");
        volumes.add(r"\SystemRoot\", r"C:\Windows\");
        for (kernel, usual) in [
            (r"\device\harddiskvolume12\Apps\Shop.exe", r"C:\Apps\Shop.exe"),
            (r"\SystemRoot\System32\ntdll.dll", r"C:\Windows\System32\ntdll.dll"),
            (r"\Windows\notepad.exe", r"C:\Windows\notepad.exe"),
            (r"\Device\Mup\server\shop.exe", r"\Device\Mup\server\shop.exe"),
        ] {
            assert_eq!(volumes.translate(kernel), usual);
        }
        let fits =
            |pattern: &str| selects(&Selector::Pattern(pattern.parse().unwrap()), r"C:\Apps\Shop.exe", None);
        assert_eq!(
            [r"c:\apps\*.EXE", "C:/**/shop.exe", r"C:\*.exe", r"D:\**"].map(fits),
            [true, true, false, false]
        );
        assert!(selects(&Selector::File("shop.exe".into()), r"C:\Apps\Shop.exe", None));
    }
}
