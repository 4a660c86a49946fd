//! The folder that holds the interposer and, beside it, the socket that it asks on.
//!
//! dyld aborts a program whose inserted library is missing or half written. So the library is only ever replaced
//! whole, and is not removed while anything may still name it.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use tempfile::TempDir;

use crate::symbols::macho::{self, Cpu};

const LIBRARY: &str = "libexecproof.dylib";
const SOCKET: &str = "agent.sock";
const CLAIM: &str = "agent.lock";
const INSERT_VARIABLE: &str = "DYLD_INSERT_LIBRARIES";
/// With this set to 1 the interposer stays in the environment, and so goes into the programs that are started next.
const INHERIT_VARIABLE: &str = "EXECPROOF_INHERIT";
/// A socket's path has at most 103 bytes on macOS.
const MAX_FOLDER_BYTES: usize = 90;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Library {
    pub bytes: &'static [u8],
    pub cpu: Cpu,
}

#[derive(Debug)]
pub(crate) struct Home {
    folder: PathBuf,
    cpu: Cpu,
    _temporary: Option<TempDir>,
}

impl Home {
    /// A lasting folder, which every user's processes can use and only we can change.
    pub(crate) fn public(folder: &Path, library: Library) -> io::Result<Self> {
        let name = folder.as_os_str().as_encoded_bytes();
        if !folder.is_absolute() || name.len() > MAX_FOLDER_BYTES || name.contains(&b':') {
            return Err(io::Error::other(format!(
                "it must be an absolute path of up to {MAX_FOLDER_BYTES} bytes, with no colon"
            )));
        }
        if !folder.exists() {
            DirBuilder::new().recursive(true).mode(0o755).create(folder)?;
            // The umask may have taken some of these away.
            fs::set_permissions(folder, Permissions::from_mode(0o755))?;
        }
        if folder.metadata()?.mode() & 0o022 != 0 || !is_ours(folder)? || !is_ours(&folder.canonicalize()?)? {
            return Err(io::Error::other(
                "another user can write to it or replace it, and so run code in every watched process",
            ));
        }
        Self { folder: folder.to_owned(), cpu: library.cpu, _temporary: None }.with(library)
    }

    /// A folder for one command, which goes when this is dropped.
    pub(crate) fn private(library: Library) -> io::Result<Self> {
        // A descendant may start a program long after the command has ended.
        let lasting = std::env::var_os(INHERIT_VARIABLE).is_some_and(|value| value == "1");
        let mut builder = tempfile::Builder::new();
        builder.prefix("execproof-").permissions(Permissions::from_mode(0o700)).disable_cleanup(lasting);
        // `TMPDIR` may be too long for a socket.
        let temporary = builder.tempdir_in("/tmp")?;
        Self { folder: temporary.path().to_owned(), cpu: library.cpu, _temporary: Some(temporary) }
            .with(library)
    }

    fn with(self, library: Library) -> io::Result<Self> {
        if !fs::read(self.library()).is_ok_and(|bytes| bytes == library.bytes) {
            let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
            file.write_all(library.bytes)?;
            file.as_file().set_permissions(Permissions::from_mode(0o755))?;
            file.as_file().sync_all()?;
            file.persist(self.library())?;
        }
        Ok(self)
    }

    pub(crate) fn library(&self) -> PathBuf {
        self.folder.join(LIBRARY)
    }

    pub(crate) fn socket_in(folder: &Path) -> PathBuf {
        folder.join(SOCKET)
    }

    pub(super) fn cpu(&self) -> Cpu {
        self.cpu
    }

    /// The socket, and a lock that must be held for as long as it is in use.
    pub(super) fn listen(&self) -> io::Result<(UnixListener, File)> {
        // Whoever can open it can lock it.
        let claim = File::options().append(true).create(true).mode(0o600).open(self.folder.join(CLAIM))?;
        claim.try_lock().map_err(|error| match error {
            fs::TryLockError::WouldBlock => io::Error::other("another agent is using it"),
            fs::TryLockError::Error(error) => error,
        })?;
        let socket = Self::socket_in(&self.folder);
        // An earlier agent has left it, if it is there. If it stays, binding says so.
        let _ = fs::remove_file(&socket);
        let listener = UnixListener::bind(&socket)?;
        fs::set_permissions(&socket, Permissions::from_mode(0o666))?;
        Ok((listener, claim))
    }

    /// Starts `command` with the interposer, unless dyld would ignore it or abort. Its program must be a path.
    pub(crate) fn launch(&self, command: &mut Command) -> io::Result<Child> {
        let program = Path::new(command.get_program());
        program.metadata()?;
        if let Some(why) = macho::launch_obstacle(program, self.cpu) {
            return Err(io::Error::other(format!("it cannot be watched: {why}")));
        }
        self.insert(command).spawn()
    }

    pub(super) fn insert<'c>(&self, command: &'c mut Command) -> &'c mut Command {
        // The interposer takes the first entry that has its name for its own.
        let mut libraries = self.library().into_os_string();
        let others = std::env::var_os(INSERT_VARIABLE).unwrap_or_default();
        for other in std::env::split_paths(&others)
            .filter(|other| other.file_name().is_some_and(|name| name != LIBRARY))
        {
            libraries.push(":");
            libraries.push(other);
        }
        command.env(INSERT_VARIABLE, libraries)
    }
}

/// Whether only root and this user can change what a path leads to.
fn is_ours(path: &Path) -> io::Result<bool> {
    const STICKY: u32 = 0o1000;
    let parts = path.ancestors().map(Path::symlink_metadata).collect::<io::Result<Vec<_>>>()?;
    Ok(parts.iter().all(|part| {
        [0, rustix::process::geteuid().as_raw()].contains(&part.uid())
            && (part.is_symlink() || part.mode() & 0o022 == 0 || part.mode() & STICKY != 0)
    }))
}
