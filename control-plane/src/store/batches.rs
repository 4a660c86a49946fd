//! One transaction for the like work of many callers.
//!
//! Nothing waits for a batch to fill: it is whatever came while the last one ran. So a quiet server
//! answers at once, and a busy one shares each commit among hundreds of calls.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;

use super::StoreError;
use super::sql::{self, Access, Database, Sql};
use crate::fairness;
use crate::ids::TenantId;

/// What one transaction takes on, in rows or their worth. It bounds how long other writers wait.
const MAX_WEIGHT: usize = 1024;

/// Gives one result for each item, in order.
type Work<I, O> = fn(&Sql<'_>, &[I]) -> sql::Result<Vec<O>>;
type Reply<O> = oneshot::Sender<Result<O, StoreError>>;
type Queues<I, O> = HashMap<Option<TenantId>, VecDeque<(I, usize, Reply<O>)>>;

/// Each tenant has batches of its own, which take turns with the others'.
#[derive(Debug)]
pub struct Batches<I, O>(Arc<Shared<I, O>>);

#[derive(Debug)]
struct Shared<I, O> {
    database: Arc<Database>,
    access: Access,
    work: Work<I, O>,
    /// A tenant has a queue for as long as a task works through it.
    queues: Mutex<Queues<I, O>>,
}

impl<I: Send + Sync + 'static, O: Send + 'static> Batches<I, O> {
    pub fn new(database: &Arc<Database>, access: Access, work: Work<I, O>) -> Self {
        Self(Arc::new(Shared { database: database.clone(), access, work, queues: Mutex::default() }))
    }

    /// The items of one tenant are done in the order of their arrival, even if a caller hangs up.
    pub async fn submit(&self, item: I, weight: usize) -> Result<O, StoreError> {
        let (tenant, (reply, answer)) = (fairness::tenant(), oneshot::channel());
        let start = || {
            tokio::spawn(fairness::on_behalf_of(tenant, self.0.clone().drain(tenant)));
            VecDeque::new()
        };
        self.0.queues().entry(tenant).or_insert_with(start).push_back((item, weight, reply));
        answer.await.map_err(|_| StoreError::Shared("the server is stopping".to_owned()))?
    }
}

impl<I: Send + Sync + 'static, O: Send + 'static> Shared<I, O> {
    async fn drain(self: Arc<Self>, tenant: Option<TenantId>) {
        while let Some((items, replies)) = self.take(tenant) {
            let items: Arc<[I]> = items.into();
            let results = match self.run(&items, 0..items.len()).await {
                Ok(results) => results.into_iter().map(Ok).collect(),
                // The fault may lie with one item, and must not fail the others for ever.
                Err(error)
                    if items.len() > 1 && !matches!(&error, StoreError::Sql(error) if error.is_outage()) =>
                {
                    let mut results = Vec::new();
                    for index in 0..items.len() {
                        results.push(self.run(&items, index..index + 1).await.map(|mut one| one.remove(0)));
                    }
                    results
                }
                Err(error) => {
                    Vec::from_iter(items.iter().map(|_| Err(StoreError::Shared(error.to_string()))))
                }
            };
            for (reply, result) in replies.into_iter().zip(results) {
                let _ = reply.send(result);
            }
        }
    }

    async fn run(&self, items: &Arc<[I]>, part: std::ops::Range<usize>) -> Result<Vec<O>, StoreError> {
        let (items, work) = (items.clone(), self.work);
        self.database.transact(self.access, move |sql| Ok(work(sql, &items[part])?)).await
    }

    fn take(&self, tenant: Option<TenantId>) -> Option<(Vec<I>, Vec<Reply<O>>)> {
        let mut queues = self.queues();
        let (queue, mut batch, mut total) = (queues.get_mut(&tenant)?, Vec::new(), 0);
        while total < MAX_WEIGHT
            && let Some((item, weight, reply)) = queue.pop_front()
        {
            total += weight;
            batch.push((item, reply));
        }
        if batch.is_empty() {
            queues.remove(&tenant);
            return None;
        }
        Some(batch.into_iter().unzip())
    }

    fn queues(&self) -> MutexGuard<'_, Queues<I, O>> {
        self.queues.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
