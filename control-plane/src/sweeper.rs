//! Signs the windows of posted events when their time is up, and forgets expired nonces.
//!
//! It keeps no state and sets no timer for a window, so it makes no difference which server opened
//! one, or whether that server still runs.

use std::sync::Arc;
use std::time::Duration;

use crate::shutdown::Shutdown;
use crate::store::{Store, StoreError};

const PAUSE: Duration = Duration::from_millis(500);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

pub async fn run(store: Arc<Store>, shutdown: Shutdown) {
    loop {
        let pause = match sweep(&store).await {
            Ok(0) => PAUSE,
            // Each round is bounded so that calls get their turn to write, and more may be waiting.
            Ok(_) => Duration::from_millis(10),
            Err(error) => {
                tracing::error!(%error, "cannot sign the windows that are due; their events are kept");
                PAUSE_AFTER_FAILURE
            }
        };
        tokio::select! {
            () = shutdown.requested() => return,
            () = tokio::time::sleep(pause) => {}
        }
    }
}

async fn sweep(store: &Store) -> Result<u64, StoreError> {
    Ok(store.sign_due_windows(crate::now()).await? as u64 + store.forget_nonces(crate::now()).await?)
}
