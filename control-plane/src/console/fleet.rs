//! The fleet: how far each config has come, and the agents that are silent or failing.

use execproof_evidence::EnvironmentId;
use execproof_proto::v1::FunctionState;
use hyper::StatusCode;
use maud::{Markup, html};

use super::frame::{Page, ago, empty, number, table, text};
use super::{Problem, Visit, link};
use crate::store::{AgentFilter, AgentRecord, Cursor, PageRequest};

const PREVIEW: usize = 20;
const PAGE_SIZE: usize = 100;
const MAX_REASONS: usize = 5;
pub(super) const ENROL: &str = "execproof token create --environment staging\n\
                                # On each host, put that in /var/lib/execproof-agent/join-token";

pub(super) async fn page(visit: &Visit<'_>) -> Result<Page, Problem> {
    let mut rows = Vec::new();
    for environment in visit.store.environments(visit.operator.tenant, visit.environment()?).await? {
        rows.push(rollout(visit, environment).await?);
    }
    if rows.is_empty() {
        return Ok(Page::new("Fleet", empty("No host has enrolled.", ENROL)));
    }
    let failing = list(visit, "failing", Cursor::default(), PREVIEW).await?;
    let silent = list(visit, "silent", Cursor::default(), PREVIEW).await?;
    let columns = ["Environment", "Config", "Rollout", "Connected", "Silent"];
    let content = html! {
        (table("Config rollout", &columns, rows))
        h2 { "Failing" }
        (failing.unwrap_or(html! { p.quiet { "No agent reports a probe that has failed." } }))
        h2 { "Silent" }
        (silent.unwrap_or(html! { p.quiet { "Every agent is connected." } }))
    };
    Ok(Page::new("Fleet", content))
}

async fn rollout(visit: &Visit<'_>, environment: EnvironmentId) -> Result<[Markup; 5], Problem> {
    let scope = visit.scope(&environment);
    let in_force = visit.store.configs_in_force(&scope).await?;
    let (version, share) = (in_force.newest.version, in_force.share);
    let counts = visit.store.count_agents(&scope, share, version..=version).await?;
    let agents = |show| link("/agents", &[("show", show), ("environment", scope.environment.as_str())]);
    Ok([
        html! { a href=(agents("")) { (scope.environment) } },
        html! {
            @if version == 0 { "none; " code { "execproof config push" } } @else { "version " (version) }
            @if share.percent() < 100 {
                div.quiet.wide {
                    "on trial at " (share.percent()) "%; " (number(counts.outside_share.into())) " others are not counted here"
                }
            }
        },
        html! {
            progress value=(counts.reported) max=(counts.connected.max(1)) aria-label="Agents that have reported" {}
            " " (number(counts.reported.into())) " reported"
        },
        html! { (number(counts.connected.into())) },
        html! { a.warn[counts.disconnected > 0] href=(agents("silent")) { (number(counts.disconnected.into())) } },
    ])
}

pub(super) async fn agents(visit: &Visit<'_>) -> Result<Page, Problem> {
    let [show, host, environment] = ["show", "host", "environment"].map(|name| visit.query.text(name));
    let found = list(visit, show, visit.query.parsed("after")?.unwrap_or_default(), PAGE_SIZE).await?;
    let content = html! {
        form.filter role="search" action=(link("/agents", &[])) {
            label for="host" { "Host or id" }
            input #host name="host" type="search" value=(host);
            select name="show" aria-label="State" {
                @for (value, name) in [("", "All"), ("failing", "Failing"), ("silent", "Silent")] {
                    option value=(value) selected[value == show] { (name) }
                }
            }
            input name="environment" type="hidden" value=(environment);
            button { "Find" }
        }
        @match found {
            Some(found) => (found),
            None if [show, host] == ["", ""] => (empty("No host has enrolled.", ENROL)),
            None => p { "No agent matches." },
        }
    };
    Ok(Page::new("Agents", content))
}

/// `None` if there is none.
async fn list(visit: &Visit<'_>, show: &str, after: Cursor, size: usize) -> Result<Option<Markup>, Problem> {
    let (host, environment) = (visit.query.text("host"), visit.query.text("environment"));
    if !["", "failing", "silent"].contains(&show) || host.contains(char::is_control) {
        return Err(Problem::new(StatusCode::BAD_REQUEST, "The address has a wrong \"show\" or \"host\"."));
    }
    let filter = AgentFilter {
        environment: visit.environment()?,
        host: (!host.is_empty()).then(|| host.to_owned()),
        failing: show == "failing",
        silent_since: (show == "silent").then(|| crate::now().plus(std::time::Duration::from_hours(24))),
    };
    let page = visit.store.list_agents(visit.operator.tenant, filter, PageRequest { after, size }).await?;
    let more = page.next.map(|next| {
        link(
            "/agents",
            &[("show", show), ("host", host), ("environment", environment), ("after", &next.to_string())],
        )
    });
    let columns = ["Host", "Environment", "Contact", "Config", "Backlog", "Problems"];
    Ok((!page.items.is_empty()).then(|| {
        html! {
            (table(format!("{show} agents").trim(), &columns, page.items.iter().map(row)))
            @if let Some(more) = more { p { a href=(more) { "More agents" } } }
        }
    }))
}

fn row(
    AgentRecord { id, environment, host, last_contact, connected, status, revoked_from, .. }: &AgentRecord,
) -> [Markup; 6] {
    let status = status.clone().unwrap_or_default();
    let failed =
        Vec::from_iter(status.functions.iter().filter(|function| function.state() == FunctionState::Failed));
    [
        html! {
            div.wide { (text(&host.hostname)) }
            div.quiet.wide { code { (id) } " · " (text(&host.os)) " · " (text(&host.agent_version)) }
        },
        html! { (environment) },
        match (revoked_from, connected) {
            (Some(_), _) => html! { span.bad { "revoked" } },
            (None, true) => html! { span.good { "connected" } },
            (None, false) => html! { span.warn { (ago(*last_contact)) } },
        },
        html! { (status.config_version) },
        html! { (number(status.backlog)) },
        html! {
            @for function in failed.iter().take(MAX_REASONS) {
                p.wide {
                    strong { (text(&function.function)) } " in " (text(&function.artifact_pattern))
                    br; span.quiet { (text(&function.reason)) }
                }
            }
            @if failed.len() > MAX_REASONS { p { "And " (failed.len() - MAX_REASONS) " more functions." } }
            @if !status.signing_problem.is_empty() { p.wide { strong { "Signing: " } (text(&status.signing_problem)) } }
            @if status.dropped > 0 { p.bad { "It has dropped " (number(status.dropped)) " attestations." } }
        },
    ]
}
