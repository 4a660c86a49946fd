//! `execproof evidence`: the attestations and records that a server holds.

mod add;
mod export;
mod list;
mod records;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use execproof_evidence::beacon::BeaconAttestation;
use execproof_evidence::execution::ExecutionEvidence;
use execproof_evidence::statement::Predicate;
use execproof_evidence::watch::WatchReport;
use execproof_evidence::{EnvironmentId, Timestamp};
use execproof_proto::DigestPrefix;
use execproof_proto::client::OperatorChannel;
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::evidence_service_client::EvidenceServiceClient;
use execproof_proto::v1::{Evidence, ListEvidenceRequest, ListEvidenceResponse};

use crate::server::{Server, may_pass, within_deadline};
use crate::terminal::{self, Output};
use crate::time::parse_since;

const EXAMPLE: &str = "Example:
  execproof evidence list --environment staging --function healthCheck \\
      --since 2h";
const FOLLOW_PAUSE: Duration = Duration::from_millis(500);

/// Add, find and export evidence
#[derive(Debug, clap::Subcommand)]
#[command(after_help = EXAMPLE)]
pub enum Command {
    /// List what agents and clients attested, oldest first
    #[command(after_help = EXAMPLE)]
    List {
        #[command(flatten)]
        filter: Filter,
        /// Go on to print what arrives, until interrupted; with --json, as one object a line
        #[arg(long)]
        follow: bool,
        /// Print JSON, with each envelope, its statement and its signer's key
        #[arg(long)]
        json: bool,
    },
    /// Write attestations with their receipts and keys to a folder, for `execproof verify`
    #[command(after_help = "Example:
  execproof evidence export --environment staging --since 7d --out evidence
  execproof verify --trust trust-root.pem evidence/*.dsse.json")]
    Export {
        #[command(flatten)]
        filter: Filter,
        /// The folder for ID.dsse.json, the files that go with it, keys/KEY-ID.pem and, if there is one signer, public-key.pem
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    Add(add::Arguments),
    Records(records::List),
    Get(records::Get),
    Exists(records::Exists),
}

#[derive(Debug, clap::Args)]
pub struct Filter {
    /// Only this file or image: a digest or its first 8 digits, or an image's tag, index or config digest
    #[arg(long, visible_alias = "image", value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    artifact: Option<String>,
    /// Only this environment
    #[arg(long, value_name = "NAME")]
    environment: Option<EnvironmentId>,
    /// Only this symbol name or address range
    // An empty name would read as no filter, and a script with an unset variable would see a match.
    #[arg(long, visible_alias = "symbol", value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    function: Option<String>,
    /// Only windows that ended then or later: an RFC 3339 time, a date in UTC, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = parse_since)]
    since: Option<Timestamp>,
    /// Only windows that ended before then
    #[arg(long, value_name = "TIME", value_parser = parse_since)]
    until: Option<Timestamp>,
    /// Only what this host name or agent id signed
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    host: Option<String>,
    /// Only this type of attestation
    #[arg(long = "type", value_name = "TYPE", ignore_case = true)]
    predicate: Option<PredicateName>,
    /// Only the attestation with this id, or its first 8 digits
    #[arg(long, value_name = "ID")]
    id: Option<DigestPrefix>,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum PredicateName {
    /// One function ran
    Beacon,
    /// How a whole artifact behaved
    Execution,
    /// What was watched and not seen to run; listed only when asked for
    Watch,
}

pub async fn run(command: Command, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    match command {
        Command::List { filter, follow, json } => {
            list::run(Pages { follow, ..Pages::new(server, filter, false) }, json, out).await?
        }
        Command::Export { filter, out: folder, json } => {
            export::run(Pages::new(server, filter, true), &folder, json, out).await?
        }
        Command::Add(arguments) => return add::run(arguments, server, out).await,
        Command::Records(arguments) => records::list(arguments, server, out).await?,
        Command::Get(arguments) => records::get(arguments, server, out).await?,
        Command::Exists(arguments) => return records::exists(arguments, server, out).await,
    }
    Ok(ExitCode::SUCCESS)
}

/// All that matches a filter, a page at a time.
struct Pages<'a> {
    server: &'a Server,
    client: EvidenceServiceClient<OperatorChannel>,
    next: Option<ListEvidenceRequest>,
    /// There is no last page: after the newest evidence come pages of what arrives, which may be empty.
    follow: bool,
    caught_up: bool,
}

impl<'a> Pages<'a> {
    fn new(server: &'a Server, filter: Filter, for_export: bool) -> Self {
        let predicate_type = match filter.predicate {
            Some(PredicateName::Beacon) => BeaconAttestation::TYPE,
            Some(PredicateName::Execution) => ExecutionEvidence::TYPE,
            Some(PredicateName::Watch) => WatchReport::TYPE,
            None => "",
        };
        let first = ListEvidenceRequest {
            artifact: filter.artifact.clone().unwrap_or_default(),
            environment: filter.environment.map(String::from).unwrap_or_default(),
            function: filter.function.unwrap_or_default(),
            since: filter.since.map(timestamp_to_wire),
            until: filter.until.map(timestamp_to_wire),
            host: filter.host.unwrap_or_default(),
            predicate_type: predicate_type.to_owned(),
            include_traces: for_export,
            include_receipts: for_export,
            include_watch_reports: for_export || filter.id.is_some(),
            id: filter.id.map(|id| id.to_string()).unwrap_or_default(),
            page_size: 1000,
            page_token: String::new(),
        };
        Self {
            server,
            client: EvidenceServiceClient::new(server.channel()),
            next: Some(first),
            follow: false,
            caught_up: false,
        }
    }

    async fn next(&mut self) -> anyhow::Result<Option<Vec<Evidence>>> {
        let Some(request) = self.next.take() else { return Ok(None) };
        if self.caught_up {
            tokio::time::sleep(FOLLOW_PAUSE).await;
        }
        let page = self.fetch(&request).await?;
        self.caught_up = self.follow && page.next_page_token.is_empty();
        let page_token = if self.caught_up { page.resume_token } else { page.next_page_token };
        if !page_token.is_empty() {
            self.next = Some(ListEvidenceRequest { page_token, ..request });
        }
        Ok(Some(page.evidence))
    }

    /// Whoever follows waits for a server that is away. The token names a place in the database, so
    /// asking again, even of another replica, gives the same page.
    async fn fetch(&mut self, request: &ListEvidenceRequest) -> anyhow::Result<ListEvidenceResponse> {
        let mut told = false;
        loop {
            let status = match within_deadline(self.client.list_evidence(request.clone())).await {
                Ok(page) => return Ok(page),
                Err(status) => status,
            };
            let failure = self.server.failure("list evidence", &status);
            if !(self.follow && may_pass(status.code())) {
                return Err(failure);
            }
            if !std::mem::replace(&mut told, true) {
                terminal::note(format!("execproof: {failure}; waiting for the server"));
            }
            tokio::time::sleep(FOLLOW_PAUSE).await;
        }
    }
}
