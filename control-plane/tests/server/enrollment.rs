//! Join tokens, and the certificates that they buy.

use std::time::SystemTime;

use execproof_evidence::Digest;
use execproof_proto::access::{JoinToken, Server};
use execproof_proto::client::connect;
use execproof_proto::v1::{EnrollRequest, Host};
use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa};
use tokio::task::JoinSet;
use tonic::Code;

use crate::fake_agent::{Keys, send};
use crate::process::{TestServer, eventually};

#[tokio::test]
async fn enrolling_twice_with_the_same_keys_is_one_agent_and_one_use() {
    let server = TestServer::start().await;
    let (keys, token) = (Keys::new(), server.token("prod", 2).await);
    let first = keys.enroll(&token).await.unwrap();
    assert_eq!(keys.enroll(&token).await.unwrap(), first);
    let [agent] = &server.agents().await[..] else { panic!("expected one agent") };
    assert_eq!((&agent.id, &*agent.environment, agent.connected), (&first.agent_id, "prod", false));
    assert_eq!(agent.identity_key, keys.identity.public_key().to_pem());

    Keys::new().enroll(&token).await.unwrap();
    let elsewhere = keys.enroll(&server.token("staging", 0).await).await.unwrap_err();
    assert_eq!(elsewhere.code(), Code::PermissionDenied);
}

#[tokio::test]
async fn a_use_limit_holds_when_hosts_race_for_it() {
    let server = TestServer::start().await;
    let token = server.token("prod", 3).await;
    let race: JoinSet<_> =
        vec![token; 8].into_iter().map(|token| async move { Keys::new().enroll(&token).await }).collect();
    let refusals: Vec<_> = race.join_all().await.into_iter().filter_map(Result::err).collect();
    assert_eq!((refusals.len(), server.agents().await.len()), (5, 3));
    assert!(refusals.iter().all(|status| status.message().contains("used up")), "{refusals:?}");
}

#[tokio::test]
async fn a_token_expires_and_its_lifetime_is_bounded() {
    let server = TestServer::start().await;
    let created = server.try_token("prod", 1, 0).await.unwrap();
    let expiry = SystemTime::try_from(created.expires_at.unwrap()).unwrap();
    eventually("the token expires", async || (SystemTime::now() > expiry).then_some(())).await;
    let refusal = Keys::new().enroll(&created.token.parse().unwrap()).await.unwrap_err();
    assert!(refusal.code() == Code::Unauthenticated && refusal.message().contains("expired"), "{refusal}");

    for (environment, seconds) in [("prod", 0), ("prod", -5), ("prod", i64::MAX), ("", 60), ("a b", 60)] {
        assert_eq!(
            server.try_token(environment, seconds, 0).await.unwrap_err().code(),
            Code::InvalidArgument
        );
    }
}

#[tokio::test]
async fn a_client_with_the_wrong_pin_does_not_connect() {
    let server = TestServer::start().await;
    let other = Server { ca_pin: Digest::of(b"another CA"), ..server.context.server.clone() };
    assert!(connect(&other, None).await.unwrap_err().to_string().contains("does not match the pin"));
}

#[tokio::test]
async fn a_host_must_hold_both_keys_and_a_refusal_costs_no_use() {
    let server = TestServer::start().await;
    let token = server.token("prod", 1).await;
    let good = Keys::new().request(&token, &CertificateParams::default());
    let mut forged = good.certificate_request.clone();
    *forged.last_mut().unwrap() ^= 1;
    let cases = [
        (EnrollRequest { certificate_request: forged, ..good.clone() }, "signature does not match"),
        (EnrollRequest { certificate_request: vec![], ..good.clone() }, "not DER"),
        (EnrollRequest { identity_key: vec![0x30, 0], ..good.clone() }, "identity_key:"),
        (
            EnrollRequest { identity_key: Keys::new().identity.public_key().as_der().into(), ..good.clone() },
            "identity_key_proof",
        ),
        (EnrollRequest { identity_key_proof: vec![0; 20_000], ..good.clone() }, "too large"),
    ];
    for (request, words) in cases {
        let refusal = send(&token.server, request).await.unwrap_err();
        assert!(refusal.message().contains(words), "{refusal}");
    }
    assert_eq!(send(&token.server, good).await.unwrap().environment, "prod");
}

#[tokio::test]
async fn a_certificate_takes_only_the_key_from_the_request() {
    let server = TestServer::start().await;
    let token = server.token("prod", 0).await;
    let mut wishes = CertificateParams::new(["localhost".to_owned()]).unwrap();
    wishes.distinguished_name.push(DnType::CommonName, "execproof server");
    wishes.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    wishes.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let enrolled = send(&token.server, Keys::new().request(&token, &wishes)).await.unwrap();

    let (_, certificate) = x509_parser::parse_x509_certificate(&enrolled.certificate).unwrap();
    let uses = certificate.extended_key_usage().unwrap().unwrap().value;
    assert!(uses.client_auth && !uses.server_auth && !uses.any && !certificate.is_ca());
    assert!(certificate.subject_alternative_name().unwrap().is_none());
    assert_eq!(certificate.subject().to_string(), format!("CN=execproof agent {}", enrolled.agent_id));
    assert!(certificate.validity().time_to_expiration().unwrap().whole_days() >= 3650);
}

#[tokio::test]
async fn secrets_reach_neither_the_log_nor_the_database_and_names_are_tamed() {
    let server = TestServer::start().await;
    let token = server.token("prod", 0).await;
    let host = Some(Host { hostname: format!("a\n\u{1b}[2J{}", "x".repeat(999)), ..Host::default() });
    send(&token.server, EnrollRequest { host, ..Keys::new().request(&token, &CertificateParams::default()) })
        .await
        .unwrap();
    Keys::new()
        .enroll(&JoinToken { secret: server.context.secret.clone(), ..token.clone() })
        .await
        .unwrap_err();
    assert_eq!(server.agents().await[0].host.as_ref().unwrap().hostname.len(), 256);

    let log = server.process.log();
    assert!(log.contains("hostname=a\\n\\u{1b}[2J"), "{log}");
    let everything = [log.into_bytes(), server.database().contents()].concat();
    for secret in [&token.secret.0, &server.context.secret.0] {
        for form in [secret.clone().into_bytes(), hex::decode(secret).unwrap()] {
            assert!(!everything.windows(form.len()).any(|bytes| bytes == form));
        }
    }
}
