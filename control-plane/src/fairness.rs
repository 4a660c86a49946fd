//! Keeps one agent or tenant from starving the rest.
//!
//! Whatever is scarce has one queue, first come, first served. A caller waits in a queue of its own
//! before it, and so holds only a few places in the shared one, however much it sends.

use std::cell::Cell;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::ids::TenantId;

tokio::task_local! {
    static TENANT: Cell<Option<TenantId>>;
}

/// Runs a call, or work on behalf of one. The store charges all that it does to `tenant`.
pub async fn on_behalf_of<T>(tenant: Option<TenantId>, work: impl Future<Output = T>) -> T {
    TENANT.scope(Cell::new(tenant), work).await
}

/// Charges the rest of this call to `tenant`, once its credential has told whose it is.
pub fn charge(tenant: TenantId) {
    let _ = TENANT.try_with(|charged| charged.set(Some(tenant)));
}

/// `None` for the server's own work, and before a credential is checked.
pub fn tenant() -> Option<TenantId> {
    TENANT.try_with(Cell::get).ok().flatten()
}

/// Something scarce, of which a tenant may hold only a part at once.
#[derive(Debug)]
pub struct Slots {
    tenants: Turns<Option<TenantId>>,
    all: Arc<Semaphore>,
}

#[derive(Debug)]
pub struct Slot {
    _turn: Turn<Option<TenantId>>,
    _permit: Option<OwnedSemaphorePermit>,
}

impl Slots {
    pub fn new(total: usize, per_tenant: usize) -> Self {
        Self { tenants: Turns::new(per_tenant), all: Arc::new(Semaphore::new(total)) }
    }

    /// With one more than a tenant may hold, so that the others never wait for it alone.
    pub fn per_tenant(count: usize) -> Self {
        Self::new(count + 1, count)
    }

    /// For the tenant that this call is charged to.
    pub async fn take(&self) -> Slot {
        Slot {
            _turn: self.tenants.take(tenant()).await,
            _permit: self.all.clone().acquire_owned().await.ok(),
        }
    }
}

type Queues<K> = Mutex<HashMap<K, (Arc<Semaphore>, usize)>>;

/// So many turns at once for each key. A key costs memory only while it is in use.
#[derive(Debug, Clone)]
pub struct Turns<K> {
    at_once: usize,
    /// With the number that hold a turn or wait for one.
    queues: Arc<Queues<K>>,
}

#[derive(Debug)]
pub struct Turn<K: Hash + Eq> {
    key: K,
    queues: Arc<Queues<K>>,
    permit: Option<OwnedSemaphorePermit>,
}

impl<K: Hash + Eq + Clone> Turns<K> {
    pub fn new(at_once: usize) -> Self {
        Self { at_once, queues: Arc::default() }
    }

    pub async fn take(&self, key: K) -> Turn<K> {
        let (mut turn, semaphore, _) = self.join(key);
        turn.permit = semaphore.acquire_owned().await.ok();
        turn
    }

    /// `None` if `max_waiting` others wait already.
    pub async fn try_take(&self, key: K, max_waiting: usize) -> Option<Turn<K>> {
        let (mut turn, semaphore, users) = self.join(key);
        if users > self.at_once + max_waiting {
            return None;
        }
        turn.permit = semaphore.acquire_owned().await.ok();
        Some(turn)
    }

    /// The turn is made before the wait, so that a caller who gives up is counted out too.
    fn join(&self, key: K) -> (Turn<K>, Arc<Semaphore>, usize) {
        let mut queues = lock(&self.queues);
        let (semaphore, users) =
            queues.entry(key.clone()).or_insert_with(|| (Arc::new(Semaphore::new(self.at_once)), 0));
        *users += 1;
        (Turn { key, queues: self.queues.clone(), permit: None }, semaphore.clone(), *users)
    }
}

impl<K: Hash + Eq> Drop for Turn<K> {
    fn drop(&mut self) {
        let mut queues = lock(&self.queues);
        match queues.get_mut(&self.key) {
            Some((_, users @ 2..)) => *users -= 1,
            _ => drop(queues.remove(&self.key)),
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt as _;

    use super::*;

    #[test]
    fn a_key_waits_only_for_itself_and_is_forgotten_afterwards() {
        let turns = Turns::new(2);
        let held = [(); 2].map(|()| turns.take("busy").now_or_never().unwrap());
        let mut third = Box::pin(turns.take("busy"));
        assert!(third.as_mut().now_or_never().is_none());
        assert!(turns.take("busy").now_or_never().is_none());
        assert!(turns.try_take("busy", 2).now_or_never().is_none());
        assert!(turns.try_take("busy", 1).now_or_never().unwrap().is_none());
        assert!(turns.take("other").now_or_never().is_some());
        drop(held);
        assert!(third.now_or_never().is_some());
        assert!(lock(&turns.queues).is_empty());
    }
}
