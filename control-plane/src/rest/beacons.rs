//! `POST /signals/beacons`.

use execproof_evidence::Timestamp;
use execproof_evidence::beacon::window::Stream;
use execproof_evidence::beacon::{Kind, Source};
use hyper::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::call::Call;
use super::fields::{Field, Scalar, join};
use super::problem::Problem;
use super::{Answer, body, json};
use crate::access::Operator;
use crate::limits::MAX_POSTED_BEACONS;
use crate::store::{BeaconEvent, BeaconFate, ReportError, Store};

const MAX_LISTED_REJECTIONS: usize = 100;
const WINDOWS_RETRY_SECONDS: u32 = 30;

/// One call of a beacon function. Fields are also read in camelCase. In an object that has `events`,
/// all but `nonce` and `sequence` may stand beside that list, for the events that leave them out.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[schemars(rename = "BeaconEvent")]
pub struct PostedEvent {
    /// Required: `sha256:` and the digest of the image or program.
    #[serde(alias = "artifactId")]
    artifact_id: Option<String>,
    /// Required, unless the token opens only one environment.
    #[serde(alias = "environmentId", alias = "environment")]
    environment_id: Option<String>,
    /// Required: `ebpf_uprobe`, `etw_dynamic` or `dyld_interpose`.
    #[serde(alias = "beaconSource", alias = "source")]
    beacon_source: Option<String>,
    /// Required: the symbol name or address range.
    #[serde(alias = "beaconFunction", alias = "function")]
    beacon_function: Option<String>,
    /// Required: a value that no other event of this artifact and environment has.
    nonce: Option<Scalar>,
    /// Required: the event's number, counted per producer, artifact, environment and function.
    #[serde(
        alias = "beacon_sequence",
        alias = "beaconSequence",
        alias = "sequence_number",
        alias = "sequenceNumber"
    )]
    sequence: Option<Scalar>,
    /// When it happened, in RFC 3339. It is checked, but windows are dated by the server's clock.
    #[serde(alias = "observed_at", alias = "observedAt")]
    timestamp: Option<String>,
    /// Tells apart senders that share a token and count on their own.
    producer: Option<String>,
}

/// What became of the events. The accepted ones are on disk.
#[derive(Debug, Default, Serialize, JsonSchema)]
#[schemars(rename = "BeaconReceipt")]
pub struct Receipt {
    accepted: usize,
    /// Events whose nonce is known.
    duplicate: usize,
    rejected: usize,
    /// The first 100 of the rejected events.
    rejections: Vec<Rejection>,
}

#[derive(Debug, Serialize, JsonSchema)]
struct Rejection {
    /// The event's place in the request, from 0.
    index: usize,
    reason: String,
}

pub async fn post(store: &Store, Call { operator, .. }: Call, bytes: Vec<u8>) -> Answer {
    let client = operator.clone();
    let (places, events): (Vec<_>, Vec<_>) =
        body::parse(bytes, move |json| read_events(json, &client)).await?.into_iter().unzip();
    let fates = store.report_beacons(operator, events, crate::now()).await.map_err(|error| match error {
        ReportError::Leap { index, .. } => Problem::invalid(&join(&places[index], "sequence"), error),
        ReportError::TooManyWindows => Problem::too_many(error, WINDOWS_RETRY_SECONDS),
        ReportError::Store(error) => error.into(),
    })?;
    let mut receipt = Receipt::default();
    for (index, fate) in fates.into_iter().enumerate() {
        match fate {
            BeaconFate::Accepted => receipt.accepted += 1,
            BeaconFate::Duplicate => receipt.duplicate += 1,
            BeaconFate::Rejected(reason) => receipt.rejections.push(Rejection { index, reason }),
        }
    }
    receipt.rejected = receipt.rejections.len();
    receipt.rejections.truncate(MAX_LISTED_REJECTIONS);
    json(StatusCode::ACCEPTED, &receipt)
}

/// Each event, with its place in the body.
fn read_events(json: &Value, client: &Operator) -> Result<Vec<(String, BeaconEvent)>, Problem> {
    let now = crate::now();
    let (name, list, shared) = match (json, json.get("events")) {
        (Value::Array(list), _) => ("", list, PostedEvent::default()),
        (_, Some(Value::Array(list))) => ("events", list, body::object("", json)?),
        (_, Some(_)) => return Err(Problem::invalid("events", "must be a list")),
        (_, None) => {
            let event =
                body::object::<PostedEvent>("", json)?.check("", &PostedEvent::default(), client, now)?;
            return Ok(vec![(String::new(), event)]);
        }
    };
    if list.len() > MAX_POSTED_BEACONS {
        let field = if name.is_empty() { "body" } else { name };
        return Err(Problem::about(
            StatusCode::PAYLOAD_TOO_LARGE,
            field,
            format!("has more than {MAX_POSTED_BEACONS} events"),
        ));
    }
    let read = |(index, json)| {
        let place = format!("{name}[{index}]");
        let event = body::object::<PostedEvent>(&place, json)?.check(&place, &shared, client, now)?;
        Ok((place, event))
    };
    list.iter().enumerate().map(read).collect()
}

impl PostedEvent {
    fn check(
        &self,
        place: &str,
        shared: &Self,
        client: &Operator,
        now: Timestamp,
    ) -> Result<BeaconEvent, Problem> {
        let field = |name, of: fn(&Self) -> &Option<String>| {
            Field::new(place, name, of(self).as_ref()).or(Field::new("", name, of(shared).as_ref()))
        };
        let sources: Vec<_> = Source::ALL.iter().map(|&source| (source.name(), source)).collect();
        let stream = Stream {
            artifact: field("artifact_id", |event| &event.artifact_id).artifact()?,
            environment: field("environment_id", |event| &event.environment_id).scope(client)?.environment,
            function: field("beacon_function", |event| &event.beacon_function).function()?,
            source: field("beacon_source", |event| &event.beacon_source).choice(&sources)?,
            producer: field("producer", |event| &event.producer).producer(client)?,
            kind: Kind::Reported,
            binary_digest: None,
        };
        field("timestamp", |event| &event.timestamp).optional(|field| field.time(now))?;
        Ok(BeaconEvent {
            stream,
            sequence: Field::new(place, "sequence", self.sequence.as_ref()).count()?,
            nonce: Field::new(place, "nonce", self.nonce.as_ref()).label()?,
        })
    }
}
