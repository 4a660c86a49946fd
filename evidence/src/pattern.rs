//! `ArtifactPattern`: which images and files a beacon applies to.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use globset::{GlobBuilder, GlobMatcher};

use crate::Digest;
use crate::text::quoted;

pub const MAX_PATTERN_BYTES: usize = 1024;
/// globset panics on braces that nest deeper than its regex engine allows, which is about 80.
const MAX_BRACES: usize = 32;
const WILDCARDS: [char; 4] = ['*', '?', '[', '{'];

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{} is not an artifact pattern: {problem}", quoted(pattern))]
pub struct PatternError {
    pattern: String,
    problem: String,
}

/// What a pattern selects, which its first characters decide.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PatternKind {
    /// `/usr/sbin/nginx`, `/opt/*/lib/**`: programs and libraries on the host.
    Path,
    /// `sha256:…`: an image, or a file on the host, with that digest.
    Digest,
    /// `myapp:*`: images, with or without their registry.
    Image,
}

/// A glob over absolute paths, digests or image references.
#[derive(Debug, Clone)]
pub struct ArtifactPattern {
    text: String,
    kind: PatternKind,
    matcher: GlobMatcher,
}

impl ArtifactPattern {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn kind(&self) -> PatternKind {
        self.kind
    }

    /// In a path, `*` stays within one folder and `**` crosses folders.
    pub fn matches_path(&self, path: &Path) -> bool {
        self.kind == PatternKind::Path && self.matcher.is_match(path)
    }

    pub fn matches_digest(&self, digest: &Digest) -> bool {
        self.kind == PatternKind::Digest && self.matcher.is_match(digest.to_string())
    }

    /// Matches any of the [`reference_spellings`] of an image's reference.
    pub fn matches_image(&self, reference: &str) -> bool {
        self.kind == PatternKind::Image
            && reference_spellings(reference).iter().any(|name| self.matcher.is_match(name))
    }
}

/// The ways to write an image reference: in full, without its registry, without Docker Hub's
/// `library/`, and each of those without the tag if that is `latest`.
pub fn reference_spellings(reference: &str) -> Vec<String> {
    let (registry, name) = match reference.split_once('/') {
        Some((host, rest)) if host.contains(['.', ':']) || host == "localhost" => (host, rest),
        _ => ("docker.io", reference),
    };
    let mut names = vec![format!("{registry}/{name}"), name.to_owned()];
    if registry == "docker.io" {
        let other = match name.strip_prefix("library/") {
            Some(short) => Some(short.to_owned()),
            None => (!name.contains('/')).then(|| format!("library/{name}")),
        };
        names.extend(other.into_iter().flat_map(|other| [format!("docker.io/{other}"), other]));
    }
    let untagged: Vec<String> =
        names.iter().filter_map(|name| name.strip_suffix(":latest")).map(Into::into).collect();
    names.extend(untagged);
    names
}

impl FromStr for ArtifactPattern {
    type Err = PatternError;

