//! The OpenAPI document, from the route table and the types that the routes read and write.

use execproof_policy::replay::Diff;
use schemars::generate::SchemaSettings;
use schemars::{Schema, SchemaGenerator};
use serde_json::{Value, json};

use super::call::placeholder;
use super::{Operation, ROUTES, Route, beacons, execution, monitor, problem, rate, records, replay, trace};
use crate::limits::MAX_POSTED_BEACONS;

pub fn document() -> Value {
    let settings = SchemaSettings::draft2020_12().with(|settings| {
        settings.definitions_path = "/components/schemas".into();
    });
    let mut requests = settings.clone().for_deserialize().into_generator();
    let mut answers = settings.for_serialize().into_generator();
    let mut paths = json!({});
    for route in &ROUTES {
        paths[route.path][route.method.as_str().to_lowercase()] =
            describe(route, &mut requests, &mut answers);
    }
    let mut schemas = requests.take_definitions(true);
    schemas.extend(answers.take_definitions(true));
    json!({
        "openapi": "3.1.0",
        "info": {"title": "execproof", "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {"schemas": schemas, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    })
}

fn describe(route: &Route, requests: &mut SchemaGenerator, answers: &mut SchemaGenerator) -> Value {
    let (summary, request, answer, statuses): (_, _, _, &[(&str, &str)]) = match route.operation {
        Operation::PostBeacons => (
            "Report beacon events, to be signed as `reported` when their window closes",
            Some(one_or_many(&requests.subschema_for::<beacons::PostedEvent>())),
            answers.subschema_for::<beacons::Receipt>(),
            &[("202", "How many events were accepted, duplicate or rejected")],
        ),
        Operation::GetBeaconRate => (
            "The verification rate over the lookback",
            None,
            answers.subschema_for::<rate::BeaconRates>(),
            &[("200", "The rates, which are null where there is no data")],
        ),
        Operation::PostExecutionEvidence => (
            "Report a raw trace, to be reduced and signed as `reported`",
            Some(requests.subschema_for::<trace::RawTrace>().to_value()),
            answers.subschema_for::<execution::Receipt>(),
            &[("201", "It was signed and stored"), ("200", "It was not needed; `outcome` says why")],
        ),
        Operation::GetExecutionEvidence => (
            "The latest execution evidence",
            None,
            answers.subschema_for::<execution::LatestEvidence>(),
            &[("200", "The evidence")],
        ),
        Operation::PostRecords => (
            "Add a document as records. Any but an SBOM, a scan or an attestation needs an admin",
            Some(
                json!({"description": "Any document that `execproof evidence add` takes, XML and text included"}),
            ),
            answers.subschema_for::<records::AddedDocument>(),
            &[("201", "It was stored"), ("200", "All of it was stored before")],
        ),
        Operation::ListRecords => (
            "Records by subject and type, oldest first",
            None,
            answers.subschema_for::<records::RecordPage>(),
            &[("200", "A page")],
        ),
        Operation::RecordExists => (
            "Whether a record that is not revoked has this id, or this subject and type",
            None,
            answers.subschema_for::<records::Existence>(),
            &[("200", "The answer")],
        ),
        Operation::GetRecord => {
            ("One record", None, answers.subschema_for::<records::StoredRecord>(), &[("200", "The record")])
        }
        Operation::GetRecordPayload => (
            "A record's payload, whatever its size",
            None,
            answers.subschema_for::<Value>(),
            &[("200", "Its canonical JSON")],
        ),
        Operation::ListReplayProofs => (
            "Replay proofs, oldest first",
            None,
            answers.subschema_for::<Vec<replay::ReplayProofSummary>>(),
            &[("200", "A page. If there is another, `X-Next-Page-Token` is set")],
        ),
        Operation::DiffReplayProofs => (
            "Which inputs changed between two runs, and which findings moved",
            None,
            answers.subschema_for::<Diff>(),
            &[("200", "The differences")],
        ),
        Operation::GetReplayProof => (
            "A run's proof",
            None,
            answers.subschema_for::<replay::StoredReplayProof>(),
            &[("200", "The proof")],
        ),
        Operation::VerifyReplayProof => (
            "Verify a run's proof, and log that under the request's `X-Correlation-Id`",
            Some(requests.subschema_for::<replay::VerificationRequest>().to_value()),
            answers.subschema_for::<replay::VerificationResult>(),
            &[("200", "Whether it passed")],
        ),
        Operation::GetReplayBundle => {
            ("A run's `input` or `output` bundle", None, Schema::default(), &[("200", "The .tar.zst")])
        }
        Operation::GetOpenApi => {
            ("This document", None, answers.subschema_for::<Value>(), &[("200", "OpenAPI 3.1")])
        }
        Operation::GetHealth => (
            "Whether the process answers",
            None,
            answers.subschema_for::<monitor::Health>(),
            &[("200", "It does")],
        ),
        Operation::GetReadiness => (
            "Whether the database answers and the server is not stopping",
            None,
            answers.subschema_for::<monitor::Health>(),
            &[("200", "It is ready; otherwise 503")],
        ),
        Operation::GetMetrics => (
            "This replica's metrics, for a token that opens all of the default tenant",
            None,
            Schema::default(),
            &[("200", "OpenMetrics text")],
        ),
    };
    let in_path = route.path.split('/').filter_map(placeholder);
    let in_path = in_path
        .map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}));
    let in_query = route.query.iter().map(
        |(name, meaning)| json!({"name": name, "in": "query", "description": meaning, "schema": {"type": "string"}}),
    );
    let problem = answers.subschema_for::<problem::Document>();
    let security =
        route.need.map_or(json!([]), |need| json!([{"token": [need.role.name()]}, {"token": ["admin"]}]));
    let mut operation = json!({
        "operationId": format!("{:?}", route.operation),
        "summary": summary,
        "security": security,
        "parameters": in_path.chain(in_query).collect::<Vec<_>>(),
        "responses": {
            "default": {"description": "A failure", "content": {"application/problem+json": {"schema": problem}}},
        },
    });
    let media_type = match route.operation {
        Operation::GetReplayBundle => "application/zstd",
        Operation::GetMetrics => "application/openmetrics-text",
        _ => "application/json",
    };
    for (status, meaning) in statuses {
        operation["responses"][status] =
            json!({"description": meaning, "content": {media_type: {"schema": answer}}});
    }
    if let Some(schema) = request {
        operation["requestBody"] =
            json!({"required": true, "content": {"application/json": {"schema": schema}}});
    }
    operation
}

fn one_or_many(event: &Schema) -> Value {
    let list = json!({"type": "array", "items": event, "maxItems": MAX_POSTED_BEACONS});
    json!({"anyOf": [{"allOf": [event, {"type": "object", "properties": {"events": list}}]}, list]})
}
