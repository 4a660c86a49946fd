//! The tutorial on a new Debian, and then the life of its packages.

use std::path::Path;
use std::process::Command;

use execproof_integration::*;
use serde_json::Value;

use super::{can_pack, files, linux};

const TUTORIAL: Page = Page(include_str!("../../../../docs/tutorial.md"));
const CLI: &str = "execproof --context /var/lib/execproof-server/admin.context";
const SERVICES: &str = "execproof-agent execproof-server";

#[test]
fn on_a_new_debian_the_tutorial_works_and_state_outlives_all_but_a_purge() {
    needs!(Machine::is_available(), can_pack());
    let cache = Path::new(env!("CARGO_TARGET_TMPDIR")).join("debootstrap");
    let mut machine = Machine::bootstrap(&cache, &["nginx", "curl", "rpm"]);
    let sums = linux().join("SHA256SUMS");
    let packages = [files(linux(), ".deb"), files(linux(), ".rpm")].concat();
    Command::new("cp").args(packages).arg(sums).arg(machine.path("/root")).succeed();
    machine.boot();

    let started = std::time::Instant::now();
    let printed = machine.shell(&TUTORIAL.blocks("sh").concat()).succeed();
    println!("{printed}\nThe tutorial took {:.0?}.", started.elapsed());
    TUTORIAL.assert_shows(&printed);
    let id = connected_agent(&machine)["id"].clone();
    wait_for_hits(&machine, 1);
    services_are_confined(&machine);

    an_upgrade_keeps_settings_and_undelivered_evidence(&machine);
    a_frozen_agent_is_replaced(&machine);
    machine.boot();
    serve_one_more(&machine, &id, 5);

    machine.shell(&format!("apt-get remove -y {SERVICES}; ! pgrep execproof")).succeed();
    machine.shell("apt-get install -y ./later/*.deb").succeed();
    serve_one_more(&machine, &id, 6);

    let token = machine.shell(&format!("{CLI} token create --environment other")).succeed();
    machine.shell("apt-get purge -y execproof-agent; ! test -e /var/lib/execproof-agent").succeed();
    // As cloud-init would, before the package is there.
    std::fs::write(machine.path("/etc/execproof/agent.env"), format!("EXECPROOF_JOIN_TOKEN={token}"))
        .unwrap();
    machine.shell("apt-get install -y ./later/execproof-agent_*.deb").succeed();
    let other = connected_agent(&machine);
    assert!(other["environment"] == "other" && other["id"] != id, "{other}");
    assert!(!machine.shell("ps axww").succeed().contains(token.trim()));
    assert_eq!(machine.shell("find /etc/execproof -type f -perm /o+r").succeed(), "");
    confinement_leaves_debug_files_and_traces_working(&machine);

    machine.shell(&format!("apt-get purge -y execproof {SERVICES}; ! pgrep execproof")).succeed();
    assert_eq!(machine.shell("find /etc /usr /var/lib -name '*execproof*'").succeed(), "");
    machine.shell("curl -fsS http://localhost/").succeed();
    the_rpms_install_restart_and_remove(&machine);
}

fn confinement_leaves_debug_files_and_traces_working(machine: &Machine) {
    let scratch = Scratch::new();
    let split = "objcopy --only-keep-debug $0 caller.debug; objcopy --strip-all --add-gnu-debuglink=caller.debug $0 caller";
    Command::new("sh")
        .current_dir(machine.path("/opt"))
        .args(["-ec", split])
        .arg(scratch.caller("caller", 0))
        .succeed();
    let config = "Signals: {Beacon: {Functions: [{ArtifactPattern: /opt/caller, SymbolName: beacon}]},
        ExecutionEvidence: {Artifacts: [/usr/bin/dd], CaptureSeconds: 1}}";
    let script = format!(
        "{CLI} config push --environment other --wait /dev/stdin <<<'{config}' >/dev/null
        until {CLI} evidence list --environment other --type execution --json | grep -q hot_symbols; do
            dd if=/dev/zero of=/dev/null bs=1 count=500000 status=none
        done"
    );
    machine.shell(&script).succeed();
    let agent = connected_agent(machine);
    assert_eq!(agent["functions"][0]["state"], "attached", "{agent}");
}

/// Debian's `rpm` knows nothing of what is installed there, so it cannot check dependencies.
fn the_rpms_install_restart_and_remove(machine: &Machine) {
    let script = format!(
        "apt-get install -y rpm
        userdel execproof
        rpm --install --nodeps *.rpm
        systemctl enable --now {SERVICES}
        {CLI} token create --environment rpm >/var/lib/execproof-agent/join-token
        until {CLI} agent list | grep -w connected; do sleep 0.2; done
        before=$(systemctl show execproof-agent -P MainPID)
        rpm --reinstall --nodeps *.rpm
        systemctl is-active execproof-agent
        test $(systemctl show execproof-agent -P MainPID) != $before
        rpm --erase execproof {SERVICES}
        ls /var/lib/execproof-agent/identity.json /var/lib/execproof-server/execproof.db /etc/execproof/agent.env
        ! pgrep execproof"
    );
    machine.shell(&script).succeed();
}

