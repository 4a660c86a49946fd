//! Why dyld would ignore an inserted library, or abort the program for it.
//!
//! The part of macOS that decides this is not open source. Where its rules are in doubt, the program is refused.

use std::fs::{File, Metadata};
use std::io::Read;
use std::path::Path;

use object::macho::{CS_ENFORCEMENT, CS_FORCED_LV, CS_HARD, CS_KILL, CS_REQUIRE_LV, CS_RESTRICT, CS_RUNTIME};

use super::layout::Layout;
use super::signature::Signature;
use super::slices::{self, Cpu};
use crate::symbols::source::{Budget, Bytes, Source, damaged};
use crate::symbols::{Result, SymbolError};

const ALLOW_VARIABLES: &str = "com.apple.security.cs.allow-dyld-environment-variables";
const ALLOW_LIBRARIES: &str = "com.apple.security.cs.disable-library-validation";
const SANDBOX: &str = "com.apple.security.app-sandbox";
const PROTECTED: &str = "it is a part of macOS, which System Integrity Protection keeps libraries out of";
/// The kernel reads no more of a script's first line.
const SCRIPT_LINE_BYTES: u64 = 512;

pub(super) fn find(layout: &Layout, metadata: &Metadata) -> Result<Option<String>> {
    if layout.slice.is_arm64e() {
        return Ok(Some(
            "it is built for arm64e, which cannot load the interposer's plain arm64 code".to_owned(),
        ));
    }
    // Only the program's signature decides what a process may load.
    if !layout.is_program() {
        return Ok(None);
    }
    let signature = Signature::read(layout)?;
    let lacking: Vec<&str> =
        [ALLOW_VARIABLES, ALLOW_LIBRARIES].into_iter().filter(|name| !signature.grants(name)).collect();
    let why = if !layout.uses_dyld {
        "it is linked statically, so dyld never loads it"
    } else if !layout.for_macos {
        "it is built for another system than macOS"
    } else if signature.platform {
        PROTECTED
    } else if changes_user(metadata) {
        "it is setuid or setgid, so dyld ignores inserted libraries"
    } else if layout.restricted || signature.has(CS_RESTRICT) {
        "it is marked as restricted, so dyld ignores inserted libraries"
    } else if signature.has(CS_RUNTIME) && !lacking.is_empty() {
        return Ok(Some(format!(
            "its hardened runtime refuses inserted libraries; sign it with {}",
            lacking.join(" and ")
        )));
    } else if signature.has(CS_REQUIRE_LV) || signature.has(CS_FORCED_LV) || signature.constrains_libraries {
        "its signature allows only certain libraries, and inserting another would abort it"
    } else if [CS_HARD, CS_KILL, CS_ENFORCEMENT].into_iter().any(|flag| signature.has(flag)) {
        "its signature has it killed for code that is not validly signed, which the interposer may count as"
    } else if signature.grants(SANDBOX) {
        "it runs in the App Sandbox, which keeps it from the interposer and the agent"
    } else {
        return Ok(None);
    };
    Ok(Some(why.to_owned()))
}

#[cfg(unix)]
fn changes_user(metadata: &Metadata) -> bool {
    std::os::unix::fs::MetadataExt::mode(metadata) & 0o6000 != 0
}

#[cfg(not(unix))]
fn changes_user(_: &Metadata) -> bool {
    false
}

/// Why `program` must not be started with the interposer for `cpu`. A script is judged by its interpreter.
pub fn launch_obstacle(program: &Path, cpu: Cpu) -> Option<String> {
    let Some(interpreter) = interpreter(program) else { return judge(program, cpu).err().map(explain) };
    let why = judge(Path::new(&interpreter), cpu).err().map(explain)?;
    Some(format!("its interpreter is {}, and {why}", execproof_evidence::text::quoted(&interpreter)))
}

fn explain(error: SymbolError) -> String {
    match error {
        SymbolError::NotBinary => "it is not a Mach-O program".to_owned(),
        SymbolError::Unreadable(why) => format!("it cannot be read: {why}"),
        other => other.to_string(),
    }
}

fn interpreter(program: &Path) -> Option<String> {
    let mut line = Vec::new();
    open(program).ok()?.take(SCRIPT_LINE_BYTES).read_to_end(&mut line).ok()?;
    let line = String::from_utf8_lossy(line.strip_prefix(b"#!")?);
    line.lines().next()?.split_whitespace().next().map(str::to_owned)
}

fn open(path: &Path) -> Result<File> {
    let unreadable = |error: std::io::Error| damaged(error.to_string());
    // Opening a FIFO would wait for a writer.
    if !path.metadata().map_err(unreadable)?.is_file() {
        return Err(SymbolError::NotBinary);
    }
    File::open(path).map_err(unreadable)
}

fn judge(program: &Path, cpu: Cpu) -> Result<()> {
    if program.canonicalize().is_ok_and(|path| is_protected(&path)) {
        return Err(SymbolError::Refused(PROTECTED.to_owned()));
    }
    let (file, budget) = (open(program)?, Budget::new());
    let source = Source::new(Bytes::Borrowed(&file), &budget)?;
    let layout = slices::choose(&source, Some(cpu), None)?;
    if !layout.is_program() {
        return Err(SymbolError::NotBinary);
    }
    super::obstacle(&file, &layout)?.map_or(Ok(()), |why| Err(SymbolError::Refused(why)))
}

fn is_protected(path: &Path) -> bool {
    let below = |folders: &[&str]| folders.iter().any(|folder| path.starts_with(folder));
    below(&["/System", "/bin", "/sbin", "/usr"]) && !below(&["/System/Volumes/Data", "/usr/local"])
}
