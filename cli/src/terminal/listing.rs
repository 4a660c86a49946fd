//! The pages of a list, as a table or as a JSON array.

use serde_json::Value;

use super::{JsonArray, Output, Table, note};

#[derive(Debug)]
pub enum Listing<const COLUMNS: usize> {
    Json(JsonArray),
    Table(Table<COLUMNS>),
}

impl<const COLUMNS: usize> Listing<COLUMNS> {
    pub fn new(json: bool, header: [&'static str; COLUMNS]) -> Self {
        if json { Self::Json(JsonArray::default()) } else { Self::Table(Table::new(header)) }
    }

    pub fn push(&mut self, out: &mut Output, item: &Value, row: [String; COLUMNS]) -> anyhow::Result<()> {
        match self {
            Self::Json(array) => array.push(out, item)?,
            Self::Table(table) => table.row(row),
        }
        Ok(())
    }

    /// Prints the page, and says whether to ask for another with `token`.
    pub fn turn_page(&mut self, out: &mut Output, token: &mut String, next: String) -> anyhow::Result<bool> {
        if let Self::Table(table) = self {
            table.print(out)?;
        }
        *token = next;
        Ok(!token.is_empty() && !out.is_closed())
    }

    pub fn finish(self, out: &mut Output, if_empty: &str) -> anyhow::Result<()> {
        match self {
            Self::Json(array) => array.finish(out)?,
            Self::Table(table) if table.is_empty() => note(if_empty),
            Self::Table(mut table) => table.print(out)?,
        }
        Ok(())
    }
}

/// A cell for a field that is unset when it is empty.
pub fn or_dash(text: String) -> String {
    if text.is_empty() { "-".to_owned() } else { text }
}

/// The same for JSON.
pub fn or_null(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}
