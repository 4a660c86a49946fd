//! How often one token may call, so that a client in a loop cannot crowd out the agents.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::problem::Problem;
use crate::access::Operator;
use crate::ids::TenantId;
use crate::limits::{CALL_BURST, CALLS_PER_SECOND};

/// For each token that has called, when its allowance will be whole again.
#[derive(Debug, Default)]
pub struct Quota(Mutex<HashMap<(TenantId, String), Instant>>);

impl Quota {
    pub fn admit(&self, caller: &Operator, now: Instant) -> Result<(), Problem> {
        let cost = Duration::from_secs(1) / CALLS_PER_SECOND;
        let mut tokens = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let whole_at = tokens.entry((caller.tenant, caller.token_id.clone())).or_insert(now);
        let after = now.max(*whole_at) + cost;
        if after > now + cost * CALL_BURST {
            let detail = format!(
                "this token makes more than {CALLS_PER_SECOND} calls a second; send more events in each"
            );
            return Err(Problem::too_many(detail, 1));
        }
        *whole_at = after;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::Role;

    #[test]
    fn each_token_has_a_burst_and_then_a_steady_rate() {
        let (quota, start) = (Quota::default(), Instant::now());
        let admitted = |token: &str, seconds| {
            let caller = Operator {
                tenant: TenantId::DEFAULT,
                token_id: token.into(),
                role: Role::Ingest,
                environment: None,
            };
            let now = start + Duration::from_secs(seconds);
            (0..CALL_BURST * 2).filter(|_| quota.admit(&caller, now).is_ok()).count() as u32
        };
        assert_eq!(
            [admitted("a", 0), admitted("a", 1), admitted("b", 1)],
            [CALL_BURST, CALLS_PER_SECOND, CALL_BURST]
        );
        assert_eq!(admitted("a", 3600), CALL_BURST);
    }
}
