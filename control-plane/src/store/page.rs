//! Paging by cursor, which neither skips nor repeats a row when others arrive in between.

use std::fmt;
use std::str::FromStr;

use rusqlite::{Row, Rows};

use crate::limits::MAX_PAGE_BYTES;

/// What an item adds to a message beyond the bytes that its reader counts: ids, times and framing.
const ITEM_OVERHEAD_BYTES: usize = 2048;

/// The position of the last row that was returned. The default is before the first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Cursor(pub(super) i64);

impl fmt::Display for Cursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl FromStr for Cursor {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

#[derive(Debug, Clone, Copy)]
pub struct PageRequest {
    pub after: Cursor,
    pub size: usize,
}

#[derive(Debug)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// `None` on the last page.
    pub next: Option<Cursor>,
}

/// Fills a page from rows whose first column is their position. `read` gives an item and its size.
pub fn fill<T>(
    mut rows: Rows<'_>,
    request: PageRequest,
    read: impl Fn(&Row<'_>) -> rusqlite::Result<(T, usize)>,
) -> rusqlite::Result<Page<T>> {
    let (mut items, mut last, mut bytes) = (Vec::new(), request.after, 0);
    while let Some(row) = rows.next()? {
        let (item, size) = read(row)?;
        bytes += size + ITEM_OVERHEAD_BYTES;
        if !items.is_empty() && (items.len() >= request.size || bytes > MAX_PAGE_BYTES) {
            return Ok(Page { items, next: Some(last) });
        }
        items.push(item);
        last = Cursor(row.get(0)?);
    }
    Ok(Page { items, next: None })
}
