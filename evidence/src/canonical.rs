//! Canonical JSON (RFC 8785), and the strict reading that comes before it.
//!
//! JSON that two readers could understand differently is refused: duplicate keys, lone surrogates,
//! and integers that a double cannot hold. Nesting is limited to 127 levels.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde::ser::Serialize;
use serde_json::{Map, Value};

use crate::text::{quoted, shortened};

/// Why JSON was refused. The message gives the line.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct JsonError(String);

impl From<serde_json::Error> for JsonError {
    fn from(error: serde_json::Error) -> Self {
        let message = error.to_string();
        let plain = message
            .replace("recursion limit exceeded", "nested more than 127 levels deep")
            .replace("unexpected end of hex escape", "lone surrogate in a \\u escape");
        Self(crate::text::printable(&shortened(&plain, 400)).into_owned())
    }
}

/// Reads UTF-8 JSON strictly.
pub fn parse(json: &[u8]) -> Result<Value, JsonError> {
    let value = parse_with_wide_integers(json)?;
    check_integers(json)?;
    Ok(value)
}

/// Like [`parse`], for input that is never signed as it stands and may hold 64-bit addresses.
#[doc(hidden)]
pub fn parse_with_wide_integers(json: &[u8]) -> Result<Value, JsonError> {
    let Strict(value) = serde_json::from_slice(json)?;
    Ok(value)
}

/// The canonical form of a JSON text.
pub fn canonicalize(json: &[u8]) -> Result<Vec<u8>, JsonError> {
    Ok(serde_json_canonicalizer::to_vec(&parse(json)?)?)
}

/// The canonical form of a value.
pub fn to_vec(value: &impl Serialize) -> Result<Vec<u8>, JsonError> {
    canonicalize(&serde_json::to_vec(value)?)
}

/// Refuses an integer that canonical form would turn into another number.
///
/// This looks at the text because a parser has already rounded anything past 64 bits.
fn check_integers(json: &[u8]) -> Result<(), JsonError> {
    let mut at = 0;
    while let Some(&byte) = json.get(at) {
        let start = at;
        at += 1;
        if byte == b'"' {
            while let Some(&inner) = json.get(at) {
                at += if inner == b'\\' { 2 } else { 1 };
                if inner == b'"' {
                    break;
                }
            }
        } else if byte.is_ascii_digit() {
            at += json[at..].iter().take_while(|next| b"0123456789.eE+-".contains(next)).count();
            let number = String::from_utf8_lossy(&json[start..at]);
            if number.len() > 15
                && number.bytes().all(|digit| digit.is_ascii_digit())
                && !fits_a_double(&number)
            {
                let line = json[..start].split(|&byte| byte == b'\n').count();
                let number = shortened(&number, 40);
                return Err(JsonError(format!(
                    "a double cannot hold the integer {number} at line {line}; write it as a string"
                )));
            }
        }
    }
    Ok(())
}

/// True for a double's exact value and for its shortest spelling, which is what canonical form writes.
fn fits_a_double(digits: &str) -> bool {
    digits.parse::<f64>().is_ok_and(|double| format!("{double:.0}") == digits || double.to_string() == digits)
}

/// A [`Value`] that was read without meeting a duplicate key.
struct Strict(Value);

impl<'de> Deserialize<'de> for Strict {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(StrictVisitor).map(Self)
    }
}

struct StrictVisitor;

impl<'de> Visitor<'de> for StrictVisitor {
    type Value = Value;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let mut array = Vec::new();
        while let Some(Strict(item)) = items.next_element()? {
            array.push(item);
        }
        Ok(array.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut object = Map::new();
        while let Some(key) = entries.next_key::<String>()? {
            if object.contains_key(&key) {
                return Err(de::Error::custom(format!("duplicate key {}", quoted(&key))));
            }
            let Strict(value) = entries.next_value()?;
            object.insert(key, value);
        }
        Ok(object.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn canonical(json: &str) -> Result<String, String> {
        canonicalize(json.as_bytes())
            .map(|bytes| String::from_utf8(bytes).unwrap())
            .map_err(|e| e.to_string())
    }

    #[test]
    fn keys_sort_by_utf16_units_not_code_points() {
        assert_eq!(canonical("{\"\u{FB33}\":1, \"😂\":2}").unwrap(), "{\"😂\":2,\"\u{FB33}\":1}");
    }

    #[test]
    fn ambiguous_json_is_refused_with_its_cause_and_line() {
        let deep = "[".repeat(128) + &"]".repeat(128);
        for (json, cause) in [
            ("{\"a\":1,\n\"\\u0061\":2}", "duplicate key \"a\" at line 2"),
            (r#"["\ud800"]"#, "surrogate"),
            (r#"["\udc00"]"#, "surrogate"),
            ("[\n9007199254740993]", "integer 9007199254740993 at line 2"),
            ("-9007199254740993", "integer 9007199254740993"),
            ("[123456789012345678901234567890]", "cannot hold"),
            ("1e999", "out of range"),
            (&deep, "127 levels"),
        ] {
            let error = canonical(json).unwrap_err();
            assert!(error.contains(cause), "{json}: {error}");
        }
        assert!(canonical(&deep[1..deep.len() - 1]).is_ok());
        assert!(to_vec(&u64::MAX).is_err());
    }

    #[test]
    fn long_digits_in_strings_and_fractions_are_not_integers() {
        let json = r#"["\"9007199254740993","\\",0.12345678901234567890,9007199254740992]"#;
        assert_eq!(
            canonical(json).unwrap(),
            r#"["\"9007199254740993","\\",0.12345678901234568,9007199254740992]"#
        );
    }

    #[test]
    fn any_double_keeps_its_value_and_canonical_form_is_a_fixed_point() {
        let mut random = fastrand::Rng::with_seed(8785);
        for round in 0..20_000 {
            let double =
                if round % 2 == 0 { f64::from_bits(random.u64(..)) } else { random.u128(..1 << 70) as f64 };
            if double.is_finite() {
                let once = canonical(&format!("{double:e}")).unwrap();
                assert_eq!(once.parse::<f64>().unwrap(), double);
                assert_eq!(canonical(&once).unwrap(), once);
            }
        }
    }
}
