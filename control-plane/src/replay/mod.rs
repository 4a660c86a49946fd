//! Replay proofs on the server: what gRPC and REST both do with them.

mod bundles;

use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use execproof_evidence::ArtifactId;
use execproof_evidence::dsse::Envelope;
use execproof_evidence::keys::PublicKey;
use execproof_evidence::text::quoted;
use execproof_policy::engine::Finding;
use execproof_policy::replay::{self, Code, Diff, Manifest, Proof, ReplayError};
use execproof_proto::v1::SignedProof;
use uuid::Uuid;

use self::bundles::StoredBundles;
pub use self::bundles::download;
use crate::access::Operator;
use crate::fairness::{Slot, Slots};
use crate::ids::TenantId;
use crate::limits::{MAX_CLOCK_LEAD, MAX_CORRELATION_ID_BYTES, MAX_SIGNED_PROOF_BYTES};
use crate::store::{Blob, ProofFate, ProofFilter, ProofRecord, Store, StoreError, Verification};

/// An upload, a full verification and a comparison each take one, for the memory that they may hold.
static TURNS: LazyLock<Slots> = LazyLock::new(|| Slots::per_tenant(2));
const MAX_WAIT: Duration = Duration::from_mins(5);
/// For each turn, so that agents keep their share of a large machine.
const THREADS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(1);

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Replay(#[from] ReplayError),
    #[error("{0} {1}")]
    Invalid(&'static str, String),
    #[error("another proof has the id of run {0} or of its proof, and a proof is never replaced")]
    Conflict(Uuid),
    #[error("the server is busy with other replays; try again")]
    Busy,
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A caller who may read proofs.
#[derive(Debug, Clone)]
pub struct Auditor {
    pub store: Arc<Store>,
    pub tenant: TenantId,
    token_id: String,
}

/// A proof is about no one environment: an uploaded one becomes its image's last for all of them.
fn may_handle_proofs(operator: &Operator) -> Result<(), Failure> {
    let Some(own) = &operator.environment else { return Ok(()) };
    let cause = format!("this token opens only \"{own}\", and a proof may hold evidence of any environment");
    Err(Code::Forbidden.because(cause).into())
}

impl Auditor {
    pub fn new(store: &Arc<Store>, operator: &Operator) -> Result<Self, Failure> {
        may_handle_proofs(operator)?;
        Ok(Self { store: store.clone(), tenant: operator.tenant, token_id: operator.token_id.clone() })
    }

    pub async fn find(&self, run: Uuid) -> Result<ProofRecord, Failure> {
        let found =
            self.store.find_proof(self.tenant, ProofFilter { run: Some(run), ..Default::default() }).await?;
        Ok(found.ok_or_else(|| Code::ProofNotFound.because(format!("there is no run {run}")))?)
    }

    pub async fn verify(
        &self,
        run: Uuid,
        full: bool,
        correlation_id: &str,
    ) -> Result<(ProofRecord, Verification), Failure> {
        let (this, correlation_id) = (self.clone(), correlation(correlation_id)?);
        let unlogged =
            |failure: &Failure| tracing::info!(%run, correlation_id, %failure, "cannot verify a proof");
        let record = self.find(run).await.inspect_err(unlogged)?;
        let turn = if full { Some(turn().await.inspect_err(unlogged)?) } else { None };
        // A task of its own, so that the attempt is logged even if the caller hangs up.
        let task = tokio::spawn(async move {
            let (started, auditor, stored) = (Instant::now(), this.clone(), record.clone());
            let result = blocking(move || {
                let (_turn, proof) = (turn, opened(&stored)?);
                full.then(|| {
                    replay::replay(&proof, &StoredBundles::new(&auditor, &proof), THREADS, &mut |_| {})
                })
                .transpose()
            });
            let entry = note(run, correlation_id, full, result.await.err().as_ref(), started, &this.token_id);
            this.store.log_verification(this.tenant, record.proof_id, entry.clone()).await?;
            Ok((record, entry))
        });
        task.await.map_err(StoreError::Task)?
    }

    /// Those of the artifact's last signed run.
    pub async fn latest_findings(
        &self,
        artifact: ArtifactId,
    ) -> Result<Option<(ProofRecord, Vec<Finding>)>, Failure> {
        let filter = ProofFilter { subject: Some(artifact), ..Default::default() };
        let Some(record) = self.store.find_proof(self.tenant, filter).await? else { return Ok(None) };
        let (proof, turn, this) = (opened(&record)?, turn().await?, self.clone());
        let read = move || {
            let _turn = turn;
            replay::findings(&proof, &StoredBundles::new(&this, &proof))
        };
        Ok(Some((record, blocking(read).await?)))
    }

    pub async fn diff(&self, a: Uuid, b: Uuid) -> Result<Diff, Failure> {
        let (a, b) = (opened(&self.find(a).await?)?, opened(&self.find(b).await?)?);
        let (turn, this) = (turn().await?, self.clone());
        let compare = move || {
            let _turn = turn;
            replay::diff((&a, &StoredBundles::new(&this, &a)), (&b, &StoredBundles::new(&this, &b)))
        };
        Ok(blocking(compare).await?)
    }
}

/// A proof that has passed quick verification, and holds a turn while its bundles arrive.
#[derive(Debug)]
pub struct Upload {
    pub proof: Proof,
    signed: SignedProof,
    turn: Slot,
}

impl Upload {
    pub async fn begin(store: &Store, operator: &Operator, signed: SignedProof) -> Result<Self, Failure> {
        may_handle_proofs(operator)?;
        if signed.envelope.len().max(signed.manifest.len()).max(signed.public_key.len())
            > MAX_SIGNED_PROOF_BYTES
        {
            return Err(Failure::Invalid(
                "proof",
                format!("has a part of more than {} KiB", MAX_SIGNED_PROOF_BYTES >> 10),
            ));
        }
        let (Manifest { tenant, proof, .. }, key) = quick(&signed)?;
        let own = store.tenant_name(operator.tenant).await?;
        if tenant != own {
            let cause =
                format!("the manifest is for the tenant {}, and this token for \"{own}\"", quoted(&tenant));
            return Err(Code::Forbidden.because(cause).into());
        }
        // It would stay the image's last proof, whatever was evaluated after it.
        if proof.signed_at > crate::now().plus(MAX_CLOCK_LEAD) {
            return Err(Failure::Invalid("signedAt", format!("is in the future: {}", proof.signed_at)));
        }
        // Whatever else the caller's PEM held is not kept.
        Ok(Self { proof, signed: SignedProof { public_key: key.to_pem(), ..signed }, turn: turn().await? })
    }

    /// Replays the run, and stores it if that gives the signed result. False if it was there already.
    pub async fn finish(
        self,
        store: Arc<Store>,
        operator: Operator,
        bundles: [Vec<u8>; 2],
    ) -> Result<bool, Failure> {
        let Self { proof, signed, turn } = self;
        // A task of its own, so that the turn lasts as long as the work does.
        let task = tokio::spawn(async move {
            let (_turn, started, run, claimed) = (turn, Instant::now(), proof.run_id, proof.clone());
            let result = blocking(move || {
                replay::replay(&claimed, &bundles, THREADS, &mut |_| {}).map(|_| bundles.map(Blob::new))
            })
            .await;
            let entry = note(
                run,
                Uuid::new_v4().to_string(),
                true,
                result.as_ref().err(),
                started,
                &operator.token_id,
            );
            match store.put_proof(operator.tenant, proof, signed, result?, entry).await? {
                ProofFate::Conflicting => Err(Failure::Conflict(run)),
                fate => Ok(fate == ProofFate::Created),
            }
        });
        task.await.map_err(StoreError::Task)?
    }
}

/// Quick verification of a row, by the key that was uploaded with it.
pub fn opened(record: &ProofRecord) -> Result<Proof, ReplayError> {
    let proof = quick(&record.signed)?.0.proof;
    if (proof.run_id, proof.subject, proof.signed_by) != (record.run_id, record.subject, record.signed_by) {
        return Err(Code::Signature.because("the stored envelope is not that of its row"));
    }
    Ok(proof)
}

fn quick(signed: &SignedProof) -> Result<(Manifest, PublicKey), ReplayError> {
    let key = PublicKey::from_pem(signed.public_key.as_bytes());
    let key =
        key.map_err(|error| Code::Signature.because(format!("the public key cannot be used: {error}")))?;
    let envelope = Envelope::parse(&signed.envelope).map_err(|error| Code::InvalidBundle.because(error))?;
    let proof =
        Proof::from_verified(&envelope.verify(&key).map_err(|error| Code::Signature.because(error))?)?;
    Ok((Manifest::of(&proof, &signed.manifest)?, key))
}

async fn turn() -> Result<Slot, Failure> {
    tokio::time::timeout(MAX_WAIT, TURNS.take()).await.map_err(|_| Failure::Busy)
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, ReplayError> + Send + 'static,
) -> Result<T, ReplayError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| {
        tracing::error!(%error, "a replay crashed");
        Code::ExecutionFailed.because("it crashed; see the server's log")
    })?
}

fn correlation(given: &str) -> Result<String, Failure> {
    if given.len() > MAX_CORRELATION_ID_BYTES || !given.bytes().all(|byte| byte.is_ascii_graphic()) {
        let wanted = format!("must be up to {MAX_CORRELATION_ID_BYTES} ASCII characters with no space");
        return Err(Failure::Invalid("the correlation id", wanted));
    }
    Ok(if given.is_empty() { Uuid::new_v4().to_string() } else { given.to_owned() })
}

/// Writes an attempt to the server's own log, and gives its entry for the table.
fn note(
    run: Uuid,
    correlation_id: String,
    full: bool,
    error: Option<&ReplayError>,
    started: Instant,
    token: &str,
) -> Verification {
    let failure = error.map(ToString::to_string);
    tracing::info!(%run, correlation_id, full, token, failure, "verified a proof");
    Verification {
        id: Uuid::new_v4(),
        correlation_id,
        full,
        failure,
        duration_ms: started.elapsed().as_millis() as u64,
        verified_at: crate::now(),
        verified_by: token.to_owned(),
    }
}
