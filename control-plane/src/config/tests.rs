use execproof_proto::v1::beacon_function::Target;
use execproof_proto::v1::{BeaconConfig, BeaconFunction, Mode, Source};
use execproof_proto::{MAX_FUNCTIONS, MAX_MESSAGE_BYTES};

use super::*;

const CLEAN: &str = "\
Signals:
  Beacon:
    Enabled: true
    MaxBatchSize: 50
    Functions:
      - ArtifactPattern: \"myapp:*\"
        SymbolName: healthCheck
        Source: ebpf_uprobe
      - ArtifactPattern: /usr/bin/gateway
        AddressRange: 0x1000-0x1100
        Mode: exact
";

fn beacon(document: &str) -> BeaconConfig {
    check(document.as_bytes()).unwrap().config.beacon.unwrap()
}

#[track_caller]
fn assert_refused(document: &str, line: usize, words: &str) {
    let mistakes = check(document.as_bytes()).unwrap_err();
    assert!(
        matches!(&mistakes[..], [only] if only.line == line && only.message.contains(words)),
        "wanted {words:?} on line {line}, got {mistakes:#?}"
    );
}

fn with_functions(entries: &str) -> String {
    format!("Signals:\n Beacon:\n  Functions:\n{entries}")
}

#[test]
fn a_clean_file_gets_its_values_and_the_other_defaults() {
    let functions = vec![
        BeaconFunction {
            artifact_pattern: "myapp:*".into(),
            target: Some(Target::SymbolName("healthCheck".into())),
            source: Source::EbpfUprobe.into(),
            mode: Mode::Budget.into(),
        },
        BeaconFunction {
            artifact_pattern: "/usr/bin/gateway".into(),
            target: Some(Target::AddressRange("0x1000-0x1100".into())),
            source: Source::Unspecified.into(),
            mode: Mode::Exact.into(),
        },
    ];
    let expected = BeaconConfig {
        enabled: true,
        batch_window_seconds: 300,
        max_batch_size: 50,
        nonce_ttl_seconds: 3600,
        verification_rate_lookback_hours: 24,
        event_burst: 1000,
        events_per_second: 10,
        budget_percent: 1.0,
        functions,
    };
    assert_eq!(beacon(CLEAN), expected);
    assert_eq!(check(CLEAN.as_bytes()).unwrap().warnings, []);
    assert_eq!(
        defaults().beacon.unwrap(),
        BeaconConfig { max_batch_size: 1000, functions: vec![], ..expected }
    );
}

#[test]
fn encodings_line_ends_letter_case_and_quotes_do_not_matter() {
    let crlf = format!("\u{FEFF}{}", CLEAN.replace('\n', "\r\n"));
    let variants = [
        crlf.clone().into_bytes(),
        crlf.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        CLEAN.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        CLEAN
            .replace("Signals", "signals")
            .replace("SymbolName", "SYMBOLNAME")
            .replace("exact", "Exact")
            .into(),
        CLEAN.replace("true", "'True'").replace("50", "\"50\"").replace("ebpf_uprobe", "EBPF_UPROBE").into(),
        format!("---\n{CLEAN}---\n").into(),
    ];
    for variant in variants {
        assert_eq!(check(&variant), check(CLEAN.as_bytes()));
    }
}

#[test]
fn a_symbol_that_looks_like_another_type_stays_text() {
    for name in ["true", "123", "0x10", "1e3", "no"] {
        let target = beacon(&CLEAN.replace("healthCheck", name)).functions.remove(0).target;
        assert_eq!(target, Some(Target::SymbolName(name.into())));
    }
}

