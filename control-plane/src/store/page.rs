//! Paging by cursor, which neither skips nor repeats a row when others arrive in between.

use std::fmt;
use std::ops::ControlFlow;
use std::str::FromStr;

use super::sql::{self, Params, Row, Sql, params};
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
    /// Where to ask from for what comes after this page, even if that has yet to arrive.
    pub resume: Cursor,
}

/// Fills a page from a query that has no `LIMIT`, and whose rows begin with their position.
/// `read` gives an item and its size, and can run no query.
pub fn fill<T>(
    sql: &Sql<'_>,
    query: &str,
    params: Params<'_>,
    request: PageRequest,
    read: impl Fn(&Row<'_>) -> sql::Result<(T, usize)>,
) -> sql::Result<Page<T>> {
    let (mut filling, limit) = (Filling::new(request), request.rows());
    let query = format!("{query} LIMIT ?{}", params.len() + 1);
    sql.each(&query, &[params, params![limit]].concat(), |row| filling.add(row, &read))?;
    Ok(filling.page)
}

impl PageRequest {
    /// One more than fits tells whether there is another page.
    pub(super) fn rows(self) -> i64 {
        self.size as i64 + 1
    }
}

pub(super) struct Filling<T> {
    pub page: Page<T>,
    size: usize,
    bytes: usize,
}

impl<T> Filling<T> {
    pub fn new(PageRequest { after, size }: PageRequest) -> Self {
        Self { page: Page { items: Vec::new(), next: None, resume: after }, size, bytes: 0 }
    }

    pub fn add(
        &mut self,
        row: &Row<'_>,
        read: impl Fn(&Row<'_>) -> sql::Result<(T, usize)>,
    ) -> sql::Result<ControlFlow<()>> {
        let (held, (item, size)) = (self.page.items.len(), read(row)?);
        self.bytes += size + ITEM_OVERHEAD_BYTES;
        if held > 0 && (held >= self.size || self.bytes > MAX_PAGE_BYTES) {
            self.page.next = Some(self.page.resume);
            return Ok(ControlFlow::Break(()));
        }
        self.page.items.push(item);
        self.page.resume = Cursor(row.get(0)?);
        Ok(ControlFlow::Continue(()))
    }
}
