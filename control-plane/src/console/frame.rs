//! What every page has around it, and the small parts that pages share.

use execproof_evidence::text::{printable, shortened};
use execproof_evidence::{ArtifactId, Digest, EnvironmentId, Timestamp};
use execproof_policy::words::{relative, short_digest};
use hyper::{Response, StatusCode};
use maud::{DOCTYPE, Markup, html};
use tonic::body::Body;

use super::{ROOT, link, typed};
use crate::access::Operator;

const MAX_TEXT_CHARACTERS: usize = 600;

/// Who is signed in, and the name of their tenant.
pub(super) type Viewer<'a> = Option<(&'a Operator, &'a str)>;

#[derive(Debug)]
pub(super) struct Page {
    title: String,
    content: Markup,
}

impl Page {
    pub(super) fn new(title: impl Into<String>, content: Markup) -> Self {
        Self { title: title.into(), content }
    }

    pub(super) fn respond(self, status: StatusCode, viewer: Viewer<'_>) -> Response<Body> {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (printable(&self.title)) " · execproof" }
                    link rel="stylesheet" href=(link("/style.css", &[]));
                    link rel="icon" href=(link("/icon.svg", &[]));
                    script defer src=(link("/link.js", &[])) {}
                }
                body {
                    a.skip href="#content" { "Skip to the content" }
                    (banner(&self.title, viewer))
                    main #content { h1 { (text(&self.title)) } (self.content) }
                }
            }
        };
        let mut response = typed("text/html; charset=utf-8", page.into_string());
        *response.status_mut() = status;
        response
    }
}

fn banner(title: &str, viewer: Viewer<'_>) -> Markup {
    html! {
        header {
            a.brand href=(ROOT) { "execproof" }
            @if let Some((operator, tenant)) = viewer {
                nav {
                    @for (name, path) in [("Artifacts", ""), ("Fleet", "/fleet"), ("Agents", "/agents")] {
                        a href=(link(path, &[])) aria-current=[(name == title).then_some("page")] { (name) }
                    }
                }
                form method="post" action=(link("/sign-out", &[])) {
                    span.quiet {
                        "tenant " (tenant)
                        @if let Some(only) = &operator.environment { ", " (only) " only" }
                    }
                    button.plain { "Sign out" }
                }
            }
        }
    }
}

/// A name from a host or a document. It cannot hide behind control characters, nor turn the text around it.
pub(super) fn text(untrusted: &str) -> Markup {
    html! { bdi { (shortened(&printable(untrusted), MAX_TEXT_CHARACTERS)) } }
}

pub(super) fn ago(time: Timestamp) -> Markup {
    html! { time datetime=(time) title=(time) { (relative(time, crate::now())) } }
}

/// With its thousands set apart.
pub(super) fn number(count: u64) -> String {
    let digits = count.to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

/// Never 100% when something was lost.
pub(super) fn percent(rate: f64) -> Markup {
    html! { @if rate < 1.0 { span.warn { (format!("{:.1}%", (rate * 100.0).min(99.9))) } } @else { span.good { "100%" } } }
}

/// Each row's first cell names it. On a phone the rows become cards, whose cells carry their columns' names.
pub(super) fn table<Row: AsRef<[Markup]>>(
    label: &str,
    columns: &[&str],
    rows: impl IntoIterator<Item = Row>,
) -> Markup {
    html! {
        div.scroll role="region" aria-label=(label) tabindex="0" {
            table {
                thead { tr { @for column in columns { th scope="col" { (column) } } } }
                tbody {
                    @for row in rows {
                        tr {
                            @for (index, (column, cell)) in columns.iter().zip(row.as_ref()).enumerate() {
                                @if index == 0 { th scope="row" { (cell) } } @else { td data-column=(column) { div { (cell) } } }
                            }
                        }
                    }
                }
            }
        }
    }
}

/// Says what would fill an empty place.
pub(super) fn empty(words: &str, commands: &str) -> Markup {
    html! { div.empty { p { (words) } pre tabindex="0" { (commands) } } }
}

pub(super) fn artifact_page(artifact: ArtifactId, environment: Option<&EnvironmentId>) -> String {
    link(
        &format!("/artifacts/{}", artifact.0.hex()),
        &[("environment", environment.map_or("", EnvironmentId::as_str))],
    )
}

pub(super) fn attestation_link(id: Digest) -> Markup {
    html! { a href=(link(&format!("/attestations/{}", id.hex()), &[])) { code { (short_digest(&id.hex())) } } }
}

pub(super) fn bundle_button(artifact: ArtifactId, environment: &EnvironmentId) -> Markup {
    let action =
        link(&format!("/artifacts/{}/bundle", artifact.0.hex()), &[("environment", environment.as_str())]);
    html! { form method="post" action=(action) { button { "Download a bundle" } } }
}
