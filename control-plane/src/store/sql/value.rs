//! Values on their way into a query, and out of a row.

use std::borrow::Cow;

use execproof_evidence::{ArtifactId, Digest, EnvironmentId, Timestamp};

use super::{Error, Result, postgres, sqlite};
use crate::ids::{AgentId, TenantId};

/// A NULL has a type too, since PostgreSQL cannot always guess it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Value<'a> {
    Integer(Option<i64>),
    Text(Option<Cow<'a, str>>),
    Blob(Option<Cow<'a, [u8]>>),
}

impl Value<'_> {
    /// A copy that borrows nothing.
    pub fn of(parameter: impl Parameter) -> Value<'static> {
        match parameter.value() {
            Value::Integer(number) => Value::Integer(number),
            Value::Text(text) => Value::Text(text.map(|text| text.into_owned().into())),
            Value::Blob(bytes) => Value::Blob(bytes.map(|bytes| bytes.into_owned().into())),
        }
    }
}

pub trait Parameter {
    fn value(&self) -> Value<'_>;
}

/// A parameter whose type is known without a value, so that it can be optional.
pub trait Nullable: Parameter {
    const NULL: Value<'static>;
}

impl Parameter for Value<'_> {
    fn value(&self) -> Value<'_> {
        match self {
            Self::Integer(number) => Value::Integer(*number),
            Self::Text(text) => Value::Text(text.as_deref().map(Cow::Borrowed)),
            Self::Blob(bytes) => Value::Blob(bytes.as_deref().map(Cow::Borrowed)),
        }
    }
}

impl<T: Parameter + ?Sized> Parameter for &T {
    fn value(&self) -> Value<'_> {
        (**self).value()
    }
}

impl<T: Nullable + ?Sized> Nullable for &T {
    const NULL: Value<'static> = T::NULL;
}

impl<T: Nullable> Parameter for Option<T> {
    fn value(&self) -> Value<'_> {
        self.as_ref().map_or(T::NULL, T::value)
    }
}

macro_rules! parameters {
    ($($type:ty => $kind:ident(|$own:ident| $value:expr)),+ $(,)?) => {$(
        impl Parameter for $type {
            fn value(&self) -> Value<'_> {
                let $own = self;
                Value::$kind(Some($value))
            }
        }

        impl Nullable for $type {
            const NULL: Value<'static> = Value::$kind(None);
        }
    )+};
}

parameters! {
    i64 => Integer(|number| *number),
    u32 => Integer(|number| (*number).into()),
    bool => Integer(|flag| (*flag).into()),
    TenantId => Integer(|tenant| tenant.0),
    Timestamp => Integer(|time| time.unix_millis()),
    str => Text(|text| storable(text)),
    String => Text(|text| storable(text)),
    AgentId => Text(|agent| storable(&agent.0)),
    EnvironmentId => Text(|environment| environment.as_str().into()),
    [u8] => Blob(|bytes| bytes.into()),
    [u8; 32] => Blob(|bytes| bytes.into()),
    Vec<u8> => Blob(|bytes| bytes.into()),
    Digest => Blob(|digest| digest.as_bytes().into()),
    ArtifactId => Blob(|artifact| artifact.0.as_bytes().into()),
}

/// PostgreSQL refuses a NUL in a text. Signed bytes are blobs, and so never change.
fn storable(text: &str) -> Cow<'_, str> {
    if text.contains('\0') { text.replace('\0', "\u{FFFD}").into() } else { text.into() }
}

/// One column of one row.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cell<'a> {
    Null,
    Integer(i64),
    Text(&'a str),
    Blob(&'a [u8]),
}

#[derive(Debug)]
pub struct Row<'a>(pub(super) Source<'a>);

#[derive(Debug)]
pub(super) enum Source<'a> {
    Sqlite(&'a rusqlite::Row<'a>),
    Postgres(&'a tokio_postgres::Row),
}

impl<'a> Row<'a> {
    pub fn get<T: Column<'a>>(&self, index: usize) -> Result<T> {
        T::from_cell(self.cell(index)?)
            .ok_or_else(|| Error::Damaged(format!("column {index} is no {}", std::any::type_name::<T>())))
    }

    pub fn cell(&self, index: usize) -> Result<Cell<'a>> {
        match self.0 {
            Source::Sqlite(row) => sqlite::cell(row, index),
            Source::Postgres(row) => postgres::cell(row, index),
        }
    }
}

pub trait Column<'a>: Sized {
    fn from_cell(cell: Cell<'a>) -> Option<Self>;
}

impl<'a, T: Column<'a>> Column<'a> for Option<T> {
    fn from_cell(cell: Cell<'a>) -> Option<Self> {
        if matches!(cell, Cell::Null) { Some(None) } else { T::from_cell(cell).map(Some) }
    }
}

macro_rules! columns {
    ($($type:ty => $kind:ident(|$stored:ident| $value:expr)),+ $(,)?) => {$(
        impl<'a> Column<'a> for $type {
            fn from_cell(cell: Cell<'a>) -> Option<Self> {
                let Cell::$kind($stored) = cell else { return None };
                $value
            }
        }
    )+};
}

columns! {
    i64 => Integer(|number| Some(number)),
    u32 => Integer(|number| number.try_into().ok()),
    bool => Integer(|number| Some(number != 0)),
    Timestamp => Integer(|millis| Some(Timestamp::from_unix_millis(millis))),
    &'a str => Text(|text| Some(text)),
    String => Text(|text| Some(text.to_owned())),
    &'a [u8] => Blob(|bytes| Some(bytes)),
    Vec<u8> => Blob(|bytes| Some(bytes.to_vec())),
    [u8; 32] => Blob(|bytes| bytes.try_into().ok()),
}
