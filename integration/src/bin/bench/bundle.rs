//! Exporting and verifying a bundle, at two sizes that are a factor of ten apart.

use std::process::Command;
use std::time::Instant;

use execproof_evidence::{ArtifactId, Digest};
use execproof_integration::{ENVIRONMENT, Fleet, Run, ScriptedAgent, execproof};

use crate::figures::{Samples, remark, row};

const AGENTS: u64 = 20;
const FUNCTIONS: u64 = 5;
const ROUNDS: usize = 5;
const MAX_MEGABYTES: f64 = 200.0;

/// Each has a sample for every round.
#[derive(Default)]
struct Step {
    seconds: Samples,
    cores: Samples,
    cli_megabytes: f64,
}

pub fn run() {
    let larger: u64 =
        std::env::var("EXECPROOF_BENCH_ATTESTATIONS").map_or(100_000, |count| count.parse().unwrap());
    let (mut fleet, artifact) = (Fleet::without_agent(), ArtifactId(Digest::of(b"benchmark")));
    let agents: Vec<_> = (0..AGENTS).map(|_| ScriptedAgent::join(&fleet)).collect();
    let cores = std::thread::available_parallelism().unwrap().get() as f64;
    let (mut filled, mut medians) = (0, Vec::new());
    for windows in [1, 10].map(|factor| larger.div_ceil(10 * AGENTS * FUNCTIONS) * factor) {
        for (agent, function) in
            agents.iter().flat_map(|agent| (0..FUNCTIONS).map(move |function| (agent, function)))
        {
            agent.upload_beacons(artifact, &format!("handler_{function}"), filled + 1..=windows);
        }
        filled = windows;
        let count = windows * AGENTS * FUNCTIONS;
        // A new process, so that its peak memory is that of the exports.
        fleet.server.take().unwrap().stop();
        fleet.start_server();

        let (file, mut export, mut verify) =
            (fleet.scratch.path("bundle.tar.gz"), Step::default(), Step::default());
        for _ in 0..ROUNDS {
            let arguments = [
                "bundle",
                "export",
                "--artifact",
                &artifact.to_string(),
                "--environment",
                ENVIRONMENT,
                "--out",
            ];
            export.measure(&fleet, fleet.cli().args(arguments).arg(&file));
            let root = fleet.scratch.path("server/trust-root.pem");
            let report = verify.measure(
                &fleet,
                execproof().args(["verify", "--json", "--trust"]).arg(root).arg("--bundle").arg(&file),
            );
            assert_eq!(serde_json::from_str::<serde_json::Value>(&report).unwrap()["attestations"], count);
        }
        remark(
            &format!("Bundle of {count}: size"),
            &format!("{:.1} MB", file.metadata().unwrap().len() as f64 / 1e6),
        );
        let memory = |measure: String, used: f64| {
            row(&measure, &format!("{used:.0} MB"), "under 200 MB", used < MAX_MEGABYTES)
        };
        memory(
            format!("Export of {count}: the server's peak memory"),
            megabytes(fleet.server.as_ref().unwrap().kilobytes("VmHWM") as f64),
        );
        for (name, step) in [("Export", &export), ("Verification", &verify)] {
            memory(format!("{name} of {count}: the CLI's peak memory"), step.cli_megabytes);
            remark(&format!("{name} of {count}: seconds"), &step.seconds.spread(2));
            row(
                &format!("{name} of {count}: cores used"),
                &step.cores.spread(2),
                &format!("75% of {cores} or more"),
                step.cores.median() >= 0.75 * cores,
            );
        }
        medians.push([export.seconds.median(), verify.seconds.median()]);
    }
    for (index, name) in ["Export", "Verification"].into_iter().enumerate() {
        let growth = medians[1][index] / medians[0][index];
        row(
            &format!("{name}: time for ten times the attestations"),
            &format!("{growth:.1} times"),
            "at most 12 times",
            growth <= 12.0,
        );
    }
}

impl Step {
    /// Runs `command` under GNU time, and gives its output. The server's work counts as the step's.
    fn measure(&mut self, fleet: &Fleet, command: &mut Command) -> String {
        let (server, usage) = (fleet.server.as_ref().unwrap(), fleet.scratch.path("usage"));
        let mut timed = Command::new("/usr/bin/time");
        timed
            .args(["--format", "%U %S %M", "--output"])
            .arg(&usage)
            .arg(command.get_program())
            .args(command.get_args());
        timed.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        let (server_before, started) = (server.cpu_time(), Instant::now());
        let output = timed.succeed();
        let (seconds, server_seconds) =
            (started.elapsed().as_secs_f64(), (server.cpu_time() - server_before).as_secs_f64());
        let usage: Vec<f64> = std::fs::read_to_string(usage)
            .unwrap()
            .split_whitespace()
            .map(|figure| figure.parse().unwrap())
            .collect();
        self.seconds.0.push(seconds);
        self.cores.0.push((usage[0] + usage[1] + server_seconds) / seconds);
        self.cli_megabytes = self.cli_megabytes.max(megabytes(usage[2]));
        output
    }
}

fn megabytes(kibibytes: f64) -> f64 {
    kibibytes * 1024.0 / 1e6
}
