use super::*;

#[tokio::test]
async fn a_span_of_time_finds_its_windows_in_whatever_order_they_arrived() {
    let (fixture, mut random) = (Fixture::new().await, fastrand::Rng::with_seed(1));
    let mut time = || {
        let bits = random.u32(10..32);
        random.i64(0..1 << bits)
    };
    let ends: Vec<i64> = (0..40).map(|_| time()).collect();
    let batch: Vec<_> =
        (1..).zip(&ends).map(|(n, end)| attest(&fixture.key, "app", "f", (n, n), *end)).collect();
    let ids: Vec<Digest> = batch.iter().map(Verified::payload_digest).collect();
    for part in batch.chunks(7) {
        fixture.add(part.to_vec()).await;
    }
    for (since, until) in (0..20).map(|_| (time(), time())).chain([(ends[3], ends[3] + 1), (0, ends[5])]) {
        let expected =
            ids.iter().zip(&ends).filter(|(_, end)| (since..until).contains(end)).map(|(id, _)| *id);
        let filter =
            EvidenceFilter { since: Some(at(since)), until: Some(at(until)), ..EvidenceFilter::default() };
        assert_eq!(
            fixture.list(TenantId::DEFAULT, filter).await,
            Vec::from_iter(expected),
            "{since}..{until}"
        );
    }
}

#[tokio::test]
async fn a_rate_from_running_totals_is_the_rate_of_its_windows() {
    use execproof_evidence::beacon::rate::{Lookback, Span};
    let fixture = Fixture::new().await;
    for seed in 0..6 {
        let (mut random, artifact) = (fastrand::Rng::with_seed(seed), seed.to_string());
        // Numbers with holes, and dates that repeat. Some windows come late, or have a date from a clock that jumped.
        let mut windows: Vec<(u64, i64)> =
            (1..30).filter(|_| random.u8(..5) > 0).map(|n| (n * 2, n as i64 / 2)).collect();
        for _ in 0..seed % 3 {
            let (one, other) = (random.usize(..12), random.usize(..12));
            if seed < 3 { windows.swap(one, other) } else { windows[one].1 = other as i64 }
        }
        for part in windows.chunks(5) {
            fixture
                .add(
                    part.iter()
                        .map(|&(n, end)| attest(&fixture.key, &artifact, "f", (n, n + 1), end))
                        .collect(),
                )
                .await;
        }
        for since in 0..16 {
            let dated = || windows.iter().filter(|window| window.1 >= since).map(|window| window.0);
            let mut expected = Lookback::default();
            for &(n, end) in
                windows.iter().filter(|window| (dated().min()..=dated().max()).contains(&Some(window.0)))
            {
                let (producer, function) = ("p".into(), "f".into());
                expected.add(Span {
                    producer,
                    function,
                    first_sequence: n,
                    last_sequence: n + 1,
                    events: 1,
                    hits: 1,
                    end: at(end),
                });
            }
            let (artifact, now) = (ArtifactId(Digest::of(artifact.as_bytes())), at(since + 24 * 3_600_000));
            let rates = fixture.store.beacon_rates(scope("prod"), artifact, None, now).await.unwrap();
            assert_eq!(
                (rates.observed, rates.reported),
                (expected.rate(), None),
                "seed {seed}, since {since}"
            );
        }
    }
}

#[tokio::test]
async fn each_host_has_its_first_and_last_sighting_until_it_is_revoked() {
    let fixture = Fixture::new().await;
    let Fixture { store, agent, key, .. } = &fixture;
    let other = fixture.another_agent().await;
    fixture.add(vec![attest(key, "app", "f", (2, 2), 50), attest(key, "app", "g", (1, 1), 70)]).await;
    fixture.add(vec![attest(key, "app", "f", (1, 1), 20), attest(key, "else", "f", (1, 1), 99)]).await;
    fixture.try_add(&other, vec![attest(key, "app", "h", (1, 1), 90)]).await.unwrap();
    let seen = async || {
        let found = store.sightings(TenantId::DEFAULT, ArtifactId(Digest::of(b"app")), None).await.unwrap();
        Vec::from_iter(found.into_iter().map(|one| (one.agent.unwrap().0, one.first_at, one.last_at)))
    };
    assert_eq!(seen().await, [(other.id.clone(), at(90), at(90)), (agent.id.clone(), at(20), at(70))]);

    store
        .authority_or(TenantId::DEFAULT, crate::pki::Authority::generate(at(RECEIVED)).unwrap(), at(0))
        .await
        .unwrap();
    store
        .revoke_agent(TenantId::DEFAULT, other.id, at(RECEIVED - 1000), Actor::server(), at(RECEIVED))
        .await
        .unwrap();
    assert_eq!(seen().await, [(agent.id.clone(), at(20), at(70))]);
}

