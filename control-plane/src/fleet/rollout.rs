//! Sums up what many agents say about one config version.

use std::collections::BTreeMap;

use execproof_proto::v1::{AgentStatus, FunctionStatus, GetRolloutResponse, RolloutLine};
use prost::Message;

use crate::limits::MAX_PAGE_BYTES;

const MAX_HOSTNAMES: usize = 5;

/// The function's place in the config, then its pattern, name, state and reason.
type Answer = (usize, String, String, i32, String);

#[derive(Debug)]
pub struct Rollout {
    version: u64,
    latest_version: u64,
    summary: GetRolloutResponse,
    lines: BTreeMap<Answer, RolloutLine>,
    bytes: usize,
}

impl Rollout {
    pub fn new(version: u64, latest_version: u64) -> Self {
        Self {
            version,
            latest_version,
            summary: GetRolloutResponse::default(),
            lines: BTreeMap::new(),
            bytes: 0,
        }
    }

    pub fn add(&mut self, hostname: &str, connected: bool, status: Option<AgentStatus>) {
        if !connected {
            self.summary.disconnected += 1;
            return;
        }
        self.summary.connected += 1;
        // A version that we never issued dates from before a restore from backup, and says nothing of ours.
        match status.filter(|status| (self.version..=self.latest_version).contains(&status.config_version)) {
            Some(status) => {
                self.summary.reported += 1;
                if status.config_version == self.version {
                    if !status.signing_problem.is_empty() {
                        self.summary.signing_failures += 1;
                        if self.summary.signing_failures == 1 {
                            self.summary.signing_problem = format!("{hostname}: {}", status.signing_problem);
                        }
                    }
                    for (index, function) in status.functions.into_iter().enumerate() {
                        self.add_answer(hostname, index, function);
                    }
                }
            }
            None if self.summary.pending_hostnames.len() < MAX_HOSTNAMES => {
                self.summary.pending_hostnames.push(hostname.to_owned());
            }
            None => {}
        }
    }

    fn add_answer(&mut self, hostname: &str, index: usize, status: FunctionStatus) {
        let answer = (
            index,
            status.artifact_pattern.clone(),
            status.function.clone(),
            status.state,
            status.reason.clone(),
        );
        // Each field costs a few bytes of framing beyond its own.
        let name_bytes = hostname.len() + 4;
        if let Some(line) = self.lines.get_mut(&answer) {
            line.agents += 1;
            if line.hostnames.len() < MAX_HOSTNAMES && self.bytes + name_bytes <= MAX_PAGE_BYTES {
                self.bytes += name_bytes;
                line.hostnames.push(hostname.to_owned());
            }
            return;
        }
        let line = RolloutLine { status: Some(status), agents: 1, hostnames: vec![hostname.to_owned()] };
        let bytes = self.bytes + line.encoded_len() + 8;
        if bytes > MAX_PAGE_BYTES {
            self.summary.omitted_answers = self.summary.omitted_answers.saturating_add(1);
        } else {
            self.bytes = bytes;
            self.lines.insert(answer, line);
        }
    }

    pub fn finish(self) -> GetRolloutResponse {
        GetRolloutResponse { lines: self.lines.into_values().collect(), ..self.summary }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(config_version: u64, reason: &str) -> Option<AgentStatus> {
        let functions = vec![FunctionStatus { reason: reason.into(), ..Default::default() }];
        Some(AgentStatus { config_version, functions, ..Default::default() })
    }

    #[test]
    fn like_answers_merge_and_only_connected_agents_on_this_version_speak() {
        let mut rollout = Rollout::new(2, 3);
        for index in 0..7 {
            rollout.add(&format!("web-{index}"), true, status(2, "same"));
        }
        rollout.add("odd", true, status(2, "unlike"));
        rollout.add("ahead", true, status(3, "later"));
        rollout.add("behind", true, status(1, "earlier"));
        rollout.add("restored", true, status(9, "never issued"));
        rollout.add("silent", true, None);
        rollout.add("away", false, status(2, "stale"));
        let summary = rollout.finish();
        assert_eq!((summary.connected, summary.reported, summary.disconnected), (12, 9, 1));
        assert_eq!(summary.pending_hostnames, ["behind", "restored", "silent"]);
        let lines: Vec<_> = summary.lines.iter().map(|line| (line.agents, line.hostnames.len())).collect();
        assert_eq!(lines, [(7, MAX_HOSTNAMES), (1, 1)]);
    }

    #[test]
    fn answers_that_do_not_fit_a_message_are_counted() {
        let mut rollout = Rollout::new(1, 1);
        for index in 0..3000 {
            rollout.add("host", true, status(1, &format!("{index:2000}")));
        }
        let summary = rollout.finish();
        assert!(summary.encoded_len() < execproof_proto::MAX_MESSAGE_BYTES);
        assert_eq!(summary.lines.len() + summary.omitted_answers as usize, 3000);
    }
}
