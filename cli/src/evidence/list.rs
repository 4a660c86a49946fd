//! `execproof evidence list`.

use anyhow::Context as _;
use execproof_evidence::beacon::BeaconAttestation;
use execproof_evidence::dsse::Envelope;
use execproof_evidence::execution::ExecutionEvidence;
use execproof_evidence::statement::{Predicate, Statement};
use execproof_evidence::watch::WatchReport;
use execproof_evidence::{canonical, text};
use execproof_policy::words::{families, rate};
use execproof_proto::v1::Evidence;
use serde_json::{Value, json};

use super::Pages;
use crate::server::wire_time;
use crate::terminal::{self, JsonArray, Output, Table, short_digest};
use crate::time;

const COLUMNS: [&str; 8] = ["ID", "ENDED", "ENVIRONMENT", "HOST", "ARTIFACT", "HITS", "RATE", "FUNCTION"];

pub async fn run(mut pages: Pages<'_>, json: bool, out: &mut Output) -> anyhow::Result<()> {
    let (mut array, mut table) = (JsonArray::default(), Table::new(COLUMNS));
    while !out.is_closed()
        && let Some(page) = pages.next().await?
    {
        for evidence in &page {
            let unreadable = || format!("cannot read attestation {}", evidence.id);
            if json && pages.follow {
                out.json_line(&to_json(evidence).with_context(unreadable)?)?;
            } else if json {
                array.push(out, &to_json(evidence).with_context(unreadable)?)?;
            } else {
                table.row(to_row(evidence).with_context(unreadable)?);
            }
        }
        table.print(out)?;
    }
    if json {
        array.finish(out)?;
    } else if table.is_empty() {
        terminal::note(
            "No evidence matches. A window is signed when it closes, after BatchWindowSeconds; \
             `execproof agent list` shows what is watched.",
        );
    }
    Ok(())
}

fn to_row(evidence: &Evidence) -> anyhow::Result<[String; 8]> {
    let envelope = Envelope::parse(&evidence.envelope)?;
    // The server signs what clients report, and such evidence has no host.
    let host = if evidence.agent_id.is_empty() {
        "(reported)".to_owned()
    } else if evidence.revoked {
        format!("{} (revoked)", evidence.hostname)
    } else {
        evidence.hostname.clone()
    };
    if evidence.predicate_type == ExecutionEvidence::TYPE {
        let execution = Statement::<ExecutionEvidence>::parse(envelope.unverified_payload())?.predicate;
        return Ok([
            short_digest(&evidence.id),
            time::relative(execution.observation_window.end, time::now()),
            execution.environment_id.into(),
            host,
            short_digest(&execution.artifact_id.0.hex()),
            execution.observation.hit_count.to_string(),
            "-".to_owned(),
            format!("(trace; system calls: {})", families(&execution.trace_summary)),
        ]);
    }
    if evidence.predicate_type == WatchReport::TYPE {
        let report = Statement::<WatchReport>::parse(envelope.unverified_payload())?.predicate;
        return Ok([
            short_digest(&evidence.id),
            time::relative(report.window_end, time::now()),
            report.environment_id.into(),
            host,
            short_digest(&report.artifact_id.0.hex()),
            "0".to_owned(),
            "-".to_owned(),
            format!("(watch report; {} silent, {} not watched)", report.silent.len(), report.unwatched.len()),
        ]);
    }
    let beacon = Statement::<BeaconAttestation>::parse(envelope.unverified_payload())?.predicate;
    Ok([
        short_digest(&evidence.id),
        time::relative(beacon.window_end, time::now()),
        beacon.environment_id.into(),
        host,
        short_digest(&beacon.artifact_id.0.hex()),
        format!("{}{}", if beacon.observation.count_exact { "" } else { ">=" }, beacon.observation.hit_count),
        rate(beacon.verification_rate),
        beacon.beacon_function,
    ])
}

/// The statement is decoded as plain JSON, so that fields which this release does not know are kept.
fn to_json(evidence: &Evidence) -> anyhow::Result<Value> {
    let statement = canonical::parse(&Envelope::parse(&evidence.envelope)?.unverified_payload().bytes)?;
    Ok(json!({
        "id": evidence.id,
        "predicate_type": evidence.predicate_type,
        "envelope": canonical::parse(text::decode(&evidence.envelope)?.as_bytes())?,
        "statement": statement,
        "public_key": evidence.public_key,
        "agent_id": evidence.agent_id,
        "hostname": evidence.hostname,
        "revoked": evidence.revoked,
        "received_at": wire_time(evidence.received_at),
    }))
}
