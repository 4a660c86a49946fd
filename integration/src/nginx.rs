//! An nginx on loopback that answers every request from memory.

use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;

use crate::{Daemon, Scratch, wait_for};

/// Stop it with `SIGTERM`: workers outlive a master that is killed. No workers means one process in all.
pub fn start_nginx(scratch: &Scratch, program: &Path, address: SocketAddr, workers: u32) -> Daemon {
    let folder = scratch.folder(&format!("nginx-{}", address.port()));
    let processes =
        if workers == 0 { "master_process off;".to_owned() } else { format!("worker_processes {workers};") };
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    let config = format!(
        "daemon off; {processes} pid nginx.pid; lock_file nginx.lock; error_log stderr; events {{}}
        http {{ access_log off; keepalive_requests 1000000000; {temporary} server {{ listen {address}; return 200 'ok'; }} }}"
    );
    std::fs::write(folder.join("nginx.conf"), config).unwrap();
    let nginx = Daemon::start(
        Command::new(program).args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(&folder),
        &folder.join("log"),
    );
    wait_for("nginx", || TcpStream::connect(address).map_err(|error| error.to_string()));
    nginx
}
