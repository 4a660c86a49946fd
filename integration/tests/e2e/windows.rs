//! Recorded Windows traces, and the Windows build of the agent as a service under Wine.

use std::path::{Path, PathBuf};
use std::process::Command;

use execproof_evidence::Digest;
use execproof_evidence::beacon::{BeaconAttestation, Kind, Source};
use execproof_integration::{
    ENVIRONMENT, Fleet, Recording, Run, Scratch, Wine, beacon, execproof, has_root, has_tool, has_wine,
    needs, read_executions, read_folder, wait_for,
};

const BASE: u64 = 0x7FF6_1234_0000;
const LINKED_BASE: u64 = 0x1_4000_0000;
const DATA: &str = "ProgramData/execproof-agent";

/// Builds `shop.exe` with its PDB, and a recording that has seven samples in `checkout`, two in `leaf` and three losses.
fn recorded_shop(scratch: &Scratch) -> [PathBuf; 3] {
    let mut build = Command::new("clang");
    build.args([
        "--target=x86_64-pc-windows-msvc",
        "-O1",
        "-g",
        "-gcodeview",
        "-fuse-ld=lld",
        "-nostdlib",
        "-Wl,/entry:start,/subsystem:console",
    ]);
    build
        .arg(Scratch::source("../platform/programs/shop.cpp"))
        .arg("-o")
        .arg(scratch.path("shop.exe"))
        .succeed();
    let listed = execproof().args(["symbols", "--json"]).arg(scratch.path("shop.exe")).json();
    let address = |name: &str| {
        let function = listed.as_array().unwrap().iter().find(|function| function["name"] == name).unwrap();
        assert_eq!(function["kind"], "sampled_in_function");
        u64::from_str_radix(&function["address"].as_str().unwrap()[2..], 16).unwrap() - LINKED_BASE + BASE
    };
    let mut recording = Recording::new(3);
    recording.start(100, "Shop.exe", &std::fs::read(scratch.path("shop.exe")).unwrap(), BASE);
    for name in ["checkout"; 7].into_iter().chain(["leaf"; 2]) {
        recording.sample(100, address(name) + 1);
    }
    [scratch.path("shop.exe"), scratch.path("shop.pdb"), scratch.write("run.etl", recording.bytes())]
}

fn assert_is_imported_checkout(beacon: &BeaconAttestation, [shop, _, recording]: &[PathBuf; 3]) {
    let (seen, import) = (&beacon.observation, beacon.observation.imported.unwrap());
    assert_eq!((beacon.artifact_id, beacon.beacon_source), (Scratch::artifact(shop), Source::EtwDynamic));
    assert_eq!(
        (seen.kind, seen.hit_count, seen.count_exact, beacon.sequence_gaps),
        (Kind::SampledInFunction, 7, false, 3)
    );
    let digest = Digest::of(&std::fs::read(recording).unwrap());
    assert_eq!((import.recording_digest, import.file_hashed, import.lost_events), (digest, true, 3));
}

/// Has an agent import the recording, and checks that the server keeps it apart from what was seen.
fn import_through(fleet: &Fleet, data: &Path, files: &[PathBuf; 3]) {
    std::fs::create_dir(data.join("import")).unwrap();
    std::fs::write(data.join("import/junk.ETL"), "junk").unwrap();
    for file in files {
        std::fs::copy(file, data.join("import").join(file.file_name().unwrap())).unwrap();
    }
    let evidence = fleet.wait_for_hits(7);
    assert_is_imported_checkout(&evidence.0[0], files);
    assert_eq!(fleet.wait_for_execution().0.trace_summary.hot_symbols, ["checkout", "leaf"]);
    let read = |name: &str| std::fs::read(data.join("import").join(name)).map_err(|error| error.to_string());
    wait_for("the recording to be set aside", || read("run.etl.done"));
    assert_eq!(wait_for("the junk to be refused", || read("junk.ETL.error.txt")), b"not an ETL file\n");

    let subject = ["--artifact", &Scratch::artifact(&files[0]).to_string(), "--environment", ENVIRONMENT];
    let rates = fleet.cli().args(["rate", "--json"]).args(subject).json();
    assert!(rates["observed"].is_null() && rates["reported"].is_object(), "{rates}");
    let gate = fleet.cli().arg("gate").args(subject).finish();
    assert!(gate.code == Some(1) && gate.stdout.contains("reported"), "{gate:?}");
    let bundle = fleet.scratch.path("bundle.tar.gz");
    fleet.cli().args(["bundle", "export"]).args(subject).arg("--out").arg(&bundle).succeed();
    let mut verify = execproof();
    verify
        .args(["verify", "--trust"])
        .arg(fleet.scratch.path("server/trust-root.pem"))
        .arg("--bundle")
        .arg(bundle);
    assert!(verify.succeed().contains("or imported, and not seen"));
}

