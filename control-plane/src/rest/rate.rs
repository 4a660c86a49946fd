//! `GET /signals/beacons/rate/{artifactId}/{environmentId}`.

use execproof_evidence::beacon::rate::Rate;
use hyper::StatusCode;
use schemars::JsonSchema;
use serde::Serialize;

use super::call::Call;
use super::fields::Field;
use super::{Answer, json};
use crate::store::Store;

/// The verification rates of the signed windows that ended within the lookback.
#[derive(Debug, Serialize, JsonSchema)]
pub struct BeaconRates {
    artifact_id: String,
    environment_id: String,
    /// Null if every function counts.
    beacon_function: Option<String>,
    lookback_hours: u32,
    /// When the lookback starts.
    since: String,
    /// What agents saw. Null if there is no data.
    observed: Option<BeaconRate>,
    /// What clients posted. Null if there is no data.
    reported: Option<BeaconRate>,
    /// Posted events whose window is still open. They are in no rate yet.
    pending_events: u64,
}

#[derive(Debug, Serialize, JsonSchema)]
struct BeaconRate {
    /// `beacon_count / (beacon_count + sequence_gaps)`.
    verification_rate: f64,
    beacon_count: u64,
    /// Events missing inside windows and between them.
    sequence_gaps: u64,
    hit_count: u64,
    windows: u64,
    producers: u64,
    last_window_end: String,
}

impl From<Rate> for BeaconRate {
    fn from(rate: Rate) -> Self {
        Self {
            verification_rate: rate.verification_rate,
            beacon_count: rate.events,
            sequence_gaps: rate.gaps,
            hit_count: rate.hits,
            windows: rate.windows,
            producers: rate.producers,
            last_window_end: rate.last_end.to_string(),
        }
    }
}

pub async fn get(store: &Store, call: &Call) -> Answer {
    let (scope, artifact) = call.subject(store).await?;
    let function = call.parameter("function").optional(Field::function)?;
    let rates = store.beacon_rates(scope.clone(), artifact, function.clone(), crate::now()).await?;
    let answer = BeaconRates {
        artifact_id: artifact.to_string(),
        environment_id: scope.environment.into(),
        beacon_function: function,
        lookback_hours: rates.lookback_hours,
        since: rates.since.to_string(),
        observed: rates.observed.map(BeaconRate::from),
        reported: rates.reported.map(BeaconRate::from),
        pending_events: rates.pending_events,
    };
    json(StatusCode::OK, &answer)
}
