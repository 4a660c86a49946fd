use super::*;

#[tokio::test]
async fn any_shared_sequence_number_is_an_overlap_and_neighbours_are_not() {
    let fixture = Fixture::new().await;
    let range = |range, end| attest(&fixture.key, "app", "f", range, end);
    fixture.add(vec![range((10, 20), 1), range((30, 40), 1)]).await;
    for clash in [(10, 20), (5, 10), (20, 25), (12, 13), (1, 99), (25, 30), (40, 41)] {
        assert!(
            matches!(fixture.add(vec![range(clash, 2)]).await[..], [Insertion::Overlaps { .. }]),
            "{clash:?}"
        );
    }
    let others = [("other", "f"), ("app", "g")]
        .map(|(artifact, name)| attest(&fixture.key, artifact, name, (10, 20), 2));
    assert_eq!(fixture.add(others.into()).await, [Insertion::Stored; 2]);
    assert_eq!(
        fixture.add([(1, 9), (21, 29), (41, 41)].map(|free| range(free, 2)).into()).await,
        [Insertion::Stored; 3]
    );
    assert_eq!(fixture.add(vec![range((10, 20), 1)]).await, [Insertion::Duplicate]);
}

#[tokio::test]
async fn an_upload_that_fails_stores_nothing_and_spares_those_in_its_transaction() {
    let fixture = Fixture::new().await;
    let fault = "CREATE UNIQUE INDEX fault ON attestations (tenant) WHERE function = 'bad'";
    fixture.store.write(move |sql| sql.script(fault)).await.unwrap();
    let upload = |name| {
        fixture.try_add(
            &fixture.agent,
            [1, 2].map(|number| attest(&fixture.key, "app", name, (number, number), 1)).into(),
        )
    };
    let (before, bad, after) = tokio::join!(upload("before"), upload("bad"), upload("after"));
    assert_eq!(
        (before.unwrap(), bad.is_err(), after.unwrap()),
        (vec![Insertion::Stored; 2], true, vec![Insertion::Stored; 2])
    );
    assert_eq!(fixture.list(TenantId::DEFAULT, EvidenceFilter::default()).await.len(), 4);
}

#[tokio::test]
async fn a_batch_gives_what_its_attestations_would_give_one_by_one() {
    let fixture = Fixture::new().await;
    for seed in 0..8 {
        let (mut random, artifact) = (fastrand::Rng::with_seed(seed), seed.to_string());
        let mut stored: Vec<(&str, u64, u64, Digest)> = Vec::new();
        for _ in 0..3 {
            let (mut batch, mut expected) = (Vec::new(), Vec::new());
            for _ in 0..25 {
                let (function, first) = (["f", "g"][random.usize(..2)], random.u64(1..25));
                let last = first + random.u64(0..2);
                batch.push(attest(&fixture.key, &artifact, function, (first, last), 1));
                let id = batch[batch.len() - 1].payload_digest();
                let clash =
                    stored.iter().filter(|one| one.0 == function && one.1 <= last && one.2 >= first).max();
                expected.push(match clash.copied() {
                    Some((.., other)) if other == id => Insertion::Duplicate,
                    Some((_, first, last, id)) => {
                        Insertion::Overlaps { id, first_sequence: first as i64, last_sequence: last as i64 }
                    }
                    None => {
                        stored.push((function, first, last, id));
                        Insertion::Stored
                    }
                });
            }
            assert_eq!(fixture.add(batch).await, expected, "seed {seed}");
        }
        let artifact = Some(ArtifactName::new(&Digest::of(artifact.as_bytes()).to_string()));
        let listed =
            fixture.list(TenantId::DEFAULT, EvidenceFilter { artifact, ..EvidenceFilter::default() }).await;
        assert_eq!(listed, Vec::from_iter(stored.iter().map(|one| one.3)), "seed {seed}");
    }
}
