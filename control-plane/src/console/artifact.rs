//! One artifact: where it ran, its timeline, its execution evidence, its findings and its graph.

use std::cmp::Reverse;
use std::sync::LazyLock;

use bytes::Bytes;
use execproof_evidence::dsse::Envelope;
use execproof_evidence::execution::ExecutionEvidence;
use execproof_evidence::graph::picture::Picture;
use execproof_evidence::statement::Statement;
use execproof_evidence::{ArtifactId, EnvironmentId};
use execproof_policy::engine::{Decision, Finding, Suppression};
use execproof_policy::runtime::{Runtime, explain};
use execproof_policy::words::{families, short_digest};
use futures_util::StreamExt;
use http_body_util::StreamBody;
use hyper::StatusCode;
use hyper::body::Frame;
use maud::{Markup, html};
use tonic::body::Body;

use super::frame::{
    Page, ago, artifact_page, attestation_link, bundle_button, empty, number, percent, table, text,
};
use super::{Answer, Problem, Visit, link, saved_as, timeline, typed};
use crate::fairness::Slots;
use crate::replay::Auditor;
use crate::store::ArtifactSummary;
use crate::{graph, grpc, records};

const TIMELINE_WINDOWS: u32 = 10_000;
/// A picture shows the same paths whether it is drawn from these or from all.
const GRAPH_WINDOWS: u32 = 500;
const MAX_FINDINGS: usize = 200;
const NAMED_SYMBOLS: usize = 5;

static PICTURES: LazyLock<Slots> = LazyLock::new(|| Slots::per_tenant(2));

async fn find(visit: &Visit<'_>, id: &str) -> Result<ArtifactSummary, Problem> {
    let unknown = || Problem::not_found("No artifact with this digest has been seen to run.");
    let artifact = format!("sha256:{id}").parse().map_err(|_| unknown())?;
    let summary = visit.store.artifact_summary(visit.operator.tenant, artifact, visit.environment()?).await?;
    Some(summary).filter(|summary| !summary.places.is_empty()).ok_or_else(unknown)
}

pub(super) async fn page(visit: &Visit<'_>, id: &str) -> Result<Page, Problem> {
    let (summary, only) = (find(visit, id).await?, visit.environment()?);
    let (artifact, before) = (summary.artifact, visit.query.parsed("before")?);
    let windows = visit
        .store
        .latest_windows(visit.operator.tenant, artifact, only.clone(), before, TIMELINE_WINDOWS)
        .await?;
    let earlier = windows.last().filter(|_| windows.len() == TIMELINE_WINDOWS as usize).map(|oldest| {
        let fields = [
            ("environment", only.as_ref().map_or("", EnvironmentId::as_str)),
            ("before", &oldest.position.to_string()),
        ];
        link(&format!("/artifacts/{id}"), &fields)
    });
    let (places, traces, findings) =
        (places(visit, &summary).await?, traces(visit, &summary).await?, findings(visit, artifact).await);
    let picture = link(&format!("/artifacts/{id}/graph.svg"), &[]);
    let content = html! {
        p.quiet {
            code { (artifact) }
            @if only.is_some() && visit.operator.environment.is_none() {
                " · " a href=(artifact_page(artifact, None)) { "Show every environment" }
            }
        }
        (places)
        h2 { "Hits and gaps" }
        @if windows.is_empty() {
            (empty("No beacon has fired in it.", "execproof symbols FILE   # choose a function\nexecproof config push --environment ENVIRONMENT beacons.yaml"))
        } @else {
            (timeline::draw(&windows))
        }
        @if let Some(earlier) = earlier { p { a href=(earlier) { "Earlier windows" } } }
        h2 { "Findings" }
        (findings)
        h2 { "Execution evidence" }
        (traces)
        h2 { "Graph" }
        @if visit.operator.environment.is_some() {
            p.quiet { "A graph spans environments, and this token opens only one." }
        } @else {
            div.scroll.picture role="region" aria-label="Graph" tabindex="0" {
                img src=(picture) alt="The artifact, what it holds, and the environments in which its functions ran";
            }
            p.quiet { "Drawn from its documents and its latest windows. " code { "execproof graph export" } " signs the whole." }
        }
    };
    Ok(Page::new(summary.tag.unwrap_or_else(|| format!("Artifact {}", short_digest(id))), content))
}

async fn places(visit: &Visit<'_>, summary: &ArtifactSummary) -> Result<Markup, Problem> {
    let mut rows = Vec::new();
    for (environment, presence) in &summary.places {
        let rates =
            visit.store.beacon_rates(visit.scope(environment), summary.artifact, None, crate::now()).await?;
        let rate = rates.observed.map_or(html! { "no data" }, |rate| percent(rate.verification_rate));
        rows.push([
            html! { a href=(artifact_page(summary.artifact, Some(environment))) { (environment) } },
            html! { @if presence.hosts == 0 { "reported, not seen" } @else { (number(presence.hosts)) } },
            ago(presence.last_at),
            html! { (rate) span.quiet { " over " (rates.lookback_hours) " h" } },
            bundle_button(summary.artifact, environment),
        ]);
    }
    let columns = ["Environment", "Hosts", "Last ran", "Verification rate", "For an auditor"];
    Ok(table("Where it ran", &columns, rows))
}

