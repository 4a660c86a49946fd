#![allow(clippy::unwrap_used)]

mod conformance;
mod engine;
mod export;
mod feeds;
mod gate;
mod lattice;
mod matching;
mod oracles;
mod purl;
mod real_advisories;
mod rules;
mod runtime;
mod sbom;
mod scene;
mod vex;

/// The text as editors and shells save it: with either line end, in each encoding, with or without a mark.
fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let crlf = text.replace("\r\n", "\n").replace('\n', "\r\n");
    let redeclared = text.replacen("encoding=\"UTF-8\"", "encoding=\"UTF-16\"", 1);
    vec![
        format!("\u{FEFF}{text}").into_bytes(),
        format!("\u{FEFF}{crlf}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("\u{FEFF}{redeclared}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        redeclared.into_bytes(),
        crlf.into_bytes(),
    ]
}
