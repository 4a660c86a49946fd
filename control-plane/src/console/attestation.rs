//! One attestation: what it proves and what it does not, who signed it, and its very bytes.

use execproof_evidence::beacon::{Import, Kind};
use execproof_evidence::dsse::Envelope;
use execproof_evidence::trust::Attestation;
use execproof_policy::words::{self, short_digest};
use maud::html;

use super::frame::{Page, ago, artifact_page, bundle_button, text};
use super::{Answer, Problem, Visit, link, saved_as, typed};
use crate::store::EvidenceRecord;

async fn find(visit: &Visit<'_>, id: &str) -> Result<EvidenceRecord, Problem> {
    let unknown = || Problem::not_found("There is no attestation with this id.");
    let id = format!("sha256:{id}").parse().map_err(|_| unknown())?;
    visit
        .store
        .find_evidence(visit.operator.tenant, visit.operator.environment.clone(), id)
        .await?
        .ok_or_else(unknown)
}

pub(super) async fn envelope(visit: &Visit<'_>, id: &str) -> Answer {
    let response = typed("application/json", find(visit, id).await?.envelope);
    Ok(saved_as(&format!("{}.dsse.json", short_digest(id)), response))
}

pub(super) async fn page(visit: &Visit<'_>, id: &str) -> Result<Page, Problem> {
    let record = find(visit, id).await?;
    let envelope = Envelope::parse(&record.envelope).map_err(Problem::internal)?;
    let statement: serde_json::Value =
        serde_json::from_slice(&envelope.unverified_payload().bytes).map_err(Problem::internal)?;
    let attestation = Attestation::read(envelope.verify(&record.signing_key).map_err(Problem::internal)?)
        .map_err(Problem::internal)?;
    let (lines, limits) = describe(&attestation);
    let (artifact, environment, key) =
        (attestation.artifact(), attestation.environment(), &record.signing_key);
    let content = html! {
        @if record.revoked {
            p.alert role="alert" { "This counts for nothing: it was signed or received after its agent was revoked." }
        }
        h2 { @if record.revoked { "What it says" } @else { "What it proves" } }
        p.claim { (text(lines.first().map_or("", String::as_str))) }
        dl {
            // Each further line is a label in ten columns, and its text.
            @for (label, value) in lines.iter().skip(1).filter_map(|line| line.split_at_checked(10)) {
                dt { (label.trim()) }
                dd { @if label.trim() == "artifact" { a href=(artifact_page(artifact, Some(environment))) { code { (artifact) } } } @else { (text(value)) } }
            }
        }
        h2 { "What it does not prove" }
        ul { @for limit in limits { li { (limit) } } }
        h2 { "Signer" }
        dl {
            dt { "signed by" }
            dd {
                @match (&record.agent, &record.hostname) {
                    (Some(agent), host) => {
                        "the agent " a href=(link("/agents", &[("host", &agent.0)])) { code { (agent) } }
                        " on " (text(host.as_deref().unwrap_or_default()))
                    }
                    (None, _) => "the server, for a client",
                }
            }
            dt { "key" } dd { code { (key.id()) } " (" (key.profile()) ")" }
            dt { "signed" } dd { (ago(attestation.signed_at())) }
            dt { "received" } dd { (ago(record.received_at)) }
            @if let Some(from) = record.revoked_from { dt { "revoked" } dd.warn { "its agent, from " (from) } }
            @if record.log_entry.is_some() { dt { "logged" } dd { "in the transparency log" } }
        }
        h2 { "Check it yourself" }
        div.actions {
            a.button href=(link(&format!("/attestations/{id}/envelope"), &[])) { "Download the envelope" }
            @if !matches!(attestation, Attestation::Watch(_)) { (bundle_button(artifact, environment)) }
        }
        pre tabindex="0" { "execproof verify --trust trust-root.pem " (short_digest(id)) ".dsse.json" }
        details { summary { "The signed statement" } pre tabindex="0" { (format!("{statement:#}")) } }
        details { summary { "The raw envelope" } pre.raw tabindex="0" { (String::from_utf8_lossy(&record.envelope)) } }
    };
    Ok(Page::new(format!("Attestation {}", short_digest(id)), content))
}

/// The words of `execproof verify`, and what they leave open.
fn describe(attestation: &Attestation) -> (Vec<String>, Vec<&'static str>) {
    let (lines, mut limits, kind, imported): (_, Vec<_>, _, Option<Import>) = match attestation {
        Attestation::Beacon(beacon) => {
            let (beacon, mut limits) = (
                &beacon.content().predicate,
                vec!["That the function did its job, or that nothing else ran."],
            );
            let seen = &beacon.observation;
            limits.extend(
                (!seen.count_exact).then_some("How often it was called: the count is a lower bound."),
            );
            (words::beacon(beacon), limits, seen.kind, seen.imported)
        }
        Attestation::Execution(trace) => {
            let trace = &trace.content().predicate;
            let limits = vec!["That it never does anything else: a trace is short, and misses what is rare."];
            (words::execution(trace, true), limits, trace.observation.kind, trace.observation.imported)
        }
        Attestation::Watch(report) => {
            let limits =
                vec!["That these functions did not run, or cannot.", "That the artifact ran at all."];
            (words::watch(&report.content().predicate), limits, Kind::FunctionEntry, None)
        }
        _ => (Vec::new(), Vec::new(), Kind::Reported, None),
    };
    limits.extend(imported.map(|_| "That the recording is true: anyone can make one up."));
    limits.push(match kind {
        Kind::Reported => "That any of it happened: it is the word of whoever holds a token.",
        Kind::InterposedCall | Kind::ProviderEvent | Kind::ImageLoaded => {
            "That the program was honest: it could forge this, as could root on its host."
        }
        _ => "That the host was sound: root there could forge this.",
    });
    (lines, limits)
}
