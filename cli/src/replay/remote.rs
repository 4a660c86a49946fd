//! Proofs and bundles on a server. Nothing that it sends is believed before it is checked here.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::time::Duration;

use anyhow::Context as _;
use execproof_evidence::keys::PublicKey;
use execproof_evidence::{ArtifactId, Timestamp};
use execproof_policy::replay::{Bundle, Code, Manifest, Proof, ReplayError};
use execproof_proto::client::OperatorChannel;
use execproof_proto::v1::replay_service_client::ReplayServiceClient;
use execproof_proto::v1::upload_proof_request::Part;
use execproof_proto::v1::{self, GetProofRequest, SignedProof, StoredProof, UploadProofRequest};
use tonic::{Response, Status};
use uuid::Uuid;

use super::local::{self, Run, Signature};
use crate::server::{self, Server, wire_time, within_deadline};
use crate::terminal::StatusLine;
use crate::verify::keyring::Keyring;

const MESSAGE_BYTES: u64 = 1 << 20;
/// Long enough to send the largest bundles, wait for a turn, and have them replayed.
const REPLAY_DEADLINE: Duration = Duration::from_mins(30);

/// A stored proof that has passed quick verification here.
pub struct Record {
    pub proof: Proof,
    pub signed: SignedProof,
    pub signature: Signature,
    pub uploaded_by: String,
    pub uploaded_at: Timestamp,
}

pub fn client(server: &Server) -> ReplayServiceClient<OperatorChannel> {
    ReplayServiceClient::new(server.channel())
}

/// Keeps the code that the server gave, where a caller can find it.
pub fn failure(server: &Server, action: &str, status: &Status) -> anyhow::Error {
    let refused = matches!(status.code(), tonic::Code::PermissionDenied | tonic::Code::Unauthenticated);
    match ReplayError::parse(status.message())
        .or_else(|| refused.then(|| Code::Forbidden.because(status.message())))
    {
        Some(mut error) => {
            if error.code == Code::ProofNotFound {
                error.detail += "; `execproof replay list` shows the runs";
            }
            anyhow::Error::new(error).context(format!("cannot {action}"))
        }
        None => server.failure(action, status),
    }
}

