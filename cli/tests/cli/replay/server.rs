//! Proofs on a server on loopback: what it takes, what it gives back, and what it says when it is damaged.

#![cfg(unix)]

use execproof_proto::access::Context;
use execproof_proto::client::connect_operator;
use execproof_proto::v1::replay_service_client::ReplayServiceClient;
use execproof_proto::v1::upload_proof_request::Part;
use execproof_proto::v1::{ListProofsRequest, SignedProof, UploadProofRequest};

use super::*;
use crate::rest::with_server;
use crate::sandbox::has_tool;

const ADMIN: &str = "--context server/admin.context";

fn admin(sandbox: &Sandbox, arguments: &str) -> Outcome {
    sandbox.run(&format!("{ADMIN} {arguments}"))
}

fn stored(sandbox: &Sandbox, out: &str, options: &str) -> String {
    let report = evaluate(sandbox, out, &format!("{ADMIN} {options}"));
    assert_eq!(report["stored"], true);
    report["run_id"].as_str().unwrap().to_owned()
}

fn context(sandbox: &Sandbox, options: &str) -> String {
    let token = printed(&admin(sandbox, &format!("token create --json {options}")));
    format!("--context {}", token["context"].as_str().unwrap())
}

fn database(sandbox: &Sandbox, statement: &str) {
    let database = rusqlite::Connection::open(sandbox.path("server/execproof.db")).unwrap();
    assert!(database.execute(statement, []).unwrap() > 0);
}

fn with_client<T>(
    sandbox: &Sandbox,
    call: impl AsyncFnOnce(&mut ReplayServiceClient<execproof_proto::client::OperatorChannel>) -> T,
) -> T {
    let context = String::from_utf8(sandbox.read("server/admin.context")).unwrap().parse().unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        call(&mut ReplayServiceClient::new(connect_operator(&context).await.unwrap())).await
    })
}

#[test]
fn a_stored_run_is_listed_found_compared_exported_and_verified_with_a_log() {
    let sandbox = stock(with_server());
    // Hex digits shrink only by half, so this bundle takes several chunks.
    let noise: String = (0..50_000_u32).map(|number| Digest::of(&number.to_le_bytes()).hex()).collect();
    sandbox.write(
        "large.json",
        json!({"id": "LARGE-1", "modified": "2024-01-01T00:00:00Z", "details": noise}).to_string(),
    );
    let (first, second) =
        (stored(&sandbox, "a", "--feed large.json"), stored(&sandbox, "b", "--evidence evidence"));
    assert!(sandbox.read("a/inputbundle.tar.zst").len() > 1 << 20);
    assert_eq!(evaluate(&sandbox, "c", &format!("{ADMIN} --offline"))["stored"], false);
    let listed = printed(&admin(&sandbox, &format!("replay list --subject {} --json", image())));
    assert!(
        listed[0]["runId"] == *first && listed[1]["uploadedBy"] == "admin" && listed[2].is_null(),
        "{listed:#}"
    );
    admin(&sandbox, &format!("replay list --subject {}", Digest::of(b""))).assert_says(0, "No proof matches");
    let pages = with_client(&sandbox, async |client| {
        let one = client
            .list_proofs(ListProofsRequest { page_size: 1, ..Default::default() })
            .await
            .unwrap()
            .into_inner();
        let request = ListProofsRequest { page_token: one.next_page_token, ..Default::default() };
        [one.proofs, client.list_proofs(request).await.unwrap().into_inner().proofs].concat()
    });
    assert!(pages.iter().map(|stored| &stored.run_id).eq([&first, &second]));

    let prove = |options: &str| admin(&sandbox, &format!("prove --image {} {options}", image()));
    let (signed_at, root) =
        (listed[0]["signedAt"].as_str().unwrap(), listed[0]["inputDigest"]["rootDigest"].as_str().unwrap());
    prove("--key keys").assert_says(0, &second);
    for options in [format!("--at {signed_at}"), format!("--snapshot {first}"), format!("--snapshot {root}")]
    {
        prove(&options).assert_says(0, &first);
    }
    assert_eq!(
        ["--at 2020-01-01", "--snapshot snap-001", "--key other"].map(|options| prove(options).code),
        [2, 2, 8]
    );
    admin(&sandbox, &format!("replay diff --run-id-a {first} --run-id-b {second}"))
        .assert_says(0, "evidence: 3 files new");

    admin(&sandbox, &format!("replay export --run-id {first} --output alone/proof.json"))
        .assert_says(0, "Wrote");
    assert_eq!(sandbox.read("alone/proof.json"), sandbox.read("a/proof.json"));
    admin(&sandbox, "verify --proof alone/proof.json --replay").assert_says(0, "token \"admin\" uploaded");
    admin(&sandbox, &format!("replay export --run-id {first} --output audit/proof.json --with-bundles"))
        .assert_says(0, "--replay");
    sandbox.run(&format!("{VERIFY} audit/proof.json --replay")).assert_says(0, "PASS");
    admin(&sandbox, &format!("replay export --run-id {second} --finding GO-1 --output one.json"))
        .assert_says(0, "Wrote");
    sandbox.run(&format!("{VERIFY} one.json")).assert_says(0, "ran");

    let verify = format!("verify --bundle cas://replay/{first}/manifest.json");
    let correlation = printed(&admin(&sandbox, &format!("{verify} --json")))["correlation_id"].take();
    admin(&sandbox, &format!("{verify} --key other")).assert_says(1, "REPLAY_002");
    admin(&sandbox, "replay verify --all --quick --correlation-id nightly")
        .assert_says(0, "2 of 2 proofs passed");
    let log = printed(&admin(&sandbox, &format!("replay log --run-id {first} --json")));
    assert!(
        log[1]["correlationId"] == correlation && log[1]["type"] == "full" && log[1]["passed"] == true,
        "{log:#}"
    );
    assert!(log[3]["correlationId"] == "nightly" && log[3]["type"] == "quick" && log[4].is_null(), "{log:#}");
    admin(&sandbox, &format!("{verify} --key keys --replay")).assert_says(0, "Running the rules again");
    admin(&sandbox, "verify --bundle cas://replay/660e8400-e29b-41d4-a716-446655440001/manifest.json")
        .assert_error("REPLAY_001");
}

