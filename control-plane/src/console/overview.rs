//! Artifacts against environments: what ran where, how lately, and at what verification rate.

use std::collections::BTreeSet;

use execproof_evidence::{ArtifactId, EnvironmentId};
use execproof_policy::words::{counted, short_digest};
use maud::{Markup, html};

use super::fleet::ENROL;
use super::frame::{Page, ago, artifact_page, empty, percent, table, text};
use super::{Problem, Visit, link};
use crate::store::{ArtifactSummary, Presence};

const PAGE_SIZE: u32 = 25;

pub(super) async fn page(visit: &Visit<'_>) -> Result<Page, Problem> {
    let (search, skip) = (visit.query.text("search"), visit.query.parsed::<u32>("skip")?.unwrap_or(0));
    let (tenant, only) = (visit.operator.tenant, visit.environment()?);
    let mut artifacts =
        visit.store.latest_artifacts(tenant, only.clone(), search.to_owned(), skip, PAGE_SIZE + 1).await?;
    let has_more = artifacts.split_off(artifacts.len().min(PAGE_SIZE as usize)).pop().is_some();
    if artifacts.is_empty() && search.is_empty() && skip == 0 {
        let commands = format!("{ENROL}\nexecproof config push --environment staging beacons.yaml --wait");
        let words =
            "Nothing has been seen to run yet. Enrol a host, say what to watch, and wait for one window.";
        return Ok(Page::new("Artifacts", empty(words, &commands)));
    }
    let environments: BTreeSet<&EnvironmentId> =
        artifacts.iter().flat_map(|summary| summary.places.keys()).collect();
    let mut rows = Vec::new();
    for summary in &artifacts {
        let mut cells = vec![label(summary)];
        for &environment in &environments {
            cells.push(match summary.places.get(environment) {
                Some(presence) => cell(visit, summary.artifact, environment, presence).await?,
                None => html! { span.quiet { "not seen" } },
            });
        }
        rows.push(cells);
    }
    let columns =
        Vec::from_iter(["Artifact"].into_iter().chain(environments.iter().map(|name| name.as_str())));
    let only = only.as_ref().map_or("", EnvironmentId::as_str);
    let older = link(
        "",
        &[("search", search), ("environment", only), ("skip", &skip.saturating_add(PAGE_SIZE).to_string())],
    );
    let content = html! {
        form.filter role="search" action=(link("", &[])) {
            label for="search" { "Digest, image or function" }
            input #search name="search" type="search" value=(search);
            button { "Find" }
        }
        @if rows.is_empty() {
            p { "No artifact matches." }
        } @else {
            (table("Artifacts", &columns, rows))
            p.quiet { "The percentage is the verification rate: the share of recent events that arrived." }
        }
        @if has_more { p { a href=(older) { "Older artifacts" } } }
    };
    Ok(Page::new("Artifacts", content))
}

/// An image goes by its tag. A host's file has none, and goes by what was watched in it.
fn label(ArtifactSummary { artifact, tag, functions, .. }: &ArtifactSummary) -> Markup {
    html! {
        a href=(artifact_page(*artifact, None)) {
            @if let Some(tag) = tag { span.wide { (text(tag)) } " " }
            code { (short_digest(&artifact.to_string())) }
        }
        div.quiet.wide { @for (index, name) in functions.iter().enumerate() { @if index > 0 { ", " } (text(name)) } }
    }
}

async fn cell(
    visit: &Visit<'_>,
    artifact: ArtifactId,
    environment: &EnvironmentId,
    presence: &Presence,
) -> Result<Markup, Problem> {
    let scope = visit.scope(environment);
    let rate = visit.store.beacon_rates(scope, artifact, None, crate::now()).await?.observed;
    Ok(html! {
        a href=(artifact_page(artifact, Some(environment))) { (ago(presence.last_at)) }
        div.quiet {
            @if presence.hosts == 0 { "reported, not seen" } @else { (counted(presence.hosts, "host")) }
            @if let Some(rate) = rate { " · " (percent(rate.verification_rate)) }
        }
    })
}
