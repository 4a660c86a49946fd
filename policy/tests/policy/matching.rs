//! What advisories say about packages.

use execproof_policy::advisory::Symbol;
use execproof_policy::cvss::Rating;
use execproof_policy::matching::{Basis, Matcher, Matches, Reason};
use execproof_policy::sbom::Sbom;
use execproof_policy::suggest::{beacons_among, is_spelling, spellings};
use serde_json::{Value, json};

const CRITICAL: &str = "CVSS:3.1/AV:N/AC:L/PR:N/UI:N/S:U/C:H/I:H/A:H";

/// Each component is a purl, a CPE, or both with a space between.
pub fn matcher(components: &[&str]) -> Matcher {
    let component = |text: &&str| {
        let with = |prefix: &str| text.split(' ').find(|word| word.starts_with(prefix));
        json!({"name": "it", "purl": with("pkg:"), "cpe": with("cpe:")})
    };
    let components: Vec<Value> = components.iter().map(component).collect();
    let sbom = json!({"bomFormat": "CycloneDX", "specVersion": "1.6", "components": components});
    Matcher::new(&Sbom::parse(sbom.to_string().as_bytes()).unwrap().components)
}

fn find(components: &[&str], records: &[Value]) -> Matches {
    let matcher = matcher(components);
    records.iter().for_each(|record| matcher.add("feed.json", record.to_string().as_bytes()));
    matcher.finish()
}

/// `events` is such as `introduced=0 fixed=1.2`.
pub fn record(id: &str, ecosystem: &str, name: &str, events: &str) -> Value {
    let events = events.split(' ').filter_map(|event| event.split_once('='));
    let events: Vec<Value> = events.map(|(kind, version)| json!({kind: version})).collect();
    json!({"id": id, "modified": "2024-01-01T00:00:00Z", "affected": [
        {"package": {"ecosystem": ecosystem, "name": name}, "ranges": [{"type": "ECOSYSTEM", "events": events}]}]})
}

fn with(mut record: Value, more: Value) -> Value {
    record.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    record
}

fn cve(id: &str, configuration: Value) -> Value {
    let metrics = json!({"cvssMetricV31": [{"cvssData": {"vectorString": CRITICAL}}]});
    json!({"vulnerabilities": [{"cve": {"id": id, "metrics": metrics, "configurations": [configuration]}}]})
}

fn node(criteria: &str, vulnerable: bool, range: Value) -> Value {
    json!({"operator": "OR", "cpeMatch": [with(json!({"vulnerable": vulnerable, "criteria": criteria}), range)]})
}

pub fn ids(found: &Matches) -> Vec<&str> {
    found.matches.iter().map(|one| one.advisory.as_str()).collect()
}

#[test]
fn ranges_hold_what_the_schema_says_in_any_order() {
    for (events, affected) in [
        ("introduced=2.0.0 fixed=4.0.0", "2>4 3>4"),
        ("introduced=0 last_affected=2.0.0", "1 2"),
        ("introduced=3.0.0 last_affected=3.0.0", "3"),
        ("introduced=3.0.0 fixed=3.0.0", ""),
        ("fixed=5.0.0 introduced=4.0.0 fixed=2.0.0 introduced=1.0.0", "1>2 4>5"),
        ("introduced=2.0.0 fixed=3.0.0 introduced=1.0.0 fixed=2.0.0", "1>3 2>3"),
        ("introduced=0 fixed=2.0.0 introduced=0 fixed=4.0.0", "1>4 2>4 3>4"),
        ("introduced=2.0.0 limit=4.0.0", "2 3"),
        ("introduced=4.0.0 limit=*", "4 5"),
    ] {
        let purls = [1, 2, 3, 4, 5].map(|major| format!("pkg:npm/a@{major}.0.0"));
        let found = find(&purls.each_ref().map(String::as_str), &[record("X-1", "npm", "a", events)]);
        let majors = found.matches.iter().map(|one| {
            let fixed = one.fixed.as_ref().map(|fixed| format!(">{}", &fixed[..1])).unwrap_or_default();
            format!("{}{fixed}", &one.package.version().unwrap()[..1])
        });
        assert_eq!(majors.collect::<Vec<_>>().join(" "), affected, "{events}");
        assert_eq!((found.unjudged, found.bad), (vec![], vec![]), "{events}");
    }
}

