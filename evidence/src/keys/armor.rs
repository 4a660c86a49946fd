//! PEM. General PEM libraries leave copies of what they read and write on the heap; this wipes its own.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use zeroize::Zeroizing;

use super::{KeyError, Secret};
use crate::text::{self, quoted};

/// What base64 turns into the 64 columns of RFC 7468.
const BYTES_PER_LINE: usize = 48;

pub struct Block {
    pub label: String,
    pub der: Secret,
}

pub fn encode(label: &str, der: &[u8]) -> String {
    // Room for all of it, since a string that grows leaves its old bytes behind.
    let mut text = String::with_capacity(2 * (der.len() + label.len()) + 64);
    text.extend(["-----BEGIN ", label, "-----\n"]);
    for line in der.chunks(BYTES_PER_LINE) {
        text.extend([Zeroizing::new(STANDARD.encode(line)).as_str(), "\n"]);
    }
    text.extend(["-----END ", label, "-----\n"]);
    text
}

/// Every block that has one of `labels`, of which there is at least one. Errors name the first label.
pub fn decode(file: &[u8], labels: &[&str]) -> Result<Vec<Block>, KeyError> {
    let wanted = labels[0];
    let not_pem =
        || KeyError::Pem(format!("not a PEM file: expected a whole \"-----BEGIN {wanted}-----\" block"));
    let text = Zeroizing::new(text::decode(file).map_err(|_| not_pem())?.into_owned());
    let (mut blocks, mut other) = (Vec::new(), None);
    for piece in text.split("-----BEGIN ").skip(1) {
        let (label, rest) = piece.split_once("-----").ok_or_else(not_pem)?;
        let (body, _) = rest.split_once(&format!("-----END {label}-----")).ok_or_else(not_pem)?;
        if label == "ENCRYPTED PRIVATE KEY" || body.contains("Proc-Type: 4,ENCRYPTED") {
            other = Some("the key is encrypted; decrypt it with `openssl pkey -in FILE`".to_owned());
        } else if labels.contains(&label) {
            let damaged = || KeyError::Pem(format!("the PEM \"{label}\" is damaged: it is not base64"));
            blocks.push(Block { label: label.to_owned(), der: from_base64(body).ok_or_else(damaged)? });
        } else {
            other.get_or_insert_with(|| format!("expected a PEM \"{wanted}\" but found {}", quoted(label)));
        }
    }
    if blocks.is_empty() {
        return Err(other.map_or_else(not_pem, KeyError::Pem));
    }
    Ok(blocks)
}

fn from_base64(body: &str) -> Option<Secret> {
    let mut digits = Secret::new(Vec::with_capacity(body.len()));
    digits.extend(body.bytes().filter(|byte| !byte.is_ascii_whitespace()));
    let mut der = Secret::new(vec![0; digits.len()]);
    let length = STANDARD.decode_slice(&*digits, &mut der).ok()?;
    der.truncate(length);
    Some(der)
}
