//! Every page of the console, asked for by everyone who must not see it.

use execproof_proto::access::Secret;
use execproof_proto::client::connect;
use execproof_proto::v1::Role;
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::{HeaderMap, Request};
use tonic::body::Body;
use tonic::transport::Channel;
use tower::ServiceExt;

use super::scene::{SECRET_WORD, Scene};
use crate::process::TestServer;
use crate::rest_client::artifact;

const SIGN_IN: &str = "/console/sign-in";

struct Visitor {
    channel: Channel,
    headers: Vec<(&'static str, String)>,
}

#[derive(Debug)]
struct Reply {
    status: u16,
    headers: HeaderMap,
    text: String,
}

impl Visitor {
    async fn new(server: &TestServer) -> Self {
        Self { channel: connect(&server.context.server, None).await.unwrap(), headers: Vec::new() }
    }

    async fn signed_in(server: &TestServer, secret: &Secret) -> Self {
        let mut visitor = Self::new(server).await;
        let reply = visitor.send("POST", SIGN_IN, &format!("token={}", secret.0)).await;
        let (cookie, flags) = reply.headers["set-cookie"].to_str().unwrap().split_once(';').unwrap();
        assert!(
            flags.ends_with("Secure; HttpOnly; SameSite=Lax") && !cookie.contains(&secret.0),
            "{reply:?}"
        );
        visitor.headers.push(("cookie", cookie.into()));
        visitor
    }

    async fn send(&self, method: &str, path: &str, form: &str) -> Reply {
        let request = Request::builder().method(method).uri(path);
        let request =
            self.headers.iter().fold(request, |request, (name, value)| request.header(*name, value));
        let request = request.body(Body::new(Full::new(Bytes::from(form.to_owned())))).unwrap();
        let (head, body) = self.channel.clone().oneshot(request).await.unwrap().into_parts();
        assert!(head.headers["content-security-policy"].to_str().unwrap().starts_with("default-src 'none'"));
        let text = String::from_utf8_lossy(&body.collect().await.unwrap().to_bytes()).into_owned();
        Reply { status: head.status.as_u16(), headers: head.headers, text }
    }
}

/// Each with its method, and what it shows to its owner.
fn pages(scene: &Scene) -> Vec<(&'static str, String, String)> {
    let (id, attestation) = (artifact().hex(), scene.attestation_id.trim_start_matches("sha256:"));
    let pages = [
        ("GET", String::new(), &*id),
        ("GET", format!("?search={}", &id[..16]), &id),
        ("GET", "?search=MAI&environment=prod".into(), &id),
        ("GET", format!("/artifacts/{id}"), attestation),
        ("GET", format!("/artifacts/{id}?environment=prod&before=1000"), attestation),
        ("GET", format!("/artifacts/{id}/graph.svg"), "</svg>"),
        // The first byte of gzip.
        ("POST", format!("/artifacts/{id}/bundle?environment=prod"), "\x1f"),
        ("GET", format!("/attestations/{attestation}"), &scene.agent.id),
        ("GET", format!("/attestations/{attestation}/envelope"), "payloadType"),
        ("GET", "/fleet".into(), SECRET_WORD),
        ("GET", "/agents".into(), &scene.spare_agent_id),
        ("GET", "/agents?show=silent&environment=prod".into(), &scene.spare_agent_id),
    ];
    pages.into_iter().map(|(method, path, shows)| (method, format!("/console{path}"), shows.into())).collect()
}

#[tokio::test]
async fn a_page_opens_only_for_a_reader_of_its_tenant_and_environment() {
    let server = TestServer::start().await;
    let scene = Scene::stock(&server, "default").await;
    let token = server.try_api_token(Role::Reader, "", 3600).await.unwrap();
    let reader = Visitor::signed_in(&server, &Secret(token.token)).await;
    let outsiders = [
        Visitor::new(&server).await,
        Visitor::signed_in(&server, &server.create_tenant("other").await.unwrap().secret).await,
        Visitor::signed_in(&server, &server.api_token(Role::Reader, "staging").await).await,
    ];
    for (method, path, shows) in pages(&scene) {
        let reply = reader.send(method, &path, "").await;
        assert!(reply.status == 200 && reply.text.contains(&shows), "{path}: {reply:?}");
        for outsider in &outsiders {
            let reply = outsider.send(method, &path, "").await;
            assert!(reply.status < 500 && !reply.text.contains(&shows), "{path}: {reply:?}");
        }
    }
    server.revoke_token(&token.id).await.unwrap();
    assert_eq!(reader.send("GET", "/console/fleet", "").await.status, 401);
}

#[tokio::test]
async fn signing_in_takes_a_token_that_reads_from_the_consoles_own_form_and_leads_nowhere_else() {
    let server = TestServer::start().await;
    let (mut visitor, admin) = (Visitor::new(&server).await, format!("token={}", server.context.secret.0));
    for wrong in [
        server.api_token(Role::Ingest, "").await,
        server.token("prod", 0).await.secret,
        Secret(String::new()),
    ] {
        let reply = visitor.send("POST", SIGN_IN, &format!("token={}", wrong.0)).await;
        assert!(reply.status == 401 && !reply.headers.contains_key("set-cookie"), "{reply:?}");
    }
    for (next, place) in [
        ("/console/fleet", "/console/fleet"),
        ("//example.com", "/console"),
        ("https://example.com/console", "/console"),
    ] {
        assert_eq!(
            visitor.send("POST", &format!("{SIGN_IN}?next={next}"), &admin).await.headers["location"],
            place
        );
    }
    assert_eq!(visitor.send("POST", SIGN_IN, &format!("{admin}&{}", "x".repeat(8 << 10))).await.status, 400);
    visitor.headers.push(("sec-fetch-site", "cross-site".into()));
    assert_eq!(visitor.send("POST", SIGN_IN, &admin).await.status, 403);
}

#[tokio::test]
async fn a_wrong_address_gets_a_page_that_says_so_and_a_search_is_only_text() {
    let server = TestServer::start().await;
    Scene::stock(&server, "default").await;
    let admin = Visitor::signed_in(&server, &server.context.secret).await;
    for (path, status) in [
        ("/nothing", 404),
        ("/artifacts/xyz", 404),
        ("/attestations/00", 404),
        ("?skip=-1", 400),
        ("?skip=4294967295", 200),
        ("?search=%00%ff", 200),
        ("?environment=%3Cb%3E", 400),
        ("/agents?show=x", 400),
        ("/agents?host=%00", 400),
        ("/agents?after=x", 400),
    ] {
        let reply = admin.send("GET", &format!("/console{path}"), "").await;
        assert!(reply.status == status && reply.text.contains("</html>"), "{path}: {reply:?}");
    }
    for search in ["%25", "m_in", "'+OR+''='", "%22%3E%3Cxss%3E"] {
        let page = admin.send("GET", &format!("/console?search={search}"), "").await.text;
        assert!(page.contains("No artifact matches.") && !page.contains("<xss>"), "{page}");
    }
}
