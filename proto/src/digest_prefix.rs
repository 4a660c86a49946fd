//! Digests as people copy them from tables, which show only the first digits.

use std::fmt;
use std::str::FromStr;

use execproof_evidence::Digest;
use execproof_evidence::text::quoted;

/// Fewer hex digits than this may be a tag.
const SHORTEST: usize = 8;

/// The digests that begin with some hex digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DigestPrefix {
    pub low: Digest,
    pub high: Digest,
}

impl DigestPrefix {
    /// `None` unless all digits were given.
    pub fn whole(self) -> Option<Digest> {
        (self.low == self.high).then_some(self.low)
    }

    pub fn begins(self, digest: Digest) -> bool {
        (self.low..=self.high).contains(&digest)
    }
}

impl FromStr for DigestPrefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.to_ascii_lowercase();
        let digits = lower.strip_prefix("sha256:").unwrap_or(&lower);
        match (format!("{digits:0<64}").parse(), format!("{digits:f<64}").parse(), digits.len()) {
            (Ok(low), Ok(high), SHORTEST..) => Ok(Self { low, high }),
            _ => Err(format!("{} is not a digest of {SHORTEST} to 64 hex digits", quoted(text))),
        }
    }
}

impl From<Digest> for DigestPrefix {
    fn from(digest: Digest) -> Self {
        Self { low: digest, high: digest }
    }
}

impl fmt::Display for DigestPrefix {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (low, high) = (self.low.hex(), self.high.hex());
        let given = low.bytes().zip(high.bytes()).take_while(|(low, high)| low == high).count();
        formatter.pad(&low[..given])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eight_to_sixty_four_digits_read_back_as_they_were_given_and_nothing_else_reads() {
        let digest: Digest = "0f".repeat(32).parse().unwrap();
        for length in SHORTEST..=64 {
            let digits = &digest.hex()[..length];
            let prefix: DigestPrefix = format!("sha256:{digits}").to_uppercase().parse().unwrap();
            assert_eq!((prefix.to_string().as_str(), prefix.whole().is_some()), (digits, length == 64));
            assert!(prefix.begins(digest) && !prefix.begins(Digest::of(b"other")));
        }
        for text in ["", "abcdef1", "sha256:", "abcdefgh", &"a".repeat(65)] {
            assert!(text.parse::<DigestPrefix>().is_err(), "{text}");
        }
    }
}
