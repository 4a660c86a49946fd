use std::collections::HashSet;

use super::*;

#[test]
fn the_root_and_the_file_ignore_order_and_repeats() {
    let mut random = Rng::with_seed(2);
    for _ in 0..50 {
        let mut parts = random_parts(&mut random);
        let first = build(&parts, Inputs::default()).unwrap();
        parts.nodes.extend_from_within(..1);
        parts.edges.extend_from_within(..1);
        parts.records.extend_from_within(..1);
        random.shuffle(&mut parts.nodes);
        random.shuffle(&mut parts.edges);
        random.shuffle(&mut parts.records);
        let second = build(&parts, Inputs::default()).unwrap();
        assert_eq!((second.root(), second.to_json().unwrap()), (first.root(), first.to_json().unwrap()));

        let mut json: Value = serde_json::from_slice(&first.to_json().unwrap()).unwrap();
        ["nodes", "edges", "evidence"]
            .into_iter()
            .for_each(|list| random.shuffle(json[list].as_array_mut().unwrap()));
        assert_eq!(Graph::from_json(format!("{json:#}").as_bytes()).unwrap().root(), first.root());
    }
}

#[test]
fn the_root_changes_with_any_node_edge_record_or_input_and_the_diff_says_which() {
    let mut random = Rng::with_seed(3);
    for _ in 0..10 {
        let parts = random_parts(&mut random);
        let whole = build(&parts, Inputs::default()).unwrap();
        let mut roots = HashSet::from([whole.root()]);
        let mut differs = |parts: &Fragment, inputs: Inputs| {
            let graph = build(parts, inputs).unwrap();
            assert!(roots.insert(graph.root()));
            whole.diff(&graph)
        };
        for at in 0..parts.edges.len() {
            let mut fewer = parts.clone();
            let removed = Fragment { edges: vec![fewer.edges.remove(at)], ..Fragment::default() };
            assert_eq!(
                differs(&fewer, Inputs::default()),
                Diff { removed, added: Fragment::default(), inputs: vec![] }
            );
        }
        for at in 0..parts.records.len() {
            let mut changed = parts.clone();
            changed.records[at] =
                note(whole.node(parts.records[at].subject()).unwrap(), EvidenceType::Scan, &json!(0));
            let diff = differs(&changed, Inputs::default());
            assert_eq!(
                [&diff.removed.records[..], &diff.added.records],
                [&parts.records[at..=at], &changed.records[at..=at]]
            );
        }
        for _ in 0..10 {
            let (mut more, node) = (parts.clone(), random_node(&mut random));
            more.nodes.push(node.clone());
            assert_eq!(differs(&more, Inputs::default()).added.nodes, [node]);
        }
        let (none, some) = (Inputs::default(), artifact().0);
        for (name, inputs) in [
            ("policy", Inputs { policy_digest: some, ..none }),
            ("feeds", Inputs { feeds_digest: some, ..none }),
            ("toolchain", Inputs { toolchain_digest: some, ..none }),
            ("params", Inputs { params_digest: some, ..none }),
        ] {
            assert_eq!(differs(&parts, inputs).inputs, [(name, Digest::of(b""), some)]);
        }
    }
}

#[test]
fn what_hangs_on_nothing_or_on_another_artifact_is_refused() {
    let (known, lost, place) =
        (package("known"), package("lost"), Node::Environment("prod".parse().unwrap()));
    let nodes = vec![known.clone(), place.clone()];
    let with = |edges, records| build(&Fragment { nodes: nodes.clone(), edges, records }, Inputs::default());
    let edge = |from: &Node, kind, to: &Node| with(vec![Edge::new(from.id(), kind, to.id())], vec![]);
    assert_invalid(
        edge(&known, EdgeKind::DependsOn, &lost),
        &format!("\"to\", {}, is not a node", lost.id()),
    );
    assert_invalid(edge(&lost, EdgeKind::Contains, &known), "\"from\"");
    assert_invalid(edge(&known, EdgeKind::RanIn(Kind::FunctionEntry), &place), "ran_in leads only");
    assert_invalid(with(vec![], vec![note(&lost, EvidenceType::Vex, &json!(1))]), "its subject");

    let foreign =
        Node::Function { artifact: ArtifactId(Digest::of(b"other")), binary: None, name: "main".into() };
    assert_invalid(
        build(&Fragment { nodes: vec![foreign], ..Fragment::default() }, Inputs::default()),
        "another artifact",
    );
}

#[test]
fn a_report_and_an_observation_stay_apart() {
    let verified = Sample::new().verify().unwrap();
    assert_eq!((verified.attestations_checked, verified.warnings.len()), (4, 0));
    let graph = verified.graph;
    let runs: Vec<_> = graph
        .runs()
        .unwrap()
        .iter()
        .map(|run| (graph.node(run.subject).unwrap().type_name(), run.kind, run.hit_count))
        .collect();
    assert_eq!(
        runs,
        [
            ("function", Kind::FunctionEntry, 20),
            ("artifact", Kind::SampledInFunction, 9),
            ("function", Kind::Reported, 10)
        ]
    );
    assert_eq!(graph.edges().iter().filter(|(_, edge)| edge.kind.name() == "ran_in").count(), 3);
}

#[test]
fn any_graph_can_be_drawn_and_no_name_leaves_its_text() {
    let mut random = Rng::with_seed(4);
    for _ in 0..30 {
        let mut parts = random_parts(&mut random);
        parts.nodes.push(Node::package(None, "</text><script>\"]; x [\\", None));
        let picture = picture::Picture::of(&build(&parts, Inputs::default()).unwrap(), false);
        let (svg, dot) = (picture.to_svg(), picture.to_dot());
        assert!(
            svg.contains("&lt;/text&gt;&lt;script&gt;") && !svg.contains("<script") && !svg.contains("NaN")
        );
        assert!(dot.contains(r#"<script>\"]; x [\\\n"#));
        assert!(!(svg + &dot).contains(|character: char| character.is_control() && character != '\n'));
    }
}
