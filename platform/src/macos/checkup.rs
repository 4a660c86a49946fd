//! What `execproof doctor` tries on macOS.

use std::ffi::CString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::UnixStream;

use super::{FOLDER_VARIABLE, LIBRARY, public_folder, system};
use crate::Check;
use crate::interpose::Home;

/// The first with a dyld that binds every pointer at launch.
const OLDEST_DARWIN: u32 = 21;

pub fn checkup() -> Vec<Check> {
    let tried = |subject, outcome: io::Result<()>, detail: &str| match outcome {
        Ok(()) => Check::works(subject, detail),
        Err(error) => Check::missing(subject, error.to_string()),
    };
    vec![
        release(),
        tried("interposer", load_interposer(), "dyld loads it"),
        tried("process identity", identify_self(), "the kernel tells which files a process has loaded"),
        tried("shared memory", system::shared_memory(1 << 16).map(drop), "counters can be shared"),
        agent_folder(),
        Check::limited(
            "functions",
            "only calls from one file into another are seen, from launch on, and none in Apple's programs or in hardened ones",
        )
        .with_fix("`execproof symbols FILE` says which functions of a file can be watched"),
    ]
}

fn release() -> Check {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    match release.split('.').next().and_then(|major| major.parse::<u32>().ok()) {
        Some(major) if major >= OLDEST_DARWIN => Check::works("macOS", format!("Darwin {release}")),
        _ => {
            Check::missing("macOS", format!("Darwin {release} is too old")).with_fix("use macOS 12 or later")
        }
    }
}

#[allow(unsafe_code)]
fn load_interposer() -> io::Result<()> {
    let home = Home::private(LIBRARY)?;
    let path = CString::new(home.library().into_os_string().into_vec())?;
    // SAFETY: it is our own library, in a folder that only we can write to, and it does nothing unless it is inserted.
    unsafe { system::load(&path) }.map_err(io::Error::other)
}

fn identify_self() -> io::Result<()> {
    let (one, _other) = UnixStream::pair()?;
    let process = std::process::id().cast_signed();
    let (_, code) = system::mapped(process, identify_self as fn() -> _ as usize as u64)?;
    if system::peer(&one)?.process == process && system::program(process)? == code {
        Ok(())
    } else {
        Err(io::Error::other("the kernel's account of this very process does not fit it"))
    }
}

fn agent_folder() -> Check {
    let (subject, folder) = ("agent", public_folder());
    let nearest = folder.ancestors().find(|folder| folder.exists()).unwrap_or(&folder);
    if Home::socket_in(&folder).exists() {
        Check::works(subject, format!("an agent has put the interposer in {}", folder.display()))
    } else if rustix::fs::access(nearest, rustix::fs::Access::WRITE_OK).is_ok() {
        Check::works(subject, format!("an agent can put the interposer in {}", folder.display()))
    } else {
        Check::limited(
            subject,
            format!("`observe` works, but this user's agent cannot write to {}", folder.display()),
        )
        .with_fix(format!("run the agent as root, or name another folder in {FOLDER_VARIABLE}"))
    }
}
