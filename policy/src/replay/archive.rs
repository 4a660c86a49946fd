//! Tar and zstd, written so that the same files give the same bytes, and read as a stream within limits.

use std::io::{self, Read, Write};
use std::num::NonZeroUsize;

use execproof_evidence::text::quoted;
use tar::{EntryType, Header};

use super::workers::{JOB_BYTES, Workers};
use super::{Code, MAX_UNPACKED_BYTES, ReplayError};

const BLOCK: usize = 512;
/// Higher levels take twice the time on advisories, and save a tenth.
const LEVEL: i32 = 1;
/// 8 MiB, as much as a frame of `zstd -19` needs.
const MAX_WINDOW_LOG: u32 = 23;

/// Appends a file with no time and no owner.
pub(super) fn append(tar: &mut (impl Write + ?Sized), path: &str, bytes: &[u8]) -> io::Result<()> {
    let mut header = Header::new_ustar();
    // Our paths are plain, and `set_path` would take each apart.
    match header.as_old_mut().name.get_mut(..path.len()) {
        Some(name) => name.copy_from_slice(path.as_bytes()),
        None => header.set_path(path)?,
    }
    header.set_entry_type(EntryType::Regular);
    header.set_size(bytes.len() as u64);
    header.set_mode(0o644);
    header.set_uid(0);
    header.set_gid(0);
    header.set_cksum();
    tar.write_all(header.as_bytes())?;
    tar.write_all(bytes)?;
    tar.write_all(&[0; BLOCK][..padding(bytes.len() as u64)])
}

pub(super) fn end(tar: &mut (impl Write + ?Sized)) -> io::Result<()> {
    tar.write_all(&[0; 2 * BLOCK])
}

fn padding(size: u64) -> usize {
    (size.wrapping_neg() % BLOCK as u64) as usize
}

/// Writes the tar that `fill` appends to as a `.tar.zst`.
pub(super) fn compress(
    out: &mut dyn Write,
    threads: NonZeroUsize,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    std::thread::scope(|scope| {
        let mut frames = Frames { out, pending: Vec::new(), total: 0, workers: Workers::new(scope, threads) };
        fill(&mut frames)?;
        end(&mut frames)?;
        frames.start()?;
        while let Some(frame) = frames.workers.next_result() {
            frames.out.write_all(&frame?)?;
        }
        frames.out.flush()
    })
}

/// Frames are cut at fixed offsets and compressed apart, so the number of threads leaves no trace.
struct Frames<'out, 'scope, 'env> {
    out: &'out mut dyn Write,
    pending: Vec<u8>,
    total: u64,
    workers: Workers<'scope, 'env, io::Result<Vec<u8>>>,
}

impl Frames<'_, '_, '_> {
    fn start(&mut self) -> io::Result<()> {
        let bytes = std::mem::take(&mut self.pending);
        self.total += bytes.len() as u64;
        if self.total > MAX_UNPACKED_BYTES {
            return Err(io::Error::other(too_large()));
        }
        let frames = self.workers.start(bytes.len(), move || zstd::bulk::compress(&bytes, LEVEL))?;
        frames.into_iter().try_for_each(|frame| self.out.write_all(&frame?))
    }
}

impl Write for Frames<'_, '_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.pending.len() == JOB_BYTES {
            self.start()?;
            self.pending.reserve_exact(JOB_BYTES);
        }
        let taken = bytes.len().min(JOB_BYTES - self.pending.len());
        self.pending.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn too_large() -> String {
    format!("it unpacks to more than {} GiB", MAX_UNPACKED_BYTES >> 30)
}

/// Yields a tar's files into memory. No path in it ever reaches the file system.
pub(super) struct Reader<'a> {
    name: &'static str,
    source: Box<dyn Read + 'a>,
    total: u64,
}

impl<'a> Reader<'a> {
    pub fn plain(name: &'static str, source: impl Read + 'a) -> Self {
        Self { name, source: Box::new(source), total: 0 }
    }

    pub fn compressed(name: &'static str, source: impl Read + 'a) -> Result<Self, ReplayError> {
        let decoder = zstd::Decoder::new(source)
            .and_then(|mut decoder| decoder.window_log_max(MAX_WINDOW_LOG).map(|()| decoder));
        Ok(Self::plain(name, decoder.map_err(|error| Code::ExecutionFailed.because(error))?))
    }

