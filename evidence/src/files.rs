//! Reading files within a limit, and writing them so that a crash leaves the old or the new.

use std::fs::{DirBuilder, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use crate::text::printable;

const PARTIAL: &str = ".partial-";

/// Who may read a file, where the system has Unix permissions. On Windows its folder decides.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Owner,
    Everyone,
}

/// Reads a file or pipe of at most `limit` bytes. The error names the path.
pub fn read(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit as u64 + 1).read_to_end(&mut bytes))
        .and_then(|length| if length > limit { Err(too_large(limit)) } else { Ok(bytes) })
        .map_err(|error| about("read", path, &error))
}

/// Writes a file durably, in place of any that is there.
pub fn replace(path: &Path, bytes: &[u8], access: Access) -> io::Result<()> {
    write(path, bytes, access, true).map_err(|error| about("write", path, &error))
}

/// Writes a file durably, and fails with `AlreadyExists` rather than replace one.
pub fn create(path: &Path, bytes: &[u8], access: Access) -> io::Result<()> {
    write(path, bytes, access, false).map_err(|error| about("create", path, &error))
}

/// Like [`create`], for permissions that only the caller can give. `open` makes the new file that it is told to.
pub fn create_through(
    path: &Path,
    bytes: &[u8],
    open: impl FnMut(&Path) -> io::Result<File>,
) -> io::Result<()> {
    let write = || {
        let mut file = tempfile::Builder::new().prefix(PARTIAL).make_in(folder_of(path), open)?;
        file.write_all(bytes)?;
        Partial { file, path: path.to_owned() }.finish(false)
    };
    write().map_err(|error| about("create", path, &error))
}

/// Makes the names in a folder durable, such as one that a file was just given.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    #[cfg(unix)]
    return File::open(folder)?.sync_all();
    #[cfg(windows)]
    {
        use std::os::windows::fs::OpenOptionsExt;
        const FILE_ADD_FILE: u32 = 2;
        const FILE_FLAG_BACKUP_SEMANTICS: u32 = 0x0200_0000;
        const ERROR_INVALID_FUNCTION: i32 = 1;
        const ERROR_NOT_SUPPORTED: i32 = 50;
        let folder = File::options()
            .access_mode(FILE_ADD_FILE)
            .custom_flags(FILE_FLAG_BACKUP_SEMANTICS)
            .open(folder)?;
        match folder.sync_all() {
            // NTFS can flush a folder, and some network shares cannot.
            Err(error)
                if matches!(error.raw_os_error(), Some(ERROR_INVALID_FUNCTION | ERROR_NOT_SUPPORTED)) =>
            {
                Ok(())
            }
            flushed => flushed,
        }
    }
}

/// Fills `buffer` from `offset` on. Threads may share the file, but on Windows this moves its cursor.
pub fn read_exact_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    #[cfg(unix)]
    return std::os::unix::fs::FileExt::read_exact_at(file, buffer, offset);
    #[cfg(windows)]
    {
        let mut filled = 0;
        while filled < buffer.len() {
            match std::os::windows::fs::FileExt::seek_read(
                file,
                &mut buffer[filled..],
                offset + filled as u64,
            )? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => filled += count,
            }
        }
        Ok(())
    }
}

/// Makes a folder and its parents. Those that exist keep their permissions.
pub fn create_folder(path: &Path, access: Access) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, if access == Access::Owner { 0o700 } else { 0o755 });
    #[cfg(not(unix))]
    let _ = access;
    builder.recursive(true).create(path).map_err(|error| about("create", path, &error))
}

/// A file that is written in steps, under another name. It is removed when this is dropped.
#[derive(Debug)]
pub struct Partial {
    file: tempfile::NamedTempFile,
    path: PathBuf,
}

impl Partial {
    pub fn new(path: &Path, access: Access) -> io::Result<Self> {
        Self::begin(path, access).map_err(|error| about("write", path, &error))
    }

    pub fn file(&mut self) -> &mut File {
        self.file.as_file_mut()
    }

    /// Makes it durable and gives it its name, in place of any file that is there.
    pub fn replace(self) -> io::Result<()> {
        let path = self.path.clone();
        self.finish(true).map_err(|error| about("write", &path, &error))
    }

    fn begin(path: &Path, access: Access) -> io::Result<Self> {
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(if access == Access::Owner {
            0o600
        } else {
            0o644
        }));
        #[cfg(not(unix))]
        let _ = access;
        Ok(Self { file: builder.prefix(PARTIAL).tempfile_in(folder_of(path))?, path: path.to_owned() })
    }

    fn finish(self, overwrite: bool) -> io::Result<()> {
        let Self { file, path } = self;
        file.as_file().sync_all()?;
        if overwrite { file.persist(&path) } else { file.persist_noclobber(&path) }
            .map_err(|failure| failure.error)?;
        // The new name is durable only once its folder is.
        sync_folder(folder_of(&path))
    }
}

fn write(path: &Path, bytes: &[u8], access: Access, overwrite: bool) -> io::Result<()> {
    let mut partial = Partial::begin(path, access)?;
    partial.file().write_all(bytes)?;
    partial.finish(overwrite)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn too_large(limit: usize) -> io::Error {
    let size = if limit >= 1 << 20 { format!("{} MiB", limit >> 20) } else { format!("{} KiB", limit >> 10) };
    io::Error::new(io::ErrorKind::FileTooLarge, format!("it is larger than {size}"))
}

fn about(verb: &str, path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot {verb} {}: {error}", printable(&path.to_string_lossy())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn create_never_replaces_and_read_keeps_its_limit() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        create(&path, &[1; 1024], Access::Owner).unwrap();
        assert_eq!(create(&path, b"new", Access::Owner).unwrap_err().kind(), io::ErrorKind::AlreadyExists);
        assert_eq!(read(&path, 1024).unwrap(), [1; 1024]);
        replace(&path, &[2; 1025], Access::Owner).unwrap();
        assert!(read(&path, 1024).unwrap_err().to_string().ends_with("file: it is larger than 1 KiB"));
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    }
}