fn mixed_config() -> String {
    let functions = [beacon(r"C:\\Apps\\*.exe", "checkout"), beacon("/opt/no-such-shop", "checkout")];
    format!("Signals: {{Beacon: {{Functions: [{}]}}}}", functions.join(", "))
}

#[test]
fn trace_import_finds_functions_in_a_copy_of_the_very_build() {
    needs!(has_tool("clang"), has_tool("lld-link"));
    let scratch = Scratch::new();
    let files = recorded_shop(&scratch);
    let import = |line: &str| {
        execproof()
            .current_dir(scratch.folder(""))
            .args(["trace", "import", "run.etl"])
            .args(line.split(' '))
            .finish()
    };
    assert_eq!(import("--binary shop.exe --symbol checkout --symbol subtotal --out proof").code, Some(0));
    let [only] = &read_folder(&scratch.path("proof")).0[..] else { panic!("only checkout had samples") };
    assert_is_imported_checkout(only, &files);
    assert!(read_executions(&scratch.path("proof"))[0].0.observation.imported.is_some());

    let mut other = std::fs::read(&files[0]).unwrap();
    let timestamp = usize::from(other[0x3C]) + 8;
    other[timestamp] ^= 1;
    scratch.write("other/shop.exe", other);
    for (line, why) in [
        ("--symbol checkout --out no", "name a copy of its file with --binary"),
        ("--binary shop.exe --symbol chekout --out no", "did you mean \"checkout\"?"),
        ("--binary other/shop.exe --out no", "not the build that was recorded"),
        ("--program cart.exe --out no", "no process in the recording loaded"),
    ] {
        let refused = import(line);
        assert!(
            refused.code == Some(2) && refused.stderr.contains(why) && !scratch.path("no").exists(),
            "{refused:?}"
        );
    }
}

#[test]
fn a_linux_agent_passes_over_what_is_for_windows_and_imports_its_recordings() {
    needs!(has_root(), has_tool("clang"), has_tool("lld-link"));
    let fleet = Fleet::start();
    let statuses = fleet.push(&mixed_config());
    assert_eq!([&statuses[0]["state"], &statuses[1]["state"]], ["not_applicable", "waiting"]);
    import_through(&fleet, &fleet.scratch.path("agent"), &recorded_shop(&fleet.scratch));
}

#[test]
fn under_wine_the_service_enrols_says_that_etw_is_silent_and_delivers_a_recording() {
    needs!(has_wine(), has_tool("clang"), has_tool("lld-link"));
    let (fleet, wine) = (Fleet::without_agent(), Wine::start());
    let doctor = wine.product("execproof").arg("doctor").finish();
    assert!(doctor.code == Some(1) && doctor.stdout.contains("ETW delivers nothing"), "{doctor:?}");

    let token = fleet.token(ENVIRONMENT);
    wine.product("execproof-agent").args(["--service", "install", "--join", &token]).succeed();
    assert_eq!(fleet.wait_for_agent("to connect", |agent| agent["connected"] == true)["os"], "windows");
    assert!(wine.program("sc").args(["query", "execproof-agent"]).succeed().contains("RUNNING"));
    assert!(!wine.drive_c(DATA).join("join-token").exists());

    let statuses = fleet.push(&mixed_config());
    assert_eq!([&statuses[0]["state"], &statuses[1]["state"]], ["failed", "not_applicable"]);
    assert!(statuses[0]["reason"].as_str().unwrap().starts_with("ETW delivers nothing"), "{statuses:?}");
    assert!(fleet.evidence().0.is_empty());

    import_through(&fleet, &wine.drive_c(DATA), &recorded_shop(&fleet.scratch));
    let cli = |line: &str| wine.product("execproof").args(line.split(' ')).finish();
    let import =
        format!("trace import {DATA}/import/run.etl.done --binary {DATA}/import/shop.exe --symbol leaf");
    for line in ["key generate --out keys", &format!("{import} --key keys/private-key.pem --out proof")] {
        assert_eq!(cli(line).code, Some(0), "{line}");
    }
    assert!(
        cli(r"verify --key keys\public-key.pem proof\*.dsse.json").stdout.contains("2 of 2 files passed")
    );
    let refused = cli("observe --trace --out live -- cmd /c exit");
    assert!(refused.code == Some(125) && refused.stderr.contains("ETW delivers nothing"), "{refused:?}");

    wine.product("execproof-agent").args(["--service", "uninstall"]).succeed();
    let log = std::fs::read_to_string(wine.drive_c(DATA).join("agent.log")).unwrap();
    assert!(
        log.trim_end().ends_with("stopped") && wine.drive_c(DATA).join("identity.json").exists(),
        "{log}"
    );
}
