//! What databases add to the OSV schema. It is read only for a record that matches.

use std::collections::BTreeSet;

use execproof_evidence::beacon::function::Function;
use execproof_evidence::text::{printable, shortened};
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::osv::{Affected, Record};
use super::{Flaw, Symbol, items};
use crate::cvss::Severity;
use crate::document::json::{self, List};

#[derive(Debug, Clone, Default)]
pub(crate) struct Specifics {
    pub functions: BTreeSet<Symbol>,
    pub whole_packages: BTreeSet<String>,
    /// Empty if the advisory holds everywhere.
    pub platforms: BTreeSet<String>,
    pub informational: Option<String>,
    pub severity: Severity,
}

#[derive(Debug, Default, Deserialize)]
struct Code {
    imports: List<GoImport>,
    affects: Option<RustAffects>,
    affected_functions: List<String>,
}

#[derive(Debug, Deserialize)]
struct GoImport {
    path: String,
    symbols: List<String>,
    goos: List<String>,
    goarch: List<String>,
}

#[derive(Debug, Default, Deserialize)]
struct RustAffects {
    functions: List<String>,
    os: List<String>,
    arch: List<String>,
}

impl Specifics {
    /// Reads `affected`, which is the entry `index` of `record`, for a package with the purl type `kind`.
    pub(crate) fn read(
        record: &Record,
        (index, affected): (usize, &Affected),
        kind: &str,
        flaws: &mut Vec<Flaw>,
    ) -> Self {
        let mut specifics = Self::default();
        let path = format!("affected[{index}].ecosystem_specific");
        let code = affected.ecosystem_specific.filter(|_| matches!(kind, "golang" | "cargo"));
        match code.map(|raw| json::item::<Code>(raw, &path)) {
            Some(Ok(code)) if kind == "golang" => specifics.read_go(items(&code.imports)),
            Some(Ok(code)) => specifics.read_rust(code),
            Some(Err(error)) => flaws.push(Flaw::new(error.place.unwrap_or_default(), error.cause)),
            None => {}
        }
        for symbol in &specifics.functions {
            flaws.extend(Function::symbol(&symbol.to_string()).err().map(|error| Flaw::new(&path, error)));
        }

        let value = |raw: Option<&RawValue>| -> Value {
            raw.and_then(|raw| serde_json::from_str(raw.get()).ok()).unwrap_or_default()
        };
        let [of_entry, of_ecosystem, of_record] =
            [affected.database_specific, affected.ecosystem_specific, record.database_specific].map(value);
        specifics.informational = of_entry["informational"].as_str().map(tamed);
        let labels = [&of_ecosystem["severity"], &of_ecosystem["urgency"], &of_record["severity"]];
        let mut severities: Vec<Severity> =
            labels.into_iter().filter_map(Value::as_str).map(Severity::of_label).collect();
        for (scores, path) in
            [(&record.severity, String::new()), (&affected.severity, format!("affected[{index}]."))]
        {
            for (at, score) in items(scores).iter().enumerate() {
                match score.is_vector().then(|| Severity::of_vector(&score.score)) {
                    Some(Ok(severity)) => severities.push(severity),
                    Some(Err(error)) => flaws.push(Flaw::new(format!("{path}severity[{at}].score"), error)),
                    None => severities.push(Severity::of_label(&score.score)),
                }
            }
        }
        Self { severity: Severity::worst(severities), ..specifics }
    }

    fn read_go(&mut self, imports: &[GoImport]) {
        for import in imports {
            let (package, symbols) = (import.path.trim(), items(&import.symbols));
            let symbol =
                |name: &String| Symbol::Go { package: package.to_owned(), name: name.trim().to_owned() };
            self.functions.extend(symbols.iter().map(symbol));
            self.whole_packages.extend(symbols.is_empty().then(|| tamed(package)));
        }
        let limits = |import: &GoImport| [items(&import.goos), items(&import.goarch)].concat();
        if imports.iter().all(|import| !limits(import).is_empty()) {
            self.platforms.extend(imports.iter().flat_map(limits).map(|name| tamed(&name)));
        }
    }

    fn read_rust(&mut self, code: Code) {
        let RustAffects { functions, os, arch } = code.affects.unwrap_or_default();
        let paths = items(&functions).iter().chain(items(&code.affected_functions));
        self.functions.extend(paths.map(|path| Symbol::Rust { path: path.trim().to_owned() }));
        self.platforms.extend(items(&os).iter().chain(items(&arch)).map(|name| tamed(name)));
    }
}

/// Text from a feed, fit to keep and to print.
pub(crate) fn tamed(text: &str) -> String {
    printable(&shortened(text.trim(), 300)).into_owned()
}
