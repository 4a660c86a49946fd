//! Carries each new config to the streams of its environment.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use execproof_proto::v1::Config;
use tokio::sync::broadcast;

use crate::ids::Scope;

/// A stream that falls further behind skips the oldest versions. It always gets the newest.
const BACKLOG: usize = 16;

#[derive(Debug, Default)]
pub struct ConfigFeed(Mutex<HashMap<Scope, broadcast::Sender<Arc<Config>>>>);

impl ConfigFeed {
    pub fn subscribe(&self, scope: &Scope) -> broadcast::Receiver<Arc<Config>> {
        let mut channels = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        channels.entry(scope.clone()).or_insert_with(|| broadcast::Sender::new(BACKLOG)).subscribe()
    }

    pub fn publish(&self, scope: &Scope, config: Config) {
        let mut channels = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if channels.get(scope).is_some_and(|channel| channel.send(Arc::new(config)).is_err()) {
            channels.remove(scope);
        }
    }
}
