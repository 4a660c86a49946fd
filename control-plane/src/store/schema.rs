//! The database's format, and the steps that lead to it.

use rusqlite::{Connection, TransactionBehavior};

use super::StoreError;

/// Format N is what the first N steps make. Add steps; never change one that was released.
const MIGRATIONS: &[&str] = &[include_str!("migrations/001_initial.sql")];
/// "xprf", in the file's header.
const APPLICATION_ID: u32 = 0x7870_7266;

/// Brings the database to this release's format in one transaction, so a crash changes nothing.
pub fn migrate(connection: &mut Connection) -> Result<(), StoreError> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let header = |name| transaction.pragma_query_value(None, name, |row| row.get::<_, u32>(0));
    let (application, found) = (header("application_id")?, header("user_version")?);
    let empty = !transaction.prepare("SELECT 1 FROM sqlite_schema")?.exists([])?;
    if application != APPLICATION_ID && !(empty && found == 0) {
        return Err(StoreError::Foreign);
    }
    let known = MIGRATIONS.len() as u32;
    let steps = MIGRATIONS.get(found as usize..).ok_or(StoreError::NewerFormat { found, known })?;
    if steps.is_empty() {
        return Ok(());
    }
    for step in steps {
        transaction.execute_batch(step)?;
    }
    transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
    transaction.pragma_update(None, "user_version", known)?;
    Ok(transaction.commit()?)
}
