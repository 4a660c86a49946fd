//! Every gRPC method and REST route, called by everyone who must not get at a tenant's data.
//!
//! The owner makes each call too, which shows that it aims at data that is really there.

mod caller;
mod cases;
mod console;
mod proof;
mod scene;

use std::collections::BTreeSet;

use execproof_proto::DESCRIPTORS;
use execproof_proto::v1::Role;
use futures_util::future::join_all;
use prost::Message;
use tonic::Code;

use self::caller::{Answer, Caller};
use self::cases::{Case, Effect, Who};
use self::scene::Scene;
use crate::fake_agent::FakeAgent;
use crate::process::TestServer;
use crate::rest_client::Client;

/// The methods in the descriptors, and the routes in the OpenAPI document, which is the router's own table.
async fn everything_served(server: &TestServer) -> BTreeSet<String> {
    use tonic_reflection::pb::{v1, v1alpha};
    let mut names = BTreeSet::new();
    let sets = [
        DESCRIPTORS,
        tonic_health::pb::FILE_DESCRIPTOR_SET,
        v1::FILE_DESCRIPTOR_SET,
        v1alpha::FILE_DESCRIPTOR_SET,
    ];
    for file in sets.into_iter().flat_map(|set| prost_types::FileDescriptorSet::decode(set).unwrap().file) {
        for service in &file.service {
            let name = format!("/{}.{}", file.package(), service.name());
            names.extend(service.method.iter().map(|method| format!("{name}/{}", method.name())));
        }
    }
    let document = Client::admin(server).await.get("/openapi.json").await.json;
    for (path, methods) in document["paths"].as_object().unwrap() {
        names.extend(
            methods.as_object().unwrap().keys().map(|method| format!("{} {path}", method.to_uppercase())),
        );
    }
    names
}

/// What the owner can read, but for the answers that hold the time of asking.
async fn snapshot(cases: &[Case], admin: &Caller) -> Vec<(String, Answer)> {
    let steady = cases.iter().filter(|case| case.effect == Effect::Reads);
    join_all(steady.map(async |case| (case.name.clone(), admin.call(case).await))).await
}

async fn walk(mut server: TestServer, owner: &str, intruder: &str) {
    let default = server.context.clone();
    let other = server.create_tenant("other").await.unwrap();
    let context_of = |name| if name == "default" { default.clone() } else { other.clone() };

    server.context = context_of(intruder);
    let foreign_admin = Caller::bearer(&server, server.context.secret.clone()).await;
    let foreign_agent = Caller::agent(&server, &FakeAgent::join(&server, "prod").await).await;
    server.context = context_of(owner);
    let scene = Scene::stock(&server, owner).await;
    let cases = cases::all(&scene);
    let (served, covered) =
        (everything_served(&server).await, cases.iter().map(|case| case.name.clone()).collect());
    let unmatched: Vec<_> = served.symmetric_difference(&covered).collect();
    assert!(
        unmatched.is_empty(),
        "each of these needs a rule in the server and a case in cases.rs: {unmatched:?}"
    );

    let admin = Caller::bearer(&server, server.context.secret.clone()).await;
    let reader = Caller::bearer(&server, server.api_token(Role::Reader, "").await).await;
    let ingest = Caller::bearer(&server, server.api_token(Role::Ingest, "").await).await;
    let agent = Caller::agent(&server, &scene.agent).await;
    let strangers = [
        ("nobody", Caller::anonymous(&server).await),
        ("a join token as a bearer", Caller::bearer(&server, scene.join.secret.clone()).await),
        ("a revoked admin", Caller::bearer(&server, scene.revoked.clone()).await),
    ];
    let before = snapshot(&cases, &admin).await;

    // All at once, because refusals beyond an address's share take a second each.
    let mut refusals = Vec::new();
    for case in cases.iter().filter(|case| case.who != Who::Anyone) {
        refusals.extend(strangers.iter().map(|(name, caller)| (*name, caller, case, Code::Unauthenticated)));
        if case.who != Who::Agent {
            refusals.push(("an agent", &agent, case, Code::Unauthenticated));
        }
        for (name, caller, role) in [
            ("an admin", &admin, Role::Admin),
            ("a reader", &reader, Role::Reader),
            ("ingest", &ingest, Role::Ingest),
        ] {
            match case.who {
                Who::Tenant(needed) | Who::WholeServer(needed) if role == needed || role == Role::Admin => {}
                Who::Tenant(_) | Who::WholeServer(_) => {
                    refusals.push((name, caller, case, Code::PermissionDenied))
                }
                _ => refusals.push((name, caller, case, Code::Unauthenticated)),
            }
        }
        if let Who::WholeServer(_) = case.who {
            let outsider = if owner == "default" { &foreign_admin } else { &admin };
            refusals.push((
                "an admin of another tenant than the default",
                outsider,
                case,
                Code::PermissionDenied,
            ));
        }
    }
    join_all(refusals.into_iter().map(async |(name, caller, case, expected)| {
        let answer = caller.call(case).await;
        assert_eq!(answer.code, expected, "{name} calling {} got {answer:?}", case.name);
        scene.assert_hidden(case, &answer);
    }))
    .await;

    // The reads come first, so that the intruder cannot be shown what it wrote itself.
    let (reads, writes): (Vec<_>, Vec<_>) = cases.iter().partition(|case| case.effect != Effect::Writes);
    for case in reads.iter().chain(&writes) {
        let answer = match case.who {
            Who::Tenant(_) => foreign_admin.call(case).await,
            Who::Agent => foreign_agent.call(case).await,
            Who::Anyone => strangers[0].1.call(case).await,
            Who::Joiner | Who::WholeServer(_) => continue,
        };
        let heard = [Code::Ok, Code::NotFound, Code::FailedPrecondition, Code::PermissionDenied];
        assert!(heard.contains(&answer.code), "{intruder} calling {} got {answer:?}", case.name);
        scene.assert_hidden(case, &answer);
    }
    // Its own join token does not make the owner's agent its own.
    server.context = context_of(intruder);
    let theft = scene.agent.keys.enroll(&server.token("prod", 0).await).await;
    assert_eq!(theft.unwrap_err().code(), Code::PermissionDenied);

    for (before, after) in before.iter().zip(snapshot(&cases, &admin).await) {
        assert_eq!(*before, after, "a call that should have changed nothing of {owner} did");
    }

    let mut missed = Vec::new();
    for case in reads.iter().chain(&writes) {
        let caller = match case.who {
            Who::WholeServer(_) if owner != "default" => &foreign_admin,
            Who::Tenant(Role::Reader) | Who::WholeServer(Role::Reader) => &reader,
            Who::Tenant(Role::Ingest) => &ingest,
            Who::Tenant(_) | Who::WholeServer(_) => &admin,
            Who::Agent => &agent,
            Who::Anyone => &strangers[0].1,
            // Its case has the wrong secret. The scene's agents have shown the right one.
            Who::Joiner => continue,
        };
        let answer = caller.call(case).await;
        let shown = case.shows.as_ref().is_none_or(|data| answer.holds(data));
        if answer.code != Code::Ok || !shown {
            missed.push((&case.name, answer));
        }
    }
    assert!(missed.is_empty(), "these fail even for the owner, and so prove nothing: {missed:#?}");
}

#[tokio::test]
async fn no_method_or_route_opens_the_default_tenant_to_anyone_else() {
    walk(TestServer::start().await, "default", "other").await;
}

#[tokio::test]
async fn no_method_or_route_opens_another_tenant_even_to_the_default_one() {
    walk(TestServer::start().await, "other", "default").await;
}
