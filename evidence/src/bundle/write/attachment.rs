//! Documents that are sealed along with the evidence. They are classified, and never changed.

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::WriteError;
use crate::bundle::Section;
use crate::bundle::layout::is_plain;
use crate::text;

const MAX_NAME_BYTES: usize = 64;
const MAX_VERSION_BYTES: usize = 16;

#[derive(Debug)]
pub struct Attachment {
    pub(super) section: Section,
    pub(super) name: String,
    pub(super) media_type: &'static str,
    pub(super) schema_version: Option<String>,
    pub(super) bytes: Vec<u8>,
}

impl Attachment {
    /// `name` is the file's name where it came from. Nothing in it is trusted.
    pub fn new(section: Section, name: &str, bytes: Vec<u8>) -> Result<Self, WriteError> {
        let refuse = |cause: &str| WriteError::Attachment { name: name.to_owned(), cause: cause.to_owned() };
        if bytes.is_empty() {
            return Err(refuse("it is empty"));
        }
        let text = text::decode(&bytes);
        let (media_type, schema_version) = match (section, &text) {
            (Section::Policy, _) => (policy_type(name, text.is_ok()), None),
            (Section::Sbom | Section::Vex, Err(error)) => return Err(refuse(&error.to_string())),
            (Section::Sbom, Ok(text)) => sbom(text).ok_or_else(|| {
                refuse("it is not an SBOM: expected CycloneDX in JSON or XML, or SPDX in JSON or tag-value")
            })?,
            (Section::Vex, Ok(text)) => vex(text).ok_or_else(|| {
                refuse("it is not a VEX document: expected OpenVEX, CSAF, or CycloneDX with vulnerabilities")
            })?,
            _ => return Err(refuse("only SBOMs, VEX documents and policies can be attached")),
        };
        Ok(Self { section, name: safe_name(name), media_type, schema_version, bytes })
    }
}

/// The fields that tell JSON formats apart. The rest is checked for syntax, and not kept.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Marks {
    bom_format: String,
    spec_version: String,
    vulnerabilities: Option<IgnoredAny>,
    spdx_version: String,
    #[serde(rename = "@context")]
    context: serde_json::Value,
    document: Csaf,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Csaf {
    csaf_version: String,
}

type Format = (&'static str, Option<String>);

fn sbom(text: &str) -> Option<Format> {
    let Ok(marks) = serde_json::from_str::<Marks>(text) else {
        let tag =
            || text.lines().find_map(|line| line.strip_prefix("SPDXVersion:")?.trim().strip_prefix("SPDX-"));
        return cyclonedx_xml(text).or_else(|| versioned("text/spdx", tag()?));
    };
    cyclonedx_json(&marks)
        .or_else(|| versioned("application/spdx+json", marks.spdx_version.strip_prefix("SPDX-")?))
        .or_else(|| {
            versioned("application/spdx+json", marks.context.to_string().split_once("spdx.org/rdf/")?.1)
        })
}

fn vex(text: &str) -> Option<Format> {
    let Ok(marks) = serde_json::from_str::<Marks>(text) else {
        return cyclonedx_xml(text).filter(|_| text.contains("vulnerabilities"));
    };
    let openvex =
        || match marks.context.as_str()?.split_once("openvex.dev/ns")?.1.trim_start_matches(['/', 'v']) {
            // The first version of OpenVEX had none in its context.
            "" => versioned("application/openvex+json", "0.0.1"),
            version => versioned("application/openvex+json", version),
        };
    let cyclonedx = cyclonedx_json(&marks).filter(|_| marks.vulnerabilities.is_some());
    cyclonedx.or_else(openvex).or_else(|| versioned("application/csaf+json", &marks.document.csaf_version))
}

fn cyclonedx_json(marks: &Marks) -> Option<Format> {
    versioned("application/vnd.cyclonedx+json", &marks.spec_version)
        .filter(|_| marks.bom_format == "CycloneDX")
}

fn cyclonedx_xml(text: &str) -> Option<Format> {
    let (_, version) = text.trim_start().strip_prefix('<')?.split_once("cyclonedx.org/schema/bom/")?;
    versioned("application/vnd.cyclonedx+xml", version)
}

/// The format, if `text` begins with a version.
fn versioned(media_type: &'static str, text: &str) -> Option<Format> {
    let version = text.split(|character: char| !character.is_ascii_digit() && character != '.').next()?;
    (1..=MAX_VERSION_BYTES).contains(&version.len()).then(|| (media_type, Some(version.to_owned())))
}

/// A policy may be in any language, so only its name can tell.
fn policy_type(name: &str, is_text: bool) -> &'static str {
    match name.rsplit('.').next().unwrap_or_default().to_ascii_lowercase().as_str() {
        _ if !is_text => "application/octet-stream",
        "json" => "application/json",
        "yaml" | "yml" => "application/yaml",
        _ => "text/plain",
    }
}