async fn traces(visit: &Visit<'_>, summary: &ArtifactSummary) -> Result<Markup, Problem> {
    let mut rows = Vec::new();
    for (environment, reported) in
        summary.places.keys().flat_map(|environment| [(environment, false), (environment, true)])
    {
        let latest =
            visit.store.latest_execution(&visit.scope(environment), summary.artifact, reported).await?;
        let Some(record) = latest else { continue };
        let envelope = Envelope::parse(&record.envelope).map_err(Problem::internal)?;
        let trace = Statement::<ExecutionEvidence>::parse(envelope.unverified_payload())
            .map_err(Problem::internal)?
            .predicate;
        let busiest = trace.trace_summary.hot_symbols.iter().take(NAMED_SYMBOLS);
        rows.push([
            html! { (environment) @if reported { " " span.tag { "reported, not seen" } } },
            ago(trace.observation_window.end),
            html! { (families(&trace.trace_summary)) },
            html! { @for name in busiest { div.wide { (text(name)) } } },
            attestation_link(record.id),
        ]);
    }
    if rows.is_empty() {
        let words = "No trace has been taken. An agent takes one when the artifact uses some CPU time, unless the config turns that off.";
        return Ok(empty(
            words,
            "execproof config show --environment ENVIRONMENT   # Signals.ExecutionEvidence",
        ));
    }
    let columns = ["Environment", "Taken", "System calls", "Busiest functions", "Attestation"];
    Ok(table("Execution evidence", &columns, rows))
}

/// The rest of the page is of use without them.
async fn findings(visit: &Visit<'_>, artifact: ArtifactId) -> Markup {
    let latest = async { Auditor::new(visit.store, visit.operator)?.latest_findings(artifact).await };
    let (proof, mut findings) = match latest.await {
        Ok(Some(found)) => found,
        Ok(None) => {
            let command = format!(
                "execproof evidence export --artifact {artifact} --out evidence\n\
                 execproof evaluate --image {artifact} \\\n  \
                 --sbom sbom.json --feed advisories --evidence evidence --key private-key.pem --out verdict"
            );
            return empty("It has not been evaluated against advisories.", &command);
        }
        Err(crate::replay::Failure::Replay(error)) => {
            return html! { p.quiet { "They cannot be shown: " (text(&error.detail)) "." } };
        }
        Err(error) => {
            tracing::error!(%error, "cannot read findings");
            return html! { p.quiet { "They cannot be read now; see the server's log." } };
        }
    };
    findings.sort_by_key(|finding| (finding.runtime, Reverse(finding.decision), Reverse(finding.severity)));
    let columns = ["Advisory", "Runtime", "Package", "Severity", "Decision", "Fixed in"];
    html! {
        @if findings.is_empty() {
            p { "No advisory matched." }
        } @else {
            (table("Findings", &columns, findings.iter().take(MAX_FINDINGS).map(row)))
        }
        p.quiet {
            @if findings.len() > MAX_FINDINGS { "These are the first " (MAX_FINDINGS) " of " (number(findings.len() as u64)) ". " }
            "From the run " code { (proof.run_id) } ", which the key " code { (short_digest(&proof.signed_by.hex())) } " signed "
            (ago(proof.signed_at)) ". The server replayed it, and cannot vouch for its inputs."
        }
    }
}

fn row(finding: &Finding) -> [Markup; 6] {
    let decision = match finding.suppressed {
        Some(Suppression::Vex) => "VEX",
        Some(Suppression::Exception) => "excepted",
        None => finding.decision.name(),
    };
    [
        html! { div.wide { (text(&finding.advisory)) div.quiet { (text(&explain(finding))) } } },
        html! { span.tag.bad[finding.runtime == Runtime::Ran] { (finding.runtime.name().replace('_', " ")) } },
        html! { div.wide { (text(&finding.package.to_string())) } },
        html! { @if finding.severity_assumed { "unrated" } @else { (finding.severity.name()) } },
        html! { span.bad[finding.decision == Decision::Fail] { (decision) } },
        text(finding.fixed.as_deref().unwrap_or_default()),
    ]
}

pub(super) async fn graph(visit: &Visit<'_>, id: &str) -> Answer {
    if visit.operator.environment.is_some() {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "A graph needs a token that opens every environment.",
        ));
    }
    let (artifact, tenant) = (find(visit, id).await?.artifact, visit.operator.tenant);
    let _turn = PICTURES.take().await;
    let windows = visit.store.latest_windows(tenant, artifact, None, None, GRAPH_WINDOWS + 1).await?;
    // By arrival and not by time, since a fleet's windows may all end together.
    let skipped = windows.get(GRAPH_WINDOWS as usize).map(|older| older.position).unwrap_or_default();
    let graph =
        graph::assemble(visit.store, tenant, artifact, None, skipped).await.map_err(
            |failure| match failure {
                records::Failure::Store(error) => error.into(),
                other => Problem::new(StatusCode::CONFLICT, other),
            },
        )?;
    let picture = tokio::task::spawn_blocking(move || Picture::of(&graph, true).to_svg()).await;
    Ok(typed("image/svg+xml", picture.map_err(Problem::internal)?))
}

pub(super) async fn bundle(visit: &Visit<'_>, id: &str, sealer: &grpc::Router) -> Answer {
    let artifact = find(visit, id).await?.artifact;
    let environment = visit
        .environment()?
        .ok_or_else(|| Problem::new(StatusCode::BAD_REQUEST, "A bundle is about one environment."))?;
    // A failure on the way breaks the download off, so that a part never passes for the whole.
    let parts = sealer.export_bundle(visit.operator, artifact, &environment).await?;
    let frames = parts.map(|part| part.map(|part| Frame::data(Bytes::from(part.data))));
    let response = typed("application/gzip", "").map(|_| Body::new(StreamBody::new(frames)));
    Ok(saved_as(&format!("{}-{environment}.tar.gz", short_digest(id)), response))
}
