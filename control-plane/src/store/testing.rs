//! An empty database for a test: SQLite, or PostgreSQL if `EXECPROOF_TEST_STORE` says so.

use execproof_integration::postgres::{self, Postgres};
use tempfile::TempDir;

use super::{Location, Store};

#[derive(Debug)]
pub enum TestDatabase {
    Sqlite(TempDir),
    Postgres(Postgres),
}

impl TestDatabase {
    pub fn new() -> Self {
        if postgres::is_chosen() { Self::Postgres(Postgres::start()) } else { Self::sqlite() }
    }

    pub fn sqlite() -> Self {
        let folder = TempDir::new().unwrap();
        std::fs::write(folder.path().join("db"), "").unwrap();
        Self::Sqlite(folder)
    }

    pub fn location(&self) -> Location {
        match self {
            Self::Sqlite(folder) => Location::Sqlite(folder.path().join("db")),
            Self::Postgres(server) => Location::Postgres(Box::new(server.url().parse().unwrap())),
        }
    }

    pub async fn open(&self) -> Store {
        Store::open(self.location()).await.unwrap()
    }
}