#[test]
fn the_server_stores_only_what_it_could_replay_and_never_replaces_it() {
    let sandbox = stock(with_server());
    evaluate(&sandbox, "good", "");
    let send = |key: &str, input: Vec<u8>| {
        let public_key = String::from_utf8(sandbox.read(&format!("{key}/public-key.pem"))).unwrap();
        let signed = SignedProof {
            envelope: sandbox.read("good/proof.json"),
            manifest: sandbox.read("good/manifest.json"),
            public_key,
        };
        let parts = [
            Part::Proof(signed),
            Part::InputData(input),
            Part::OutputData(sandbox.read("good/outputbundle.tar.zst")),
        ];
        let requests = tokio_stream::iter(parts.map(|part| UploadProofRequest { part: Some(part) }));
        with_client(&sandbox, async |client| {
            client.upload_proof(requests).await.unwrap_err().message().to_owned()
        })
    };
    let input = sandbox.read("good/inputbundle.tar.zst");
    assert!(send("other", input.clone()).starts_with("REPLAY_002"));
    assert!(send("keys", input[1..].to_vec()).starts_with("REPLAY_006"));
    assert!(send("keys", input.repeat(2)).starts_with("REPLAY_006"));

    let upload = |folder: &str| admin(&sandbox, &format!("replay upload --key keys {folder}"));
    type Edit = fn(&mut Proof);
    let forgeries: [(Edit, &str); 3] = [
        (|proof| proof.output_digest.summary.high = 0, "REPLAY_004"),
        (|proof| proof.execution.engine.version = "99".into(), "REPLAY_007"),
        (|proof| proof.signed_at = ago(0).plus(Duration::from_hours(1)), "is in the future"),
    ];
    for (number, (edit, words)) in forgeries.into_iter().enumerate() {
        copy(&sandbox, "good", &number.to_string());
        resign(&sandbox, &number.to_string(), edit);
        upload(&number.to_string()).assert_error(words);
    }
    assert_eq!(printed(&admin(&sandbox, "replay list --json")), json!([]));

    upload("good").assert_says(0, "keeps it as cas://replay/");
    upload("good").assert_says(0, "has it already");
    resign(&sandbox, "good", |proof| proof.execution.host_id = "another".into());
    upload("good").assert_error("a proof is never replaced");
}

