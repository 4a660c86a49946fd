//! A pod under Kubernetes' runtime interface, started as the kubelet would start it.

use std::path::Path;

use execproof_integration::*;
use prost::Message;
use prost::bytes::BufMut;
use prost::encoding::{WireType, encode_key, encode_varint};

use crate::containers::base_layer;

/// The answer of RunPodSandbox and of CreateContainer.
#[derive(Message)]
struct Made {
    #[prost(string, tag = 1)]
    id: String,
}

/// A request is built field by field, which spares declaring a dozen messages for one use each.
fn field(tag: u32, content: impl AsRef<[u8]>) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_key(tag, WireType::LengthDelimited, &mut bytes);
    encode_varint(content.as_ref().len() as u64, &mut bytes);
    bytes.extend(content.as_ref());
    bytes
}

/// One unary gRPC call, over curl's HTTP/2.
fn call(scratch: &Scratch, socket: &Path, method: &str, request: &[u8]) -> String {
    let mut frame = vec![0];
    frame.put_u32(request.len() as u32);
    frame.extend(request);
    let (answer, headers) = (scratch.path("answer"), scratch.path("headers"));
    let mut curl = std::process::Command::new("curl");
    curl.args([
        "--silent",
        "--noproxy",
        "*",
        "--http2-prior-knowledge",
        "-H",
        "content-type: application/grpc",
        "--unix-socket",
    ])
    .arg(socket);
    curl.arg("--data-binary")
        .arg(format!("@{}", scratch.write("request", frame).display()))
        .arg("-o")
        .arg(&answer)
        .arg("-D")
        .arg(&headers);
    curl.arg(format!("http://localhost/runtime.v1.RuntimeService/{method}")).succeed();
    let headers = std::fs::read_to_string(headers).unwrap();
    assert!(headers.contains("grpc-status: 0"), "{method}: {headers}");
    Made::decode(&std::fs::read(answer).unwrap()[5..]).unwrap().id
}

/// Runs a pod whose one container calls the function each time that its volume's FIFO is written.
fn watch_a_pod(socket_prefix: &str) {
    needs!(Containerd::is_available(), has_tool("busybox"), has_tool("curl"));
    let mut fleet = Fleet::without_agent();
    let scratch = Scratch::new();
    scratch.copy("/bin/busybox", "pause/bin/sh");
    let pause = scratch.write("pause/bin/pause", "#!/bin/sh\nexec sleep 600\n");
    std::process::Command::new("chmod").arg("755").arg(pause).succeed();
    let sandbox_image = Image::build(&scratch, "pause:1", &[&scratch.path("pause")]);
    let image = Image::build(&scratch, "app:1", &[&base_layer(&scratch), &scratch.path("pause")]);
    let containerd = Containerd::start_with_cri(&sandbox_image);
    [&sandbox_image, &image].into_iter().for_each(|image| containerd.load(image));
    fleet.runtime_sockets = format!("{socket_prefix}{}", containerd.socket().display()).into();
    fleet.start_agent();
    fleet.push(&config("BatchWindowSeconds: 1", &[beacon("app:*", "beacon")]));

    let fifo = scratch.path("volume/calls");
    std::process::Command::new("mkfifo").arg(&fifo).succeed();
    let call = |method, request: &[Vec<u8>]| call(&scratch, &containerd.socket(), method, &request.concat());
    // namespace_options.network = NODE, so that no network is set up.
    let host_network = field(8, field(2, field(1, [0x08, 2])));
    let pod =
        [field(1, [field(1, "pod"), field(2, "uid"), field(3, "default")].concat()), host_network].concat();
    let sandbox = call("RunPodSandbox", &[field(1, &pod)]);
    let container = [
        field(1, field(1, "app")),
        field(2, field(1, &image.reference)),
        ["/bin/sh", "-c", "/bin/caller serve </volume/calls"].map(|word| field(3, word)).concat(),
        field(7, [field(1, "/volume"), field(2, fifo.parent().unwrap().to_str().unwrap())].concat()),
    ];
    let id = call("CreateContainer", &[field(1, &sandbox), field(2, container.concat()), field(3, &pod)]);
    call("StartContainer", &[field(1, id)]);

    fleet.wait_for_probes(1);
    std::fs::write(&fifo, "1234\n").unwrap();
    let evidence = fleet.wait_for_hits(1234);
    call("StopPodSandbox", &[field(1, &sandbox)]);
    call("RemovePodSandbox", &[field(1, &sandbox)]);
    // An archive's image has no registry digest, so CRI knows it only by its id, and only once it runs.
    let expected = if socket_prefix.is_empty() {
        (image.artifact.0, (1234, true))
    } else {
        (image.config, (1234, false))
    };
    assert_eq!((evidence.0[0].artifact_id.0, evidence.count()), expected);
}

#[test]
fn a_pod_is_attributed_through_containerds_own_api() {
    watch_a_pod("");
}

#[test]
fn a_pod_is_attributed_through_cri_alone() {
    watch_a_pod("cri=");
}
