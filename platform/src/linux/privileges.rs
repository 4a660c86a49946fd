//! The capabilities that tracing takes, checked first so that the error can name them.

use rustix::thread::{CapabilitySet, capabilities};

use crate::{Audience, StartError};

/// Uprobes need `CAP_SYS_ADMIN` on most kernels, and it includes `CAP_BPF` and `CAP_PERFMON`.
const PROBING: &[(CapabilitySet, &str)] =
    &[(CapabilitySet::SYS_ADMIN, "CAP_SYS_ADMIN"), (CapabilitySet::LEASE, "CAP_LEASE")];
/// Seeing which files other users' processes run, and reading those files.
const WHOLE_HOST: &[(CapabilitySet, &str)] =
    &[(CapabilitySet::SYS_PTRACE, "CAP_SYS_PTRACE"), (CapabilitySet::DAC_READ_SEARCH, "CAP_DAC_READ_SEARCH")];

pub(super) fn check(audience: Audience) -> Result<(), StartError> {
    let held = capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective);
    let needed = PROBING.iter().chain(if audience == Audience::Host { WHOLE_HOST } else { &[] });
    let missing: Vec<_> =
        needed.clone().filter(|(capability, _)| !held.contains(*capability)).map(|(_, name)| *name).collect();
    if missing.is_empty() {
        return Ok(());
    }
    Err(StartError::Privileges { missing, needed: needed.map(|(_, name)| *name).collect() })
}
