//! The files in `--data-dir`.
//!
//! The database is the truth and commits first. The two files for people are derived from it at
//! every start, so a crash at any point leaves a folder that the next start completes.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context as _, anyhow, bail};
use execproof_evidence::files::{self, Access};
use execproof_evidence::text;
use execproof_proto::access::{Context, Server};

use crate::access::{Operator, Role};
use crate::address;
use crate::ids::{SecretHash, TenantId, generate_secret, generate_token_id};
use crate::store::{Location, Store};

pub const DATABASE: &str = "execproof.db";
/// What that file is called during a move to PostgreSQL, and after it.
pub const MOVING: &str = "execproof.db.moving";
pub const MOVED: &str = "execproof.db.moved";
const LOCK: &str = "server.lock";
const TRUST_ROOT: &str = "trust-root.pem";
const ADMIN_CONTEXT: &str = "admin.context";
const ADMIN_ID: &str = "admin.id";
/// A server that was just killed keeps its lock until the kernel has finished with it.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

/// A folder that no other server uses while this value lives.
#[derive(Debug)]
pub struct DataFolder {
    path: PathBuf,
    _lock: File,
}

impl DataFolder {
    pub async fn lock(path: &Path) -> anyhow::Result<Self> {
        files::create_folder(path, Access::Owner)?;
        // SQLite would read a relative path that starts with `file:` as a URI.
        let path = std::path::absolute(path)?;
        let unusable = || format!("cannot use {} as the data folder", path.display());
        #[cfg(unix)]
        make_private(&path).with_context(unusable)?;
        let lock = open_private(&path.join(LOCK)).with_context(unusable)?;
        let started = Instant::now();
        loop {
            match lock.try_lock() {
                Ok(()) => break,
                Err(TryLockError::WouldBlock) if started.elapsed() < LOCK_PATIENCE => {
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
                Err(TryLockError::WouldBlock) => {
                    bail!("another server is using {}; stop it, or choose another --data-dir", path.display())
                }
                Err(TryLockError::Error(error)) => return Err(error).with_context(unusable),
            }
        }
        Ok(Self { path, _lock: lock })
    }

    /// Starting afresh where a server has run would replace the one copy of the root that old evidence rests on.
    pub async fn open_store(&self, database_url: Option<&str>) -> anyhow::Result<Store> {
        let (path, has_run) = (self.path.join(DATABASE), self.path.join(TRUST_ROOT).exists());
        let has_file = path.metadata().is_ok_and(|file| file.len() > 0);
        let location = match database_url {
            Some(url) => postgres(url)?,
            None if !has_file && self.path.join(MOVING).exists() => bail!(
                "the move of {} to PostgreSQL was cut off; run `execproof-server move` again",
                path.display()
            ),
            None if !has_file && self.path.join(MOVED).exists() => {
                bail!("{} has been moved to PostgreSQL; give that --database-url", path.display())
            }
            None if has_run && !has_file => bail!(
                "{} is missing or empty, but {TRUST_ROOT} shows that a server ran here; restore the database, \
                 give the --database-url that it used, or move {TRUST_ROOT} away to start again with a new CA",
                path.display()
            ),
            None => self.sqlite()?,
        };
        let store = Store::open(location.clone())
            .await
            .with_context(|| format!("cannot open the database {location}"))?;
        if has_run && store.roots_pem(TenantId::DEFAULT).await?.is_empty() {
            bail!(
                "the database {location} is empty, but {TRUST_ROOT} shows that a server ran here; move or restore \
                 its data into it first, or move {TRUST_ROOT} away to start again with a new CA"
            );
        }
        Ok(store)
    }

    /// Makes the file if it is missing. SQLite gives its log files the same permissions.
    pub fn sqlite(&self) -> anyhow::Result<Location> {
        let path = self.path.join(DATABASE);
        open_private(&path).with_context(|| format!("cannot open the database {}", path.display()))?;
        Ok(Location::Sqlite(path))
    }

    pub fn trust_root_file(&self) -> PathBuf {
        self.path.join(TRUST_ROOT)
    }

    /// Writes the current address, with the secret that the file already has if that still works.
    ///
    /// Each folder has a token of its own, so replicas never end each other's. `admin.id` remembers which,
    /// for the day when the secret has leaked and `admin.context` is deleted.
    pub async fn write_admin_context(&self, store: &Store, server: &Server) -> anyhow::Result<()> {
        let (path, id_path) = (self.path.join(ADMIN_CONTEXT), self.path.join(ADMIN_ID));
        let held =
            read_line(&path)?.and_then(|line| line.parse::<Context>().ok()).map(|context| context.secret);
        let holder = match &held {
            Some(secret) => store.find_operator(SecretHash::of(&secret.0), crate::now()).await?,
            None => None,
        };
        let (secret, id) = match (held, holder) {
            (Some(secret), Some(Operator { tenant: TenantId::DEFAULT, role: Role::Admin, token_id, .. })) => {
                (secret, token_id)
            }
            (held, _) => {
                // If the secret is dead, its token may have passed to a copy of this folder, and is left alone.
                let earlier = if held.is_none() { read_line(&id_path)? } else { None };
                let (secret, spare_id) = (generate_secret()?, format!("admin-{:.8}", generate_token_id()?));
                let name = format!("{ADMIN_CONTEXT} of {}:{}", address::host_name(), self.path.display());
                let id = store
                    .set_folder_token(earlier, spare_id, name, SecretHash::of(&secret.0), crate::now())
                    .await?;
                tracing::info!(%id, "made a new secret for {ADMIN_CONTEXT}; no earlier one of this token works");
                (secret, id)
            }
        };
        files::replace(&id_path, format!("{id}\n").as_bytes(), Access::Owner)?;
        let line = Context { server: server.clone(), secret }.reveal() + "\n";
        Ok(files::replace(&path, line.as_bytes(), Access::Owner)?)
    }
}

pub fn postgres(url: &str) -> anyhow::Result<Location> {
    Ok(Location::Postgres(Box::new(url.parse().map_err(|error| anyhow!("--database-url: {error}"))?)))
}

/// `None` if the file is missing or damaged.
fn read_line(path: &Path) -> io::Result<Option<String>> {
    match files::read(path, 64 << 10) {
        Ok(bytes) => Ok(text::decode(&bytes).ok().map(|line| line.trim().to_owned())),
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::FileTooLarge) => {
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

fn open_private(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create(true).truncate(false).open(path)
}

/// Closes an empty folder to other users. One with files in it may be shared on purpose, as `/tmp`
/// is, so it only gets a warning: the secrets are in files of mode 0600 anyway.
#[cfg(unix)]
fn make_private(path: &Path) -> io::Result<()> {
    use std::os::unix::fs::PermissionsExt;
    if path.metadata()?.permissions().mode() & 0o077 == 0 {
        return Ok(());
    }
    let empty = fs::read_dir(path)?.next().is_none();
    if !empty || fs::set_permissions(path, fs::Permissions::from_mode(0o700)).is_err() {
        let folder = path.to_string_lossy();
        tracing::warn!(folder = %text::printable(&folder), "other users can enter the data folder; chmod it to 700");
    }
    Ok(())
}
