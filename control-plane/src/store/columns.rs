//! Domain types out of columns. A value that does not parse is an error, never a default.

use std::fmt::Display;
use std::str::FromStr;

use execproof_evidence::keys::PublicKey;
use execproof_evidence::{Digest, EnvironmentId, Timestamp};
use prost::Message;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::sql::{self, Result, Row};

pub fn digest(row: &Row<'_>, index: usize) -> Result<Digest> {
    row.get(index).map(Digest::from_bytes)
}

pub fn time(row: &Row<'_>, index: usize) -> Result<Timestamp> {
    row.get(index).map(Timestamp::from_unix_millis)
}

pub fn environment(row: &Row<'_>, index: usize) -> Result<EnvironmentId> {
    parsed(row, index)
}

pub fn parsed<T: FromStr<Err: Display>>(row: &Row<'_>, index: usize) -> Result<T> {
    row.get::<&str>(index)?.parse().map_err(damaged)
}

pub fn json<T: DeserializeOwned>(row: &Row<'_>, index: usize) -> Result<T> {
    serde_json::from_str(row.get::<&str>(index)?).map_err(damaged)
}

pub fn to_json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(unstorable)
}

pub fn unstorable(error: impl Display) -> sql::Error {
    sql::Error::Unstorable(error.to_string())
}

/// A count or a sequence number.
pub fn count(row: &Row<'_>, index: usize) -> Result<u64> {
    u64::try_from(row.get::<i64>(index)?).map_err(damaged)
}

/// The one of `choices` whose `name` is in the column.
pub fn choice<T: Copy>(row: &Row<'_>, index: usize, choices: &[T], name: fn(T) -> &'static str) -> Result<T> {
    let text: String = row.get(index)?;
    let found = choices.iter().copied().find(|&choice| name(choice) == text);
    found.ok_or_else(|| damaged(format!("{text:?} is none of the known choices")))
}

pub fn public_key(row: &Row<'_>, index: usize) -> Result<PublicKey> {
    PublicKey::from_der(row.get(index)?).map_err(damaged)
}

pub fn message<M: Message + Default>(row: &Row<'_>, index: usize) -> Result<M> {
    M::decode(row.get::<&[u8]>(index)?).map_err(damaged)
}

pub fn damaged(error: impl Display) -> sql::Error {
    sql::Error::Damaged(error.to_string())
}
