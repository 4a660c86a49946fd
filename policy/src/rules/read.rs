//! The keys of a policy file, with their defaults and ranges. `docs/policy.md` lists the same.

mod findings;
mod gate;

use std::time::Duration;

use super::cel::Variables;
use super::{MAX_POLICY_BYTES, Policy, Rule};
use crate::duration::parse_duration;
use crate::yaml::{self, Field, Layout, Reader, Remark, Section, Value};

const MAX_RULES: usize = 64;
const MAX_NAME_BYTES: usize = 100;

const LAYOUTS: &[&Layout] = &[
    &FILE,
    &gate::GATE,
    &gate::BEACON,
    &gate::EXECUTION,
    &findings::FINDINGS,
    &findings::FAIL_ON,
    &findings::WATCH,
    &findings::VEX,
    &findings::EXCEPTION,
    &RULE,
];
const FILE: Layout =
    Layout { name: "the top level", keys: &["Gate", "Findings", "Vex", "Exceptions", "Version"] };
const RULE: Layout = Layout { name: "an entry of Rules", keys: &["Name", "Require"] };

pub fn file(document: &[u8]) -> Result<Policy, Vec<Remark>> {
    if document.len() > MAX_POLICY_BYTES {
        return Err(vec![Remark::new(1, format!("the file is larger than {} MiB", MAX_POLICY_BYTES >> 20))]);
    }
    let root =
        yaml::parse(document, "for the defaults, write `Version: 1`").map_err(|mistake| vec![mistake])?;
    let mut reader = Reader::new(LAYOUTS);
    let file = reader.section(&root, &FILE);
    if let Some(field) = file.get("Version") {
        let known =
            |text: &str| (text.trim() == "1").then_some(()).ok_or("this release reads only version 1");
        reader.parsed(field, known);
    }
    let policy = policy(&mut reader, &file);
    reader.finish().map(|_| policy)
}

pub fn defaults() -> Policy {
    policy(&mut Reader::new(LAYOUTS), &Section::default())
}

fn policy(reader: &mut Reader, file: &Section) -> Policy {
    Policy {
        gate: gate::read(reader, file),
        findings: findings::read(reader, file),
        about_findings: ["Findings", "Vex", "Exceptions"].iter().any(|key| file.get(key).is_some()),
        lattice: findings::lattice(reader, file),
        exceptions: findings::exceptions(reader, file),
    }
}

fn duration(reader: &mut Reader, section: &Section, key: &str, default: Duration) -> Duration {
    let read = |text: &str| parse_duration(&text.trim().to_ascii_lowercase());
    section.get(key).and_then(|field| reader.parsed(field, read)).unwrap_or(default)
}

fn choice<T: Copy>(
    reader: &mut Reader,
    section: &Section,
    key: &str,
    choices: &[(&str, T)],
    default: T,
) -> T {
    section.get(key).and_then(|field| reader.choice(field, choices)).unwrap_or(default)
}

/// The items of a list, of which one may stand without brackets. `None` if the key is absent.
fn each<T>(
    reader: &mut Reader,
    section: &Section,
    key: &str,
    mut read: impl FnMut(&mut Reader, &Field) -> Option<T>,
) -> Option<Vec<T>> {
    let field = section.get(key)?;
    let single = matches!(*field.node.value, Value::Text(_));
    let nodes = if single { std::slice::from_ref(&field.node) } else { reader.list(field) };
    let fields = nodes.iter().map(|node| Field { key: field.key, line: node.line, node: node.clone() });
    Some(fields.filter_map(|item| read(reader, &item)).collect())
}

fn words(reader: &mut Reader, field: &Field) -> Option<String> {
    reader.parsed(field, |text| {
        Some(text.trim().to_owned()).filter(|text| !text.is_empty()).ok_or("it is empty")
    })
}

/// The field, or a mistake about its absence from the entry on `line`.
fn needed<'a>(reader: &mut Reader, entry: &'a Section, key: &str, line: usize) -> Option<&'a Field> {
    let field = entry.get(key);
    if field.is_none() && !entry.flawed {
        reader.refuse(line, format!("this entry has no {key}; add one"));
    }
    field
}

fn custom_rules(reader: &mut Reader, section: &Section, variables: Variables) -> Vec<Rule> {
    let mut names = Vec::new();
    let rules = each(reader, section, "Rules", |reader, item| {
        let entry = reader.section(&item.node, &RULE);
        let name = needed(reader, &entry, "Name", item.line).and_then(|field| words(reader, field));
        let name = name.unwrap_or_default();
        if name.len() > MAX_NAME_BYTES {
            reader.refuse(item.line, format!("a rule's Name has at most {MAX_NAME_BYTES} bytes"));
        } else if !name.is_empty() && names.contains(&name) {
            reader.refuse(item.line, "an earlier rule has this Name; give each its own");
        }
        if names.len() >= MAX_RULES {
            let line = section.get("Rules").map_or(item.line, |field| field.line);
            reader.refuse(line, format!("there are more than {MAX_RULES} Rules; join some with &&"));
            return None;
        }
        names.push(name.clone());
        let source = needed(reader, &entry, "Require", item.line)?;
        reader.parsed(source, |source| Rule::compile(name, source, variables))
    });
    rules.unwrap_or_default()
}