#[test]
fn each_ecosystem_is_matched_by_its_own_names_and_order() {
    for (ecosystem, name, fixed, purl, [before, after]) in [
        ("PyPI", "Flask_Login", "1.0", "pkg:pypi/flask.login@#", ["1.0rc1", "1.0.post1"]),
        ("Maven", "org.a:b", "2.0", "pkg:maven/org.a/b@#", ["2.0-SNAPSHOT", "2.0.Final"]),
        ("npm", "@a/B", "2.0.0", "pkg:npm/%40a/b@#", ["2.0.0-rc.1", "2.0.0"]),
        ("crates.io", "a_b", "0.10.0", "pkg:cargo/a-b@#", ["0.9.0", "0.10.0"]),
        (
            "Go",
            "github.com/A/b",
            "0.2.0",
            "pkg:golang/github.com/a/b@#",
            ["v0.2.0-0.20200101000000-abc", "v0.2.0"],
        ),
        ("Go", "stdlib", "1.21.0-rc.4", "pkg:golang/stdlib@#", ["go1.21rc3", "go1.21.0"]),
        (
            "Debian:12",
            "src",
            "1:2-1",
            "pkg:deb/debian/bin@9?distro=debian-12.4&upstream=src%40#",
            ["3-1", "1:2-1"],
        ),
        ("Ubuntu:Pro:18.04:LTS", "a", "2-1", "pkg:deb/ubuntu/a@#?distro=ubuntu-18.04", ["2-1~b", "2-1"]),
        (
            "Alpine:v3.17",
            "src",
            "2-r10",
            "pkg:apk/alpine/bin@#?distro=3.17.2&upstream=src",
            ["2-r9", "2-r10"],
        ),
        ("Wolfi", "a", "2-r10", "pkg:apk/wolfi/a@#", ["2-r9", "2-r10"]),
        (
            "Rocky Linux:8",
            "src",
            "0:2-1.el8",
            "pkg:rpm/rocky/bin@#?distro=rocky-8.9&upstream=src-#.src.rpm",
            ["2~a-1.el8", "2-1.el8_1"],
        ),
        (
            "AlmaLinux:9",
            "bin",
            "1:2-1",
            "pkg:rpm/alma/bin@#?epoch=1&distro=9.3&upstream=src-#.src.rpm",
            ["1-1", "2-1"],
        ),
        (
            "Red Hat:enterprise_linux:9::baseos",
            "a",
            "0:2-1",
            "pkg:rpm/redhat/a@#?distro=rhel-9.2",
            ["1-1", "2-1"],
        ),
        (
            "SUSE:Linux Enterprise Module for Basesystem 15 SP5",
            "a",
            "2-1",
            "pkg:rpm/sles/a@#?distro=sles-15.5",
            ["1-1", "2-1"],
        ),
    ] {
        for (version, expected) in [(before, 1), (after, 0)] {
            let records = [record("X-1", ecosystem, name, &format!("introduced=0 fixed={fixed}"))];
            let found = find(&[&purl.replace('#', version)], &records);
            assert_eq!(found.matches.len(), expected, "{ecosystem} {version}");
            assert_eq!((found.unjudged, found.uncovered), (vec![], vec![]), "{ecosystem} {version}");
        }
    }
}

#[test]
fn another_release_or_product_says_nothing_and_that_is_reported() {
    let records = ["Ubuntu:20.04:LTS", "Ubuntu:Pro:FIPS:22.04:LTS", "Debian:12", "npm"]
        .map(|ecosystem| record(ecosystem, ecosystem, "a", "introduced=0"));
    let found = find(&["pkg:deb/ubuntu/a@1?distro=ubuntu-22.04", "pkg:pypi/a@1", "pkg:pypi/b@1"], &records);
    let uncovered: Vec<_> =
        found.uncovered.iter().map(|one| (one.ecosystem.as_str(), one.packages)).collect();
    assert_eq!((ids(&found), uncovered), (vec![], vec![("pypi", 2), ("ubuntu-22.04", 1)]));
}