    fn from_str(text: &str) -> Result<Self, PatternError> {
        let refuse = |problem: &str| PatternError { pattern: text.to_owned(), problem: problem.to_owned() };
        if text.is_empty() || text.len() > MAX_PATTERN_BYTES {
            return Err(refuse(&format!("it must have 1 to {MAX_PATTERN_BYTES} bytes")));
        }
        if text.contains(char::is_control) {
            return Err(refuse("it holds a control character"));
        }
        if text.matches('{').count() > MAX_BRACES {
            return Err(refuse(&format!("it has more than {MAX_BRACES} groups in braces; split it up")));
        }
        let drive =
            matches!(text.as_bytes(), [letter, b':', b'\\' | b'/', ..] if letter.is_ascii_alphabetic());
        let (kind, glob) = if drive {
            (PatternKind::Path, text.replace('\\', "/"))
        } else if let Some(below_root) = text.strip_prefix('/') {
            if below_root.split('/').any(|part| matches!(part, "" | "." | "..")) {
                return Err(refuse(
                    "a path must name files, with no empty, \".\" or \"..\" part; for a whole folder write /folder/**",
                ));
            }
            (PatternKind::Path, text.to_owned())
        } else if text.get(..7).is_some_and(|prefix| prefix.eq_ignore_ascii_case("sha256:")) {
            let partial = text.contains(['*', '?'])
                && text[7..].bytes().all(|b| b.is_ascii_hexdigit() || b"*?".contains(&b));
            if !partial && text.parse::<Digest>().is_err() {
                return Err(refuse("a digest has 64 hex digits; end a shorter one with *"));
            }
            (PatternKind::Digest, text.to_ascii_lowercase())
        } else if text.starts_with(['.', '~']) || text.contains([' ', '\\']) {
            return Err(refuse(
                "write an absolute path (/usr/bin/app), an image (app:*) or a digest (sha256:…)",
            ));
        } else {
            // A repository with no tag and no wildcard at its end means every tag of it.
            let last = text.rsplit('/').next().unwrap_or(text);
            let bare = !last.contains([':', '@']) && !last.contains(WILDCARDS);
            (PatternKind::Image, if bare { format!("{text}[:@]*") } else { text.to_owned() })
        };
        let glob = GlobBuilder::new(&glob)
            .literal_separator(kind == PatternKind::Path)
            .case_insensitive(drive)
            .backslash_escape(true)
            .build()
            .map_err(|error| refuse(&error.kind().to_string()))?;
        Ok(Self { text: text.to_owned(), kind, matcher: glob.compile_matcher() })
    }
}

impl PartialEq for ArtifactPattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for ArtifactPattern {}

impl fmt::Display for ArtifactPattern {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pattern(text: &str) -> ArtifactPattern {
        text.parse().unwrap()
    }

    #[test]
    fn images_match_with_or_without_their_registry() {
        for (text, reference, expected) in [
            ("myapp:*", "docker.io/library/myapp:1.2", true),
            ("myapp:*", "localhost/myapp:1", true),
            ("myapp:*", "registry.example:5000/myapp:1", true),
            ("myapp:*", "myapp:1", true),
            ("docker.io/library/myapp:1", "myapp:1", true),
            ("myapp", "localhost/myapp:7", true),
            ("team/*", "registry.example/team/api:1", true),
            ("*", "registry.example/team/api:1", true),
            ("myapp:*", "registry.example/team/myapp:1", false),
            ("myapp:*", "localhost/notmyapp:1", false),
            ("myapp", "localhost/myapp2:1", false),
            ("a.example/myapp:*", "b.example/myapp:1", false),
        ] {
            assert_eq!(pattern(text).matches_image(reference), expected, "{text} against {reference}");
        }
    }

    #[test]
    fn a_star_stays_in_its_folder_and_each_kind_matches_only_its_own() {
        assert!(pattern("/opt/*/app").matches_path(Path::new("/opt/a/app")));
        assert!(!pattern("/opt/*/app").matches_path(Path::new("/opt/a/b/app")));
        assert!(pattern("/opt/**/app").matches_path(Path::new("/opt/a/b/app")));
        assert!(!pattern("*").matches_path(Path::new("/opt/app")));
        let digest = Digest::of(b"abc");
        assert!(pattern("SHA256:BA78*").matches_digest(&digest));
        assert!(pattern(&digest.to_string()).matches_digest(&digest));
        assert!(!pattern("*").matches_digest(&digest));
    }

    #[test]
    fn bad_patterns_say_what_to_write() {
        for (text, advice) in [
            ("", "1 to 1024"),
            ("./app", "absolute path"),
            ("/opt/app/", "/folder/**"),
            ("sha256:abc", "64 hex digits"),
            ("app:[1", "unclosed character class"),
            ("/opt/{a,b", "unclosed alternate"),
        ] {
            let error = text.parse::<ArtifactPattern>().unwrap_err().to_string();
            assert!(error.contains(advice), "{error}");
        }
    }
}
