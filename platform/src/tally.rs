//! One beacon's status, from what became of it in each file that it matches.

use execproof_evidence::beacon::Source;
use execproof_evidence::pattern::PatternKind;

use crate::etw::marker;
use crate::{Beacon, BeaconStatus, ProbeStatus, Selector, State};

/// One config serves a mixed fleet, so each host passes over what is meant for the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum System {
    #[cfg(any(target_os = "linux", test))]
    Linux,
    Windows,
    #[cfg(any(target_os = "macos", test))]
    MacOs,
}

impl System {
    fn traits(self) -> (&'static str, Source) {
        match self {
            #[cfg(any(target_os = "linux", test))]
            Self::Linux => ("Linux", Source::EbpfUprobe),
            Self::Windows => ("Windows", Source::EtwDynamic),
            #[cfg(any(target_os = "macos", test))]
            Self::MacOs => ("macOS", Source::DyldInterpose),
        }
    }

    pub(crate) fn can_watch(self, beacon: &Beacon) -> bool {
        self.objection(beacon).is_none()
    }

    /// Why a selector can match nothing here.
    pub(crate) fn misfit(self, selector: &Selector) -> Option<String> {
        let (Selector::Pattern(pattern), (name, source)) = (selector, self.traits()) else { return None };
        match pattern.kind() {
            PatternKind::Image if source != Source::EbpfUprobe => {
                Some(format!("images are not watched on {name}"))
            }
            PatternKind::Path if pattern.as_str().starts_with('/') == (self == Self::Windows) => {
                Some(format!("this is not a path on {name}"))
            }
            _ => None,
        }
    }

    fn objection(self, beacon: &Beacon) -> Option<String> {
        let (name, own) = self.traits();
        match beacon.source {
            Some(source) if source != own => Some(format!("{} is not a source on {name}", source.name())),
            _ if self != Self::Windows && marker::is_for_windows(&beacon.function) => {
                Some(format!("this is an event of ETW, which {name} does not have"))
            }
            _ => self.misfit(&beacon.selector),
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Tally {
    pub attached: Vec<ProbeStatus>,
    pub waiting: Vec<String>,
    pub failed: Vec<String>,
    /// Matching files that are no programs. Worth saying only if nothing better matched.
    pub irrelevant: Vec<String>,
}

impl Tally {
    pub(crate) fn status(self, beacon: &Beacon, system: System) -> BeaconStatus {
        let (state, reason) = match system.objection(beacon) {
            Some(objection) => (State::NotApplicable, objection),
            _ if !self.attached.is_empty() => {
                (State::Attached, summary(self.failed.iter().chain(&self.waiting)))
            }
            _ if !self.failed.is_empty() => (State::Failed, summary(self.failed.iter())),
            _ if !self.waiting.is_empty() => (State::Waiting, summary(self.waiting.iter())),
            _ if !self.irrelevant.is_empty() => (State::Failed, summary(self.irrelevant.iter())),
            _ => (State::Waiting, nothing_matches(&beacon.selector).to_owned()),
        };
        BeaconStatus { state, reason, probes: self.attached }
    }
}

/// The reason that says most, which is one with a suggestion, and how many others there are.
fn summary<'a>(reasons: impl Iterator<Item = &'a String> + Clone) -> String {
    let best = reasons.clone().min_by_key(|reason| (!reason.ends_with('?'), *reason));
    match (best, reasons.count()) {
        (None, _) => String::new(),
        (Some(reason), 1) => reason.clone(),
        (Some(reason), count) => format!("{reason} (and {} more)", count - 1),
    }
}

fn nothing_matches(selector: &Selector) -> &'static str {
    match selector {
        Selector::Pattern(pattern) if pattern.kind() == PatternKind::Image => "no image on this host matches",
        Selector::Pattern(pattern) if pattern.kind() == PatternKind::Digest => {
            "no image or running file on this host has this digest"
        }
        _ => "no file on this host matches",
    }
}

#[cfg(test)]
mod tests {
    use execproof_evidence::beacon::function::Function;

    use super::*;
    use crate::Mode;

    #[test]
    fn each_system_passes_over_what_is_meant_for_another() {
        for (pattern, name, source, expected) in [
            ("sha256:*", "main", None, [true, true, true]),
            ("sha256:*", "main", Some(Source::EtwDynamic), [false, true, false]),
            ("sha256:*", "main", Some(Source::DyldInterpose), [false, false, true]),
            ("sha256:*", "etw:Shop/1", None, [false, true, false]),
            ("/opt/shop", "main", None, [true, false, true]),
            (r"C:\shop.exe", "main", None, [false, true, false]),
            ("shop:*", "main", None, [true, false, false]),
        ] {
            let (selector, function) =
                (Selector::Pattern(pattern.parse().unwrap()), Function::symbol(name).unwrap());
            let beacon = Beacon { selector, function, source, mode: Mode::Exact };
            let applies = |system| Tally::default().status(&beacon, system).state != State::NotApplicable;
            assert_eq!([System::Linux, System::Windows, System::MacOs].map(applies), expected, "{beacon:?}");
        }
    }
}