#[test]
fn what_cannot_be_judged_is_never_clean() {
    let fixed = "introduced=0 fixed=2";
    let mut commits = record("X-1", "npm", "a", "introduced=0 fixed=abc123");
    commits["affected"][0]["ranges"][0]["type"] = json!("GIT");
    for (component, record, reason) in [
        ("pkg:npm/a", record("X-1", "npm", "a", fixed), Reason::NoVersion),
        ("pkg:golang/a@(devel)", record("X-1", "Go", "a", fixed), Reason::NoVersion),
        ("pkg:npm/a@^3.0.0", record("X-1", "npm", "a", fixed), Reason::BadVersion),
        ("pkg:deb/debian/a@3", record("X-1", "Debian:12", "a", fixed), Reason::NoRelease),
        ("pkg:npm/a@3.0.0", record("X-1", "npm", "a", "introduced=0 fixed=soon"), Reason::BadRange),
        ("pkg:npm/a@3.0.0", record("X-1", "npm", "a", "fixed=2"), Reason::BadRange),
        ("pkg:npm/a@3.0.0", record("X-1", "npm", "a", "introduced=5 fixed=2"), Reason::BadRange),
        ("pkg:npm/a@3.0.0", commits, Reason::BadRange),
        ("pkg:gem/a@3", record("X-1", "RubyGems", "a", fixed), Reason::NoOrder),
        ("pkg:generic/a@3", record("X-1", "npm", "a", fixed), Reason::NoIdentity),
        ("nothing", record("X-1", "npm", "a", fixed), Reason::NoIdentity),
    ] {
        let found = find(&[component], &[record]);
        let reasons: Vec<Reason> = found.unjudged.iter().map(|one| one.reason).collect();
        assert_eq!((ids(&found), reasons), (vec![], vec![reason]), "{component}");
    }
    // Neither of these needs an order.
    let mut listed = record("X-2", "RubyGems", "b", fixed);
    listed["affected"][0]["versions"] = json!(["1.0.a"]);
    let found = find(&["pkg:npm/a", "pkg:gem/b@1.0.a"], &[record("X-1", "npm", "a", "introduced=0"), listed]);
    assert_eq!((ids(&found), found.unjudged.len()), (vec!["X-1", "X-2"], 0));
}

fn records_of_one_vulnerability() -> Vec<Value> {
    let mut own =
        with(record("GO-1", "Go", "a", "introduced=0 fixed=1.1.0"), json!({"aliases": ["ghsa-AAAA"]}));
    own["affected"][0]["ecosystem_specific"] =
        json!({"imports": [{"path": "a/b", "symbols": ["T.M"]}, {"path": "a/c"}]});
    let label =
        json!({"aliases": ["CVE-1"], "summary": "Bad\u{1b}", "database_specific": {"severity": "LOW"}});
    vec![
        own,
        with(record("GHSA-aaaa", "Go", "a", "introduced=0 fixed=1.2.0"), label),
        with(record("PYSEC-1", "PyPI", "other", "introduced=0"), json!({"aliases": ["cve-1"]})),
        cve("CVE-1", json!({"nodes": []})),
    ]
}

#[test]
fn aliases_merge_even_through_records_about_other_packages() {
    let found = find(&["pkg:golang/a@v1.0.0", "pkg:golang/a@1.0.0"], &records_of_one_vulnerability());
    let [one] = &found.matches[..] else { panic!("{found:#?}") };
    assert_eq!(
        (one.advisory.as_str(), one.aliases.join(" ")),
        ("GO-1", "CVE-1 GHSA-aaaa PYSEC-1".to_owned())
    );
    assert_eq!((one.severity.tenths, one.fixed.as_deref()), (Some(98), Some("1.2.0")));
    assert_eq!(
        (one.functions[0].to_string(), &one.whole_packages),
        ("a/b.T.M".to_owned(), &vec!["a/c".to_owned()])
    );
    assert_eq!(one.summary.as_deref(), Some("Bad\\u{1b}"));
    let without_the_cve = find(&["pkg:golang/a@v1.0.0"], &records_of_one_vulnerability()[..2]);
    assert_eq!(without_the_cve.matches[0].severity.rating, Rating::Low);
}

#[test]
fn an_update_that_fixes_two_cves_does_not_make_them_one() {
    let aliased = |id, ecosystem, aliases| {
        with(record(id, ecosystem, "a", "introduced=0"), json!({"aliases": aliases}))
    };
    let records = [
        aliased("GO-1", "Go", vec!["CVE-1"]),
        aliased("GO-2", "Go", vec!["CVE-2"]),
        aliased("DSA-1", "Debian:12", vec!["CVE-1", "CVE-2"]),
        cve("CVE-2", json!({"nodes": []})),
    ];
    let found = find(&["pkg:golang/a@v1.0.0", "pkg:deb/debian/a@1?distro=debian-12"], &records);
    assert_eq!(ids(&found), ["DSA-1", "GO-1", "GO-2"]);
    let scores: Vec<_> = found.matches.iter().map(|one| one.severity.tenths).collect();
    assert_eq!((scores, found.matches[0].upstream.len()), (vec![Some(98), None, Some(98)], 2));
}

