//! The database of a data folder: its SQLite file, or a schema in a PostgreSQL if `EXECPROOF_TEST_STORE` says so.

use std::cell::LazyCell;
use std::path::Path;

use execproof_evidence::Digest;
use execproof_integration::postgres::{self, Postgres};
use rusqlite::types::Value;

thread_local! {
    /// Each test has a thread of its own, and this ends with it.
    static POSTGRES: LazyCell<Postgres> = const { LazyCell::new(Postgres::start) };
}

pub struct Database<'a>(pub &'a Path);

impl Database<'_> {
    fn schema(&self) -> String {
        format!("s{:.16}", Digest::of(self.0.as_os_str().as_encoded_bytes()).hex())
    }

    /// `None` for SQLite.
    pub fn url(&self) -> Option<String> {
        postgres::is_chosen().then(|| {
            self.run(&format!("CREATE SCHEMA IF NOT EXISTS {}", self.schema()));
            POSTGRES.with(|server| format!("{}&options=-csearch_path%3D{}", server.url(), self.schema()))
        })
    }

    /// Runs one statement, and gives the integer that it selects, if any.
    pub fn run(&self, statement: &str) -> Option<i64> {
        if postgres::is_chosen() {
            let output = POSTGRES
                .with(|server| server.psql(&format!("SET search_path = {}; {statement}", self.schema())));
            return output.lines().last()?.trim().parse().ok();
        }
        let connection = rusqlite::Connection::open(self.0.join("execproof.db")).unwrap();
        match connection.query_row(statement, [], |row| row.get(0)) {
            Ok(Value::Integer(number)) => Some(number),
            Ok(_) | Err(rusqlite::Error::QueryReturnedNoRows) => None,
            Err(error) => panic!("{statement}: {error}"),
        }
    }

    /// Makes the database fail to store an attestation whose row, `new`, meets the condition.
    pub fn fail_attestations(&self, condition: &str) {
        self.run(&match postgres::is_chosen() {
            true => format!("ALTER TABLE attestations ADD CONSTRAINT fault CHECK (NOT ({})) NOT VALID", condition.replace("new.", "")),
            false => format!(
                "CREATE TRIGGER fault BEFORE INSERT ON attestations WHEN {condition} BEGIN SELECT raise(ABORT, 'fault'); END"
            ),
        });
    }

    pub fn mend(&self) {
        self.run(if postgres::is_chosen() {
            "ALTER TABLE attestations DROP CONSTRAINT fault"
        } else {
            "DROP TRIGGER fault"
        });
    }

    /// All that it holds: SQLite's files, or PostgreSQL's rows with their blobs decoded.
    pub fn contents(&self) -> Vec<u8> {
        if !postgres::is_chosen() {
            return ["execproof.db", "execproof.db-wal"]
                .map(|name| std::fs::read(self.0.join(name)).unwrap())
                .concat();
        }
        POSTGRES.with(|server| {
            let tables = server
                .psql(&format!("SELECT tablename FROM pg_tables WHERE schemaname = '{}'", self.schema()));
            let selects: Vec<_> = tables
                .lines()
                .map(|table| format!("SELECT t::text FROM {}.{table} t", self.schema()))
                .collect();
            let rows = server.psql(&selects.join(" UNION ALL "));
            let blobs = rows.split("\\x").filter_map(|rest| hex::decode(rest.split('"').next()?).ok());
            blobs.flatten().chain(rows.bytes()).collect()
        })
    }

    pub fn erase(&self) {
        match postgres::is_chosen() {
            true => drop(self.run(&format!("DROP SCHEMA {} CASCADE", self.schema()))),
            false => std::fs::remove_file(self.0.join("execproof.db")).unwrap(),
        }
    }
}
