//! An nginx on loopback that answers `/` from memory, and `/nginx.conf` from that file.

use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;

use crate::{Daemon, Scratch, wait_for};

/// No workers means one process in all.
pub fn nginx_config(address: SocketAddr, workers: u32) -> String {
    let processes =
        if workers == 0 { "master_process off;".to_owned() } else { format!("worker_processes {workers};") };
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    format!(
        "daemon off; {processes} pid nginx.pid; lock_file nginx.lock; error_log stderr; events {{}}
        http {{
            access_log off; keepalive_requests 1000000000; {temporary}
            server {{ listen {address}; root .; location = / {{ return 200 'ok'; }} }}
        }}"
    )
}

/// Stop it with `SIGTERM` if it has workers: they outlive a master that is killed.
pub fn start_nginx(scratch: &Scratch, program: &Path, address: SocketAddr, workers: u32) -> Daemon {
    let folder = scratch.folder(&format!("nginx-{}", address.port()));
    std::fs::write(folder.join("nginx.conf"), nginx_config(address, workers)).unwrap();
    let nginx = Daemon::start(
        Command::new(program).args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(&folder),
        &folder.join("log"),
    );
    wait_for("nginx", || TcpStream::connect(address).map_err(|error| error.to_string()));
    nginx
}
