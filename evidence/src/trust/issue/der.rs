//! Just enough DER to write our own certificates. Certificate builders accept only the key types that
//! they know, and ours must hold a key of any profile.

use crate::Timestamp;

pub(super) const COMMON_NAME: &[u8] = &[0x55, 4, 3];
pub(super) const ORGANISATION: &[u8] = &[0x55, 4, 10];
pub(super) const UNIT: &[u8] = &[0x55, 4, 11];
pub(super) const SUBJECT_KEY_IDENTIFIER: &[u8] = &[0x55, 29, 14];
pub(super) const KEY_USAGE: &[u8] = &[0x55, 29, 15];
pub(super) const BASIC_CONSTRAINTS: &[u8] = &[0x55, 29, 19];
pub(super) const CRL_NUMBER: &[u8] = &[0x55, 29, 20];
pub(super) const AUTHORITY_KEY_IDENTIFIER: &[u8] = &[0x55, 29, 35];
pub(super) const EXTENDED_KEY_USAGE: &[u8] = &[0x55, 29, 37];
/// `id-kp-documentSigning`, of RFC 9336.
pub(super) const DOCUMENT_SIGNING: &[u8] = &[0x2B, 6, 1, 5, 5, 7, 3, 36];
pub(super) const ECDSA_WITH_SHA256: &[u8] = &[0x2A, 0x86, 0x48, 0xCE, 0x3D, 4, 3, 2];
pub(super) const TRUE: &[u8] = &[1, 1, 0xFF];

pub(super) fn tagged(tag: u8, content: &[u8]) -> Vec<u8> {
    let length = content.len().to_be_bytes();
    let digits = &length[length.iter().take_while(|&&byte| byte == 0).count()..];
    match content.len() {
        short @ ..0x80 => [&[tag, short as u8], content].concat(),
        _ => [&[tag, 0x80 | digits.len() as u8], digits, content].concat(),
    }
}

pub(super) fn sequence(items: &[&[u8]]) -> Vec<u8> {
    tagged(0x30, &items.concat())
}

/// `bytes` must be a positive number in its shortest form.
pub(super) fn integer(bytes: &[u8]) -> Vec<u8> {
    tagged(2, bytes)
}

pub(super) fn bits(unused: u8, bytes: &[u8]) -> Vec<u8> {
    tagged(3, &[&[unused], bytes].concat())
}

pub(super) fn octets(bytes: &[u8]) -> Vec<u8> {
    tagged(4, bytes)
}

pub(super) fn identifier(encoded: &[u8]) -> Vec<u8> {
    tagged(6, encoded)
}

/// Rounded down to the second. RFC 5280 has two-digit years until 2049.
pub(super) fn time(time: Timestamp) -> Vec<u8> {
    let digits: String =
        time.to_string().chars().filter(char::is_ascii_digit).take(14).chain(['Z']).collect();
    if digits.as_str() < "2050" {
        tagged(0x17, &digits.as_bytes()[2..])
    } else {
        tagged(0x18, digits.as_bytes())
    }
}

pub(super) fn name(parts: &[(&[u8], &str)]) -> Vec<u8> {
    let part = |(kind, text): &(&[u8], &str)| {
        tagged(0x31, &sequence(&[&identifier(kind), &tagged(0x0C, text.as_bytes())]))
    };
    tagged(0x30, &parts.iter().flat_map(part).collect::<Vec<u8>>())
}

pub(super) fn extension(kind: &[u8], critical: bool, value: &[u8]) -> Vec<u8> {
    sequence(&[&identifier(kind), if critical { TRUE } else { &[] }, &octets(value)])
}