#[test]
fn the_latest_copy_of_a_record_counts() {
    let old = record("X-1", "npm", "a", "introduced=0");
    let later = json!({"modified": "2025-01-01T00:00:00Z"});
    let withdrawn = with(old.clone(), json!({"withdrawn": "2023-01-01T00:00:00Z"}));
    for (other, expected) in [
        (with(record("X-1", "npm", "b", "introduced=0"), later.clone()), 0),
        (with(withdrawn.clone(), later), 0),
        (with(withdrawn, json!({"modified": "2023-01-01T00:00:00Z"})), 1),
        (old.clone(), 1),
    ] {
        assert_eq!(find(&["pkg:npm/a@1.0.0"], &[old.clone(), other]).matches.len(), expected);
    }
}

#[test]
fn the_result_depends_on_neither_order_nor_threads() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut documents: Vec<String> = records_of_one_vulnerability().iter().map(Value::to_string).collect();
    for _ in 0..600 {
        let id = format!("{}-{}", random.choice(["GO", "GHSA", "CVE"]).unwrap(), random.u8(..100));
        let fixed = random.choice(["1.0.0", "2.0", "2.0.0", "3.0.0", "soon"]).unwrap();
        let more = json!({
            "aliases": [format!("CVE-{}", random.u16(..900))],
            "summary": random.choice([None, Some("a"), Some("b")]),
            "modified": format!("202{}-01-01T00:00:00Z", random.u8(..2)),
        });
        let name = random.choice(["a", "b", "c"]).unwrap();
        let text = with(record(&id, "Go", name, &format!("introduced=0 fixed={fixed}")), more).to_string();
        documents.push(text[..if random.u8(..20) == 0 { 30 } else { text.len() }].to_owned());
    }
    let mut documents: Vec<(usize, String)> = documents.into_iter().enumerate().collect();
    let results = [1, 2, 7].map(|threads| {
        random.shuffle(&mut documents);
        let matcher = matcher(&["pkg:golang/a@v1.0.0", "pkg:golang/a@v2.0.0", "pkg:golang/b@v0.1.0"]);
        std::thread::scope(|scope| {
            for share in documents.chunks(documents.len().div_ceil(threads)) {
                scope.spawn(|| {
                    share.iter().for_each(|(name, text)| matcher.add(&name.to_string(), text.as_bytes()))
                });
            }
        });
        matcher.finish()
    });
    assert!(results[0].matches.len() > 50 && !results[0].unjudged.is_empty() && !results[0].bad.is_empty());
    assert!(results.iter().all(|result| *result == results[0]));
}

#[test]
fn a_platform_limits_a_cpe_match_and_only_a_listed_one_can_undo_it() {
    let plugin = node("cpe:2.3:a:v:plugin:*:*:*:*:*:*:*:*", true, json!({"versionEndExcluding": "2"}));
    let host = node("cpe:2.3:a:v:host:*:*:*:*:*:*:*:*", false, json!({"versionStartExcluding": "5"}));
    let elsewhere = with(host.clone(), json!({"negate": true}));
    for (condition, listed, platforms) in [
        (&host, "pkg:npm/x@1.0.0", Some("v host")),
        (&host, "cpe:/a:v:host:6", Some("")),
        (&host, "cpe:/a:v:host:5", None),
        (&elsewhere, "pkg:npm/x@1.0.0", Some("not v host")),
        (&elsewhere, "cpe:/a:v:host:6", None),
    ] {
        let records = [cve("CVE-1", json!({"operator": "AND", "nodes": [plugin, condition]}))];
        let found = find(&["pkg:generic/p@1 cpe:2.3:a:V:Plugin:1.9:*:*:*:*:*:*:*", listed], &records);
        let limits: Vec<String> = found.matches.iter().map(|one| one.platforms.join(",")).collect();
        assert_eq!(limits, Vec::from_iter(platforms), "{listed}");
    }
}