#[test]
fn each_mistake_is_refused_on_its_line_with_advice() {
    let cases = [
        ("MaxBatchSize", "MaxBachSize", 4, "did you mean \"MaxBatchSize\"?"),
        ("SymbolName", "Symbol", 7, "did you mean \"SymbolName\"?"),
        ("Signals", "Signls", 1, "did you mean \"Signals\"?"),
        ("MaxBatchSize", "Colour", 4, "the keys here are Enabled, Functions"),
        ("MaxBatchSize: 50", "Mode: exact", 4, "it belongs in an entry of Functions"),
        ("MaxBatchSize: 50", "enabled: false", 4, "already set on line 3"),
        ("50", "0", 4, "from 1 to 1000000"),
        ("50", "99999999999999999999", 4, "from 1 to 1000000"),
        ("50", "1.5", 4, "a whole number"),
        ("50", "", 4, "but is nothing"),
        ("50", "[1]", 4, "but is a list"),
        ("MaxBatchSize: 50", "BatchWindowSeconds: 86401", 4, "from 1 to 86400"),
        ("MaxBatchSize: 50", "BudgetPercent: NaN", 4, "from 0.01 to 100"),
        ("true", "maybe", 3, "true or false"),
        ("myapp:*", "myapp:[", 6, "not an artifact pattern"),
        ("\"myapp:*\"", "*:latest", 6, "put quotes around a value that starts with *"),
        ("\"myapp:*\"", "*", 6, "put quotes around a value that starts with *"),
        ("healthCheck", "\"a\\e[2J\"", 7, "\"a\\u{1b}[2J\" holds a control character"),
        ("healthCheck", "", 6, "needs a SymbolName or an AddressRange"),
        ("healthCheck", "!env NAME", 7, "is a YAML tag"),
        ("healthCheck", "a\0", 7, "zero byte"),
        ("ebpf_uprobe", "ebpf", 8, "did you mean \"ebpf_uprobe\"?"),
        ("ArtifactPattern: /usr/bin/gateway", "Source: etw_dynamic", 9, "needs an ArtifactPattern"),
        ("0x1000-0x1100", "0x20-0x10", 10, "START below END"),
        ("Mode: exact", "SymbolName: main", 11, "remove one"),
        ("exact", "exakt", 11, "did you mean \"exact\"?"),
        ("    MaxBatchSize", "\tMaxBatchSize", 4, "indent with spaces"),
    ];
    for (from, to, line, words) in cases {
        assert_refused(&CLEAN.replace(from, to), line, words);
        assert_refused(&CLEAN.replace(from, to).replace('\n', "\r\n"), line, words);
    }
}

#[test]
fn a_file_of_the_wrong_shape_is_refused() {
    for empty in ["", "\n\n", "# later\n", "---\n"] {
        assert_refused(empty, 1, "the file is empty");
    }
    assert_refused("Signals:\n", 1, "nothing under Signals");
    assert_refused("hello", 1, "must hold keys");
    assert_refused(&with_functions("    SymbolName: main\n"), 3, "must be a list");
    assert_refused(&with_functions("  - main\n"), 4, "must hold keys");
    assert_refused(&format!("{CLEAN}---\n{CLEAN}"), 13, "a second YAML document");
    assert_refused(&"#".repeat(MAX_CONFIG_BYTES + 1), 1, "larger than 1 MiB");
    assert_refused(&format!("{}{}", "[".repeat(99), "]".repeat(99)), 1, "nested more than");
    assert_eq!(check(b"Signals:\n  # caf\xE9\n").unwrap_err()[0].line, 2);
}

#[test]
fn a_pattern_too_tangled_to_compile_is_a_mistake() {
    let nested =
        |depth| CLEAN.replace("myapp:*", &format!("/{}a{}", "{a,*".repeat(depth), "}".repeat(depth)));
    assert_eq!(beacon(&nested(32)).functions.len(), 2);
    assert_refused(&nested(100), 6, "more than 32 groups");
}

#[test]
fn all_mistakes_are_reported_at_once_within_a_bound() {
    let document = CLEAN.replace("exact", "x").replace("50", "x").replace("true", "x");
    let lines: Vec<usize> =
        check(document.as_bytes()).unwrap_err().iter().map(|mistake| mistake.line).collect();
    assert_eq!(lines, [3, 4, 11]);

    let report = report(&check(with_functions(&"  - x\n".repeat(1000)).as_bytes()).unwrap_err());
    assert!(report.concat().len() < MAX_REPORT_BYTES + 100);
    assert!(report.last().unwrap().contains(&format!("{} more", 1001 - report.len())));
}

