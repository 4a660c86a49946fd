//! What a bundle that passed shows, for a reader who is not a programmer.

use execproof_evidence::Timestamp;
use execproof_evidence::beacon::Kind;
use execproof_evidence::bundle::{Contents, Executions, Function, Period};
use execproof_evidence::text::quoted;

use crate::terminal::counted;

/// A longer list is cut here. The report has all of it.
const MAX_ITEMS: usize = 20;

pub fn lines(contents: &Contents) -> Vec<String> {
    let findings = |reported: bool| -> Vec<String> {
        let executions =
            contents.executions.iter().filter(|one| (one.kind == Kind::Reported) == reported).map(execution);
        let functions =
            contents.functions.iter().filter(|one| (one.kind == Kind::Reported) == reported).map(function);
        executions.chain(functions).collect()
    };
    let mut seen = findings(false);
    if seen.is_empty() {
        seen.push("Nothing: no agent observed any of this.".to_owned());
    }
    let attachments = contents.attachments.iter().map(|entry| {
        let version = entry.schema_version.as_ref().map(|version| format!(" {version}")).unwrap_or_default();
        format!("{} ({}{version})", entry.canonical_path, entry.media_type)
    });
    let sections = [
        ("What it is about", subject(contents)),
        ("What was seen", seen),
        ("What was only reported by a client or imported, and not seen", findings(true)),
        ("How sure this is", certainty(contents)),
        ("Attached documents", attachments.collect()),
        ("What this does not prove", limits(contents)),
    ];
    let mut lines = Vec::new();
    for (title, items) in sections.into_iter().filter(|(_, items)| !items.is_empty()) {
        lines.extend([String::new(), title.to_owned()]);
        lines.extend(items.iter().take(MAX_ITEMS).map(|item| format!("  {item}")));
        if items.len() > MAX_ITEMS {
            lines.push(format!("  … and {} more, which are in the report.", items.len() - MAX_ITEMS));
        }
    }
    lines
}

fn subject(contents: &Contents) -> Vec<String> {
    let selection = &contents.selection;
    let range = match (selection.since, selection.until) {
        (None, None) => "all that the server held".to_owned(),
        (Some(since), None) => format!("from {} on", time(since)),
        (None, Some(until)) => format!("before {}", time(until)),
        (Some(since), Some(until)) => format!("from {} to {}", time(since), time(until)),
    };
    vec![
        format!("Software     {}", selection.artifact),
        format!("Environment  {}", selection.environment),
        format!("Time range   {range}"),
        format!("Sealed       {}, as bundle {}", time(contents.produced_at), contents.bundle_id),
    ]
}

/// A weaker kind of evidence gets weaker words.
fn function(found: &Function) -> String {
    let name = quoted(&found.function);
    let times =
        format!("{}{}", if found.count_exact { "" } else { "at least " }, counted(found.hits, "time"));
    let (claim, caveat) = match found.kind {
        Kind::FunctionEntry => (format!("The function {name} was called {times}"), ""),
        Kind::InterposedCall => {
            (format!("The program counted calls of {name} {times}"), " It could have forged that.")
        }
        Kind::SampledInFunction => {
            (format!("The program was found inside {name} {times}"), " That does not count calls.")
        }
        Kind::ProviderEvent => (format!("The program announced {name} {times}"), " That is its own word."),
        Kind::ImageLoaded => {
            (format!("The file that holds {name} was loaded {times}"), " That shows no call.")
        }
        _ => (format!("The function {name} was said to have run {times}"), ""),
    };
    format!("{claim}{}.{caveat}", place(found.hosts, found.period))
}

fn execution(found: &Executions) -> String {
    let verb = if found.kind == Kind::Reported { "said to be" } else { "found" };
    let families: Vec<&str> = found.syscall_families.iter().map(|family| family.name()).collect();
    let activity =
        if families.is_empty() { String::new() } else { format!(" Its activity: {}.", families.join(", ")) };
    format!(
        "The software was {verb} running in {}{}.{activity}",
        counted(found.attestations, "trace"),
        place(found.hosts, found.period)
    )
}

fn place(hosts: u64, period: Period) -> String {
    let hosts = if hosts == 0 { String::new() } else { format!(" on {}", counted(hosts, "host")) };
    format!("{hosts}, between {} and {}", time(period.start), time(period.end))
}

fn certainty(contents: &Contents) -> Vec<String> {
    let mut lines = vec![format!(
        "Every signature holds: {} from {}, in {}.",
        counted(contents.attestations, "record"),
        counted(contents.hosts, "host"),
        counted(contents.files, "file"),
    )];
    let total = |of: fn(&Function) -> u64| contents.functions.iter().map(of).fold(0, u64::saturating_add);
    match (total(|one| one.events), total(|one| one.missing_events)) {
        (0, _) => {}
        (events, 0) => lines.push(format!("Events are numbered, and of {events} none is missing.")),
        (events, missing) => {
            lines.push(format!("Events are numbered: {events} arrived and {missing} did not."))
        }
    }
    if let Some(hole) = contents.holes.first() {
        lines.push(format!(
            "Whole records are missing in {}, such as events {} to {} of {}.",
            counted(contents.hole_count, "place"),
            hole.first_sequence,
            hole.last_sequence,
            quoted(&hole.function),
        ));
    }
    lines.extend(left_out(contents.left_out.revoked, contents.left_out.unverifiable));
    if !contents.revoked_later.is_empty() {
        lines.push(format!(
            "Trust in {} was withdrawn later; the records here are from before that.",
            counted(contents.revoked_later.len() as u64, "host")
        ));
    }
    lines.push(match &contents.transparency {
        Some(logged) => {
            format!("The seal is entry {} of the transparency log {}.", logged.log_index, quoted(&logged.log))
        }
        None => "The seal is in no transparency log, so its date is the server's own word.".to_owned(),
    });
    lines
}

/// What the server would not seal, in words.
pub fn left_out(revoked: u64, unverifiable: u64) -> impl Iterator<Item = String> {
    let reasons = [
        (revoked, "from hosts that were no longer trusted (revoked)"),
        (unverifiable, "that did not verify"),
    ];
    reasons
        .into_iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, why)| format!("The server left out {} {why}.", counted(count, "record")))
}

fn limits(contents: &Contents) -> Vec<String> {
    let mut lines = vec![
        "That anything else did not run. Only what was watched can be seen.",
        "That the software is correct or safe.",
        "That the hosts were honest. An administrator of a host can forge that host's records.",
        "That the server left nothing out. Only a gap in a host's numbering would show it.",
    ];
    if !contents.attachments.is_empty() {
        lines.push("That the attached documents are true. They are only unchanged since the seal.");
    }
    lines.into_iter().map(str::to_owned).collect()
}

/// `2026-02-19 12:00:00 UTC`.
fn time(time: Timestamp) -> String {
    format!("{:.19} UTC", time.to_string().replace('T', " "))
}