fn services_are_confined(machine: &Machine) {
    let about = |unit: &str, command: &str| {
        machine.shell(&format!("pid=$(systemctl show {unit} -P MainPID); {command}")).succeed()
    };
    for (unit, user, capabilities, memory) in [
        ("execproof-agent", "root", 1 << 2 | 1 << 19 | 1 << 21 | 1 << 28, 1_u64 << 30),
        ("execproof-server", "execproof", 0, 4 << 30),
    ] {
        let status = about(unit, "cat /proc/$pid/status");
        for line in [&format!("CapBnd:\t{capabilities:016x}"), "NoNewPrivs:\t1", "Seccomp:\t2"] {
            assert!(status.contains(line), "{unit} lacks {line}:\n{status}");
        }
        assert_eq!(about(unit, "ps -o user:20= $pid").trim(), user);
        assert_eq!(about(unit, &format!("systemctl show {unit} -P MemoryMax")).trim(), memory.to_string());
        assert!(about(unit, "findmnt --task $pid -no OPTIONS /").starts_with("ro,"));
        let role = unit.trim_start_matches("execproof-");
        let modes = machine.shell(&format!("stat -c %a /var/lib/{unit} /etc/execproof/{role}.env")).succeed();
        assert_eq!(modes, "700\n600\n");
    }
}

fn an_upgrade_keeps_settings_and_undelivered_evidence(machine: &Machine) {
    let script = "
        mkdir later
        for package in *.deb; do
            dpkg-deb --raw-extract $package unpacked
            sed -i 's/^Version: .*/&.1/' unpacked/DEBIAN/control
            dpkg-deb -Znone --build unpacked later
            rm -r unpacked
        done
        echo EXECPROOF_LOG_FORMAT=json >>/etc/execproof/agent.env
        systemctl stop execproof-server
        curl -fsS http://localhost/ http://localhost/ http://localhost/
        before=$(systemctl show execproof-agent -P MainPID)
        apt-get install -y ./later/execproof-agent_*.deb
        after=$(systemctl show execproof-agent -P MainPID)
        test $after != $before
        grep -q EXECPROOF_LOG_FORMAT=json /proc/$after/environ
        journalctl --sync
        journalctl -u execproof-agent | grep 'keeping undelivered evidence'
        apt-get install -y ./later/*.deb";
    machine.shell(script).succeed();
    wait_for_hits(machine, 4);
}

fn a_frozen_agent_is_replaced(machine: &Machine) {
    let script = "
        mkdir /run/systemd/system/execproof-agent.service.d
        printf '[Service]\nWatchdogSec=4\nRestartSec=0\n' >/run/systemd/system/execproof-agent.service.d/quick.conf
        systemctl daemon-reload
        systemctl restart execproof-agent
        first=$(systemctl show execproof-agent -P WatchdogTimestampMonotonic)
        while test $(systemctl show execproof-agent -P WatchdogTimestampMonotonic) -lt $((first + 5000000)); do sleep 0.2; done
        test $(systemctl show execproof-agent -P NRestarts) = 0
        systemctl kill --signal STOP execproof-agent
        until test $(systemctl show execproof-agent -P NRestarts) = 1; do sleep 0.2; done";
    machine.shell(script).succeed();
}

/// Checks that the same agent still has its config, and that nothing was lost or counted twice.
fn serve_one_more(machine: &Machine, id: &Value, hits: u64) {
    // Only a new version shows that the status is this run's.
    let push = format!("echo '    MaxBatchSize: {}' | cat beacons.yaml - >next.yaml", 1000 + hits);
    assert_eq!(&connected_agent(machine)["id"], id);
    machine.shell(&format!("{push}; {CLI} config push --environment staging next.yaml --wait")).succeed();
    machine.shell("curl -fsS http://localhost/").succeed();
    wait_for_hits(machine, hits);
}

fn connected_agent(machine: &Machine) -> Value {
    wait_for("an agent to connect", || {
        let listed = machine.shell(&format!("{CLI} agent list --json")).json();
        let connected = listed.as_array().unwrap().iter().find(|agent| agent["connected"] == true);
        connected.cloned().ok_or_else(|| listed.to_string())
    })
}

fn wait_for_hits(machine: &Machine, hits: u64) {
    let evidence = wait_for(&format!("{hits} hits"), || {
        let listed = machine.shell(&format!("{CLI} evidence list --json --type beacon")).json();
        let evidence = Attestations::from_listing(&listed);
        if evidence.hits() >= hits { Ok(evidence) } else { Err(format!("{} hits", evidence.hits())) }
    });
    evidence.assert_whole_sequences();
    assert_eq!(evidence.of_artifact(Scratch::artifact(&machine.path("/usr/sbin/nginx"))).hits(), hits);
}