#[test]
fn aliases_and_merges_work_but_cannot_explode() {
    let entries =
        "  - &base {ArtifactPattern: /bin/a, SymbolName: f, Mode: exact}\n  - {<<: *base, SymbolName: g}\n";
    let functions = beacon(&with_functions(entries)).functions;
    let second = BeaconFunction { target: Some(Target::SymbolName("g".into())), ..functions[0].clone() };
    assert_eq!(functions[1], second);

    let mut bomb = "a0: &a0 [x, x, x, x, x, x, x, x, x, x]\n".to_owned();
    for level in 1..12 {
        bomb += &format!("a{level}: &a{level} [{}]\n", format!("*a{}, ", level - 1).repeat(10));
    }
    assert_refused(&bomb, 5, "aliases written out");
    assert_refused("Signals: &loop\n  Beacon: *loop\n", 2, "inside what it names");
}

#[test]
fn no_accepted_file_outgrows_a_message() {
    let mut entries = format!("  - {{ArtifactPattern: /a, SymbolName: &name {}}}\n", "f".repeat(1024));
    for index in 0..2500 {
        entries += &format!("  - {{ArtifactPattern: /{index}, SymbolName: *name}}\n");
    }
    let mistakes = check(with_functions(&entries).as_bytes()).unwrap_err();
    assert!(mistakes[0].message.contains("pass 2 MiB"), "{mistakes:?}");
    const { assert!(crate::limits::MAX_FUNCTION_LIST_BYTES + MAX_CONFIG_BYTES + (64 << 10) < MAX_MESSAGE_BYTES) };

    let many = "  - {ArtifactPattern: /a, SymbolName: f}\n".repeat(MAX_FUNCTIONS + 1);
    assert_refused(&with_functions(&many), MAX_FUNCTIONS + 4, "keep at most 4096");
}

#[test]
fn what_is_allowed_but_odd_gets_a_warning() {
    let warnings = |document: &str| report(&check(document.as_bytes()).unwrap().warnings);
    let twice = with_functions(&"  - {ArtifactPattern: /a, SymbolName: f}\n".repeat(2));
    assert_eq!(warnings(&twice), ["line 5: this entry repeats the one on line 4 and is left out"]);
    assert_eq!(beacon(&twice).functions.len(), 1);
    assert!(warnings(&with_functions(""))[0].contains("watch nothing"));
    assert!(warnings("Signals: {Beacon: {Enabled: false}, ExecutionEvidence: {Enabled: false}}").is_empty());

    let idle = format!("{CLEAN}  ExecutionEvidence:\n    Artifacts: []\n");
    assert_eq!(
        warnings(&idle),
        ["line 12: Signals.ExecutionEvidence has no Artifacts, so agents will trace nothing"]
    );
    assert!(warnings("Signals: {ExecutionEvidence: {Artifacts: [/a]}}").is_empty());
}

#[test]
fn traces_follow_the_beacons_patterns_unless_artifacts_are_listed() {
    let tracing = |document: &str| check(document.as_bytes()).unwrap().config.execution_evidence.unwrap();
    let implied = tracing(&format!("{CLEAN}      - {{ArtifactPattern: \"myapp:*\", SymbolName: main}}\n"));
    assert_eq!(implied.artifact_patterns, ["myapp:*", "/usr/bin/gateway"]);
    assert_eq!((implied.enabled, implied.capture_seconds, implied.rate_limit_window_minutes), (true, 10, 60));

    let listed =
        format!("{CLEAN}  ExecutionEvidence:\n    CaptureSeconds: 3\n    Artifacts:\n    - /a\n    - b\n");
    assert_eq!(tracing(&listed).artifact_patterns, ["/a", "b"]);
    assert_eq!(tracing(&listed).capture_seconds, 3);
    assert_refused(&listed.replace(": 3", ": 301"), 13, "from 1 to 300");
    assert_refused(&listed.replace("- b", "- b:["), 16, "not an artifact pattern");
}

#[test]
fn implied_patterns_count_towards_the_size_of_a_config() {
    let mut entries = format!("  - {{ArtifactPattern: /a, SymbolName: &name {}}}\n", "f".repeat(1024));
    for index in 0..1500 {
        entries += &format!("  - {{ArtifactPattern: /{index:0>300}, SymbolName: *name}}\n");
    }
    assert_refused(&with_functions(&entries), 2, "list fewer under Artifacts");
}
