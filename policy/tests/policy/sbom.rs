use execproof_policy::sbom::{MAX_COMPONENTS, Origin, Sbom};
use execproof_policy::{DocumentKind, MAX_DOCUMENT_BYTES, detect};

use crate::saved_forms;

fn cyclonedx(rest: &str) -> String {
    format!("{{\"bomFormat\": \"CycloneDX\", \"specVersion\": \"1.6\",\n{rest}}}")
}

fn xml(inside: &str) -> String {
    format!("<bom xmlns=\"http://cyclonedx.org/schema/bom/1.6\">\n{inside}</bom>")
}

fn spdx(rest: &str) -> String {
    format!("{{\"spdxVersion\": \"SPDX-2.3\",\n{rest}}}")
}

fn tags(rest: &str) -> String {
    format!("SPDXVersion: SPDX-2.3\n{rest}")
}

fn parse(text: &str) -> Sbom {
    Sbom::parse(text.as_bytes()).unwrap()
}

/// One application in each format. It contains `a&é`, which is in a cycle with `b`.
fn samples() -> [String; 4] {
    [
        cyclonedx(
            r#""metadata": {"component": {"name": "app", "components": [{"bom-ref": "a", "name": "a&é"}]},
                "tools": {"components": [{"name": "some-tool", "version": "1.0"}]}},
            "components": [{"bom-ref": "b", "name": "b", "purl": "pkg:npm/b@1", "components": null,
                "hashes": [{"alg": "SHA-1", "content": "AB"}]}],
            "services": [{"services": [{"bom-ref": "s"}]}],
            "dependencies": [{"ref": "a", "dependsOn": ["b", "b", "s"]}, {"ref": "b", "dependsOn": ["a"]}]"#,
        ),
        xml(r#"<dependencies><dependency ref="a"><dependency ref="s"/>
                <dependency ref="b"><dependency ref="a"/></dependency></dependency></dependencies>
            <metadata><tools><components><component><name>some-tool</name><version>1.0</version></component>
                </components></tools><component><name>app</name><components>
                <component bom-ref="a"><name>a&amp;&#233;</name></component></components></component></metadata>
            <components><component bom-ref="b"><supplier><name>no</name></supplier><x:name>no</x:name>
                <name> b </name><purl><![CDATA[pkg:npm/b@1]]></purl><hashes><hash alg="SHA-1">AB</hash></hashes>
                <pedigree><ancestors><component><name>no</name></component></ancestors></pedigree>
            </component></components><services><service bom-ref="s"/></services>"#),
        spdx(
            r#""creationInfo": {"creators": ["Person: P", "Tool: some-tool-1.0"]}, "documentDescribes": ["app"],
            "packages": [{"SPDXID": "app", "name": "app"}, {"SPDXID": "a", "name": "a&é", "versionInfo": "NOASSERTION"},
                {"SPDXID": "b", "name": "b", "checksums": [{"algorithm": "SHA1", "checksumValue": "AB"}],
                "externalRefs": [{"referenceType": "purl", "referenceLocator": "pkg:npm/b@1"}]}],
            "relationships": [{"spdxElementId": "a", "relationshipType": "CONTAINED_BY", "relatedSpdxElement": "app"},
                {"spdxElementId": "a", "relationshipType": "DEPENDS_ON", "relatedSpdxElement": "b"},
                {"spdxElementId": "a", "relationshipType": "RUNTIME_DEPENDENCY_OF", "relatedSpdxElement": "b"}]"#,
        ),
        tags(
            "Creator: Tool: some-tool-1.0\nRelationship: SPDXRef-DOCUMENT DESCRIBES app\n# a comment\n\
            PackageName: app\nSPDXID: app\nPackageComment: <text>one\n\nPackageName: no\n</text>\n\
            FileName: f\nSPDXID: f\nPackageName: a&é\nSPDXID: a\npackagename: b\nSPDXID: b\nPackageChecksum: SHA1: AB\n\
            ExternalRef: PACKAGE-MANAGER purl pkg:npm/b@1\nRelationship: app contains a\nRelationship: app CONTAINS f\n\
            Relationship: a DEPENDS_ON b\nRelationship: b DEPENDS_ON a\nRelationship: b DEPENDS_ON DocumentRef-x:y\n",
        ),
    ]
}

