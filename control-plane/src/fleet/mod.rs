//! What the server knows of the fleet right now, as opposed to what it stores.

mod feed;
mod presence;
mod rollout;
mod share;

pub use feed::ConfigFeed;
pub use presence::Presence;
pub use rollout::Rollout;
pub use share::{InForce, Share};
