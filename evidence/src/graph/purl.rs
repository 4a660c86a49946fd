//! One spelling for each package URL, so that every image and every scanner arrives at the same node.

use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_').remove(b'~').remove(b':');
/// Types whose namespaces and names ignore letter case.
const CASELESS: [&str; 9] = ["alpm", "apk", "bitbucket", "composer", "deb", "github", "hex", "oci", "pypi"];
/// Qualifiers that tell of the image or the scan. `distro`, for one, moves with each point release.
const CIRCUMSTANTIAL: [&str; 8] =
    ["distro", "distro_name", "file_path", "os_distro", "os_name", "os_version", "package-id", "upstream"];

/// `None` if `text` is not a package URL.
pub(super) fn normalise(text: &str) -> Option<String> {
    let (_, rest) = text.trim().split_once(':').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("pkg"))?;
    let (rest, subpath) = rest.split_once('#').unwrap_or((rest, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (kind, rest) = rest.trim_matches('/').split_once('/')?;
    let kind = Some(kind.to_ascii_lowercase()).filter(|kind| is_key(kind))?;
    // The `@` that opens an npm scope begins no version.
    let (path, version) = rest
        .rsplit_once('@')
        .filter(|(path, _)| !path.is_empty() && !path.ends_with('/'))
        .unwrap_or((rest, ""));

    let mut path = decode(path)?;
    if CASELESS.contains(&kind.as_str()) {
        path.make_ascii_lowercase();
    }
    if kind == "pypi" {
        path = path.replace('_', "-");
    }
    let path = Some(segments(&path)).filter(|path| !path.is_empty())?;

    let mut qualifiers = BTreeMap::new();
    for (key, value) in query.split('&').filter_map(|pair| pair.split_once('=')) {
        let key = Some(key.to_ascii_lowercase()).filter(|key| is_key(key))?;
        if !value.is_empty() && !CIRCUMSTANTIAL.contains(&key.as_str()) {
            qualifiers.insert(key, decode(value)?);
        }
    }
    let mut version = decode(version)?;
    // Trivy moves a Debian epoch out of the version, where dpkg and syft have it.
    if kind == "deb"
        && !version.is_empty()
        && !version.contains(':')
        && let Some(epoch) = qualifiers.remove("epoch").filter(|epoch| epoch != "0")
    {
        version = format!("{epoch}:{version}");
    }

    let query: Vec<String> =
        qualifiers.iter().map(|(key, value)| format!("{key}={}", encode(value))).collect();
    let mut purl = format!("pkg:{kind}/{path}");
    for (mark, part) in [('@', encode(&version)), ('?', query.join("&")), ('#', segments(&decode(subpath)?))]
    {
        if !part.is_empty() {
            purl.push(mark);
            purl += &part;
        }
    }
    Some(purl)
}

fn is_key(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphabetic())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_+".contains(&byte))
}

fn segments(path: &str) -> String {
    path.split('/').filter(|segment| !segment.is_empty()).map(encode).collect::<Vec<_>>().join("/")
}

fn decode(text: &str) -> Option<String> {
    percent_decode_str(text).decode_utf8().ok().map(Into::into)
}

fn encode(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_package_gives_one_url() {
        let zlib = "pkg:deb/debian/zlib1g@1:1.2.13%2Bdfsg-1?arch=amd64";
        for (written, normal) in [
            ("pkg:deb/debian/zlib1g@1%3A1.2.13+dfsg-1?upstream=zlib&arch=amd64&distro=debian-12", zlib),
            ("PKG://DEB/Debian/zlib1g@1.2.13%2bdfsg-1?ARCH=amd64&distro=debian-12.5&epoch=1", zlib),
            ("pkg:npm/@babel/core@7.0.0", "pkg:npm/%40babel/core@7.0.0"),
            ("pkg:npm/@babel/core", "pkg:npm/%40babel/core"),
            ("pkg:pypi/Typing_Extensions@4.0RC1?a=", "pkg:pypi/typing-extensions@4.0RC1"),
            ("pkg:maven/a/B@1?type=jar&classifier=x#/c//d/", "pkg:maven/a/B@1?classifier=x&type=jar#c/d"),
        ] {
            assert_eq!(normalise(written).as_deref(), Some(normal));
            assert_eq!(normalise(normal).as_deref(), Some(normal));
        }
        for text in ["", "lodash", "pkg:npm", "pkg:npm/", "pkg:/a", "cpe:npm/a", "pkg:npm/%FF", "pkg:n m/a"] {
            assert_eq!(normalise(text), None, "{text}");
        }
    }
}
