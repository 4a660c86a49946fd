//! The real ETW, service manager and NTFS.

use std::fs;

use super::{SECRET, Scratch, assert_has, run, silent_server, total, wait_for};

const SERVICE_KEY: &str = r"HKLM\SYSTEM\CurrentControlSet\Services\execproof-agent";

fn with_spinner(name: &str) -> Scratch {
    let scratch = Scratch::new(name);
    fs::write(scratch.path("spinner.rs"), include_str!("programs/spinner.rs")).unwrap();
    run(&mut scratch.command("rustc", "--edition 2024 -O -g spinner.rs"), 0);
    scratch
}

/// The access control list in SDDL, which is the same in every language.
fn access_list(scratch: &Scratch, name: &str) -> String {
    run(&mut scratch.command("icacls", &format!("{name} /save list")), 0);
    let units = fs::read(scratch.path("list")).unwrap();
    let text: String = units.into_iter().filter(|&byte| byte != 0).map(char::from).collect();
    text.lines().nth(1).unwrap().to_owned()
}

/// Removes the service that a test installed, even if the test fails.
struct Installed<'a>(&'a Scratch);

impl Drop for Installed<'_> {
    fn drop(&mut self) {
        let _ = self.0.agent("--service uninstall").output();
    }
}

#[test]
#[ignore = "needs an administrator"]
fn samples_prove_that_a_function_ran_and_claim_no_count() {
    let scratch = with_spinner("samples");
    // Cut to eight bits, this status would be a success.
    let said = run(
        &mut scratch.cli(r"observe --symbol beacon --symbol never_called --out proof -- .\spinner 256"),
        256,
    );
    assert_has(&said, &["spun", "never_called: not seen while watched"]);
    let verdicts = scratch.verified();
    assert_has(&verdicts, &["etw_dynamic", "sampled_in_function", r#""count_exact":false"#]);
    assert!(total(&verdicts, "hit_count") > 10 && !verdicts.contains(r#""count_exact":true"#), "{verdicts}");
}

#[test]
#[ignore = "needs an administrator"]
fn a_trace_names_the_families_that_the_program_used() {
    let scratch = with_spinner("trace");
    assert_has(&run(&mut scratch.cli(r"observe --trace --out proof -- .\spinner.exe"), 0), &["filesystem"]);
    assert_has(&scratch.verified(), &[r#""trace_source":"etw""#]);
}

#[test]
#[ignore = "needs an administrator"]
fn doctor_sees_its_own_event() {
    assert_has(&run(&mut Scratch::new("doctor").cli("doctor --json"), 0), &["works"]);
}

#[test]
#[ignore = "needs an administrator, and installs the service"]
fn the_service_keeps_its_secrets_from_other_users_and_stops_when_told() {
    let (scratch, (server, token)) = (Scratch::new("service"), silent_server());
    fs::create_dir(scratch.path("open")).unwrap();
    run(&mut scratch.command("icacls", "open /grant *S-1-5-32-545:(OI)(CI)M"), 0);
    let said = run(scratch.agent("--service install --data-dir open --join").arg(&token), 1);
    assert_has(&said, &["open to other users"]);
    assert_eq!(scratch.path("open").read_dir().unwrap().count(), 0);

    let said = run(scratch.agent("--service install --data-dir data --join").arg(&token), 0);
    let installed = Installed(&scratch);
    assert_has(&said, &["still trying to reach its server"]);
    wait_for("the service to dial", || server.accept().is_ok());
    let list = access_list(&scratch, "data");
    assert!(list.starts_with("D:P") && list.ends_with("(A;OICI;FA;;;SY)(A;OICI;FA;;;BA)"), "{list}");
    assert_eq!(access_list(&scratch, r"data\identity-key.pem").matches('(').count(), 2);
    let settings = run(&mut scratch.command("reg", &format!("query {SERVICE_KEY} /s")), 0);
    assert!(settings.contains("--service=run") && !settings.contains(SECRET), "{settings}");

    drop(installed);
    let log = fs::read_to_string(scratch.path("data/agent.log")).unwrap();
    assert!(log.trim_end().ends_with("stopped") && !log.contains(SECRET), "{log}");
    wait_for("the service to go", || {
        !scratch.command("sc", "query execproof-agent").output().unwrap().status.success()
    });
}

#[test]
fn a_private_key_takes_no_permissions_from_its_folder() {
    let scratch = Scratch::new("key");
    run(&mut scratch.command("icacls", ". /grant *S-1-5-32-545:(OI)(CI)R"), 0);
    run(&mut scratch.cli("key generate --out keys"), 0);
    let (private, public) =
        (access_list(&scratch, r"keys\private-key.pem"), access_list(&scratch, r"keys\public-key.pem"));
    assert!(private.starts_with("D:P") && !private.contains(";BU)"), "{private}");
    assert_has(&public, &[";BU)"]);
}
