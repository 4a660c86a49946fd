//! Digests as people copy them from our tables, which show only the first digits.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use anyhow::bail;
use execproof_evidence::{ArtifactId, Digest};

/// As on the server, where fewer digits may be a tag.
const MIN_DIGITS: usize = 8;

/// A digest, or its first digits.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ShortDigest(String);

impl ShortDigest {
    /// `None` unless all digits were given.
    pub fn whole(&self) -> Option<Digest> {
        self.0.parse().ok()
    }

    pub fn begins(&self, digest: Digest) -> bool {
        digest.hex().starts_with(&self.0)
    }

    /// The artifact that is meant, of those that are `known`. It is never a guess between two.
    pub fn pick(&self, known: impl IntoIterator<Item = ArtifactId>) -> anyhow::Result<Option<ArtifactId>> {
        let found: BTreeSet<Digest> =
            known.into_iter().map(|id| id.0).filter(|&id| self.begins(id)).collect();
        let mut found = found.into_iter();
        match (found.next(), found.next()) {
            (Some(one), Some(other)) => bail!("both {one} and {other} begin with {self}; give more digits"),
            (only, _) => Ok(only.map(ArtifactId)),
        }
    }
}

impl FromStr for ShortDigest {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let lowered = text.to_ascii_lowercase();
        let digits = lowered.strip_prefix("sha256:").unwrap_or(&lowered);
        if (MIN_DIGITS..=64).contains(&digits.len()) && digits.bytes().all(|digit| digit.is_ascii_hexdigit())
        {
            Ok(Self(digits.to_owned()))
        } else {
            Err("it is not a digest: expected 8 to 64 hex digits, with or without \"sha256:\"")
        }
    }
}

impl fmt::Display for ShortDigest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.0)
    }
}

/// For a digest that is to be signed, which nothing may complete by a guess.
pub fn parse_whole(text: &str) -> anyhow::Result<ArtifactId> {
    match text.parse::<ShortDigest>() {
        Ok(short) if short.whole().is_none() => {
            bail!("the proof names it, so give all 64 digits; `execproof where {short} --json` shows them")
        }
        _ => Ok(text.parse()?),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_digits_name_one_artifact_or_none() {
        let [one, other] = ["0", "1"].map(|rest| format!("abcdef12{}", rest.repeat(56)).parse().unwrap());
        let pick = |text: &str| text.parse::<ShortDigest>().unwrap().pick([one, other, one]);
        assert_eq!(pick("SHA256:ABCDEF120").unwrap(), Some(one));
        assert_eq!(pick("abcdef13").unwrap(), None);
        assert!(pick("abcdef12").unwrap_err().to_string().contains("give more digits"));
        for text in ["", "abcdef1", "sha256:", "abcdefgh", &"a".repeat(65)] {
            assert!(text.parse::<ShortDigest>().is_err(), "{text}");
        }
    }
}