    /// Appends the next file to `bytes`, if it has at most `limit`, and gives its path.
    pub fn next(&mut self, limit: usize, bytes: &mut Vec<u8>) -> Result<Option<String>, ReplayError> {
        self.read(limit, bytes).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => self.invalid("it is cut short"),
            _ => self.invalid(error),
        })
    }

    pub fn invalid(&self, cause: impl std::fmt::Display) -> ReplayError {
        Code::InvalidBundle.because(format!("{}: {cause}", self.name))
    }

    fn read(&mut self, limit: usize, bytes: &mut Vec<u8>) -> io::Result<Option<String>> {
        let mut block = [0; BLOCK];
        self.source.read_exact(&mut block)?;
        if block == [0; BLOCK] {
            // `tar` would list what follows, given the right option, and no digest of an input covers it.
            let mut rest = Vec::new();
            self.source.by_ref().take(64 << 10).read_to_end(&mut rest)?;
            let clean = rest.len() < 64 << 10 && rest.iter().all(|&byte| byte == 0);
            return if clean { Ok(None) } else { Err(io::Error::other("data follows its end")) };
        }
        let header = Header::from_byte_slice(&block);
        let (path, size) = (String::from_utf8_lossy(&header.path_bytes()).into_owned(), header.entry_size()?);
        if !header.entry_type().is_file() {
            return Err(io::Error::other(format!("{} is not a plain file", quoted(&path))));
        }
        if size > limit as u64 {
            return Err(io::Error::other(format!("{} is too large, at {size} bytes", quoted(&path))));
        }
        self.total += (BLOCK + padding(size)) as u64 + size;
        if self.total > MAX_UNPACKED_BYTES {
            return Err(io::Error::other(too_large()));
        }
        let start = bytes.len();
        bytes.resize(start + size as usize, 0);
        self.source.read_exact(&mut bytes[start..])?;
        self.source.read_exact(&mut block[..padding(size)])?;
        Ok(Some(path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packed(files: &[Vec<u8>], threads: usize) -> Vec<u8> {
        let mut out = Vec::new();
        compress(&mut out, threads.try_into().unwrap(), |tar| {
            files.iter().enumerate().try_for_each(|(index, bytes)| append(tar, &format!("f/{index}"), bytes))
        })
        .unwrap();
        out
    }

    #[test]
    fn many_frames_are_the_same_on_any_number_of_threads_and_read_back() {
        let mut random = fastrand::Rng::with_seed(8);
        let sizes = [0, 1, 511, 512, 513, JOB_BYTES - 4096, 2 * JOB_BYTES + 1];
        let files = sizes.map(|size| {
            let pattern: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(997).collect();
            pattern.repeat(size / 997 + 1)[..size].to_vec()
        });
        let archive = packed(&files, 1);
        assert!(archive == packed(&files, 5));
        let mut reader = Reader::compressed("test", archive.as_slice()).unwrap();
        for (index, file) in files.iter().enumerate() {
            let mut bytes = Vec::new();
            assert_eq!(reader.next(usize::MAX, &mut bytes).unwrap(), Some(format!("f/{index}")));
            assert!(bytes == *file);
        }
        assert_eq!(reader.next(0, &mut Vec::new()), Ok(None));
    }

    #[test]
    fn links_large_files_cut_archives_and_trailing_data_are_refused() {
        let refusal = |tar: &[u8]| {
            let mut reader = Reader::plain("test", tar);
            std::iter::repeat_with(|| reader.next(100, &mut Vec::new()))
                .take(3)
                .find_map(Result::err)
                .unwrap()
                .detail
        };
        let tar = |size| {
            let mut tar = Vec::new();
            append(&mut tar, "a", &vec![1; size]).and_then(|()| end(&mut tar)).unwrap();
            tar
        };
        let mut link = tar(0);
        link[156] = b'2';
        assert_eq!(refusal(&link), "test: \"a\" is not a plain file");
        assert_eq!(refusal(&tar(101)), "test: \"a\" is too large, at 101 bytes");
        assert_eq!(refusal(&tar(100)[..600]), "test: it is cut short");
        assert_eq!(refusal(&[tar(1), tar(1)].concat()), "test: data follows its end");
    }
}
