//! What `execproof doctor` tries on Linux. The only probes that it sets are on its own code.

use std::path::Path;

use super::cost::Costs;
use super::kernel::Kernel;
use super::multi::MultiProgram;
use super::sideband::{Interest, Sideband};
use super::{capture, containers, privileges};
use crate::{Audience, Check};

pub fn checkup() -> Vec<Check> {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let mut checks = vec![if Path::new("/sys/kernel/btf/vmlinux").exists() {
        Check::works("kernel", format!("Linux {release}, with BTF"))
    } else {
        Check::missing("kernel", format!("Linux {release} has no /sys/kernel/btf/vmlinux"))
            .with_fix("use Linux 5.15 or later with CONFIG_DEBUG_INFO_BTF; in a container, mount /sys")
    }];
    let elevate = "run it as root";
    match (privileges::check(Audience::Launched), privileges::check(Audience::Host)) {
        (Err(error), _) => {
            checks.push(Check::missing("privileges", error.to_string()).with_fix(elevate));
            return checks;
        }
        (Ok(()), Err(error)) => {
            checks.push(
                Check::limited("privileges", format!("`observe` works, but the agent has {error}"))
                    .with_fix(elevate),
            );
        }
        (Ok(()), Ok(())) => {
            checks.push(Check::works("privileges", "this process has every capability that the agent needs"))
        }
    }
    match Kernel::load(Audience::Host) {
        Ok(mut kernel) => checks.extend([probes(&mut kernel), bulk(), traces(&kernel)]),
        Err(error) => checks.push(
            Check::missing("eBPF", error.to_string())
                .with_fix("lift any lockdown, seccomp filter or security policy that forbids bpf()"),
        ),
    }
    checks.push(containers());
    checks
}

fn probes(kernel: &mut Kernel) -> Check {
    match Costs::try_measure(kernel) {
        Ok(Costs { emulated, stepped }) => Check::works(
            "probes",
            format!(
                "a call costs up to {emulated:.1?} where the kernel emulates the instruction, and {stepped:.1?} elsewhere"
            ),
        ),
        Err(error) => Check::missing("probes", format!("cannot set one on our own code: {error}"))
            .with_fix("use a kernel with CONFIG_UPROBE_EVENTS, and allow perf_event_open()"),
    }
}

fn bulk() -> Check {
    if MultiProgram::is_supported() {
        Check::works("many probes", "they are set in bulk")
    } else {
        Check::limited("many probes", "each is set alone, so hundreds take a while")
            .with_fix("use Linux 6.6 or later")
    }
}

fn traces(kernel: &Kernel) -> Check {
    let followed = Sideband::open(Interest::Lives).map(drop).map_err(|error| error.to_string());
    match capture::try_hooks(kernel).and(followed) {
        Ok(()) => Check::works("traces", "the programs for execution evidence load"),
        Err(why) => Check::limited("traces", format!("no execution evidence can be taken: {why}")).with_fix(
            "use a kernel with CONFIG_PERF_EVENTS and CONFIG_FTRACE_SYSCALLS, and allow perf_event_open()",
        ),
    }
}

/// It only looks for the sockets, and speaks to none.
fn containers() -> Check {
    const VARIABLE: &str = "EXECPROOF_RUNTIME_SOCKETS";
    let sockets = match std::env::var_os(VARIABLE) {
        Some(list) => {
            std::env::split_paths(&list).map(|path| path.to_string_lossy().replacen("cri=", "", 1)).collect()
        }
        None => containers::USUAL_SOCKETS.map(str::to_owned).to_vec(),
    };
    match Vec::from_iter(sockets.into_iter().filter(|socket| Path::new(socket).exists())).join(", ") {
        found if found.is_empty() => {
            Check::limited("containers", "no runtime's socket is there, so no image can be watched")
                .with_fix(format!("if this host runs containers, name the runtime's socket in {VARIABLE}"))
        }
        found => Check::works("containers", format!("the agent will ask {found}")),
    }
}
