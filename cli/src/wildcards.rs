//! `*` and `?` in the names of files, which the shells of Windows leave to each program.

use std::path::{Path, PathBuf};

use globset::GlobBuilder;

/// `paths`, with each pattern replaced by the files that it matches. Elsewhere the shell has done that.
pub fn expand(paths: &[PathBuf]) -> Vec<PathBuf> {
    if !cfg!(windows) {
        return paths.to_vec();
    }
    paths.iter().flat_map(|path| matches(path).unwrap_or_else(|| vec![path.clone()])).collect()
}

/// `None` if nothing matches, so that the pattern is reported as a missing file. As in `dir`, only a path's
/// last part is a pattern, and brackets and braces are ordinary characters.
fn matches(path: &Path) -> Option<Vec<PathBuf>> {
    let name = path.file_name()?.to_str().filter(|name| name.contains(['*', '?']))?;
    let glob = globset::escape(name).replace("[*]", "*").replace("[?]", "?");
    let matcher = GlobBuilder::new(&glob).case_insensitive(true).build().ok()?.compile_matcher();
    let names = path.with_file_name(".").read_dir().ok()?.flatten().map(|entry| entry.file_name());
    let mut found: Vec<_> =
        names.filter(|name| matcher.is_match(name)).map(|name| path.with_file_name(name)).collect();
    found.sort();
    (!found.is_empty()).then_some(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_stars_and_question_marks_are_special() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        for name in ["b.dsse.json", "a.DSSE.json", "[a]{1}.pem", "a1.pem"] {
            std::fs::write(path(name), "").unwrap();
        }
        assert_eq!(matches(&path("*.dsse.json")).unwrap(), ["a.DSSE.json", "b.dsse.json"].map(path));
        assert_eq!(matches(&path("[a]{?}.*")).unwrap(), [path("[a]{1}.pem")]);
        assert_eq!(matches(&path("*.txt")), None);
    }
}
