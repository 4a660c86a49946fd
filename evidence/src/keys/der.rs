//! The little DER that keys and signatures need. Reading borrows and writing allocates once, so
//! that no stray copy of a secret is left to wipe.

use x509_parser::asn1_rs::Oid;

pub const INTEGER: u8 = 0x02;
pub const BIT_STRING: u8 = 0x03;
pub const OCTET_STRING: u8 = 0x04;
pub const OID: u8 = 0x06;
pub const SEQUENCE: u8 = 0x30;

/// The tag of the explicit field `[number]`.
pub const fn field(number: u8) -> u8 {
    0xA0 | number
}

/// The elements that are still to be read.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// Enters `bytes`, which must be one `SEQUENCE` and nothing more.
    pub fn of_sequence(bytes: &'a [u8]) -> Option<Self> {
        only(SEQUENCE, bytes).map(Self)
    }

    /// The content of the next element, if that has `tag`. Otherwise nothing is consumed.
    pub fn take(&mut self, tag: u8) -> Option<&'a [u8]> {
        let (length, rest) = match *self.0.strip_prefix(&[tag])? {
            [length @ 0..=0x7F, ref rest @ ..] => (usize::from(length), rest),
            [0x81, length @ 0x80..=0xFF, ref rest @ ..] => (usize::from(length), rest),
            [0x82, high @ 1..=0xFF, low, ref rest @ ..] => {
                (usize::from(u16::from_be_bytes([high, low])), rest)
            }
            _ => return None,
        };
        let (content, rest) = rest.split_at_checked(length)?;
        self.0 = rest;
        Some(content)
    }

    pub fn sequence(&mut self) -> Option<Self> {
        self.take(SEQUENCE).map(Self)
    }

    /// A non-negative `INTEGER`, big-endian and with no leading zero.
    pub fn unsigned(&mut self) -> Option<&'a [u8]> {
        match self.take(INTEGER)? {
            [] | [0x80..=0xFF, ..] | [0, 0..=0x7F, ..] => None,
            [0, digits @ ..] | digits => Some(digits),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// The content of `bytes`, which must be one element with `tag` and nothing more.
pub fn only(tag: u8, bytes: &[u8]) -> Option<&[u8]> {
    let mut reader = Reader(bytes);
    reader.take(tag).filter(|_| reader.is_empty())
}

/// One element whose content is `parts`, joined.
pub fn element(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    let digits = length.to_be_bytes();
    let digits = without_leading_zeros(&digits);
    let mut bytes = Vec::with_capacity(2 + digits.len() + length);
    bytes.push(tag);
    if length < 0x80 {
        bytes.push(length as u8);
    } else {
        bytes.push(0x80 | digits.len() as u8);
        bytes.extend_from_slice(digits);
    }
    parts.iter().for_each(|part| bytes.extend_from_slice(part));
    bytes
}

fn without_leading_zeros(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|byte| **byte == 0).count()..]
}

/// An object identifier as people write it.
pub fn dotted(oid: &[u8]) -> String {
    // The library expects a whole identifier: one that ends in the last byte of an arc.
    match oid.last() {
        Some(..0x80) if oid.len() <= 32 => Oid::new(oid.into()).to_id_string(),
        _ => "(unreadable)".to_owned(),
    }
}

/// Turns raw `r‖s` into the `SEQUENCE` of two integers that ECDSA and SM2 are written as.
pub fn from_raw_signature(raw: &[u8]) -> Vec<u8> {
    let integer = |number| match without_leading_zeros(number) {
        digits @ [0..=0x7F, ..] => element(INTEGER, &[digits]),
        digits => element(INTEGER, &[&[0], digits]),
    };
    let (r, s) = raw.split_at(raw.len() / 2);
    element(SEQUENCE, &[&integer(r), &integer(s)])
}

/// The reverse of [`from_raw_signature`], for a 256-bit curve.
pub fn to_raw_signature(signature: &[u8]) -> Option<[u8; 64]> {
    let (mut fields, mut raw) = (Reader::of_sequence(signature)?, [0; 64]);
    for half in raw.chunks_mut(32) {
        let digits = fields.unsigned()?;
        half[32usize.checked_sub(digits.len())?..].copy_from_slice(digits);
    }
    fields.is_empty().then_some(raw)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_is_read_as_it_was_written() {
        for length in [0, 1, 127, 128, 255, 256, 65_535] {
            let content = vec![7; length];
            assert_eq!(only(OCTET_STRING, &element(OCTET_STRING, &[&content])), Some(&content[..]));
        }
    }

    #[test]
    fn short_and_high_numbers_survive_a_signature() {
        let mut raw = [0xFF; 64];
        raw[..31].fill(0);
        raw[31] = 5;
        let signature = from_raw_signature(&raw);
        assert_eq!(signature[..8], [SEQUENCE, 38, INTEGER, 1, 5, INTEGER, 33, 0]);
        assert_eq!(to_raw_signature(&signature), Some(raw));
    }

    #[test]
    fn a_signature_has_only_one_spelling() {
        assert!(to_raw_signature(&[0x30, 6, 2, 1, 1, 2, 1, 1]).is_some());
        for other in [
            &[0x30, 0x81, 6, 2, 1, 1, 2, 1, 1][..],
            &[0x30, 7, 2, 2, 0, 1, 2, 1, 1],
            &[0x30, 6, 2, 1, 0x81, 2, 1, 1],
            &[0x30, 6, 2, 1, 1, 2, 1, 1, 0],
            &[0x30, 8, 2, 1, 1, 2, 1, 1, 5, 0],
        ] {
            assert_eq!(to_raw_signature(other), None, "{other:?}");
        }
    }
}
