//! How an agent joins, and what it keeps.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use execproof_integration::*;

fn join(fleet: &Fleet, token: &str) -> Finished {
    product("execproof-agent")
        .arg("--data-dir")
        .arg(fleet.scratch.path("agent"))
        .args(["--join", token])
        .finish()
}

#[test]
fn an_expired_token_a_wrong_secret_and_a_wrong_server_are_each_named() {
    needs!(has_root());
    let fleet = Fleet::without_agent();
    let brief = fleet.cli().args(["token", "create", "--environment", ENVIRONMENT, "--ttl", "1s"]).succeed();
    let made = std::time::Instant::now();
    let changed = |part: usize| {
        let token = fleet.token(ENVIRONMENT);
        let mut parts: Vec<_> = token.split('/').map(str::to_owned).collect();
        parts[part] = "0".repeat(64);
        parts.join("/")
    };
    let (wrong_pin, wrong_secret) = (changed(2), changed(3));
    wait_for("the token to expire", || {
        if made.elapsed().as_millis() > 1100 { Ok(()) } else { Err(String::new()) }
    });
    for (token, cause) in
        [(brief, "expired"), (wrong_pin, "does not match the pin"), (wrong_secret, "refused to enrol")]
    {
        let finished = join(&fleet, &token);
        assert!(finished.code == Some(1) && finished.stderr.contains(cause), "{finished:?}");
    }
    assert!(fleet.agent_status().is_null());
}

#[test]
fn an_agent_with_no_token_waits_for_one_in_its_folder_and_outlasts_useless_ones() {
    needs!(has_root());
    let mut fleet = Fleet::without_agent();
    let (folder, log) = (fleet.scratch.path("agent"), fleet.scratch.path("agent.log"));
    let mut command = product("execproof-agent");
    command.arg("--data-dir").arg(&folder).env("EXECPROOF_JOIN_TOKEN", "");
    let agent = Daemon::start(&mut command, &log);
    let wait_to_read = |agent: &Daemon, words: &str| {
        wait_for(words, || if agent.log().contains(words) { Ok(()) } else { Err(agent.log()) })
    };
    wait_to_read(
        &agent,
        &format!("put one from `execproof token create` in {}/join-token", folder.display()),
    );

    let token = fleet.token(ENVIRONMENT);
    let unknown = with_wrong_secret(&token);
    let unreachable = token.replace(&fleet.address, &own_address().to_string());
    for (useless, words) in [
        ("junk", "cannot use the join token"),
        (&unknown, "refused to enrol"),
        (&unreachable, "cannot enrol yet"),
    ] {
        fleet.scratch.write("agent/join-token", useless);
        wait_to_read(&agent, words);
    }
    let refusal = folder.join("join-token.error.txt");
    assert!(std::fs::read_to_string(&refusal).unwrap().contains("refused to enrol"));
    fleet.scratch.write("agent/join-token", &token);
    fleet.wait_for_agent("to connect", |agent| agent["connected"] == true);
    assert!(!folder.join("join-token").exists() && !refusal.exists());

    agent.stop();
    fleet.scratch.write("agent/join-token", "junk");
    fleet.start_agent_as(command);
    wait_to_read(fleet.agent.as_ref().unwrap(), "ignoring a join token");
}

#[test]
fn a_token_in_the_folder_is_tried_when_the_one_that_was_given_is_refused() {
    needs!(has_root());
    let mut fleet = Fleet::without_agent();
    let token = fleet.token(ENVIRONMENT);
    let folder = fleet.scratch.write("agent/join-token", &token).with_file_name("");
    let mut command = product("execproof-agent");
    command.arg("--data-dir").arg(folder).env("EXECPROOF_JOIN_TOKEN", with_wrong_secret(&token));
    fleet.start_agent_as(command);
    assert!(fleet.agent.as_ref().unwrap().log().contains("refused to enrol"));
}

#[test]
fn private_keys_stay_on_the_host_and_a_restart_is_the_same_agent() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let id = fleet.agent_status()["id"].clone();
    fleet.start_agent();
    let agents = fleet.cli().args(["agent", "list", "--json"]).json();
    assert_eq!((agents.as_array().unwrap().len(), &agents[0]["id"]), (1, &id));

    let folder = fleet.scratch.path("agent");
    let mode = |name: &str| folder.join(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(["", "identity-key.pem", "tls-key.pem"].map(mode), [0o700, 0o600, 0o600]);
    let key = execproof_evidence::keys::PrivateKey::from_pem(
        &std::fs::read(folder.join("identity-key.pem")).unwrap(),
    )
    .unwrap();
    assert_eq!(agents[0]["identity_key"], key.public_key().to_pem());
}

#[test]
fn evidence_for_another_environment_is_rejected_kept_and_counted() {
    needs!(has_root());
    let mut fleet = Fleet::start();
    let program = fleet.scratch.caller("caller", 0);
    let identity = fleet.scratch.path("agent/identity.json");
    fleet.agent.take().unwrap().stop();
    std::fs::write(&identity, std::fs::read_to_string(&identity).unwrap().replace(ENVIRONMENT, "prod"))
        .unwrap();
    fleet.start_agent();
    // Short windows would add watch reports, which are rejected too.
    fleet.push(&config("BatchWindowSeconds: 3600, MaxBatchSize: 1", &[beacon(program.display(), "beacon")]));
    Command::new(&program).arg("1").succeed();

    fleet.wait_for_agent("to report the rejection", |agent| agent["rejected"] == 1 && agent["backlog"] == 0);
    assert!(fleet.agent.as_ref().unwrap().log().contains("prod"));
    assert_eq!(
        (fleet.evidence().hits(), fleet.scratch.path("agent/rejected").read_dir().unwrap().count()),
        (0, 2)
    );
}

#[test]
fn the_documented_capabilities_are_enough_for_an_agent_that_is_not_root() {
    needs!(has_root(), has_tool("setpriv"));
    let mut fleet = Fleet::without_agent();
    let program = fleet.scratch.caller("caller", 0);
    let mut early = Serving::start(Command::new(&program).arg("serve"));
    std::fs::remove_file(&program).unwrap();
    std::os::unix::fs::chown(fleet.scratch.folder("agent"), Some(65534), Some(65534)).unwrap();
    let (agent, capabilities) =
        (fleet.agent_command(), "-all,+sys_admin,+lease,+sys_ptrace,+dac_read_search");
    let mut limited = Command::new("setpriv");
    limited.env("EXECPROOF_RUNTIME_SOCKETS", "").args([
        "--reuid",
        "65534",
        "--regid",
        "65534",
        "--clear-groups",
    ]);
    limited.args([
        "--inh-caps",
        capabilities,
        "--ambient-caps",
        capabilities,
        "--bounding-set",
        capabilities,
    ]);
    limited.arg(agent.get_program()).args(agent.get_args());
    fleet.start_agent_as(limited);
    fleet.watch(&[beacon(program.display(), "beacon")]);
    early.call(4);
    assert_eq!(fleet.final_evidence().hits(), 4);
}