pub async fn call<T>(
    server: &Server,
    action: &str,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> anyhow::Result<T> {
    within_deadline(call).await.map_err(|status| failure(server, action, &status))
}

async fn slow<T>(
    server: &Server,
    action: &str,
    step: impl Future<Output = Result<T, Status>>,
) -> anyhow::Result<T> {
    let _progress = server::waiting_to(action);
    let late =
        |_| Status::deadline_exceeded(format!("no answer within {} minutes", REPLAY_DEADLINE.as_secs() / 60));
    let outcome = tokio::time::timeout(REPLAY_DEADLINE, step).await.map_err(late).flatten();
    outcome.map_err(|status| failure(server, action, &status))
}

/// False if the server had it already.
pub fn upload(
    context: Option<&OsStr>,
    envelope: Vec<u8>,
    manifest: Vec<u8>,
    key: &PublicKey,
    mut bundles: [File; 2],
) -> anyhow::Result<bool> {
    bundles.iter_mut().try_for_each(File::rewind)?;
    // A read that fails ends the stream early, and the server then refuses the bundle by its digest.
    let pieces = |file: File, part: fn(Vec<u8>) -> Part| {
        std::iter::from_fn(move || {
            let mut data = Vec::new();
            (&file)
                .take(MESSAGE_BYTES)
                .read_to_end(&mut data)
                .ok()
                .filter(|&length| length > 0)
                .map(|_| part(data))
        })
    };
    let ([input, output], signed) = (bundles, SignedProof { envelope, manifest, public_key: key.to_pem() });
    let parts = [Part::Proof(signed)]
        .into_iter()
        .chain(pieces(input, Part::InputData))
        .chain(pieces(output, Part::OutputData));
    let requests = tokio_stream::iter(parts.map(|part| UploadProofRequest { part: Some(part) }));
    server::with(context, async |server| {
        Ok(slow(server, "store the proof", client(server).upload_proof(requests)).await?.into_inner().created)
    })
}

pub async fn get(
    server: &Server,
    request: GetProofRequest,
    keys: Option<&Keyring>,
) -> anyhow::Result<Record> {
    let answer = call(server, "get the proof", client(server).get_proof(request)).await?;
    Ok(Record::check(answer.proof.unwrap_or_default(), keys)?)
}

pub async fn get_run(server: &Server, run: Uuid, keys: Option<&Keyring>) -> anyhow::Result<Record> {
    let record =
        get(server, GetProofRequest { snapshot: run.to_string(), ..Default::default() }, keys).await?;
    if record.proof.run_id != run {
        return Err(Code::ProofNotFound
            .because(format!("the server answered with run {}, not {run}", record.proof.run_id))
            .into());
    }
    Ok(record)
}

/// Visits each page, for as long as `visit` gives true.
pub async fn list(
    server: &Server,
    subject: &str,
    mut visit: impl AsyncFnMut(Vec<StoredProof>) -> anyhow::Result<bool>,
) -> anyhow::Result<()> {
    let mut request = v1::ListProofsRequest { subject: subject.to_owned(), ..Default::default() };
    loop {
        let page = call(server, "list proofs", client(server).list_proofs(request.clone())).await?;
        if !visit(page.proofs).await? || page.next_page_token.is_empty() {
            return Ok(());
        }
        request.page_token = page.next_page_token;
    }
}

/// What the server's sound proofs are about.
pub async fn subjects(server: &Server) -> anyhow::Result<Vec<ArtifactId>> {
    let (mut subjects, _progress) = (Vec::new(), StatusLine::new("Looking for the image"));
    list(server, "", async |page| {
        let records = page.into_iter().filter_map(|stored| Record::check(stored, None).ok());
        subjects.extend(records.map(|record| record.proof.subject));
        Ok(true)
    })
    .await?;
    Ok(subjects)
}

/// Has the server verify a run, and log that it did.
pub async fn verify(
    server: &Server,
    run_id: String,
    full: bool,
    correlation_id: String,
) -> anyhow::Result<v1::ProofVerification> {
    let request = v1::VerifyProofRequest { run_id, full, correlation_id };
    let answer = slow(server, "verify the proof", client(server).verify_proof(request)).await?;
    answer.into_inner().verification.context("the server's answer is empty")
}

pub fn refusal(verification: &v1::ProofVerification) -> Option<ReplayError> {
    let reason = Some(verification.failure_reason.as_str()).filter(|reason| !reason.is_empty())?;
    Some(ReplayError::parse(reason).unwrap_or_else(|| Code::ExecutionFailed.because(reason)))
}

/// Files with no name, for the two bundles.
pub fn scratch() -> anyhow::Result<[File; 2]> {
    let file = || tempfile::tempfile().context("cannot make a temporary file");
    Ok([file()?, file()?])
}

pub async fn download(server: &Server, proof: &Proof, mut files: [File; 2]) -> anyhow::Result<[File; 2]> {
    const ACTION: &str = "download a bundle";
    let _progress = StatusLine::new("Downloading the bundles");
    for (bundle, file) in Bundle::BOTH.into_iter().zip(&mut files) {
        let request =
            v1::DownloadBundleRequest { run_id: proof.run_id.to_string(), r#type: bundle.name().to_owned() };
        let (mut pieces, mut length) =
            (call(server, ACTION, client(server).download_bundle(request)).await?, 0);
        // More than was signed cannot have the signed digest.
        while length <= proof.bundles.of(bundle).size
            && let Some(piece) = slow(server, ACTION, pieces.message()).await?
        {
            length += piece.data.len() as u64;
            file.write_all(&piece.data).context("cannot write a temporary file")?;
        }
    }
    Ok(files)
}

impl Record {
    /// With no keys, by the key that was uploaded with it.
    pub fn check(stored: StoredProof, keys: Option<&Keyring>) -> Result<Self, ReplayError> {
        let signed = stored.proof.unwrap_or_default();
        let envelope = local::parse(&signed.envelope)?;
        let (proof, signature) = match keys {
            Some(_) => (local::open(&envelope, keys)?, Signature::Verified),
            None => {
                let key = PublicKey::from_pem(signed.public_key.as_bytes())
                    .map_err(|error| Code::Signature.because(error))?;
                let verified = envelope.verify(&key).map_err(|error| Code::Signature.because(error))?;
                (Proof::from_verified(&verified)?, Signature::Uploaded(stored.uploaded_by.clone()))
            }
        };
        Manifest::of(&proof, &signed.manifest)?;
        Ok(Self {
            proof,
            signed,
            signature,
            uploaded_by: stored.uploaded_by,
            uploaded_at: wire_time(stored.uploaded_at),
        })
    }

    pub async fn run(self, server: &Server, scratch: [File; 2]) -> anyhow::Result<Run> {
        let bundles = Box::new(download(server, &self.proof, scratch).await?);
        Ok(Run { proof: self.proof, bundles, signature: self.signature })
    }
}