#[test]
fn a_token_needs_its_role_its_tenant_and_every_environment() {
    let sandbox = stock(with_server());
    let [ingest, reader, narrow] = ["--role ingest", "--role reader", "--role reader --environment prod"]
        .map(|options| context(&sandbox, options));
    assert_eq!(evaluate(&sandbox, "out", &ingest)["stored"], true);
    sandbox.run(&format!("{reader} replay verify --all")).assert_says(0, "1 of 1 proof passed");
    for context in [&ingest, &narrow] {
        sandbox.run(&format!("{context} replay list")).assert_error("REPLAY_009");
        assert_eq!(sandbox.run(&format!("{context} prove --image {}", image())).code, 6);
    }
    let narrow_ingest = context(&sandbox, "--role ingest --environment prod");
    for options in [reader, narrow_ingest, format!("{ADMIN} --tenant acme")] {
        let outcome = sandbox.run(&format!("{} --policy lenient.yaml {options}", evaluation("kept")));
        assert!(outcome.code == 2 && outcome.stderr.contains("REPLAY_009"), "{outcome:#?}");
        sandbox.run(&format!("{VERIFY} kept --replay")).assert_says(0, "PASS");
    }
}

#[test]
fn damage_in_the_store_is_found_logged_and_confined_to_its_run() {
    let sandbox = stock(with_server());
    let (run, sound) =
        (stored(&sandbox, "a", "--evidence evidence"), stored(&sandbox, "b", "--policy lenient.yaml"));
    let blob = format!("digest = x'{}'", Digest::of(&sandbox.read("a/inputbundle.tar.zst")).hex());
    for (damage, code, verify_exit, prove_exit) in [
        (
            format!(
                "UPDATE blob_chunks SET data = x'00' WHERE blob = (SELECT position FROM blobs WHERE {blob})"
            ),
            "REPLAY_006",
            1,
            8,
        ),
        (format!("UPDATE blobs SET digest = x'00' WHERE {blob}"), "REPLAY_005", 2, 3),
        (format!("UPDATE replay_proofs SET public_key = '' WHERE run_id = '{run}'"), "REPLAY_002", 1, 8),
    ] {
        database(&sandbox, &damage);
        let all = admin(&sandbox, "replay verify --all");
        all.assert_says(verify_exit, &format!("{run}: {code}"));
        all.assert_says(verify_exit, &format!("PASS  {sound}"));
        admin(&sandbox, &format!("replay log --run-id {run}")).assert_says(0, code);
        assert_eq!(admin(&sandbox, &format!("prove --image {} --snapshot {run}", image())).code, prove_exit);
    }
}

