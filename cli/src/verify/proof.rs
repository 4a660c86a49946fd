//! `execproof verify --proof`, and `--bundle cas://…`.

use std::ffi::OsStr;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context as _, ensure};
use execproof_policy::replay::{
    self, Bundle, Bundles, Code, FindingProof, MANIFEST_FILE, Manifest, Proof, ReplayError,
};
use serde_json::{Value, json};
use uuid::Uuid;

use super::keyring::Keyring;
use crate::replay::local::{self, Signature};
use crate::replay::{remote, show_progress, tally, threads};
use crate::terminal::{self, Output};
use crate::{EXIT_ERROR, EXIT_FAILED, server};

pub const CAS_SCHEME: &str = "cas://";

pub struct Passed {
    proof: Proof,
    signature: Signature,
    depth: Depth,
}

enum Depth {
    Quick,
    Finding(Value),
    Replayed,
    /// With the id that the server's log has it under.
    ReplayedByServer(String),
}

/// With no keys, the context's server says which key came with the run.
pub fn file(
    path: &Path,
    keys: Option<&Keyring>,
    replay: bool,
    context: Option<&OsStr>,
) -> anyhow::Result<Passed> {
    let context = context.filter(|context| !context.is_empty());
    ensure!(
        keys.is_some() || context.is_some(),
        "pass --key PUBLIC.pem, the key that should have signed the proof"
    );
    let path = if path.is_dir() { path.join(replay::PROOF_FILE) } else { path.to_owned() };
    let bytes = local::read(&path)?;
    let finding = FindingProof::parse(&bytes).transpose()?;
    let envelope = finding.as_ref().map_or_else(|| local::parse(&bytes), FindingProof::envelope)?;
    let (proof, signature) = match keys {
        Some(_) => (local::open(&envelope, keys)?, Signature::Verified),
        None => {
            let run = local::open(&envelope, None)?.run_id;
            let record = server::with(context, async |server| remote::get_run(server, run, None).await)?;
            let key = execproof_evidence::keys::PublicKey::from_pem(record.signed.public_key.as_bytes())?;
            let verified = envelope.verify(&key).map_err(|error| Code::Signature.because(error))?;
            (Proof::from_verified(&verified)?, record.signature)
        }
    };
    if let Some(finding) = finding {
        ensure!(!replay, "{} proves one finding, and holds nothing to replay", path.display());
        return Ok(Passed { depth: Depth::Finding(finding.verify(&proof)?.clone()), proof, signature });
    }
    if !replay {
        return Ok(Passed { proof, signature, depth: Depth::Quick });
    }

    let folder = local::folder_of(&path);
    let is_alone = !Bundle::BOTH.iter().any(|bundle| folder.join(bundle.file_name()).exists());
    let bundles: Box<dyn Bundles> = if is_alone && context.is_some() {
        Box::new(server::with(context, async |server| {
            remote::download(server, &proof, remote::scratch()?).await
        })?)
    } else {
        local::read_if_there(&folder.join(MANIFEST_FILE))?
            .map(|manifest| Manifest::of(&proof, &manifest))
            .transpose()?;
        Box::new(folder)
    };
    replay::replay(&proof, &*bundles, threads(), &mut show_progress())?;
    Ok(Passed { proof, signature, depth: Depth::Replayed })
}

/// The server replays it and logs that. With `replay`, it is also replayed here.
pub fn stored(
    uri: &str,
    keys: Option<&Keyring>,
    replay: bool,
    context: Option<&OsStr>,
) -> anyhow::Result<Passed> {
    let place = uri.strip_prefix("cas://replay/").map(|place| place.split_once('/').unwrap_or((place, "")));
    let files = ["", MANIFEST_FILE, Bundle::Input.file_name(), Bundle::Output.file_name()];
    let run = place.filter(|(_, file)| files.contains(file)).and_then(|(run, _)| run.parse::<Uuid>().ok());
    let run = run.with_context(|| format!("{uri} is not of the form cas://replay/RUN-ID/{MANIFEST_FILE}"))?;
    server::with(context, async |server| {
        let verification = remote::verify(server, run.to_string(), true, String::new()).await?;
        remote::refusal(&verification).map_or(Ok(()), Err)?;
        let remote::Record { proof, signature, .. } = remote::get_run(server, run, keys).await?;
        if !replay {
            return Ok(Passed {
                proof,
                signature,
                depth: Depth::ReplayedByServer(verification.correlation_id),
            });
        }
        let bundles = remote::download(server, &proof, remote::scratch()?).await?;
        replay::replay(&proof, &bundles, threads(), &mut show_progress())?;
        Ok(Passed { proof, signature, depth: Depth::Replayed })
    })
}

pub fn report(
    name: &str,
    result: anyhow::Result<Passed>,
    json: bool,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    let error = match result {
        Ok(passed) if json => return out.json(&to_json(name, &passed)).map(|()| ExitCode::SUCCESS),
        Ok(passed) => return print(name, &passed, out).map(|()| ExitCode::SUCCESS),
        Err(error) => error,
    };
    let code = error.downcast_ref::<ReplayError>().map(|error| error.code);
    let refuted = code.is_some_and(Code::refutes);
    if json {
        let (verdict, code) = (if refuted { "fail" } else { "error" }, code.map(|code| code.to_string()));
        out.json(&json!({"file": name, "verdict": verdict, "code": code, "reason": format!("{error:#}")}))?;
    } else if refuted {
        out.line(format!("FAIL  {name}: {error:#}"))?;
    }
    if !refuted {
        terminal::note(format!("execproof: cannot judge {name}: {error:#}"));
    }
    Ok(ExitCode::from(if refuted { EXIT_FAILED } else { EXIT_ERROR }))
}

fn print(name: &str, Passed { proof, signature, depth }: &Passed, out: &mut Output) -> anyhow::Result<()> {
    let (decision, findings) = (proof.output_digest.decision.name(), tally(&proof.output_digest.summary));
    let depth = match depth {
        Depth::Quick => "The bundles were not read; --replay runs the rules again.".to_owned(),
        Depth::Replayed => "Running the rules again gave the same verdicts and findings.".to_owned(),
        Depth::ReplayedByServer(id) => {
            format!("The server ran the rules again, with the same result, and logged that as {id}.")
        }
        Depth::Finding(finding) => {
            let [advisory, package, runtime, decision] = ["advisory", "package", "runtime", "decision"]
                .map(|field| finding[field].as_str().unwrap_or("?"));
            format!("One of them is {advisory} in {package}: {runtime}, {decision}.")
        }
    };
    out.line(format!("PASS  {name} proves run {}, of {}.", proof.run_id, proof.signed_at))?;
    [
        format!("Its verdict on {} is \"{decision}\", with {findings}.", proof.subject),
        depth,
        signature.words(proof),
    ]
    .into_iter()
    .try_for_each(|line| out.line(format!("      {line}")))
}

fn to_json(name: &str, Passed { proof, signature, depth }: &Passed) -> Value {
    let (kind, finding, correlation) = match depth {
        Depth::Quick => ("quick", None, None),
        Depth::Finding(finding) => ("finding", Some(finding), None),
        Depth::Replayed => ("full", None, None),
        Depth::ReplayedByServer(id) => ("full", None, Some(id)),
    };
    json!({
        "file": name,
        "verdict": "pass",
        "type": kind,
        "signature": signature.name(),
        "key_id": proof.signed_by,
        "proof": proof,
        "finding": finding,
        "correlation_id": correlation,
    })
}
