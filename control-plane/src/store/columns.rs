//! Domain types out of columns. A value that does not parse is an error, never a default.

use std::error::Error;

use execproof_evidence::keys::PublicKey;
use execproof_evidence::{Digest, EnvironmentId, Timestamp};
use prost::Message;
use rusqlite::types::Type;
use rusqlite::{Result, Row};

pub fn digest(row: &Row<'_>, index: usize) -> Result<Digest> {
    row.get(index).map(Digest::from_bytes)
}

pub fn time(row: &Row<'_>, index: usize) -> Result<Timestamp> {
    row.get(index).map(Timestamp::from_unix_millis)
}

pub fn environment(row: &Row<'_>, index: usize) -> Result<EnvironmentId> {
    row.get::<_, String>(index)?.parse().map_err(|error| damaged(index, Type::Text, error))
}

pub fn public_key(row: &Row<'_>, index: usize) -> Result<PublicKey> {
    PublicKey::from_der(&row.get::<_, Vec<u8>>(index)?).map_err(|error| damaged(index, Type::Blob, error))
}

pub fn message<M: Message + Default>(row: &Row<'_>, index: usize) -> Result<M> {
    M::decode(row.get::<_, Vec<u8>>(index)?.as_slice()).map_err(|error| damaged(index, Type::Blob, error))
}

fn damaged(index: usize, kind: Type, error: impl Error + Send + Sync + 'static) -> rusqlite::Error {
    rusqlite::Error::FromSqlConversionFailure(index, kind, Box::new(error))
}
