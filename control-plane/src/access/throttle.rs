//! Slows down an address that keeps presenting bad credentials.
//!
//! Only refusals pass through here. A good credential is never delayed, so a noisy neighbour behind
//! the same NAT or load balancer cannot lock anyone out.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(60);
const FREE_REFUSALS: u32 = 30;
const PENALTY: Duration = Duration::from_secs(1);
const MAX_ADDRESSES: usize = 4096;

#[derive(Debug, Default)]
pub struct Throttle(Mutex<Tally>);

impl Throttle {
    /// Logs a refusal and returns at once, or returns late and logs nothing if the address is over its share.
    pub async fn refuse(&self, address: IpAddr, reason: &str) {
        let within_share =
            self.0.lock().unwrap_or_else(PoisonError::into_inner).count(address, Instant::now());
        if within_share {
            tracing::warn!(peer = %address, %reason, "refused a credential");
        } else {
            tokio::time::sleep(PENALTY).await;
        }
    }
}

#[derive(Debug, Default)]
struct Tally {
    period_start: Option<Instant>,
    refusals: HashMap<IpAddr, u32>,
}

impl Tally {
    fn count(&mut self, address: IpAddr, now: Instant) -> bool {
        if self.period_start.is_none_or(|start| now.duration_since(start) >= PERIOD) {
            *self = Self { period_start: Some(now), refusals: HashMap::new() };
        }
        if self.refusals.len() >= MAX_ADDRESSES && !self.refusals.contains_key(&address) {
            return false;
        }
        let count = self.refusals.entry(address).or_default();
        *count = count.saturating_add(1);
        *count <= FREE_REFUSALS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(number: u32) -> IpAddr {
        IpAddr::from(number.to_be_bytes())
    }

    #[test]
    fn each_address_has_its_own_share_which_returns_each_period() {
        let (mut tally, start) = (Tally::default(), Instant::now());
        assert_eq!((0..100).filter(|_| tally.count(address(1), start)).count(), FREE_REFUSALS as usize);
        assert!(tally.count(address(2), start));
        assert!(tally.count(address(1), start + PERIOD));
    }

    #[test]
    fn many_addresses_cannot_grow_the_table() {
        let (mut tally, start) = (Tally::default(), Instant::now());
        assert_eq!((0..10_000).filter(|&number| tally.count(address(number), start)).count(), MAX_ADDRESSES);
        assert_eq!(tally.refusals.len(), MAX_ADDRESSES);
    }
}
