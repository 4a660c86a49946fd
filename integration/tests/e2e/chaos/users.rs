//! The clients that go on working through the faults, by way of haproxy.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use execproof_evidence::Digest;
use execproof_integration::*;
use execproof_proto::access::Context;
use execproof_proto::v1::config_service_client::ConfigServiceClient;
use execproof_proto::v1::{GetConfigRequest, PushConfigRequest};
use serde_json::json;

/// Windows of seven events close in the middle of such posts.
const EVENTS_A_POST: u64 = 3;
/// Each new connection may go to the other replica.
const POSTS_A_CONNECTION: usize = 4;

/// The number changes the file, and not what is watched.
pub fn config_file(program: &Path, number: u64) -> String {
    let settings = format!(
        "BatchWindowSeconds: 1, MaxBatchSize: 7, EventBurst: 20, NonceTtlSeconds: {}",
        86_400 + number
    );
    config(&settings, &[beacon(program.display(), "beacon")])
}

pub fn rate_path() -> String {
    format!("/signals/beacons/rate/{}/{ENVIRONMENT}", Digest::of(b"posted"))
}

/// It gives up early, so that a post which is only held up gets a twin on the other replica.
fn impatient(context: &Context) -> Result<Client, String> {
    let mut client = Client::connect(context)?;
    client.timeout = Duration::from_millis(fastrand::u64(300..5000));
    Ok(client)
}

/// Sends each post until it is acknowledged, and gives the number of events.
pub fn post_events(context: &Context, function: &str, posts: &AtomicU64, done: &AtomicBool) -> u64 {
    let (mut acknowledged, mut connection) = (0, None);
    while !done.load(Ordering::Relaxed) {
        let event = |sequence| json!({"sequence": sequence, "nonce": format!("{function}-{sequence}")});
        let body = json!({
            "artifact_id": Digest::of(b"posted"), "environment_id": ENVIRONMENT,
            "beacon_source": "ebpf_uprobe", "beacon_function": function,
            "events": (acknowledged + 1..=acknowledged + EVENTS_A_POST).map(event).collect::<Vec<_>>(),
        });
        let mut sent_before = false;
        let answer = wait_for("a post to be acknowledged", || {
            let (client, uses) =
                connection.take().map_or_else(|| impatient(context).map(|new| (new, 0)), Ok)?;
            let is_repeat = std::mem::replace(&mut sent_before, true);
            match client.post("/signals/beacons", &body)? {
                (202, answer) => {
                    connection = Some((client, uses + 1)).filter(|(_, uses)| *uses < POSTS_A_CONNECTION);
                    assert!(is_repeat || answer["duplicate"] == 0, "{answer}");
                    Ok(answer)
                }
                (503 | 429, problem) => Err(problem.to_string()),
                other => panic!("a fault must not look like the client's mistake: {other:?}"),
            }
        });
        let counts = ["accepted", "duplicate"].map(|fate| answer[fate].as_u64().unwrap());
        assert!(
            counts == [EVENTS_A_POST, 0] || counts == [0, EVENTS_A_POST],
            "a post was kept in part: {answer}"
        );
        acknowledged += EVENTS_A_POST;
        posts.fetch_add(1, Ordering::Relaxed);
        std::thread::sleep(Duration::from_millis(50));
    }
    acknowledged
}

/// Gives each acknowledged version with its file, in order.
pub fn push_configs(context: &Context, program: &Path, done: &AtomicBool) -> Vec<(u64, String)> {
    let mut acknowledged = Vec::new();
    for number in (1..).take_while(|_| !done.load(Ordering::Relaxed)) {
        let file = config_file(program, number);
        let request = PushConfigRequest {
            environment: ENVIRONMENT.to_owned(),
            document: file.clone().into(),
            ..Default::default()
        };
        // A push that was given up could take effect after the last one of the test, so this waits.
        if let Ok(client) = Client::connect(context)
            && let Ok(answer) =
                client.try_call(async |channel| ConfigServiceClient::new(channel).push_config(request).await)
        {
            acknowledged.push((answer.version, file));
        }
        std::thread::sleep(Duration::from_millis(700));
    }
    acknowledged
}

pub fn stored_config(admin: &Client, version: u64) -> String {
    let request = GetConfigRequest { environment: ENVIRONMENT.to_owned(), version };
    let answer = admin.call(async |channel| ConfigServiceClient::new(channel).get_config(request).await);
    String::from_utf8(answer.document).unwrap()
}
