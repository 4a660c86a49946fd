//! Keeps this server in step with the others on its database.
//!
//! Replicas never speak to each other. Each polls the store's list of changes, which a lost connection
//! cannot make it miss, and says every few seconds that it is alive.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, broadcast, watch};
use tokio::time::sleep;

use crate::fairness;
use crate::fleet::ConfigFeed;
use crate::ids::{AgentId, Scope, TenantId};
use crate::store::{Change, Connection, Cursor, ReplicaId, Store};
use crate::trust::Trust;

const POLL: Duration = Duration::from_millis(200);
const HEARTBEAT: Duration = Duration::from_secs(3);
/// A replica that cannot hear of revocations for this long lets its agents go, to find one that can.
const ISOLATION: Duration = Duration::from_secs(30);
/// A stream that falls further behind than this checks its agent's standing anew.
const QUEUED_NOTICES: usize = 64;

/// What an agent's open config stream must hear of.
#[derive(Debug, Clone)]
pub enum Notice {
    Revoked(AgentId),
    NewRoot(TenantId),
}

#[derive(Debug)]
pub struct Replica {
    id: ReplicaId,
    store: Arc<Store>,
    pub trust: Trust,
    pub feed: ConfigFeed,
    pub notices: broadcast::Sender<Notice>,
    /// The last change that was applied, and when the last whole poll began.
    applied: Mutex<(Cursor, Instant)>,
    isolated: watch::Sender<bool>,
    streams: AtomicI64,
}

impl Replica {
    pub async fn join(
        id: ReplicaId,
        store: Arc<Store>,
        trust: impl Future<Output = anyhow::Result<Trust>>,
    ) -> anyhow::Result<Arc<Self>> {
        store.retire_replica(id.clone()).await?;
        store.heartbeat(id.clone()).await?;
        // Before the trust root is read, so that no change falls between the two.
        let applied = Mutex::new((store.last_change().await?, Instant::now()));
        Ok(Arc::new(Self {
            id,
            store,
            trust: trust.await?,
            feed: ConfigFeed::default(),
            notices: broadcast::Sender::new(QUEUED_NOTICES),
            applied,
            isolated: watch::Sender::new(false),
            streams: AtomicI64::new(0),
        }))
    }

    pub fn new_connection(&self) -> Connection {
        Connection { replica: self.id.clone(), stream: self.streams.fetch_add(1, Ordering::Relaxed) }
    }

    /// Applies every change that was stored before this call. Callers that come together share one poll.
    pub async fn catch_up(&self) -> anyhow::Result<()> {
        let asked = Instant::now();
        let mut applied = self.applied.lock().await;
        if applied.1 > asked {
            return Ok(());
        }
        let began = Instant::now();
        let apply = async {
            for (position, tenant, change) in self.store.changes(applied.0).await? {
                let notice = match change {
                    Some(Change::Config(environment)) => {
                        self.feed.publish(&self.store, &Scope { tenant, environment }).await?;
                        None
                    }
                    Some(Change::Revoked(agent)) => Some(Notice::Revoked(agent)),
                    Some(Change::NewRoot) => Some(Notice::NewRoot(tenant)),
                    None => None,
                };
                if let Some(notice) = notice {
                    self.trust.refresh(tenant).await?;
                    // No agent may be connected.
                    let _ = self.notices.send(notice);
                }
                applied.0 = position;
            }
            applied.1 = began;
            Ok(())
        };
        fairness::on_behalf_of(None, apply).await
    }

    /// Makes a change that this replica has just stored take effect here before its caller is answered.
    pub async fn apply_own_change(&self) {
        if let Err(error) = self.catch_up().await {
            tracing::warn!(%error, "a change is stored, and takes effect once the database answers again");
        }
    }

    /// Resolves while the database has been out of reach for too long.
    pub async fn isolated(&self) {
        let _ = self.isolated.subscribe().wait_for(|&isolated| isolated).await;
    }

    pub async fn run(self: Arc<Self>) {
        let poll = async {
            loop {
                sleep(POLL).await;
                if let Err(error) = self.catch_up().await {
                    tracing::debug!(%error, "cannot read the changes");
                }
            }
        };
        let beat = async {
            let mut last = Instant::now();
            loop {
                sleep(HEARTBEAT).await;
                match self.store.heartbeat(self.id.clone()).await {
                    Ok(()) => last = Instant::now(),
                    Err(error) => tracing::warn!(%error, "cannot write to the database"),
                }
                let isolated = last.elapsed() > ISOLATION;
                self.isolated.send_if_modified(|was| std::mem::replace(was, isolated) != isolated);
            }
        };
        tokio::join!(poll, beat);
    }

    /// Without this, its agents would count as connected until it had been silent for long enough.
    pub async fn leave(&self) {
        let _ =
            tokio::time::timeout(Duration::from_secs(1), self.store.retire_replica(self.id.clone())).await;
    }
}