#[test]
fn the_routes_page_and_give_a_code_for_what_they_refuse() {
    if !has_tool("curl") {
        return;
    }
    let sandbox = stock(with_server());
    let (run, later) =
        (stored(&sandbox, "a", "--evidence evidence"), stored(&sandbox, "b", "--policy lenient.yaml"));
    let context: Context = String::from_utf8(sandbox.read("server/admin.context")).unwrap().parse().unwrap();
    let curl = |path: &str, more: &[&str]| {
        let mut curl = std::process::Command::new("curl");
        curl.current_dir(sandbox.path("")).args([
            "-sS",
            "--noproxy",
            "*",
            "-D",
            "headers",
            "--cacert",
            "server/trust-root.pem",
        ]);
        curl.args(["--oauth2-bearer", &context.secret.0]).args(more);
        printed(&Outcome::of(curl.arg(format!("https://{}/api/v1/replay/{path}", context.server.address))))
    };
    assert_eq!(curl("proofs?page_size=1", &[])[0]["runId"], run);
    let headers = String::from_utf8(sandbox.read("headers")).unwrap();
    let token = headers.lines().find_map(|line| line.strip_prefix("x-next-page-token: ")).unwrap();
    assert_eq!(curl(&format!("proofs?page_token={token}"), &[])[0]["runId"], later);

    let verify = format!("{run}/verify");
    assert_eq!(curl("proofs?tenant=acme", &[])["code"], "REPLAY_009");
    assert_eq!(curl(&format!("{run}/bundles/other"), &[])["field"], "type");
    assert_eq!(curl(&format!("diff?runIdA={run}"), &[])["field"], "runIdB");
    assert_eq!(curl(&verify, &["-d", r#"{"type": "deep"}"#])["field"], "type");
    assert_eq!(curl(&verify, &["-d", r#"{"type": "quick"}"#, "-H", "X-Correlation-Id: a b"])["status"], 400);

    let digest = Digest::of(&sandbox.read("a/outputbundle.tar.zst")).hex();
    database(&sandbox, &format!("UPDATE blobs SET digest = x'00' WHERE digest = x'{digest}'"));
    assert_eq!(curl(&verify, &["-d", r#"{"type": "quick"}"#])["passed"], true);
    let full = curl(&verify, &["-d", r#"{"type": "full"}"#]);
    assert!(full["passed"] == false && full["code"] == "REPLAY_005", "{full:#}");
    assert_eq!(curl(&format!("{run}/bundles/output"), &[])["code"], "REPLAY_005");
}

#[test]
fn the_short_digest_that_a_list_prints_is_taken_back() {
    let sandbox = stock(with_server());
    let run = stored(&sandbox, "a", "--evidence evidence");
    let listed = admin(&sandbox, "replay list").stdout;
    let short = listed.lines().nth(1).unwrap().split_whitespace().nth(1).unwrap();
    assert_eq!(short.len(), 12);
    admin(&sandbox, &format!("replay list --artifact {short}")).assert_says(0, &run);
    admin(&sandbox, "replay list --artifact 00000000").assert_says(0, "No proof matches");
    admin(&sandbox, &format!("prove --artifact {short} --run-id {run}")).assert_says(0, &run);
    sandbox.run(&format!("prove --image {short} --bundle a")).assert_says(0, &image().to_string());
    for options in ["--bundle a", ADMIN, "--verbose"] {
        assert_eq!(sandbox.run(&format!("prove --image 00000000 {options}")).code, 1, "{options}");
    }
    admin(&sandbox, &format!("where --artifact {short} --json")).assert_says(1, "[]");

    let gate = |artifact: &str, key: &str| {
        sandbox.run(&format!(
            "gate --image {artifact} --environment prod --evidence evidence --evidence-key {key}"
        ))
    };
    gate(short, "evidence").assert_says(0, &format!("PASS: {} in prod", image()));
    gate(short, "other").assert_error("give the whole digest");
    gate("shop:1.4", "evidence").assert_error("only a server knows tags");
}

#[test]
fn every_list_takes_a_period_shows_ages_and_says_what_fills_it() {
    let sandbox = stock(with_server());
    for list in [
        "agent list",
        "evidence list",
        "evidence records",
        "graph list",
        "replay list",
        "replay verify --all",
        "config history --environment prod",
    ] {
        let Outcome { code, stdout, stderr } = admin(&sandbox, list);
        assert!(code == 0 && (stdout + &stderr).contains("`execproof "), "{list}: {stderr}");
    }
    for (unknown, advice) in [
        ("evidence get 00000000", "evidence list --id"),
        ("rate --artifact shop --environment prod", "`execproof evidence list`"),
        ("replay log --run-id 660e8400-e29b-41d4-a716-446655440001", "`execproof replay list`"),
    ] {
        admin(&sandbox, unknown).assert_error(advice);
    }

    let log = format!("replay log --run-id {}", stored(&sandbox, "a", ""));
    sandbox.write("config.yaml", "Signals: {Beacon: {Enabled: false}}");
    for change in [
        "config push --environment prod config.yaml".to_owned(),
        "token create --environment prod".to_owned(),
        format!("evidence add --artifact {} sbom.json", image()),
        format!("graph export --artifact {} --out graph", image()),
    ] {
        assert_eq!(admin(&sandbox, &change).code, 0, "{change}");
    }
    let count = |list: &str| printed(&admin(&sandbox, &format!("{list} --json"))).as_array().unwrap().len();
    for list in [
        "evidence records",
        "graph list",
        "replay list",
        &log,
        "config history --environment prod",
        "token list",
        "audit list",
    ] {
        let counts = ["--since 2h", "--until 2h", "--since 2100-01-01"]
            .map(|period| count(&format!("{list} {period}")));
        assert!(counts[0] > 0 && counts == [count(list), 0, 0], "{list}: {counts:?}");
        let table = admin(&sandbox, list).stdout;
        assert!(table.contains(" ago") || table.contains("just now"), "{table}");
    }
    assert_eq!(["prod", "staging"].map(|name| count(&format!("token list --environment {name}"))), [2, 1]);
}
