//! What the first digits of a digest stand for.

use std::collections::BTreeSet;

use anyhow::bail;
use execproof_evidence::{ArtifactId, Digest};
use execproof_proto::DigestPrefix;

/// The artifact that is meant, of those that are `known`. It is never a guess between two.
pub fn pick(
    wanted: DigestPrefix,
    known: impl IntoIterator<Item = ArtifactId>,
) -> anyhow::Result<Option<ArtifactId>> {
    let found: BTreeSet<Digest> = known.into_iter().map(|id| id.0).filter(|&id| wanted.begins(id)).collect();
    let mut found = found.into_iter();
    match (found.next(), found.next()) {
        (Some(one), Some(other)) => bail!("both {one} and {other} begin with {wanted}; give more digits"),
        (only, _) => Ok(only.map(ArtifactId)),
    }
}

/// For a digest that is to be signed, which nothing may complete by a guess.
pub fn parse_whole(text: &str) -> anyhow::Result<ArtifactId> {
    match text.parse::<DigestPrefix>() {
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
        let pick = |text: &str| pick(text.parse().unwrap(), [one, other, one]);
        assert_eq!(pick("SHA256:ABCDEF120").unwrap(), Some(one));
        assert_eq!(pick("abcdef13").unwrap(), None);
        assert!(pick("abcdef12").unwrap_err().to_string().contains("give more digits"));
    }
}
