//! The configs and policies that the docs show.

use std::fs;
use std::path::Path;

use execproof_policy::yaml::{self, Node};
use serde_json::Value;

/// Each YAML block that starts with one of the schema's keys, and each such section inside a shell session.
pub fn find(schema: &Value) -> Vec<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let pages = fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    let is_key = |name: &str| schema["properties"].get(name).is_some();
    let mut examples = Vec::new();
    for page in pages.chain([root.join("README.md")]) {
        for block in fs::read_to_string(page).unwrap().split("```").skip(1).step_by(2) {
            let mut lines = block.lines().filter(|line| !line.starts_with('#'));
            if lines.next() == Some("yaml") {
                let lines = Vec::from_iter(lines);
                if lines.first().and_then(|line| line.split_once(':')).is_some_and(|(name, _)| is_key(name)) {
                    examples.push(lines.join("\n"));
                }
            } else if let Some(heading) = lines.find(|line| line.strip_suffix(':').is_some_and(is_key)) {
                let section = lines.take_while(|line| line.starts_with(' '));
                examples.push(section.fold(heading.to_owned(), |text, line| text + "\n" + line));
            }
        }
    }
    examples
}

/// The file as an editor gives it to a validator.
pub fn to_json(text: &str) -> Value {
    fn convert(node: &Node) -> Value {
        match &*node.value {
            yaml::Value::Null => Value::Null,
            yaml::Value::Text(text) => match serde_json::from_str(text) {
                Ok(typed @ (Value::Bool(_) | Value::Number(_))) => typed,
                _ => text.as_str().into(),
            },
            yaml::Value::List(items) => items.iter().map(convert).collect(),
            yaml::Value::Map(entries) => entries
                .iter()
                .map(|(key, value)| (convert(key).as_str().unwrap().to_owned(), convert(value)))
                .collect(),
        }
    }
    convert(&yaml::parse(text.as_bytes(), "").unwrap())
}
