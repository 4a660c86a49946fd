//! The images under podman, confined as the Kubernetes manifests would have them.

use std::path::PathBuf;
use std::process::Command;

use execproof_integration::*;
use serde_json::Value;

use super::{can_pack, files, linux};

const VERSION: &str = env!("CARGO_PKG_VERSION");

fn manifest(name: &str) -> PathBuf {
    Scratch::source(&format!("../packaging/kubernetes/{name}.yaml"))
}

/// `podman run` with what the last object of a manifest gives its container, on this host's network.
fn run_like_pod(podman: &Podman, role: &str) -> Command {
    let read = "import json, sys, yaml; print(json.dumps(list(yaml.safe_load_all(open(sys.argv[1])))[-1]))";
    let workload = Command::new("python3").args(["-c", read]).arg(manifest(role)).json();
    let pod = &workload["spec"]["template"]["spec"];
    let (container, list) =
        (&pod["containers"][0], |list: &Value| list.as_array().cloned().unwrap_or_default());
    let mut run = podman.run_command_on("host");
    run.args(["--name", role, "--read-only", "--read-only-tmpfs=false", "--cap-drop=all"]);
    run.args(pod["hostPID"].as_bool().map(|_| "--pid=host"));
    for capability in list(&container["securityContext"]["capabilities"]["add"]) {
        run.args(["--cap-add", capability.as_str().unwrap()]);
    }
    for variable in list(&container["env"]) {
        let name = variable["name"].as_str().unwrap();
        run.args(variable["value"].as_str().map(|value| format!("--env={name}={value}")));
    }
    run.args(["--http-proxy=false", "--security-opt=apparmor=unconfined"]);
    run
}

#[test]
fn the_agent_image_counts_calls_of_containers_and_of_the_host_for_the_server_image() {
    needs!(Podman::is_available(), can_pack(), has_tool("kubernetes-validate"));
    let (scratch, podman) = (Scratch::new(), Podman::start());
    for archive in files(linux(), ".oci.tar") {
        podman.command().args(["load", "--quiet", "--input"]).arg(archive).succeed();
    }
    let (address, metrics) = (own_address().to_string(), own_address().to_string());
    let mut server = run_like_pod(&podman, "server");
    server.arg(format!("localhost/execproof-server:{VERSION}"));
    server.args(["--listen", &address, "--advertise", &address, "--metrics-listen", &metrics]);
    let _server = Daemon::start(&mut server, &scratch.path("server.log"));
    let cli = |line: &str| {
        let mut exec = podman.command();
        exec.args(["exec", "--interactive", "server", "execproof"]).args(line.split(' '));
        exec
    };
    let token = wait_for("the server", || {
        let made = cli("token create --environment staging").finish();
        if made.code == Some(0) { Ok(made.stdout) } else { Err(made.stderr) }
    });

    let mut agent = run_like_pod(&podman, "agent");
    agent.env("EXECPROOF_JOIN_TOKEN", token).args(["--env=EXECPROOF_JOIN_TOKEN", "--volume=/:/host:ro"]);
    agent.arg(format!("--env=EXECPROOF_RUNTIME_SOCKETS=/host{}", podman.socket().display()));
    let _agent =
        Daemon::start(agent.arg(format!("localhost/execproof-agent:{VERSION}")), &scratch.path("agent.log"));
    wait_for("the agent", || {
        let agents = cli("agent list --json").json();
        if agents[0]["connected"] == true { Ok(()) } else { Err(agents.to_string()) }
    });

    let on_host = scratch.caller("caller", 0);
    scratch.compile("layer/bin/caller", "caller.c", &["-DSALT=1", "-static"]);
    let image = Image::build(&scratch, "shop:1", &[&scratch.path("layer")]);
    podman.load(&image);
    let beacons =
        config("BatchWindowSeconds: 1", &[beacon("shop:*", "beacon"), beacon(on_host.display(), "beacon")]);
    let beacons = std::fs::File::open(scratch.write("beacons.yaml", beacons)).unwrap();
    cli("config push --environment staging --wait --timeout 2m /dev/stdin").stdin(beacons).succeed();
    podman.run(&image, None).args(["/bin/caller", "7"]).succeed();
    Command::new(&on_host).arg("30").succeed();
    let evidence = wait_for("37 hits", || {
        let evidence = Attestations::from_listing(&cli("evidence list --json --type beacon").json());
        if evidence.hits() >= 37 { Ok(evidence) } else { Err(cli("agent list --json").succeed()) }
    });
    assert_eq!(evidence.of_artifact(image.artifact).count(), (7, true));
    assert_eq!(evidence.of_artifact(Scratch::artifact(&on_host)).count(), (30, true));
}

#[test]
fn the_manifests_fit_the_schemas_of_kubernetes_and_name_this_release() {
    needs!(has_tool("kubernetes-validate"));
    let validate =
        |files: &[PathBuf]| Command::new("kubernetes-validate").arg("--strict").args(files).finish();
    let checked = validate(&["namespace", "server", "agent"].map(manifest));
    assert!(checked.code == Some(0) && checked.stdout.matches("passed for").count() == 5, "{checked:?}");

    let (scratch, agent) = (Scratch::new(), std::fs::read_to_string(manifest("agent")).unwrap());
    assert_ne!(validate(&[scratch.write("wrong.yaml", agent.replace("hostPID", "hostPid"))]).code, Some(0));
    let kustomization = std::fs::read_to_string(manifest("kustomization")).unwrap();
    assert_eq!(kustomization.matches(&format!("newTag: {VERSION}}}")).count(), 2);
}
