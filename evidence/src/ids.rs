//! The names that evidence is filed under.

use std::fmt;
use std::io::{self, Read};
use std::str::FromStr;

use aws_lc_rs::digest::{Context, SHA256, digest};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use crate::text::quoted;

const HEX_DIGITS: &[u8; 16] = b"0123456789abcdef";
/// 255 for a byte that is no digit. Branching on a digest's random digits would mispredict half the time.
static HEX_VALUES: [u8; 256] = {
    let (mut values, mut value) = ([255; 256], 0);
    while value < 16 {
        values[HEX_DIGITS[value] as usize] = value as u8;
        values[HEX_DIGITS[value].to_ascii_uppercase() as usize] = value as u8;
        value += 1;
    }
    values
};
const MAX_ENVIRONMENT_LENGTH: usize = 128;

/// Why a text is not an id.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum IdError {
    /// The text is not a SHA-256 digest.
    #[error("{} is not a digest: expected \"sha256:\" and 64 hex digits", quoted(.0))]
    Digest(String),
    /// The text is not an environment name.
    #[error(
        "{} is not an environment name: use 1 to {MAX_ENVIRONMENT_LENGTH} letters, digits, '.', '_', ':' \
         or '-', starting with a letter or digit",
        quoted(.0)
    )]
    Environment(String),
}

/// A SHA-256 digest. It is written as `sha256:<lower-case hex>`, and read in either letter case,
/// with or without the prefix.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest([u8; 32]);

impl Digest {
    /// Hashes `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self::from_hash(digest(&SHA256, bytes))
    }

    /// Hashes all that `reader` yields, in constant memory.
    pub fn of_reader(mut reader: impl Read) -> io::Result<Self> {
        let mut context = Context::new(&SHA256);
        let mut buffer = vec![0; 64 * 1024];
        loop {
            match reader.read(&mut buffer) {
                Ok(0) => return Ok(Self::from_hash(context.finish())),
                Ok(length) => context.update(&buffer[..length]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// The digest with these raw bytes.
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The raw bytes.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// Lower-case hex without the prefix, as in-toto subjects spell it.
    pub fn hex(&self) -> String {
        hex::encode(self.0)
    }

    fn from_hash(hash: aws_lc_rs::digest::Digest) -> Self {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(hash.as_ref());
        Self(bytes)
    }
}

impl FromStr for Digest {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let digits = match text.split_at_checked(7) {
            Some((prefix, rest)) if prefix.eq_ignore_ascii_case("sha256:") => rest,
            _ => text,
        };
        let (mut bytes, mut seen) = ([0; 32], 0);
        for (byte, &[high, low]) in bytes.iter_mut().zip(digits.as_bytes().as_chunks().0) {
            let (high, low) = (HEX_VALUES[usize::from(high)], HEX_VALUES[usize::from(low)]);
            *byte = high << 4 | low;
            seen |= high | low;
        }
        if digits.len() == 64 && seen < 16 { Ok(Self(bytes)) } else { Err(IdError::Digest(text.to_owned())) }
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&format!("sha256:{}", self.hex()))
    }
}

/// A large graph has millions of digests, so neither direction allocates.
impl Serialize for Digest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut text = [0; 71];
        text[..7].copy_from_slice(b"sha256:");
        for (digits, byte) in text[7..].as_chunks_mut().0.iter_mut().zip(self.0) {
            *digits = [HEX_DIGITS[usize::from(byte >> 4)], HEX_DIGITS[usize::from(byte & 15)]];
        }
        serializer.serialize_str(str::from_utf8(&text).map_err(ser::Error::custom)?)
    }
}

impl<'de> Deserialize<'de> for Digest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Text;

        impl de::Visitor<'_> for Text {
            type Value = Digest;

            fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str("a string")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Digest, E> {
                text.parse().map_err(E::custom)
            }
        }
        deserializer.deserialize_str(Text)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// What ran: an image's manifest digest, or the SHA-256 of a file on a host.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ArtifactId(pub Digest);

impl FromStr for ArtifactId {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        text.parse().map(Self)
    }
}

impl fmt::Display for ArtifactId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// Where it ran: a name such as `staging` or `prod-eu-1`. Letter case matters.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct EnvironmentId(String);

impl EnvironmentId {
    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for EnvironmentId {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let valid = text.len() <= MAX_ENVIRONMENT_LENGTH
            && text.starts_with(|first: char| first.is_ascii_alphanumeric())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._:-".contains(&byte));
        if valid { Ok(Self(text.to_owned())) } else { Err(IdError::Environment(text.to_owned())) }
    }
}

impl fmt::Display for EnvironmentId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.0)
    }
}

/// Lets serde store a type as the text that `Display` writes and `FromStr` reads.
macro_rules! stored_as_text {
    ($($name:ty),*) => {$(
        impl TryFrom<String> for $name {
            type Error = <$name as std::str::FromStr>::Err;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> String {
                value.to_string()
            }
        }
    )*};
}
pub(crate) use stored_as_text;

stored_as_text!(Digest, EnvironmentId);

#[cfg(test)]
mod tests {
    use super::*;

    const ABC: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

    #[test]
    fn a_digest_reads_every_ordinary_spelling_and_writes_one() {
        for text in [format!("sha256:{ABC}"), format!("SHA256:{}", ABC.to_uppercase()), ABC.to_owned()] {
            assert_eq!(text.parse::<Digest>().unwrap().to_string(), format!("sha256:{ABC}"));
        }
        assert_eq!(Digest::of(b"abc").hex(), ABC);
        assert_eq!(Digest::of_reader(&b"abc"[..]).unwrap().hex(), ABC);
    }

    #[test]
    fn the_fast_hex_agrees_with_the_library_on_every_byte() {
        for byte in 0..=u8::MAX {
            let digest = Digest::from_bytes(std::array::from_fn(|at| byte.wrapping_add(at as u8)));
            let json = serde_json::to_string(&digest).unwrap();
            assert_eq!(json, format!("\"sha256:{}\"", hex::encode(digest.as_bytes())));
            assert_eq!(serde_json::from_str::<Digest>(&json).unwrap(), digest);
            let text = format!("{}{}", &ABC[1..], char::from(byte));
            assert_eq!(text.parse().ok().map(|Digest(bytes)| bytes.to_vec()), hex::decode(&text).ok());
        }
    }

    #[test]
    fn other_texts_are_not_digests() {
        for text in ["", "sha256:", "sha256:abc", "sha25é:x", &format!("sha512:{ABC}"), &format!("{ABC}0")] {
            assert_eq!(text.parse::<Digest>(), Err(IdError::Digest(text.to_owned())));
        }
    }

    #[test]
    fn environment_names_are_safe_in_urls_and_terminals() {
        assert!("prod-eu_1.a:b".parse::<EnvironmentId>().is_ok());
        for text in ["", "-x", "a/b", "a b", "a\u{1b}[31m", "..", &"x".repeat(129)] {
            assert!(text.parse::<EnvironmentId>().is_err(), "{text:?}");
        }
    }
}
