//! The server's config: the saved copy, and what the tracer and the batcher need of it.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use execproof_evidence::beacon::Source;
use execproof_evidence::beacon::batch::Settings;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::files::{self, Access};
use execproof_platform::{Beacon, Mode, Plan, Selector};
use execproof_proto::v1;
use execproof_proto::v1::beacon_function::Target;
use prost::Message;

use crate::pipeline::{Limits, Pipeline};

const SAVED: &str = "config.pb";

/// The last config, unless it is damaged. The server sends it again in any case.
pub(super) fn load(folder: &Path) -> Option<v1::Config> {
    let bytes = match files::read(&folder.join(SAVED), 2 * execproof_proto::MAX_MESSAGE_BYTES) {
        Err(error) if error.kind() == ErrorKind::NotFound => return None,
        read => read.unwrap_or_default(),
    };
    let whole =
        bytes.split_last_chunk().filter(|(message, sum)| crc32fast::hash(message).to_be_bytes() == **sum);
    let config = whole.and_then(|(message, _)| Message::decode(message).ok());
    if config.is_none() {
        tracing::error!("the saved config is damaged; nothing is watched until the server sends it again");
    }
    config
}

pub(super) fn save(folder: &Path, config: &v1::Config) -> std::io::Result<()> {
    let mut bytes = config.encode_to_vec();
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    files::replace(&folder.join(SAVED), &bytes, Access::Owner)
}

/// `resumed` says that this config was in force before the agent started.
pub(super) async fn apply(config: &v1::Config, resumed: bool, pipeline: &Pipeline) -> anyhow::Result<()> {
    let section = config.beacon.clone().unwrap_or_default();
    let window = Duration::from_secs(section.batch_window_seconds.max(1).into());
    let execution = config.execution_evidence.clone().unwrap_or_default();
    // A pattern from a newer server that this release cannot read selects nothing.
    let captured = execution
        .artifact_patterns
        .iter()
        .filter(|_| execution.enabled)
        .filter_map(|pattern| pattern.parse().ok());
    let limits = Limits {
        window: Duration::from_secs(60 * u64::from(execution.rate_limit_window_minutes.max(1))),
        max_hot_symbols: execution.max_hot_symbols,
        min_events: execution.min_events_threshold.into(),
    };
    let plan = Plan {
        version: config.version,
        beacons: beacons(&section).flatten().collect(),
        event_burst: section.event_burst.max(1),
        events_per_second: section.events_per_second.max(1),
        budget_percent: if section.budget_percent > 0.0 {
            section.budget_percent
        } else {
            Plan::default().budget_percent
        },
        window,
        captured: captured.map(Selector::Pattern).collect(),
        capture_length: Duration::from_secs(execution.capture_seconds.max(1).into()),
        resumed,
    };
    let settings = Settings {
        window,
        max_batch_size: section.max_batch_size.max(1).into(),
        nonce_ttl: Duration::from_secs(section.nonce_ttl_seconds.into()),
    };
    tracing::info!(version = plan.version, functions = plan.beacons.len(), "applying config");
    pipeline.use_profile(&config.signing_profile).await?;
    pipeline.apply(plan, settings, limits).await
}

/// Each function of an enabled section, or why this release cannot read it. A newer server may send
/// what an older agent does not know, and that must fail one function, not the config.
pub(super) fn beacons(section: &v1::BeaconConfig) -> impl Iterator<Item = Result<Beacon, String>> {
    section
        .functions
        .iter()
        .filter(|_| section.enabled)
        .map(|function| beacon(function).map_err(|error| error.to_string()))
}

fn beacon(entry: &v1::BeaconFunction) -> anyhow::Result<Beacon> {
    let too_new =
        |what: &str| anyhow::anyhow!("this agent is too old to know the function's {what}; upgrade it");
    Ok(Beacon {
        selector: Selector::Pattern(entry.artifact_pattern.parse()?),
        function: match entry.target.as_ref().ok_or_else(|| too_new("kind of target"))? {
            Target::SymbolName(name) => Function::symbol(name)?,
            Target::AddressRange(range) => Function::Range(range.parse()?),
        },
        source: match entry.source.try_into().map_err(|_| too_new("source"))? {
            v1::Source::Unspecified => None,
            v1::Source::EbpfUprobe => Some(Source::EbpfUprobe),
            v1::Source::EtwDynamic => Some(Source::EtwDynamic),
            v1::Source::DyldInterpose => Some(Source::DyldInterpose),
        },
        mode: match entry.mode.try_into().map_err(|_| too_new("mode"))? {
            v1::Mode::Unspecified | v1::Mode::Budget => Mode::Budget,
            v1::Mode::Exact => Mode::Exact,
        },
    })
}
