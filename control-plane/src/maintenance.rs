//! The commands that copy a database: `backup`, `restore` and `move`.

use std::fs::{self, File};
use std::io::Read as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, bail, ensure};
use tokio::task::block_in_place;

use crate::data_folder::{self, DATABASE, DataFolder, MOVED, MOVING};
use crate::store::Location;
use crate::store::copy::{self, Copied, CopyError};

const SQLITE_HEADER: &[u8; 16] = b"SQLite format 3\0";

#[derive(Debug, clap::Subcommand)]
pub enum Maintenance {
    /// Write one snapshot of the database to a file, while servers run
    #[command(
        after_help = "Example:\n  execproof-server backup --data-dir /var/lib/execproof-server --out monday.backup"
    )]
    Backup {
        #[command(flatten)]
        source: Place,
        /// The file to make; it holds the roots' private keys
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Fill an empty database of either kind from a backup
    #[command(
        after_help = "Example:\n  execproof-server restore monday.backup --data-dir /var/lib/execproof-server"
    )]
    Restore {
        /// What `backup` wrote
        file: PathBuf,
        #[command(flatten)]
        target: Place,
    },
    /// Move a stopped server's SQLite database into an empty PostgreSQL database
    #[command(
        after_help = "Example:\n  execproof-server move --data-dir /var/lib/execproof-server --database-url postgres://execproof@db.example.com/execproof"
    )]
    Move {
        /// The server's data folder
        #[arg(long, env = "EXECPROOF_DATA_DIR", value_name = "DIR")]
        data_dir: PathBuf,
        /// The database to fill
        #[arg(long, env = "EXECPROOF_DATABASE_URL", value_name = "URL", hide_env_values = true)]
        database_url: String,
    },
}

/// The database that a server with the same flags would use.
#[derive(Debug, clap::Args)]
#[group(required = true, multiple = true)]
pub struct Place {
    /// The data folder of a server on SQLite
    #[arg(long, env = "EXECPROOF_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// A PostgreSQL database; with this, the data folder plays no part
    #[arg(long, env = "EXECPROOF_DATABASE_URL", value_name = "URL", hide_env_values = true)]
    database_url: Option<String>,
}

impl Maintenance {
    /// Gives the lines to print. It needs a runtime with several threads.
    pub async fn run(self) -> anyhow::Result<Vec<String>> {
        let (done, Copied { bucket, .. }) = match self {
            Self::Backup { source, out } => {
                let source = match source.database_url {
                    Some(url) => data_folder::postgres(&url)?,
                    None => Location::Sqlite(database_in(&source.data_dir.unwrap_or_default())?),
                };
                let copied = block_in_place(|| back_up(&source, &out))
                    .with_context(|| format!("cannot back up {source} to {}", out.display()))?;
                (
                    format!(
                        "Wrote {} rows to {}. It holds the roots' private keys.",
                        copied.rows,
                        out.display()
                    ),
                    copied,
                )
            }
            Self::Restore { file, target } => {
                let (target, copied) = restore(&file, target)
                    .await
                    .with_context(|| format!("cannot restore {}", file.display()))?;
                let done = format!(
                    "Restored {} rows to {target}, as they were at {}. Repeat any revocation that was made since.",
                    copied.rows, copied.taken_at
                );
                (done, copied)
            }
            Self::Move { data_dir, database_url } => {
                let target = data_folder::postgres(&database_url)?;
                let copied = transfer(&data_dir, &target)
                    .await
                    .with_context(|| format!("cannot move {} to {target}", data_dir.display()))?;
                let done = format!(
                    "Moved {} rows to {target}. Start the server with --database-url, then delete {}.",
                    copied.rows,
                    data_dir.join(MOVED).display()
                );
                (done, copied)
            }
        };
        let blobs = bucket.map(|url| format!("The blobs in {url} were not copied, and are still needed."));
        Ok([done].into_iter().chain(blobs).collect())
    }
}

/// Absolute, since SQLite would read a relative path that starts with `file:` as a URI.
fn database_in(folder: &Path) -> anyhow::Result<PathBuf> {
    let path = std::path::absolute(folder.join(DATABASE))?;
    let found = path.try_exists().with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        found,
        "there is no {}; check --data-dir, and whether its server is on PostgreSQL",
        path.display()
    );
    Ok(path)
}

fn back_up(source: &Location, out: &Path) -> anyhow::Result<Copied> {
    let out = std::path::absolute(out)?;
    ensure!(out.symlink_metadata().is_err(), "that exists, and a backup replaces nothing; choose a new name");
    let folder = out.parent().unwrap_or(&out);
    // Only its owner can read it.
    let partial = tempfile::Builder::new().prefix(".partial-").tempfile_in(folder)?;
    let copied = copy::back_up(source, partial.path(), crate::now())?;
    partial.persist_noclobber(&out).map_err(|failure| failure.error)?;
    sync_names(folder)?;
    Ok(copied)
}

async fn restore(file: &Path, target: Place) -> anyhow::Result<(Location, Copied)> {
    let (file, mut header) = (std::path::absolute(file)?, Vec::new());
    ensure!(file.metadata()?.is_file(), CopyError::NoBackup);
    File::open(&file)?.take(SQLITE_HEADER.len() as u64).read_to_end(&mut header)?;
    ensure!(header == SQLITE_HEADER, CopyError::NoBackup);
    let (target, _folder) = match target.database_url {
        Some(url) => (data_folder::postgres(&url)?, None),
        None => {
            let folder = DataFolder::lock(&target.data_dir.unwrap_or_default()).await?;
            (folder.sqlite()?, Some(folder))
        }
    };
    let copied = block_in_place(|| copy::restore(&file, &target))?;
    Ok((target, copied))
}

/// The file loses its name before the copy begins, so at no moment could both databases be served.
async fn transfer(folder: &Path, target: &Location) -> anyhow::Result<Copied> {
    let [serving, moving, moved] = [DATABASE, MOVING, MOVED].map(|name| folder.join(name));
    if !moving.exists() {
        ensure!(serving.exists() || !moved.exists(), "it has been moved already");
        database_in(folder)?;
    }
    let _folder = DataFolder::lock(folder).await?;
    let resumed = moving.exists();
    let rename = |from: &Path, to: &Path| {
        ensure!(!to.exists(), "{} is in the way; move it elsewhere", to.display());
        fs::rename(from, to).with_context(|| format!("cannot rename {}", from.display()))?;
        anyhow::Ok(sync_names(folder)?)
    };
    ensure!(!moved.exists(), "{} is left from an earlier move; move it elsewhere", moved.display());
    if serving.exists() {
        block_in_place(|| copy::settle(&database_in(folder)?).map_err(anyhow::Error::from))?;
        let shared = folder.join(format!("{DATABASE}-wal")).exists();
        ensure!(!shared, "another program has {} open; close it", serving.display());
        rename(&serving, &moving)?;
    }
    let source = Location::Sqlite(std::path::absolute(&moving)?);
    match block_in_place(|| copy::transfer(&source, target, crate::now())) {
        Ok(copied) => rename(&moving, &moved).map(|()| copied),
        Err(error) if resumed || matches!(error, CopyError::Unsure(_)) => bail!(
            "{error}. Run the move again, or, if no server has used PostgreSQL, rename {MOVING} to {DATABASE} to stay on SQLite"
        ),
        Err(error) => rename(&moving, &serving).and(Err(error.into())),
    }
}

/// A new name is durable only once its folder is.
fn sync_names(folder: &Path) -> std::io::Result<()> {
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}
