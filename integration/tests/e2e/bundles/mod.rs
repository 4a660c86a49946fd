//! Bundles, from a real server through the real CLI, and in the hands of an auditor with other tools.

mod auditor;
mod export;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use execproof_evidence::{ArtifactId, Digest};
use execproof_integration::*;

const SBOM: &str = "{\"bomFormat\": \"CycloneDX\",\r\n \"specVersion\": \"1.6\"}";
const VEX: &str = r#"{"@context": "https://openvex.dev/ns/v0.2.0", "statements": []}"#;

fn artifact() -> ArtifactId {
    ArtifactId(Digest::of(b"shop"))
}

/// A server with five beacon attestations and a trace of `shop:1`, from two agents.
fn filled() -> (Fleet, [ScriptedAgent; 2]) {
    let fleet = Fleet::without_agent();
    let mut agents = [(); 2].map(|()| ScriptedAgent::join(&fleet));
    agents[0].tags.push("shop:1".to_owned());
    agents[0].upload_beacons(artifact(), "checkout", 1..=3);
    agents[1].upload_beacons(artifact(), "checkout", 1..=2);
    agents[1].upload_trace(artifact());
    (fleet, agents)
}

/// Exports to `out/bundle.tar.gz`.
fn export(fleet: &Fleet, artifact: &str) -> Command {
    let mut export = fleet.cli();
    export
        .args(["bundle", "export", "--artifact", artifact, "--environment", ENVIRONMENT, "--out"])
        .arg(bundle(fleet));
    export
}

fn export_with_documents(fleet: &Fleet) -> Command {
    let mut export = export(fleet, "shop:1");
    for (flag, name, text) in
        [("--sbom", "my shop.cdx.json", SBOM), ("--vex", "shop.json", VEX), ("--policy", "gate.yaml", "a: 1")]
    {
        export.arg(flag).arg(fleet.scratch.write(name, text));
    }
    export
}

fn bundle(fleet: &Fleet) -> PathBuf {
    fleet.scratch.path("out/bundle.tar.gz")
}

fn trust_root(fleet: &Fleet) -> PathBuf {
    fleet.scratch.path("server/trust-root.pem")
}

fn verify(trust_root: &Path, bundle: &Path) -> Command {
    let mut verify = execproof();
    verify.args(["verify", "--trust"]).arg(trust_root).arg("--bundle").arg(bundle);
    verify
}

fn unpack(bundle: &Path, folder: PathBuf) -> PathBuf {
    Command::new("tar").arg("-xzf").arg(bundle).arg("-C").arg(&folder).succeed();
    folder
}

fn pack(folder: &Path, bundle: &Path) {
    Command::new("tar").arg("-czf").arg(bundle).arg("-C").arg(folder).arg(".").succeed();
}

/// The paths of all that is not a folder, from `folder` on.
fn files_in(folder: &Path) -> BTreeSet<String> {
    Command::new("find")
        .arg(folder)
        .args(["!", "-type", "d", "-printf", "%P\n"])
        .succeed()
        .lines()
        .map(str::to_owned)
        .collect()
}
