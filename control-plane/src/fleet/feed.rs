//! Carries each new config to the streams of its environment.

use std::collections::HashMap;

use tokio::sync::{Mutex, broadcast};

use super::InForce;
use crate::ids::Scope;
use crate::store::{Store, StoreError};

/// A stream that falls further behind skips the oldest versions. It always gets the newest.
const BACKLOG: usize = 16;

/// It keeps the config of each environment that has agents here, so that a fleet which reconnects reads it once.
#[derive(Debug, Default)]
pub struct ConfigFeed(Mutex<HashMap<Scope, Channel>>);

#[derive(Debug)]
struct Channel {
    current: InForce,
    sender: broadcast::Sender<InForce>,
}

impl ConfigFeed {
    /// The config in force, and each after it.
    pub async fn subscribe(
        &self,
        store: &Store,
        scope: &Scope,
    ) -> Result<(InForce, broadcast::Receiver<InForce>), StoreError> {
        let mut channels = self.0.lock().await;
        if let Some(Channel { current, sender }) = channels.get(scope) {
            return Ok((current.clone(), sender.subscribe()));
        }
        let (current, (sender, receiver)) = (read(store, scope).await?, broadcast::channel(BACKLOG));
        channels.insert(scope.clone(), Channel { current: current.clone(), sender });
        Ok((current, receiver))
    }

    /// Sends what the store now holds.
    pub async fn publish(&self, store: &Store, scope: &Scope) -> Result<(), StoreError> {
        let mut channels = self.0.lock().await;
        let Some(channel) = channels.get_mut(scope) else { return Ok(()) };
        channel.current = read(store, scope).await?;
        if channel.sender.send(channel.current.clone()).is_err() {
            channels.remove(scope);
        }
        Ok(())
    }
}

async fn read(store: &Store, scope: &Scope) -> Result<InForce, StoreError> {
    crate::fairness::on_behalf_of(None, store.configs_in_force(scope)).await
}
