//! Tests that hold the published schemas of the config and the policy to their readers. The policy's are
//! here too, since this crate has both readers.

mod examples;
mod places;

use std::io::Write;
use std::process::{Command, Stdio};

use execproof_integration::{needs, skip};
use execproof_policy::rules::Policy;
use execproof_policy::yaml::Remark;
use serde_json::{Value, json};

use self::places::Place;

struct Format {
    schema: Value,
    /// All that the reader made of a file, as text that can be compared.
    reader: fn(&[u8]) -> Result<String, Vec<Remark>>,
}

fn formats() -> [Format; 2] {
    let parse = |text| serde_json::from_str(text).unwrap();
    [
        Format {
            schema: parse(include_str!("../../../../docs/schemas/config.schema.json")),
            reader: |file| super::check(file).map(|checked| format!("{:?}", checked.config)),
        },
        Format {
            schema: parse(include_str!("../../../../docs/schemas/policy.schema.json")),
            reader: |file| {
                let Policy { gate, findings, lattice, exceptions, .. } = Policy::parse(file)?;
                Ok(format!("{gate:?} {findings:?} {lattice:?} {exceptions:?}"))
            },
        },
    ]
}

impl Format {
    /// JSON is YAML too.
    fn read(&self, file: &Value) -> Result<String, Vec<Remark>> {
        (self.reader)(file.to_string().as_bytes())
    }

    /// The names that the reader lists after `lead` when it refuses the file.
    fn offered(&self, file: &Value, lead: &str) -> Vec<String> {
        let mistakes = self.read(file).err().unwrap_or_default();
        let list = mistakes.iter().find_map(|mistake| Some(mistake.message.split_once(lead)?.1));
        sorted(list.into_iter().flat_map(|list| list.split(", ")))
    }

    /// Whether each file is valid, to an outside validator.
    fn validate(&self, files: &[&Value]) -> Vec<bool> {
        let script = "import json, sys
from jsonschema import Draft202012Validator as Validator
schema, files = json.load(sys.stdin)
Validator.check_schema(schema)
print(json.dumps(list(map(Validator(schema).is_valid, files))))";
        let mut python = Command::new("python3");
        let mut python =
            python.args(["-c", script]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        python.stdin.take().unwrap().write_all(json!([self.schema, files]).to_string().as_bytes()).unwrap();
        serde_json::from_slice(&python.wait_with_output().unwrap().stdout).unwrap()
    }
}

fn has_validator() -> bool {
    let imported = Command::new("python3").args(["-c", "import jsonschema"]).output();
    imported.is_ok_and(|output| output.status.success()) || skip("Python with jsonschema")
}

fn sorted<'a>(names: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut names: Vec<String> = names.map(str::to_owned).collect();
    names.sort();
    names
}

#[test]
fn schema_and_reader_know_the_same_keys_and_choices() {
    const UNKNOWN: &str = "qqqqqqqqqqqq";
    for format in formats() {
        for place in Place::all(&format.schema) {
            let (path, schema) = (&place.path, &place.schema);
            let keys = schema["properties"].as_object().into_iter().flat_map(|keys| keys.keys());
            let known = format.offered(&place.file_with(json!({UNKNOWN: 1})), "the keys here are ");
            assert_eq!(sorted(keys.map(String::as_str)), known, "the keys of {path}");
            let choices = schema["enum"].as_array().into_iter().flatten().filter_map(Value::as_str);
            let known = format.offered(&place.file_with(json!(UNKNOWN)), " is not one of ");
            assert_eq!(sorted(choices), known, "the choices of {path}");
            assert!(schema["description"].is_string() || path.ends_with("/0"), "{path} has no description");
        }
    }
}

#[test]
fn writing_out_a_default_changes_nothing() {
    // These are inherited, or depend on other keys or on the host.
    let has_none = |path: &str| {
        let is_inner = path.starts_with("/Gate/Beacon/") || path.starts_with("/Gate/Execution/");
        let ends_in = |keys: &[&str]| keys.iter().any(|key| path.ends_with(key));
        (is_inner && ends_in(&["/MaxAge", "/MinHosts", "/Kinds"])) || ends_in(&["/Artifacts", "/Source"])
    };
    for format in formats() {
        for place in Place::all(&format.schema) {
            let (path, without) = (&place.path, place.file_without().map(|file| format.read(&file)));
            match (place.schema.get("default"), without) {
                (Some(default), Some(Ok(without))) => {
                    assert_eq!(format.read(&place.file_with(default.clone())), Ok(without), "{path}")
                }
                (Some(_), _) => panic!("{path} has a default, and cannot be left out"),
                (None, Some(Ok(_))) => {
                    assert!(place.schema["properties"].is_object() || has_none(path), "{path} has no default")
                }
                (None, _) => {}
            }
        }
    }
}

#[test]
fn schema_and_reader_accept_the_same_values() {
    needs!(has_validator());
    for format in formats() {
        let (places, mut cases) = (Place::all(&format.schema), Vec::new());
        for place in &places {
            cases.extend(
                place
                    .trials()
                    .into_iter()
                    .map(|value| (place, place.is_lenient_about(&value), place.file_with(value))),
            );
            cases.extend(place.file_without().map(|file| (place, false, file)));
        }
        let verdicts = format.validate(&cases.iter().map(|(.., file)| file).collect::<Vec<_>>());
        assert!(verdicts.len() == cases.len() && verdicts.contains(&true) && verdicts.contains(&false));
        let disagreements = cases.iter().zip(verdicts).filter_map(|((place, is_lenient, file), is_valid)| {
            let read = format.read(file).map(drop);
            let is_excused = *is_lenient && !is_valid;
            (read.is_ok() != is_valid && !is_excused)
                .then(|| format!("{}: {read:?} for {:.300}", place.path, file.to_string()))
        });
        assert_eq!(disagreements.collect::<Vec<_>>(), [""; 0]);
    }
}

#[test]
fn every_example_in_the_docs_passes_its_schema_and_its_reader() {
    needs!(has_validator());
    for format in formats() {
        let examples = examples::find(&format.schema);
        assert!(examples.len() >= 4, "{examples:?}");
        let files: Vec<Value> = examples.iter().map(|text| examples::to_json(text)).collect();
        for (text, is_valid) in examples.iter().zip(format.validate(&files.iter().collect::<Vec<_>>())) {
            assert!(is_valid && (format.reader)(text.as_bytes()).is_ok(), "{text}");
        }
    }
}