#[tokio::test]
async fn filters_combine_across_pages_and_stay_within_the_tenant() {
    let fixture = Fixture::new().await;
    let rows = [("a", "f", 10), ("b", "f", 50), ("a", "g", 20), ("a", "f", 60), ("a", "f", 50)];
    let batch: Vec<_> =
        (1..).zip(rows).map(|(n, (app, name, end))| attest(&fixture.key, app, name, (n, n), end)).collect();
    let ids: Vec<Digest> = batch.iter().map(Verified::payload_digest).collect();
    fixture.add(batch).await;

    let (all, artifact) = (EvidenceFilter::default, Some(ArtifactName::new(&Digest::of(b"a").to_string())));
    let cases: [(_, &[usize]); 10] = [
        (all(), &[0, 1, 2, 3, 4]),
        (EvidenceFilter { since: Some(at(20)), until: Some(at(60)), ..all() }, &[1, 2, 4]),
        (EvidenceFilter { host: Some("WEB-1".into()), ..all() }, &[0, 1, 2, 3, 4]),
        (EvidenceFilter { host: Some("web-2".into()), ..all() }, &[]),
        (EvidenceFilter { artifact: artifact.clone(), ..all() }, &[0, 2, 3, 4]),
        (EvidenceFilter { function: Some("g".into()), ..all() }, &[2]),
        (EvidenceFilter { environment: "other".parse().ok(), ..all() }, &[]),
        (EvidenceFilter { since: Some(at(50)), ..all() }, &[1, 3, 4]),
        (EvidenceFilter { since: Some(at(61)), ..all() }, &[]),
        (
            EvidenceFilter {
                artifact,
                environment: "prod".parse().ok(),
                function: Some("f".into()),
                since: Some(at(11)),
                predicate_type: Some(BeaconAttestation::TYPE.into()),
                host: Some(fixture.agent.id.0.clone()),
                ..all()
            },
            &[3, 4],
        ),
    ];
    for (filter, expected) in cases {
        let expected: Vec<Digest> = expected.iter().map(|&index| ids[index]).collect();
        assert_eq!(fixture.list(TenantId::DEFAULT, filter.clone()).await, expected, "{filter:?}");
        assert_eq!(fixture.list(TenantId(2), filter.clone()).await, []);

        let artifact = filter.artifact.as_ref().map(|name| name.0.parse().unwrap());
        let lane =
            listing::Lane { artifact, environment: filter.environment.clone(), agent: filter.host.clone() };
        let plan = fixture.store.read(move |sql| {
            let (query, values) =
                listing::listing(sql.engine(), TenantId::DEFAULT, &filter, &lane, (0, i64::MAX), 3);
            let (explain, column) = match sql.engine() {
                Engine::Sqlite => ("EXPLAIN QUERY PLAN", 3),
                Engine::Postgres => ("EXPLAIN", 0),
            };
            sql.in_index_order(|| {
                sql.all(&format!("{explain} {query}"), &listed(&values), |row| row.get::<String>(column))
            })
        });
        let plan = plan.await.unwrap().join("\n");
        assert!(
            plan.contains("attestations_by_") && !plan.contains("TEMP B-TREE") && !plan.contains("Sort"),
            "{plan}"
        );
    }
}

#[tokio::test]
async fn a_page_ends_before_it_outgrows_a_message() {
    let Fixture { store, agent, .. } = &Fixture::new().await;
    let second =
        store.enroll(SecretHash::of("first"), applicant(&new_key()), at(0)).await.unwrap().unwrap().agent;
    let functions = vec![FunctionStatus { reason: "r".repeat(2 << 20), ..Default::default() }];
    for agent in [agent, &second] {
        store
            .record_contact(
                agent,
                Contact::Reported(AgentStatus { functions: functions.clone(), ..Default::default() }),
                at(0),
            )
            .await
            .unwrap();
    }
    let list = |after| {
        store.list_agents(TenantId::DEFAULT, AgentFilter::default(), PageRequest { after, size: 100 })
    };
    let first = list(Cursor::default()).await.unwrap();
    let rest = list(first.next.unwrap()).await.unwrap();
    assert_eq!((first.items.len(), &rest.items[0].id, rest.next), (1, &second.id, None));
}

#[tokio::test]
async fn an_artifact_is_found_by_its_aliases_in_their_environment_and_by_the_start_of_its_digest() {
    let fixture = Fixture::new().await;
    let batch = ["old", "new", "other"].map(|artifact| attest(&fixture.key, artifact, "f", (1, 1), 1));
    let ids = batch.each_ref().map(|attestation| attestation.payload_digest());
    fixture.add(batch.into()).await;
    let artifact = |name: &str| ArtifactId(Digest::of(name.as_bytes()));
    let config = Digest::of(b"config");
    let tag = || "docker.io/library/app:latest".to_owned();
    let aliases =
        vec![(artifact("old"), tag()), (artifact("new"), tag()), (artifact("new"), config.to_string())];
    fixture.store.add_attestations(&fixture.agent, Vec::new(), aliases, at(0)).await.unwrap();
    let mut elsewhere = fixture.agent.clone();
    elsewhere.scope.environment = "elsewhere".parse().unwrap();
    fixture
        .store
        .add_attestations(&elsewhere, Vec::new(), vec![(artifact("other"), tag())], at(0))
        .await
        .unwrap();

    let other = artifact("other").0.hex();
    for (name, expected) in [
        ("app", &ids[..2]),
        ("app:latest", &ids[..2]),
        (&config.hex().to_uppercase(), &ids[1..2]),
        (&other[..12], &ids[2..]),
        (&other[..4], &[]),
        ("app:1", &[]),
    ] {
        let filter = EvidenceFilter { artifact: Some(ArtifactName::new(name)), ..EvidenceFilter::default() };
        assert_eq!(fixture.list(TenantId::DEFAULT, filter).await, expected, "{name}");
    }
}
