//! How severe a vulnerability is.

use execproof_evidence::text::quoted;
use serde::{Deserialize, Serialize};

const BASE_V2: [&str; 6] = ["AV", "AC", "Au", "C", "I", "A"];
const BASE_V3: [&str; 8] = ["AV", "AC", "PR", "UI", "S", "C", "I", "A"];
const BASE_V4: [&str; 11] = ["AV", "AC", "AT", "PR", "UI", "VC", "VI", "VA", "SC", "SI", "SA"];

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Severity {
    pub rating: Rating,
    /// The CVSS base score times ten, so that it compares and hashes exactly.
    pub tenths: Option<u8>,
    /// The vector that the score was computed from.
    pub vector: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rating {
    /// No record gives one. Go's own advisories never do, so this does not mean harmless.
    #[default]
    Unknown,
    None,
    Low,
    Medium,
    High,
    Critical,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{} is not a CVSS vector: {cause}", quoted(.vector))]
pub struct VectorError {
    vector: String,
    cause: String,
}

impl Severity {
    /// Scores the base metrics of a v2, v3.0, v3.1 or v4.0 vector. The others describe somebody else's
    /// environment, or a threat as it once stood, and are left out.
    pub fn of_vector(vector: &str) -> Result<Self, VectorError> {
        let error = |cause: String| VectorError { vector: vector.to_owned(), cause };
        let text = vector.trim().trim_matches(['(', ')']).to_ascii_uppercase();
        let (prefix, names): (&str, &[&str]) = match text.split('/').next().unwrap_or_default() {
            prefix @ ("CVSS:3.0" | "CVSS:3.1") => (prefix, &BASE_V3),
            prefix @ "CVSS:4.0" => (prefix, &BASE_V4),
            other if other.starts_with("CVSS:") && other != "CVSS:2.0" => {
                return Err(error("its version is not 2.0, 3.0, 3.1 or 4.0".to_owned()));
            }
            _ => ("", &BASE_V2),
        };
        // The crate takes a missing metric for the least severe value.
        let mut base = prefix.to_owned();
        for name in names {
            let metrics = text.split('/').filter_map(|metric| metric.split_once(':'));
            let mut values = metrics.filter(|(key, _)| key.eq_ignore_ascii_case(name));
            let (Some((_, value)), None) = (values.next(), values.next()) else {
                return Err(error(format!("it needs exactly one {name}")));
            };
            base += &format!("/{name}:{value}");
        }
        let base = base.trim_start_matches('/');
        let score = base.parse::<::cvss::Cvss>().map_err(|cause| error(cause.to_string()))?.score();
        let tenths = (score * 10.0).round() as u8;
        let rating = match tenths {
            0 if !prefix.is_empty() => Rating::None,
            0..40 => Rating::Low,
            40..70 => Rating::Medium,
            // Version 2 has no critical.
            90.. if !prefix.is_empty() => Rating::Critical,
            _ => Rating::High,
        };
        Ok(Self { rating, tenths: Some(tenths), vector: Some(base.to_owned()) })
    }

    /// A database's own word, such as GitHub's `MODERATE` or Red Hat's `Important`.
    pub fn of_label(label: &str) -> Self {
        let rating = match label.trim().to_ascii_lowercase().as_str() {
            "none" => Rating::None,
            "low" | "negligible" | "unimportant" => Rating::Low,
            "medium" | "moderate" => Rating::Medium,
            "high" | "important" => Rating::High,
            "critical" => Rating::Critical,
            _ => Rating::Unknown,
        };
        Self { rating, ..Self::default() }
    }

    /// The worst of the v3 and v4 scores, or else of the v2 scores, or else of the labels.
    pub fn worst(all: impl IntoIterator<Item = Self>) -> Self {
        let standing = |one: &Self| one.vector.as_ref().map(|vector| vector.starts_with("CVSS:"));
        let worst =
            all.into_iter().max_by(|left, right| (standing(left), left).cmp(&(standing(right), right)));
        worst.unwrap_or_default()
    }

    pub fn score(&self) -> Option<f64> {
        self.tenths.map(|tenths| f64::from(tenths) / 10.0)
    }
}

impl std::fmt::Display for Rating {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.pad(match self {
            Self::Unknown => "unknown",
            Self::None => "none",
            Self::Low => "low",
            Self::Medium => "medium",
            Self::High => "high",
            Self::Critical => "critical",
        })
    }
}
