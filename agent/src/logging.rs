//! Log lines on standard error, or in a file for an agent that has none.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use clap::ValueEnum;
use execproof_evidence::files;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

const MAX_FILE_BYTES: u64 = 8 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// Logs our own crates at `level`. Libraries speak only when something is wrong.
pub fn start(level: Level, format: Format) {
    start_with(level, format, io::stderr);
}

/// The same in a file. When that is full, `.1` is added to its name and a new one begins.
pub fn start_in_file(level: Level, format: Format, path: &Path) {
    start_with(level, format, Mutex::new(LogFile { path: path.to_owned(), limit: MAX_FILE_BYTES }));
}

/// The last line of a file that [`start_in_file`] wrote.
pub fn last_line(path: &Path) -> Option<String> {
    let bytes = files::read(path, 2 * MAX_FILE_BYTES as usize).ok()?;
    String::from_utf8_lossy(&bytes).lines().next_back().map(str::to_owned)
}

fn start_with(level: Level, format: Format, writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static) {
    let targets = Targets::new().with_default(level.min(Level::WARN)).with_target("execproof", level);
    // A closed standard error must not end the agent, which is what reporting that error would do.
    let layer =
        tracing_subscriber::fmt::layer().with_writer(writer).with_target(false).log_internal_errors(false);
    let layer = if format == Format::Json { layer.json().boxed() } else { layer.boxed() };
    tracing_subscriber::registry().with(layer).with(targets).init();
}

/// Opened for each line, so that a person can move or delete it at any time.
struct LogFile {
    path: PathBuf,
    limit: u64,
}

impl Write for LogFile {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let length = self.path.metadata().map_or(0, |file| file.len()) + line.len() as u64;
        // On Windows a reader can prevent the rename. Lines are then kept up to twice the limit.
        if length > self.limit
            && let Err(error) = std::fs::rename(&self.path, self.path.with_added_extension("1"))
            && length > 2 * self.limit
        {
            return Err(error);
        }
        File::options().create(true).append(true).open(&self.path)?.write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_keeps_its_newest_lines_in_two_files_of_limited_size() {
        let folder = tempfile::tempdir().unwrap();
        let mut log = LogFile { path: folder.path().join("agent.log"), limit: 14 };
        (1..=5).for_each(|number| log.write_all(format!("line {number}\n").as_bytes()).unwrap());
        let read = |name| std::fs::read_to_string(folder.path().join(name)).unwrap();
        assert_eq!([read("agent.log.1"), read("agent.log")], ["line 3\nline 4\n", "line 5\n"]);
        assert_eq!(last_line(&log.path).unwrap(), "line 5");
    }
}