/// A name that every system unpacks as one ordinary file. A long one keeps its end, for the extension.
fn safe_name(name: &str) -> String {
    let last = name.rsplit(['/', '\\']).next().unwrap_or_default();
    let plain: String =
        last.chars().map(|character| if is_plain(character) { character } else { '_' }).collect();
    let name = plain[plain.len().saturating_sub(MAX_NAME_BYTES)..].trim_matches(['.', '-']);
    let stem = name.split('.').next().unwrap_or_default().to_ascii_lowercase();
    let windows_device = ["con", "prn", "aux", "nul", "com", "lpt"]
        .contains(&stem.trim_end_matches(|last: char| last.is_ascii_digit()));
    match name {
        "" => "document".to_owned(),
        _ if windows_device => format!("_{name}"),
        _ => name.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn classify(section: Section, text: impl Into<Vec<u8>>) -> String {
        match Attachment::new(section, "a.YML", text.into()) {
            Ok(found) => format!("{} {}", found.media_type, found.schema_version.unwrap_or_default()),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn documents_are_known_by_their_content() {
        use Section::{Policy, Sbom, Vex};
        let cyclonedx = r#"{"components": [{}], "bomFormat": "CycloneDX", "specVersion": "1.6"}"#;
        for (section, text, expected) in [
            (Sbom, cyclonedx, "application/vnd.cyclonedx+json 1.6"),
            (
                Sbom,
                "\u{FEFF}<?xml?><bom xmlns=\"http://cyclonedx.org/schema/bom/1.5\">",
                "application/vnd.cyclonedx+xml 1.5",
            ),
            (Sbom, r#"{"spdxVersion": "SPDX-2.3"}"#, "application/spdx+json 2.3"),
            (
                Sbom,
                r#"{"@context": ["https://spdx.org/rdf/3.0.1/spdx-context.jsonld"]}"#,
                "application/spdx+json 3.0.1",
            ),
            (Sbom, "# made by hand\r\nSPDXVersion: SPDX-2.2\r\n", "text/spdx 2.2"),
            (Vex, r#"{"@context": "https://openvex.dev/ns/v0.2.0"}"#, "application/openvex+json 0.2.0"),
            (Vex, r#"{"@context": "https://openvex.dev/ns"}"#, "application/openvex+json 0.0.1"),
            (Vex, r#"{"document": {"csaf_version": "2.0"}}"#, "application/csaf+json 2.0"),
            (Vex, &cyclonedx.replace("components", "vulnerabilities"), "application/vnd.cyclonedx+json 1.6"),
            (Policy, "gates: []", "application/yaml "),
            (Vex, cyclonedx, "it is not a VEX document"),
            (Sbom, &cyclonedx[..60], "it is not an SBOM"),
            (Policy, "", "cannot attach \"a.YML\": it is empty"),
        ] {
            assert!(classify(section, text).contains(expected), "{text}: {}", classify(section, text));
        }
        let wide: Vec<u8> = cyclonedx.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(classify(Sbom, wide), "application/vnd.cyclonedx+json 1.6");
        assert_eq!(classify(Policy, [0x1F, 0x8B, 8]), "application/octet-stream ");
    }

    #[test]
    fn any_name_becomes_one_plain_file() {
        let long = format!("{}.json", "x".repeat(300));
        for (name, safe) in [
            ("../../etc/app.cdx.json", "app.cdx.json"),
            ("C:\\out\\my sbom\u{1b}é.json", "my_sbom__.json"),
            ("..", "document"),
            ("--help", "help"),
            ("NUL.json", "_NUL.json"),
            (&long, &long[long.len() - MAX_NAME_BYTES..]),
        ] {
            assert_eq!(safe_name(name), safe);
        }
    }
}
