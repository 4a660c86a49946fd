//! Trading a join token for an identity.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use execproof_evidence::text::{printable, shortened};
use execproof_proto::access::JoinToken;
use execproof_proto::backoff::Backoff;
use execproof_proto::v1::enrollment_service_client::EnrollmentServiceClient;
use execproof_proto::v1::{EnrollRequest, EnrollResponse, Host};
use execproof_proto::{client, enrollment_proof_message};
use tonic::Code;

use super::identity::{Identity, Keys, Record, finish_succession};
use super::{manager, token_file};

const ENROLL_TIMEOUT: Duration = Duration::from_secs(30);
/// What kept a token from working may pass, as a full disk or a balancer's wrong certificate does.
const SECOND_TRY: Duration = Duration::from_mins(5);

/// The identity in `folder`, enrolling first if there is none. Waits for a token, and for a server that is out of reach.
pub(super) async fn establish(folder: &Path, given: Option<JoinToken>) -> anyhow::Result<Identity> {
    finish_succession(folder).context("cannot move the agent's new identity into place")?;
    if given.is_some() {
        match assume(folder, given).await {
            Err(error) if token_file::Content::read(folder).token().is_ok_and(|token| token.is_some()) => {
                tracing::warn!(cause = %printable(&format!("{error:#}")), "turning to the join token in the file");
            }
            outcome => return outcome,
        }
    }
    // A service manager would answer an exit by trying the same token again, on every host, for ever.
    loop {
        let content = token_file::Content::read(folder);
        let is_enrolled = is_enrolled(folder, None)?;
        let attempt = async {
            match content.token()? {
                None => Ok(None),
                token => assume(folder, token).await.map(Some),
            }
        };
        let outcome = tokio::select! {
            biased;
            outcome = attempt => outcome,
            () = content.changed(folder) => continue,
        };
        let file = token_file::path(folder);
        let standing = match outcome {
            Ok(Some(identity)) => return Ok(identity),
            Ok(None) if is_enrolled => return assume(folder, None).await,
            Err(error) if is_enrolled => {
                tracing::warn!(cause = %printable(&format!("{error:#}")), ?file, "ignoring a join token");
                return assume(folder, None).await;
            }
            Ok(None) => {
                format!(
                    "waiting for a join token: put one from `execproof token create` in {}",
                    file.display()
                )
            }
            Err(error) => {
                token_file::note_refusal(folder, &printable(&format!("{error:#}")));
                format!("waiting for another join token in {}: {error:#}", file.display())
            }
        };
        tracing::warn!("{}", printable(&standing));
        manager::status(&standing);
        let _ = tokio::time::timeout(SECOND_TRY, content.changed(folder)).await;
    }
}

async fn assume(folder: &Path, token: Option<JoinToken>) -> anyhow::Result<Identity> {
    match (enrolment(folder, token.as_ref())?, token) {
        (None, None) => bail!("the identity in {} has gone", folder.display()),
        (None, Some(token)) => {
            let keys = Keys::create_missing(folder)?;
            let record = Record::new(enroll(&token, &keys).await?, &token.server)?;
            record.write(folder)?;
            tracing::info!(agent = record.agent_id, "enrolled");
            Identity::new(folder, keys, record)
        }
        (Some(record), token) => {
            let identity = Identity::new(folder, Keys::read(folder)?, record)?;
            if let Some(token) = token {
                tracing::info!(environment = %identity.record().environment, "already enrolled; taking only the server's address from the token");
                identity.remember(Record { server_address: token.server.address, ..identity.record() });
            }
            Ok(identity)
        }
    }
}

/// Fails if the token is another server's.
pub(crate) fn is_enrolled(folder: &Path, token: Option<&JoinToken>) -> anyhow::Result<bool> {
    Ok(enrolment(folder, token)?.is_some())
}

fn enrolment(folder: &Path, token: Option<&JoinToken>) -> anyhow::Result<Option<Record>> {
    match (Record::read(folder)?, token) {
        (Some(record), Some(token)) if record.ca_pin != token.server.ca_pin => bail!(
            "{} belongs to an agent of another server; use an empty data folder to join this one",
            folder.display()
        ),
        (record, _) => Ok(record),
    }
}

/// What this agent says about its machine.
pub(super) fn host() -> Host {
    Host {
        hostname: shortened(&execproof_platform::system::host_name(), 64).into_owned(),
        os: std::env::consts::OS.to_owned(),
        architecture: std::env::consts::ARCH.to_owned(),
        agent_version: env!("CARGO_PKG_VERSION").to_owned(),
    }
}

pub(super) fn request(keys: &Keys, secret: String) -> anyhow::Result<EnrollRequest> {
    let certificate_request =
        rcgen::CertificateParams::default().serialize_request(&keys.tls)?.der().to_vec();
    Ok(EnrollRequest {
        secret,
        identity_key: keys.identity.public_key().as_der().to_vec(),
        identity_key_proof: keys.identity.sign(&enrollment_proof_message(&certificate_request))?,
        certificate_request,
        host: Some(host()),
    })
}

async fn enroll(token: &JoinToken, keys: &Keys) -> anyhow::Result<EnrollResponse> {
    let request = request(keys, token.secret.0.clone())?;
    let mut backoff = Backoff::default();
    loop {
        let passing = match client::connect(&token.server, None).await {
            Err(error) if error.is_wrong_server() => return Err(error).context("cannot enrol"),
            Err(error) => error.to_string(),
            Ok(channel) => match tokio::time::timeout(
                ENROLL_TIMEOUT,
                EnrollmentServiceClient::new(channel).enroll(request.clone()),
            )
            .await
            {
                Ok(Ok(answer)) => return Ok(answer.into_inner()),
                Ok(Err(status)) if is_final(status.code()) => {
                    return Err(anyhow!("the server refused to enrol this agent: {}", status.message()));
                }
                Ok(Err(status)) => status.message().to_owned(),
                Err(_) => "the server did not answer".to_owned(),
            },
        };
        tracing::warn!(cause = %printable(&passing), "cannot enrol yet; trying again");
        manager::status(&format!("cannot enrol yet: {passing}"));
        tokio::time::sleep(backoff.pause()).await;
    }
}

fn is_final(code: Code) -> bool {
    use Code::*;
    matches!(
        code,
        Unauthenticated
            | PermissionDenied
            | InvalidArgument
            | FailedPrecondition
            | AlreadyExists
            | Unimplemented
    )
}
