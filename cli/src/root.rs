//! `execproof root`: the trust root that evidence is judged by.

use std::process::ExitCode;

use execproof_proto::v1::trust_service_client::TrustServiceClient;
use execproof_proto::v1::{GetTrustRootRequest, RotateRootRequest};
use serde_json::json;

use crate::server::Server;
use crate::terminal::Output;

const EXAMPLE: &str = "Example:\n  execproof root rotate\n  execproof root show > trust-root.pem";

/// Fetch or rotate the trust root
#[derive(Debug, clap::Subcommand)]
#[command(after_help = EXAMPLE)]
pub enum Command {
    /// Print the server's present trust-root.pem
    #[command(after_help = EXAMPLE)]
    Show {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Certify all new evidence under a new root; old evidence stays valid
    #[command(after_help = EXAMPLE)]
    Rotate {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub async fn run(command: Command, server: &Server, out: &mut Output) -> anyhow::Result<ExitCode> {
    let mut client = TrustServiceClient::new(server.channel());
    match command {
        Command::Show { json } => {
            let pem =
                server.call("get the trust root", client.get_trust_root(GetTrustRootRequest {})).await?.pem;
            if json {
                out.json(&json!({"pem": pem}))?
            } else {
                pem.lines().try_for_each(|line| out.line(line))?
            }
        }
        Command::Rotate { json } => {
            let digest =
                server.call("rotate the root", client.rotate_root(RotateRootRequest {})).await?.root_digest;
            if json {
                out.json(&json!({"root_digest": digest}))?;
            } else {
                out.line(format!(
                    "The new root is {digest}. Each agent moves to it when it is next connected."
                ))?;
                out.line("Whoever verifies needs the new trust-root.pem, which holds the old roots too:")?;
                out.line("  execproof root show > trust-root.pem")?;
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}
