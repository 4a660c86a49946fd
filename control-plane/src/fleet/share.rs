//! Which agents get a config that is on trial.

use std::fmt;
use std::sync::Arc;

use execproof_proto::v1::Config;

use crate::ids::AgentId;

/// The agents whose ids are lowest. Ids are random and never change, so a share is a fair sample that
/// every replica agrees on with nothing stored, and a wider one holds every narrower one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Share(u32);

impl Share {
    pub const ALL: Self = Self(100);

    pub fn new(percent: u32) -> Option<Self> {
        (1..=Self::ALL.0).contains(&percent).then_some(Self(percent))
    }

    pub fn percent(self) -> u32 {
        self.0
    }

    /// The ids in the share are the texts that sort before this one.
    pub fn bound(self) -> String {
        if self == Self::ALL {
            char::MAX.to_string()
        } else {
            format!("{:016x}", u64::MAX / 100 * u64::from(self.0))
        }
    }

    pub fn covers(self, agent: &AgentId) -> bool {
        self == Self::ALL || agent.0 < self.bound()
    }
}

impl fmt::Display for Share {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}%", self.0)
    }
}

/// What an environment's agents are to have now.
#[derive(Debug, Clone)]
pub struct InForce {
    pub newest: Arc<Config>,
    pub share: Share,
    /// For those outside the share.
    pub rest: Arc<Config>,
}

impl InForce {
    pub fn config_of(&self, agent: &AgentId) -> Arc<Config> {
        if self.share.covers(agent) { self.newest.clone() } else { self.rest.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_holds_about_its_percentage_of_real_ids() {
        let agents: Vec<_> = (0..10_000).map(|_| AgentId::generate().unwrap()).collect();
        // Each margin is six standard deviations.
        for (percent, margin) in [(1, 60), (10, 180), (50, 300), (99, 60), (100, 0)] {
            let held = agents.iter().filter(|agent| Share(percent).covers(agent)).count();
            assert!(held.abs_diff(percent as usize * 100) <= margin, "{held} in {percent}%");
        }
    }
}
