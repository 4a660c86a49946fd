//! The MSI under Wine.

use std::process::Command;

use execproof_integration::*;

use super::{files, pack};

const DATA: &str = "ProgramData/execproof-agent";

#[test]
fn under_wine_the_msi_installs_enrols_upgrades_and_removes() {
    needs!(has_wine(), has_tool("wixl"), has_tool("msibuild"), has_tool("jq"), has_tool("gpg"));
    let msi = files(&pack("windows", &Wine::build(), &["msi"]), ".msi").remove(0);
    let (fleet, wine) = (Fleet::without_agent(), Wine::without_products());
    for name in ["first.msi", "later.msi"] {
        std::fs::copy(&msi, wine.drive_c(name)).unwrap();
    }
    // Every build has codes of its own, and that is all that tells a later one from this.
    let code = "{00000000-0000-4000-8000-000000000001}";
    let change = |arguments: &[&str]| {
        Command::new("msibuild").arg(wine.drive_c("later.msi")).args(arguments).succeed()
    };
    change(&["-s", "execproof", "execproof", "x64;1033", code]);
    change(&["-q", &format!("UPDATE Property SET Value = '{code}' WHERE Property = 'ProductCode'")]);
    let msiexec = |arguments: &[&str]| {
        let mut msiexec = wine.program("msiexec");
        // The service would hold a pipe open.
        Daemon::start(msiexec.arg("/qn").args(arguments), &fleet.scratch.path("msiexec.log")).wait().success()
    };
    let is_running =
        || wine.program("sc").args(["query", "execproof-agent"]).finish().stdout.contains("RUNNING");
    let is_there = || wine.drive_c("Program Files/execproof/execproof-agent.exe").exists();

    let token = fleet.token(ENVIRONMENT);
    let unknown = format!("JOIN_TOKEN={}", with_wrong_secret(&token));
    assert!(!msiexec(&["/i", "first.msi", &unknown]) && !is_running());

    assert!(msiexec(&["/i", "first.msi", &format!("JOIN_TOKEN={token}")]) && is_running());
    let id = fleet.wait_for_agent("to connect", |agent| agent["connected"] == true)["id"].clone();
    wine.product("execproof").arg("--version").succeed();

    assert!(msiexec(&["/i", "later.msi"]) && is_running());
    let log = || std::fs::read_to_string(wine.drive_c(DATA).join("agent.log")).unwrap();
    let start = format!("started agent={id}");
    wait_for("a second start", || if log().matches(&start).count() == 2 { Ok(()) } else { Err(log()) });

    let mut ensure = wine.product("execproof-agent");
    let elsewhere = Fleet::without_agent().token(ENVIRONMENT);
    assert!(ensure.args(["--service", "ensure"]).succeed().contains("is running. ") && is_running());
    assert!(ensure.args(["--join", &elsewhere]).finish().stderr.contains("another server") && is_running());

    assert!(msiexec(&["/x", "later.msi"]) && !is_running() && !is_there());
    assert!(wine.drive_c(DATA).join("identity.json").exists());
    std::fs::remove_dir_all(wine.drive_c(DATA)).unwrap();
    assert!(msiexec(&["/i", "first.msi"]) && is_running());
    wait_for("its words", || if log().contains("waiting for a join token") { Ok(()) } else { Err(log()) });
}
