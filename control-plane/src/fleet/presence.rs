//! Which agents have a config stream open to this replica. The store knows it for all.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::ids::AgentId;
use crate::limits::MAX_STREAMS_PER_AGENT;
use crate::metrics::METRICS;

/// Streams are counted, because an agent that reconnects opens its next before the last is found dead.
#[derive(Debug, Clone, Default)]
pub struct Presence(Arc<Mutex<HashMap<AgentId, usize>>>);

/// Keeps an agent connected until it is dropped.
#[derive(Debug)]
pub struct Attendance {
    presence: Presence,
    agent: AgentId,
}

impl Presence {
    /// `None` if the agent already has too many streams.
    pub fn enter(&self, agent: &AgentId) -> Option<Attendance> {
        let mut streams = self.streams();
        let count = streams.entry(agent.clone()).or_default();
        (*count < MAX_STREAMS_PER_AGENT).then(|| {
            METRICS.connected_agents.inc_by((*count == 0).into());
            *count += 1;
            Attendance { presence: self.clone(), agent: agent.clone() }
        })
    }

    fn streams(&self) -> MutexGuard<'_, HashMap<AgentId, usize>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Attendance {
    fn drop(&mut self) {
        let mut streams = self.presence.streams();
        match streams.get_mut(&self.agent) {
            Some(count @ 2..) => *count -= 1,
            _ => {
                streams.remove(&self.agent);
                METRICS.connected_agents.dec();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_agent_is_connected_until_the_last_of_its_streams_ends() {
        let (presence, agent) = (Presence::default(), AgentId("a".into()));
        let mut streams: Vec<_> = std::iter::from_fn(|| presence.enter(&agent)).collect();
        assert_eq!(streams.len(), MAX_STREAMS_PER_AGENT);
        let newest = streams.pop();
        drop(streams);
        assert!(presence.streams().contains_key(&agent));
        drop(newest);
        assert!(presence.streams().is_empty());
    }
}
