//! Every row of a database, read and written by what the schema says, so that no table can be forgotten.

use std::ops::ControlFlow;

use aws_lc_rs::digest::{Context, SHA256};

use crate::store::sql::{self, Access, Engine, Location, Row, Sql, Value, params};
use crate::store::{StoreError, columns, schema};

/// They say which servers run now, and that is not true of a copy.
const TRANSIENT: [&str; 2] = ["replicas", "connections"];
/// With these, each statement ends well within its timeout, and memory stays small.
const ROWS_AT_ONCE: usize = 128;
const BYTES_AT_ONCE: usize = 4 << 20;

#[derive(Debug)]
pub struct Table {
    pub name: String,
    /// Each with its NULL, which has its type.
    columns: Vec<(String, Value<'static>)>,
    /// The column whose numbers the database hands out.
    counter: Option<String>,
}

/// What a copy has read. The engines give rows in different orders, so this is a sum of their hashes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally {
    pub rows: u64,
    pub checksum: u128,
}

/// The tables of a format, each after those that it refers to. No name comes from a user's file.
pub fn of_format(format: u32) -> Result<Vec<Table>, StoreError> {
    Location::Sqlite(":memory:".into()).transact(Access::Write, |sql| {
        schema::migrate_to(sql, format)?;
        let tables = "SELECT name, sql LIKE '%AUTOINCREMENT%' FROM sqlite_schema
                      WHERE type = 'table' AND name NOT LIKE 'sqlite%' ORDER BY rowid";
        let tables: Vec<(String, bool)> = sql.all(tables, params![], |row| Ok((row.get(0)?, row.get(1)?)))?;
        tables.into_iter().map(|(name, counts)| Ok(Table::describe(sql, name, counts)?)).collect()
    })
}

/// Reads all of `source`, and writes it to the empty tables of `target` if there is one.
pub fn copy(tables: &[Table], source: &Sql<'_>, target: Option<&Sql<'_>>) -> sql::Result<Tally> {
    let mut tally = Tally::default();
    for table in tables.iter().filter(|table| !TRANSIENT.contains(&table.name.as_str())) {
        let insert = format!("INSERT INTO {} ({}) @rows", table.name, table.column_list());
        let write = |rows: Vec<_>| target.map_or(Ok(()), |target| target.execute_bulk(&insert, rows));
        let (mut held, mut bytes) = (Vec::new(), 0);
        table.each(source, |row| {
            bytes += tally.add(&table.name, &row);
            tally.rows += 1;
            held.push(row);
            if held.len() >= ROWS_AT_ONCE || bytes >= BYTES_AT_ONCE {
                bytes = 0;
                write(std::mem::take(&mut held))?;
            }
            Ok(())
        })?;
        write(held)?;
        // The highest position may belong to a deleted row, and must still never be used again.
        if let Some(last) = table.last_number(source)? {
            tally.add(&table.name, &[Value::of(last)]);
            target.map_or(Ok(()), |target| table.set_last_number(target, last))?;
        }
    }
    Ok(tally)
}

impl Table {
    fn describe(sql: &Sql<'_>, name: String, counts: bool) -> sql::Result<Self> {
        let mut counter = None;
        let columns =
            sql.all("SELECT name, type, pk FROM pragma_table_info(?) ORDER BY cid", params![name], |row| {
                if counts && row.get::<bool>(2)? {
                    counter = Some(row.get(0)?);
                }
                let null = match row.get(1)? {
                    "INTEGER" => Value::Integer(None),
                    "TEXT" => Value::Text(None),
                    "BLOB" => Value::Blob(None),
                    other => return Err(columns::unstorable(format!("{name} has a column of type {other}"))),
                };
                Ok((row.get(0)?, null))
            })?;
        Ok(Self { name, columns, counter })
    }

    fn column_list(&self) -> String {
        self.columns.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ")
    }

    fn each(
        &self,
        sql: &Sql<'_>,
        mut take: impl FnMut(Vec<Value<'static>>) -> sql::Result<()>,
    ) -> sql::Result<()> {
        let select = format!("SELECT {} FROM {}", self.column_list(), self.name);
        let mut read = |query: &str| {
            let mut any = false;
            sql.each(query, params![], |row| {
                any = true;
                take(self.values(row)?).map(ControlFlow::Continue)
            })
            .map(|()| any)
        };
        if sql.engine() == Engine::Sqlite {
            // An index that covers the columns would give another order than that of arrival.
            return read(&format!("{select} NOT INDEXED")).map(drop);
        }
        let cursor = format!("all_{}", self.name);
        sql.script(&format!("DECLARE {cursor} NO SCROLL CURSOR FOR {select}"))?;
        while read(&format!("FETCH {ROWS_AT_ONCE} FROM {cursor}"))? {}
        sql.script(&format!("CLOSE {cursor}"))
    }

    fn values(&self, row: &Row<'_>) -> sql::Result<Vec<Value<'static>>> {
        let value = |(index, (_, null)): (usize, &(String, Value<'_>))| {
            Ok(match null {
                Value::Integer(_) => Value::Integer(row.get(index)?),
                Value::Text(_) => Value::Text(row.get::<Option<String>>(index)?.map(Into::into)),
                Value::Blob(_) => Value::Blob(row.get::<Option<Vec<u8>>>(index)?.map(Into::into)),
            })
        };
        self.columns.iter().enumerate().map(value).collect()
    }

    fn last_number(&self, sql: &Sql<'_>) -> sql::Result<Option<i64>> {
        let Some(counter) = &self.counter else { return Ok(None) };
        if sql.engine() == Engine::Sqlite {
            let query = "SELECT seq FROM sqlite_sequence WHERE name = ? AND seq > 0";
            return sql.optional(query, params![self.name], |row| row.get(0));
        }
        let sequence: String =
            sql.one("SELECT pg_get_serial_sequence(?, ?)", params![self.name, counter], |row| row.get(0))?;
        sql.optional(&format!("SELECT last_value FROM {sequence} WHERE is_called"), params![], |row| {
            row.get(0)
        })
    }

    fn set_last_number(&self, sql: &Sql<'_>, last: i64) -> sql::Result<()> {
        if sql.engine() == Engine::Sqlite {
            sql.execute("DELETE FROM sqlite_sequence WHERE name = ?", params![self.name])?;
            sql.execute("INSERT INTO sqlite_sequence (name, seq) VALUES (?, ?)", params![self.name, last])
        } else {
            sql.execute(
                "SELECT setval(pg_get_serial_sequence(?, ?), ?)",
                params![self.name, self.counter, last],
            )
        }
        .map(drop)
    }
}

impl Tally {
    /// Says how many bytes the values have.
    fn add(&mut self, table: &str, values: &[Value<'_>]) -> usize {
        let (mut hash, mut size) = (Context::new(&SHA256), 0);
        let mut feed = |bytes: Option<&[u8]>| {
            hash.update(&bytes.map_or(u64::MAX, |bytes| bytes.len() as u64).to_be_bytes());
            hash.update(bytes.unwrap_or_default());
            size += bytes.map_or(0, <[u8]>::len);
        };
        feed(Some(table.as_bytes()));
        for value in values {
            match value {
                Value::Integer(number) => feed(number.map(i64::to_be_bytes).as_ref().map(|bytes| &bytes[..])),
                Value::Text(text) => feed(text.as_deref().map(str::as_bytes)),
                Value::Blob(bytes) => feed(bytes.as_deref()),
            }
        }
        let number =
            hash.finish().as_ref()[..16].iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
        self.checksum = self.checksum.wrapping_add(number);
        size
    }
}
