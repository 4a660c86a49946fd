//! Reading an environment's versions: `config show`, `config history` and `config diff`.

use std::io::{self, IsTerminal};
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context as _;
use execproof_evidence::{EnvironmentId, files, text};
use execproof_proto::MAX_CONFIG_BYTES;
use execproof_proto::v1::config_service_client::ConfigServiceClient;
use execproof_proto::v1::{ConfigVersion, GetConfigRequest, GetConfigResponse, ListConfigsRequest};
use serde_json::json;
use similar::TextDiff;

use crate::EXIT_FAILED;
use crate::server::{Server, wire_time};
use crate::terminal::{self, Listing, Output};
use crate::time::{self, Period};

/// After this long a diff is still right, but may not be the shortest.
const DIFF_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
pub struct Diff {
    /// The environment
    #[arg(long, value_name = "NAME")]
    environment: EnvironmentId,
    /// A YAML file to take as the new side
    #[arg(conflicts_with = "to")]
    file: Option<PathBuf>,
    /// The old side [default: the newest version if there is a FILE, or else the one before --to]
    #[arg(long, value_name = "VERSION")]
    from: Option<NonZeroU64>,
    /// The new side [default: the newest version]
    #[arg(long, value_name = "VERSION")]
    to: Option<NonZeroU64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One side of a diff.
#[derive(Debug)]
pub struct Side {
    label: String,
    /// `None` for a file, and 0 for the nothing before the first push.
    version: Option<u64>,
    text: String,
}

impl Side {
    pub fn of_file(label: &str, bytes: &[u8]) -> anyhow::Result<Self> {
        let text = text::decode(bytes).with_context(|| format!("cannot read {label}"))?.into_owned();
        Ok(Self { label: label.to_owned(), version: None, text })
    }

    /// `None` asks for the newest version.
    pub async fn fetch(
        server: &Server,
        environment: &EnvironmentId,
        version: Option<u64>,
    ) -> anyhow::Result<Self> {
        if version == Some(0) {
            return Ok(Self { label: "no config".to_owned(), version, text: String::new() });
        }
        let stored = get(server, environment, version.unwrap_or(0)).await?;
        let version = stored.config.map_or(0, |config| config.version);
        Ok(Self { version: Some(version), ..Self::of_file(&format!("version {version}"), &stored.document)? })
    }

    /// The unified diff, which is empty if no line differs. Line ends do not count, as they do not in a config.
    pub fn diff_to(&self, new: &Self) -> String {
        let [old_text, new_text] =
            [self, new].map(|side| side.text.lines().flat_map(|line| [line, "\n"]).collect::<String>());
        let diff = TextDiff::configure().timeout(DIFF_PATIENCE).diff_lines(&old_text, &new_text);
        diff.unified_diff().header(&self.label, &new.label).to_string()
    }
}

async fn get(
    server: &Server,
    environment: &EnvironmentId,
    version: u64,
) -> anyhow::Result<GetConfigResponse> {
    let request = GetConfigRequest { environment: environment.to_string(), version };
    server.call("read the config", ConfigServiceClient::new(server.channel()).get_config(request)).await
}

pub async fn diff(arguments: Diff, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let Diff { environment, file, from, to, json } = arguments;
    let new = match &file {
        Some(file) => Side::of_file(&file.to_string_lossy(), &files::read(file, MAX_CONFIG_BYTES)?)?,
        None => Side::fetch(server, &environment, to.map(NonZeroU64::get)).await?,
    };
    let from = from.map(NonZeroU64::get).or(new.version.map(|version| version.saturating_sub(1)));
    let old = Side::fetch(server, &environment, from).await?;
    let diff = old.diff_to(&new);
    if json {
        out.json(&json!({"environment": environment, "from": old.version, "to": new.version, "diff": diff}))?;
    } else if diff.is_empty() {
        terminal::note(format!("No line differs between {} and {}.", old.label, new.label));
    } else {
        diff.lines().try_for_each(|line| out.line(line))?;
    }
    Ok(if diff.is_empty() { ExitCode::SUCCESS } else { ExitCode::from(EXIT_FAILED) })
}

pub async fn show(
    environment: &EnvironmentId,
    version: Option<NonZeroU64>,
    json: bool,
    server: &Server,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    let stored = get(server, environment, version.map_or(0, NonZeroU64::get)).await?;
    let (version, pushed_at) =
        (stored.config.map_or(0, |config| config.version), wire_time(stored.pushed_at));
    let (document, share) = (text::decode(&stored.document)?, stored.share_percent);
    if json {
        out.json(&json!({
            "environment": environment,
            "version": version,
            "pushed_at": pushed_at,
            "share_percent": share,
            "document": document,
        }))?;
        return Ok(ExitCode::SUCCESS);
    }
    let reach = if share < 100 { format!(" to {share}% of the agents") } else { String::new() };
    terminal::note(format!(
        "# Version {version} of {environment}, pushed {}{reach}",
        time::relative(pushed_at, time::now())
    ));
    // A file or pipe gets the very bytes, so that they can be compared or pushed again.
    if io::stdout().is_terminal() {
        document.lines().try_for_each(|line| out.line(line))?;
    } else {
        out.bytes(&stored.document)?;
    }
    Ok(ExitCode::SUCCESS)
}

pub async fn list(
    environment: &EnvironmentId,
    period: Period,
    json: bool,
    server: &Server,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    let mut client = ConfigServiceClient::new(server.channel());
    let mut request = ListConfigsRequest {
        environment: environment.to_string(),
        page_size: 1000,
        page_token: String::new(),
    };
    let mut listing = Listing::new(json, ["VERSION", "PUSHED", "BY", "IN FORCE", "NOTE"]);
    loop {
        let page = server.call("list the versions", client.list_configs(request.clone())).await?;
        for entry in page.versions.into_iter().filter(|entry| period.holds(wire_time(entry.pushed_at))) {
            let item = json!({
                "version": entry.version,
                "pushed_at": wire_time(entry.pushed_at),
                "pushed_by": entry.pushed_by,
                "share_percent": entry.share_percent,
                "in_force_percent": entry.in_force_percent,
                "restores": Some(entry.restores).filter(|&version| version > 0),
            });
            listing.push(out, &item, to_row(entry))?;
        }
        if !listing.turn_page(out, &mut request.page_token, page.next_page_token)? {
            break;
        }
    }
    listing.finish(
        out,
        period.if_empty(&format!("{environment} has no config yet; push one with `execproof config push`.")),
    )?;
    Ok(ExitCode::SUCCESS)
}

fn to_row(entry: ConfigVersion) -> [String; 5] {
    let note = match entry {
        ConfigVersion { restores: restored @ 1.., .. } => format!("a rollback to version {restored}"),
        ConfigVersion { share_percent: 100, .. } => String::new(),
        ConfigVersion { in_force_percent: 0, .. } => format!("never went beyond {}%", entry.share_percent),
        _ => "on trial".to_owned(),
    };
    let in_force =
        if entry.in_force_percent > 0 { format!("{}%", entry.in_force_percent) } else { "-".to_owned() };
    [entry.version.to_string(), time::with_age(wire_time(entry.pushed_at)), entry.pushed_by, in_force, note]
}
