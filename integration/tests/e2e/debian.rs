//! Programs that we did not write, in private copies.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;

use execproof_integration::*;

#[test]
fn nginx_counts_each_request_in_its_workers() {
    needs!(has_root(), has_tool("/usr/sbin/nginx"));
    let mut fleet = Fleet::start();
    let nginx = fleet.scratch.copy("/usr/sbin/nginx", "nginx");
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    fleet.watch(&[beacon(nginx.display(), "ngx_http_process_request")]);
    let mut server = start_nginx(&fleet.scratch, &nginx, address, 2);
    for _ in 0..25 {
        let mut connection = TcpStream::connect(address).unwrap();
        connection.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
        let mut answer = String::new();
        connection.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
    }
    server.signal(rustix::process::Signal::TERM);
    assert!(server.wait().success());
    assert_eq!(fleet.final_evidence().count(), (25, true));
}

#[test]
fn python_and_libssl_count_their_calls() {
    let libssl = format!("/usr/lib/{}-linux-gnu/libssl.so.3", std::env::consts::ARCH);
    needs!(has_root(), has_tool("/usr/bin/python3"), has_tool(&libssl));
    let mut fleet = Fleet::start();
    let (python, libssl) =
        (fleet.scratch.copy("/usr/bin/python3", "python3"), fleet.scratch.copy(libssl, "lib/libssl.so.3"));
    fleet.watch(&[
        beacon(python.display(), "Py_BytesMain"),
        beacon(python.display(), "PyOS_AfterFork_Child"),
        beacon(libssl.display(), "SSL_CTX_new"),
    ]);
    let script = "import os, ssl
for _ in range(7): ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
for _ in range(3): os.waitpid(os.fork() or os._exit(0), 0)";
    Command::new(&python)
        .env("PYTHONHOME", "/usr")
        .env("LD_LIBRARY_PATH", libssl.parent().unwrap())
        .args(["-c", script])
        .succeed();
    let evidence = fleet.final_evidence();
    let counts = ["Py_BytesMain", "PyOS_AfterFork_Child", "SSL_CTX_new"]
        .map(|function| evidence.of_function(function).count());
    assert_eq!(counts, [(1, true), (3, true), (7, true)]);
    assert_eq!(evidence.of_function("SSL_CTX_new").0[0].artifact_id, Scratch::artifact(&libssl));
}

#[test]
fn a_stripped_go_program_in_an_image_counts_its_calls() {
    needs!(Containerd::is_available());
    let containerd = Containerd::start();
    let mut fleet = crate::containers::fleet_with(&containerd);
    copy_with_libraries(&fleet.scratch, Path::new("/usr/bin/ctr"), "root");
    let image = Image::build(&fleet.scratch, "ctr:1", &[&fleet.scratch.path("root")]);
    containerd.load(&image);
    fleet.watch(&[beacon("ctr:*", "main.main")]);
    for _ in 0..3 {
        crate::containers::assert_prints(
            containerd.run(&image, None).args(["/usr/bin/ctr", "--version"]),
            "ctr ",
        );
    }
    fleet.wait_for_hits(3);
    assert_eq!(fleet.final_evidence().of_artifact(image.artifact).count(), (3, true));
}
