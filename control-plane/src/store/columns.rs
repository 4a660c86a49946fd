//! Domain types out of columns. A value that does not parse is an error, never a default.

use std::error::Error;
use std::str::FromStr;

use execproof_evidence::keys::PublicKey;
use execproof_evidence::{Digest, EnvironmentId, Timestamp};
use prost::Message;
use rusqlite::types::{FromSqlError, Type};
use rusqlite::{Result, Row};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub fn digest(row: &Row<'_>, index: usize) -> Result<Digest> {
    row.get(index).map(Digest::from_bytes)
}

pub fn time(row: &Row<'_>, index: usize) -> Result<Timestamp> {
    row.get(index).map(Timestamp::from_unix_millis)
}

pub fn environment(row: &Row<'_>, index: usize) -> Result<EnvironmentId> {
    parsed(row, index)
}

pub fn parsed<T: FromStr<Err: Error + Send + Sync + 'static>>(row: &Row<'_>, index: usize) -> Result<T> {
    row.get_ref(index)?.as_str()?.parse().map_err(|error| damaged(index, Type::Text, error))
}

pub fn json<T: DeserializeOwned>(row: &Row<'_>, index: usize) -> Result<T> {
    serde_json::from_str(row.get_ref(index)?.as_str()?).map_err(|error| damaged(index, Type::Text, error))
}

pub fn to_json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(unstorable)
}

pub fn unstorable(error: impl Error + Send + Sync + 'static) -> rusqlite::Error {
    rusqlite::Error::ToSqlConversionFailure(Box::new(error))
}

/// A count or a sequence number.
pub fn count(row: &Row<'_>, index: usize) -> Result<u64> {
    u64::try_from(row.get::<_, i64>(index)?).map_err(|error| damaged(index, Type::Integer, error))
}

/// The one of `choices` whose `name` is in the column.
pub fn choice<T: Copy>(row: &Row<'_>, index: usize, choices: &[T], name: fn(T) -> &'static str) -> Result<T> {
    let text: String = row.get(index)?;
    let found = choices.iter().copied().find(|&choice| name(choice) == text);
    found.ok_or_else(|| damaged(index, Type::Text, FromSqlError::InvalidType))
}

pub fn public_key(row: &Row<'_>, index: usize) -> Result<PublicKey> {
    PublicKey::from_der(&row.get::<_, Vec<u8>>(index)?).map_err(|error| damaged(index, Type::Blob, error))
}

pub fn message<M: Message + Default>(row: &Row<'_>, index: usize) -> Result<M> {
    M::decode(row.get::<_, Vec<u8>>(index)?.as_slice()).map_err(|error| damaged(index, Type::Blob, error))
}

pub fn damaged(index: usize, kind: Type, error: impl Error + Send + Sync + 'static) -> rusqlite::Error {
    rusqlite::Error::FromSqlConversionFailure(index, kind, Box::new(error))
}
