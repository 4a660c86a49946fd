//! The values in a request, checked one by one so that a problem can say which was wrong.

use std::fmt::Display;

use execproof_evidence::beacon::MAX_COUNT;
use execproof_evidence::beacon::function::{Function, MAX_NAME_BYTES};
use execproof_evidence::{ArtifactId, Timestamp};
use hyper::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use super::problem::Problem;
use crate::access::Operator;
use crate::ids::Scope;
use crate::limits::{MAX_CLOCK_LEAD, MAX_INSTANCE_BYTES, MAX_LABEL_BYTES};

/// A whole number or a string. A number may be written as a string, in decimal or in hex after `0x`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a string, or a whole number that is not negative and fits 64 bits")]
pub enum Scalar {
    Number(u64),
    Text(String),
}

impl Scalar {
    pub fn number(&self) -> Option<u64> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Text(text) => hex_number(text).or_else(|| text.parse().ok()),
        }
    }
}

pub fn hex_number(text: &str) -> Option<u64> {
    u64::from_str_radix(text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"))?, 16).ok()
}

/// `events[0]` and `nonce` give `events[0].nonce`.
pub fn join(place: &str, name: &str) -> String {
    if place.is_empty() { name.to_owned() } else { format!("{place}.{name}") }
}

/// A value that may be absent, and where it is in the request.
#[derive(Debug)]
pub struct Field<'a, T> {
    path: String,
    value: Option<&'a T>,
}

impl<'a, T> Field<'a, T> {
    pub fn new(place: &str, name: &str, value: Option<&'a T>) -> Self {
        Self { path: join(place, name), value }
    }

    /// This field, or `fallback` if only that is there.
    pub fn or(self, fallback: Self) -> Self {
        if self.value.is_none() && fallback.value.is_some() { fallback } else { self }
    }

    /// Checks it only if it is there.
    pub fn optional<U>(&self, check: impl FnOnce(&Self) -> Result<U, Problem>) -> Result<Option<U>, Problem> {
        self.value.map(|_| check(self)).transpose()
    }

    pub fn invalid(&self, complaint: impl Display) -> Problem {
        Problem::invalid(&self.path, complaint)
    }

    fn read<U>(&self, wanted: impl Display, read: impl FnOnce(&'a T) -> Option<U>) -> Result<U, Problem> {
        let value = self.value.ok_or_else(|| self.invalid(format!("is missing; give {wanted}")))?;
        read(value).ok_or_else(|| self.invalid(format!("must be {wanted}")))
    }
}

impl Field<'_, String> {
    pub fn artifact(&self) -> Result<ArtifactId, Problem> {
        self.read("\"sha256:\" and 64 hex digits", |text| text.parse().ok())
    }

    /// The environment, which a token that opens only one may leave out.
    pub fn scope(&self, operator: &Operator) -> Result<Scope, Problem> {
        let wanted =
            "a name of 1 to 128 letters, digits, '.', '_', ':' or '-' that starts with a letter or digit";
        let environment = match (self.value, &operator.environment) {
            (None, Some(own)) => own.clone(),
            _ => self.read(wanted, |text| text.parse().ok())?,
        };
        operator.scope(environment).map_err(|error| {
            Problem::about(StatusCode::FORBIDDEN, &self.path, format!("is refused: {error}"))
        })
    }

    pub fn function(&self) -> Result<String, Problem> {
        let wanted =
            format_args!("a name or address range of 1 to {MAX_NAME_BYTES} bytes with no control character");
        self.read(wanted, |text| Some(Function::named(text).ok()?.to_string()))
    }

    pub fn producer(&self, operator: &Operator) -> Result<String, Problem> {
        let wanted = format_args!("1 to {MAX_INSTANCE_BYTES} ASCII characters with no space");
        let fits = |text: &&String| {
            (1..=MAX_INSTANCE_BYTES).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic())
        };
        let instance = self.optional(|field| field.read(wanted, |text| Some(text).filter(fits)))?;
        Ok(operator.producer(instance.map(String::as_str)))
    }

    pub fn time(&self, now: Timestamp) -> Result<Timestamp, Problem> {
        let wanted = "a time since 1970 with its zone, such as 2026-02-19T12:00:00Z";
        let time: Timestamp = self.read(wanted, |text| text.parse().ok())?;
        if time > now.plus(MAX_CLOCK_LEAD) {
            let minutes = MAX_CLOCK_LEAD.as_secs() / 60;
            return Err(
                self.invalid(format!("is more than {minutes} minutes after the server's time, {now}"))
            );
        }
        Ok(time)
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, Problem> {
        let names = std::fmt::from_fn(|formatter| {
            let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
            write!(formatter, "one of {}", names.join(", "))
        });
        self.read(names, |text| Some(choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text))?.1))
    }
}

impl Field<'_, Scalar> {
    pub fn count(&self) -> Result<u64, Problem> {
        self.read("a whole number from 0 to 2^53 - 1", |scalar| {
            scalar.number().filter(|&number| number <= MAX_COUNT)
        })
    }

    pub fn address(&self) -> Result<u64, Problem> {
        self.read("a whole number, or hex digits after 0x", Scalar::number)
    }

    pub fn label(&self) -> Result<String, Problem> {
        self.read(format_args!("a text of 1 to {MAX_LABEL_BYTES} bytes"), |scalar| match scalar {
            Scalar::Number(number) => Some(number.to_string()),
            Scalar::Text(text) => (1..=MAX_LABEL_BYTES).contains(&text.len()).then(|| text.clone()),
        })
    }
}
