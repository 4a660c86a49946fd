//! What clients post: kept until it is signed, and signed with a key of the server's.
//!
//! Signing happens inside the transaction that stores the result and forgets the input, so a crash
//! or a second server can neither lose an event nor sign it twice.

mod beacons;
mod nonces;
mod signer;
#[cfg(test)]
mod tests;
mod traces;
mod windows;

pub use beacons::{BeaconEvent, BeaconFate, ReportError};
pub use traces::TraceFate;