#[test]
fn a_cpe_version_is_compared_with_its_update() {
    for (wanted, own, is_affected) in [
        ("7.4:p1", "7.4p1", true),
        ("7.4:p1", "7.4:p2", false),
        ("7.4:*", "7.4p1", true),
        ("7.4:rc1", "7.4", false),
        ("7.4:rc1", "7.4.0-rc1", true),
        ("7.4:*", "7.4.1", false),
        ("7.4:*:*:*:*:wordpress", "7.4:*:*:*:*:drupal", false),
    ] {
        let records =
            [cve("CVE-1", json!({"nodes": [node(&format!("cpe:2.3:a:v:a\\:b:{wanted}"), true, json!({}))]}))];
        let found = find(&[&format!("cpe:2.3:a:v:a\\:b:{own}")], &records);
        assert_eq!(
            (found.matches.len(), found.unjudged.len()),
            (is_affected.into(), 0),
            "{wanted} and {own}"
        );
    }
}

#[test]
fn a_distributions_word_outranks_a_cpe() {
    let package = "pkg:deb/debian/a@1:1.0-3?distro=debian-12 cpe:2.3:a:v:a:1\\:1.0-3";
    let nvd = cve(
        "CVE-1",
        json!({"nodes": [node("cpe:2.3:a:v:a:*", true, json!({"versionEndIncluding": "1.0"}))]}),
    );
    assert_eq!(find(&[package], std::slice::from_ref(&nvd)).matches[0].basis, Basis::Cpe);
    for (fixed, expected) in [("1:1.0-3", vec![]), ("1:1.0-4", vec!["DSA-1"])] {
        let own = record("DSA-1", "Debian:12", "a", &format!("introduced=0 fixed={fixed}"));
        assert_eq!(
            ids(&find(&[package], &[nvd.clone(), with(own, json!({"upstream": ["CVE-1"]}))])),
            expected
        );
    }
}

#[test]
fn go_symbols_are_spelled_as_the_linker_spells_them() {
    let go = |package: &str, name: &str| Symbol::Go { package: package.to_owned(), name: name.to_owned() };
    assert_eq!(spellings(&go("gopkg.in/yaml.v3", "Unmarshal"))[0], "gopkg.in/yaml%2ev3.Unmarshal");
    assert_eq!(spellings(&go("go.uber.org", "List[T].Push"))[0], "go%2euber%2eorg.List.Push");
    let serve = go("net/http", "Server.Serve");
    assert!(
        ["net/http.Server.Serve", "net/http.(*Server).Serve"].iter().all(|name| is_spelling(&serve, name))
    );
    assert!(
        !["Serve", "Server.Serve", "net/http.Serve", "x/net/http.Server.Serve"]
            .iter()
            .any(|name| is_spelling(&serve, name))
    );
}

#[test]
fn rust_symbols_are_found_where_they_are_defined() {
    let names = [
        "time::utc_offset::UtcOffset::at",
        "other::time::UtcOffset::at",
        "<a_b::inner::Vec<[u8; 4]>>::push",
        "a_b::inner::Vec<A>::push",
        "<a_b::m::File as std::io::Read>::read",
        "a_b::n::<impl a_b::m::Show for a_b::m::File<fn() -> u8>>::show",
        "a_b::parse",
        "a_b::other::parse",
        "tokio::sync::mpsc::Receiver::close",
    ];
    for (path, expected) in [
        ("time::UtcOffset::at", "time::utc_offset::UtcOffset::at"),
        ("time::at", ""),
        ("a-b::Vec<T>::push", "a_b::inner::Vec::push"),
        ("a_b::File::read", "a_b::m::File::read"),
        ("a_b::Show::show", "a_b::m::Show::show"),
        ("a_b::parse", "a_b::parse"),
        ("tokio::sync::oneshot::Receiver::close", ""),
    ] {
        let symbol = Symbol::Rust { path: path.to_owned() };
        assert_eq!(beacons_among(&symbol, &names).join(" "), expected, "{path}");
        assert!(
            is_spelling(&symbol, &spellings(&symbol)[0])
                && is_spelling(&symbol, expected) != expected.is_empty()
        );
    }
    let push = Symbol::Rust { path: "a_b::Vec::push".to_owned() };
    assert!(
        !["Vec::push", "a_b::Vec<u8>::push", "alloc::vec::Vec::push"]
            .iter()
            .any(|name| is_spelling(&push, name))
    );
}