#[test]
fn all_formats_give_one_model_however_they_are_saved() {
    let wrapped = format!("{{\"sbom\": {}}}", samples()[2]);
    for text in samples().into_iter().chain([wrapped]) {
        let sbom = parse(&text);
        let name = |index: usize| &sbom.components[index].name;
        let relations: Vec<_> = sbom
            .relations
            .iter()
            .map(|one| format!("{} {:?} {}", name(one.from), one.kind, name(one.to)))
            .collect();
        assert_eq!(relations, ["app Contains a&é", "a&é DependsOn b", "b DependsOn a&é"], "{text}");
        let versions: Vec<_> = sbom.components.iter().map(|one| one.version.as_deref()).collect();
        assert_eq!(versions, [None, None, Some("1")]);
        assert_eq!(sbom.components[2].hashes["sha1"], "ab");
        assert_eq!((sbom.subject.name.as_deref(), &sbom.subject.components[..]), (Some("app"), &[0][..]));
        let tool = sbom.tool.as_ref().unwrap();
        assert_eq!((&*tool.name, tool.version.as_deref()), ("some-tool", Some("1.0")));
        for bytes in saved_forms(&text) {
            assert_eq!(Sbom::parse(&bytes).unwrap(), sbom);
        }
    }
}

#[test]
fn a_broken_sbom_is_still_an_sbom_and_is_refused_with_place_and_cause() {
    let many = format!("\"components\": [{}{{}}]", r#"{"name":"a"},"#.repeat(MAX_COMPONENTS));
    for (text, expected) in [
        (cyclonedx(r#""components": [{"name": "a""#), "line 2, components: the file ends in the middle"),
        (cyclonedx(r#""components": [{"name": 1}]"#), "components[0].name: invalid type: integer `1`"),
        (
            cyclonedx(r#""components": ["a"]"#),
            "components[0]: invalid type: string \"a\", expected an object",
        ),
        (
            cyclonedx(r#""components": [{"name": "a", "components": [{}]}]"#),
            "components[0].components[0]: the component has no name",
        ),
        (cyclonedx(r#""components": [], "components": []"#), "line 2: duplicate field `components`"),
        (
            cyclonedx(r#""components": [{"name": "a", "bom-ref": "x"}, {"name": "b", "bom-ref": "x"}]"#),
            "components[1]: the id \"x\" is already used at components[0]",
        ),
        (
            cyclonedx(
                r#""components": [{"name": "a", "bom-ref": "a"}], "dependencies": [{"ref": "a", "dependsOn": ["\u001b"]}]"#,
            ),
            "dependencies[0].dependsOn[0]: nothing in the document has the id \"\\u{1b}\"",
        ),
        (cyclonedx("\"a\": 1").replace("1.6", "2.0"), "specVersion: CycloneDX version \"2.0\" is not read"),
        (cyclonedx("\"a\": 1").repeat(2), "line 2: trailing characters"),
        (cyclonedx(&format!("\"a\": {}", "[".repeat(100_000))), "line 2: nested more than 64 levels deep"),
        (cyclonedx(&many), "components[200000]: there are more than 200000 components"),
        (
            cyclonedx(&format!("\"a\": [{}0]", "0,".repeat(5_000_000))),
            "line 2: the file has more than 5000000 values",
        ),
        (cyclonedx(&" ".repeat(MAX_DOCUMENT_BYTES)), "the file is larger than 64 MiB"),
        (format!("<!DOCTYPE bom [<!ENTITY a \"b\">]>\n{}", xml("&a;")), "line 1: a DOCTYPE is not allowed"),
        (xml("<a>&b;</a>"), "line 2: unknown entity \"b\""),
        (xml(&"<a>".repeat(100_000)), "line 2: nested more than 64 levels deep"),
        (xml("<components>\n"), "line 3: ill-formed document"),
        (xml("").replace("</bom>", ""), "line 2: the file ends in the middle"),
        (xml("").repeat(2), "line 2: there is more after the end"),
        (xml("<components><component><name/><name/>"), "line 2: the component has a second <name>"),
        (
            xml("<dependencies>\n<dependency ref=\"x\"/></dependencies>"),
            "line 3: nothing in the document has the id \"x\"",
        ),
        (
            spdx(r#""documentDescribes": ["x"]"#),
            "documentDescribes[0]: nothing in the document has the id \"x\"",
        ),
        (
            spdx(r#""files": [{"SPDXID": "x"}, {"SPDXID": "x"}]"#),
            "files[1]: the id \"x\" is already used at files[0]",
        ),
        (
            r#"{"@context": ["https://spdx.org/rdf/3.0.1/spdx-context.jsonld"]}"#.to_owned(),
            "@context: SPDX 3 is not read",
        ),
        (tags("stray words"), "line 2: expected \"Tag: value\""),
        (tags("Comment: <text>a\nb"), "line 2: this <text> is never closed"),
        (tags("PackageName: a"), "line 2: the package has no SPDXID"),
        (tags("Relationship: a CONTAINS"), "line 2: expected \"ID TYPE ID\""),
        (
            tags("PackageName: a\nSPDXID: x\nPackageName: b\nSPDXID: x"),
            "line 4: the id \"x\" is already used at line 2",
        ),
        (tags("").repeat(2), "line 2: a second document begins here"),
    ] {
        assert_eq!(detect(text.as_bytes()), Some(DocumentKind::Sbom), "{expected}");
        let error = Sbom::parse(text.as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}\nis not\n{expected}");
    }
    let latin1 = b"SPDXVersion: SPDX-2.3\nPackageName: caf\xE9";
    assert_eq!(detect(latin1), Some(DocumentKind::Sbom));
    assert!(Sbom::parse(latin1).unwrap_err().cause.starts_with("line 2 is not valid UTF-8"));
}

#[test]
fn a_file_that_only_holds_or_mentions_an_sbom_is_not_one() {
    let statement = format!("{{\"_type\": \"bomFormat\", \"predicate\": {}}}", cyclonedx("\"a\": 1"));
    for text in
        [&statement, "", "[1]", "<a><bom xmlns=\"http://cyclonedx.org/schema/bom/1.6\"/></a>", "\u{1f}\0\0"]
    {
        assert_eq!(detect(text.as_bytes()), None, "{text}");
        assert!(Sbom::parse(text.as_bytes()).is_err());
    }
}

#[test]
fn an_unusable_purl_or_time_is_reported_and_does_not_hide_the_rest() {
    let sbom = parse(&cyclonedx(
        r#""metadata": {"timestamp": "today"}, "components": [{"name": "a", "purl": "a"}]"#,
    ));
    assert_eq!((sbom.listed().count(), sbom.timestamp, sbom.warnings.len()), (1, None, 2));
    assert!(sbom.warnings[1].starts_with("components[0]: \"a\" is not a package URL"));
}

#[test]
fn what_matching_needs_is_gathered_from_wherever_the_tool_put_it() {
    let sbom = parse(&cyclonedx(
        r#""components": [
        {"name": "openssl-libs", "purl": "pkg:rpm/redhat/openssl-libs@3.0-1.el9?epoch=1&upstream=openssl-3.0-1.el9.src.rpm"},
        {"name": "example.com/a/b/v2", "purl": "pkg:golang/example.com/a/b@v2.0.0#v2",
            "properties": [{"name": "syft:metadata:goCompiledVersion", "value": "go1.22.1"}]},
        {"name": "rhel", "version": "9.4", "type": "operating-system"}]"#,
    ));
    let purls: Vec<_> =
        sbom.components.iter().filter_map(|one| Some(one.purl.as_ref()?.to_string())).collect();
    let rpm = "pkg:rpm/redhat/openssl-libs@3.0-1.el9?distro=redhat-9&epoch=1";
    assert_eq!(purls, [rpm, "pkg:golang/example.com/a/b/v2@v2.0.0", "pkg:golang/stdlib@1.22.1"]);
    let source = sbom.components[0].source.as_ref().unwrap();
    assert_eq!((&*source.name, source.version.as_deref()), ("openssl", Some("1:3.0-1.el9")));
    assert_eq!((sbom.components[3].origin, sbom.listed().count()), (Origin::Implied, 3));
    assert_eq!((sbom.relations[0].from, sbom.relations[0].to), (1, 3));
}

#[test]
fn damage_never_panics_and_never_leaves_an_index_dangling() {
    let mut random = fastrand::Rng::with_seed(7);
    for (format, text) in samples().iter().enumerate() {
        for _ in 0..1500 {
            let mut bytes = text.clone().into_bytes();
            let at = random.usize(..bytes.len());
            // Tag-value has no end mark, so only the others can always tell a cut.
            assert!(Sbom::parse(&bytes[..at]).is_err() || format == 3);
            bytes[at] = *random.choice(b"\"\\<>&{}[]:,/\n\0\xFFa").unwrap();
            let claimed = detect(&bytes);
            if let Ok(sbom) = Sbom::parse(&bytes) {
                assert_eq!(claimed, Some(DocumentKind::Sbom));
                assert!(sbom.relations.iter().all(|one| one.from.max(one.to) < sbom.components.len()));
            }
        }
    }
}
