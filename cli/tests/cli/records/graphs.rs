//! What comes along in a graph, and how earlier graphs come back.

use execproof_evidence::graph::{Graph, Node};
use execproof_policy::exception::Exception;

use super::*;

#[test]
fn images_share_their_common_packages_with_their_evidence_and_nothing_else() {
    let (server, one, two) = (Server::start(), image("one"), image("two"));
    server.add(&on(one), &sbom(&[&format!("{ZLIB}&distro=debian-12.4"), "pkg:npm/left@1"]));
    server.add(&on(two), &sbom(&[&format!("{ZLIB}&upstream=zlib"), "pkg:npm/right@1", "pkg:npm/more@1"]));
    let in_one = json!({"@id": format!("pkg:oci/one@{one}"), "subcomponents": [{"@id": ZLIB}]});
    server.add("", &vex("only-in-one", in_one));
    for (advisory, product) in [
        ("shared", ZLIB),
        ("any-version", "pkg:deb/debian/zlib1g"),
        ("other-version", "pkg:deb/debian/zlib1g@9"),
        ("other-package", "pkg:deb/debian/zlib1g-dev"),
        ("right", "pkg:npm/right@1"),
    ] {
        server.add("", &vex(advisory, json!({"@id": product})));
    }

    let graphs = [one, two].map(|artifact| server.export(artifact));
    let advisories = graphs.each_ref().map(|graph| {
        let statements = of_type(graph, "vex").into_iter();
        let mut names: Vec<_> =
            statements.map(|one| one["payload"]["vulnerability"].as_str().unwrap()).collect();
        names.sort_unstable();
        names
    });
    assert_eq!(advisories, [["any-version", "only-in-one", "shared"], ["any-version", "right", "shared"]]);
    let common = |list: &str| {
        let [one, two] = graphs.each_ref().map(|graph| graph[list].as_array().unwrap());
        one.iter().filter(|entry| two.contains(entry)).collect::<Vec<_>>()
    };
    assert_eq!(["nodes", "edges", "evidence"].map(|list| common(list).len()), [2, 0, 2]);
    assert!(common("nodes").iter().any(|node| node["purl"] == ZLIB));
    let cycle = graphs[1]["edges"].as_array().unwrap().iter().filter(|edge| edge["type"] == "depends_on");
    assert_eq!(cycle.count(), 3);
    assert_eq!(server.records(&format!("--subject {ZLIB}")).len(), 1);
}

#[test]
fn an_exception_survives_a_rebuild_until_its_package_changes() {
    let server = Server::start();
    let zlib = Node::package(Some(ZLIB), "", None).id();
    server.add(&on(image("first")), &sbom(&[ZLIB, "pkg:npm/shop@1"]));
    let added = server.add("", &exception(ZLIB));
    assert_eq!(server.add("", &exception(&zlib.to_string()))["record_ids"], added["record_ids"]);

    server.add(&on(image("upgraded")), &sbom(&[&ZLIB.replace("13-1", "13-2"), "pkg:npm/shop@2"]));
    assert!(of_type(&server.export(image("upgraded")), "exception").is_empty());
    server.add(&on(image("rebuilt")), &sbom(&["pkg:npm/shop@2", ZLIB]));
    server.export(image("rebuilt"));
    let found =
        Graph::read(&server.0.path("graph")).unwrap().records().iter().find_map(Exception::of).unwrap();
    let covers = |advisory, time: &str| found.covers(zlib, advisory, time.parse().unwrap());
    assert!(covers("cve-2026-1", CREATED) && !covers("CVE-2026-2", CREATED));
    assert!(!covers("CVE-2026-1", "2026-06-01T00:00:00Z"));
}

#[test]
fn an_earlier_graph_comes_back_as_it_stood_and_an_unchanged_one_is_kept_once() {
    let (server, shop) = (Server::start(), image("shop"));
    let export = |flags: &str, folder: &str| {
        let summary = server.json(&format!("graph export {flags}--out {folder}"));
        let files =
            ["graph.json", "graph-root.dsse.json"].map(|file| server.0.read(&format!("{folder}/{file}")));
        (summary["root"].as_str().unwrap().to_owned(), files)
    };
    server.add(&on(shop), &sbom(&[ZLIB]));
    let first = export(&on(shop), "deep/first");
    assert!(export(&format!("--artifact {} ", &shop.hex()[..8]), "again") == first);
    server.add("", &exception(ZLIB));
    let second = export(&on(shop), "again");

    let listed = server.json(&format!("graph list --artifact {shop}"));
    let roots: Vec<&Value> = listed.as_array().unwrap().iter().map(|graph| &graph["root"]).collect();
    assert_eq!(roots, [&first.0, &second.0]);
    let then = listed[0]["exported_at"].as_str().unwrap();
    assert!(export(&format!("--root {} ", &first.0[7..19]), "by-root") == first);
    assert!(export(&format!("{}--at {then} ", on(shop)), "by-time") == first);
    server.0.run("verify --trust server/trust-root.pem --graph by-time").assert_says(0, &first.0);
    for old in [&first.0, "by-root"] {
        server
            .run(&format!("graph diff {old} {}", second.0))
            .assert_says(0, "Added 0 nodes, 0 edges and 1 record");
    }

    for (flags, words) in [
        (format!("{}--at 2020-01-01", on(shop)), "had been exported by 2020"),
        (format!("{}--root {}", on(image("other")), first.0), "is that of"),
        (format!("{}--publish", on(shop)), "no transparency log"),
        (format!("--root {shop}"), "no graph has the root"),
        (format!("--artifact {}", image("other")), "there is no evidence"),
        ("--artifact shop:1".to_owned(), "no artifact is known"),
    ] {
        server.run(&format!("graph export --out refused {flags}")).assert_error(words);
    }
    let names: Vec<_> = server.0.path("").read_dir().unwrap().map(|file| file.unwrap().file_name()).collect();
    assert!(
        !names.iter().any(|name| name == "refused" || name.to_string_lossy().starts_with('.')),
        "{names:?}"
    );
}
