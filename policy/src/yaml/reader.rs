//! Typed values out of a YAML tree. A mistake is noted and reading goes on, so that one reading finds them all.

use std::fmt::Display;
use std::ops::RangeInclusive;

use execproof_evidence::text::{did_you_mean, near_matches, quoted};

use super::Remark;
use super::tree::{Node, Value};

/// A section's place in the file, and the keys that it may hold.
#[derive(Debug)]
pub struct Layout {
    pub name: &'static str,
    pub keys: &'static [&'static str],
}

/// The keys that a section holds, by their proper spelling.
#[derive(Debug, Default)]
pub struct Section {
    fields: Vec<Field>,
    /// A key was not understood, so one that seems to be missing may only be mistyped.
    pub flawed: bool,
}

#[derive(Debug)]
pub struct Field {
    pub key: &'static str,
    /// The key's line. An empty value has none of its own.
    pub line: usize,
    pub node: Node,
}

impl Section {
    pub fn get(&self, key: &str) -> Option<&Field> {
        self.fields.iter().find(|field| field.key == key)
    }

    /// Like [`Self::get`], for a key that may be left empty.
    pub fn given(&self, key: &str) -> Option<&Field> {
        self.get(key).filter(|field| !field.node.is_null())
    }
}

#[derive(Debug)]
pub struct Reader {
    /// Every section, to say where a misplaced key belongs.
    layouts: &'static [&'static Layout],
    pub mistakes: Vec<Remark>,
    pub warnings: Vec<Remark>,
}

impl Reader {
    pub fn new(layouts: &'static [&'static Layout]) -> Self {
        Self { layouts, mistakes: Vec::new(), warnings: Vec::new() }
    }

    /// The warnings, or else the mistakes, in line order.
    pub fn finish(self) -> Result<Vec<Remark>, Vec<Remark>> {
        let Self { mut mistakes, mut warnings, .. } = self;
        warnings.sort();
        mistakes.sort();
        // An alias repeats the mistakes of what it names.
        mistakes.dedup();
        if mistakes.is_empty() { Ok(warnings) } else { Err(mistakes) }
    }

    pub fn refuse(&mut self, line: usize, message: impl Into<String>) {
        self.mistakes.push(Remark::new(line, message));
    }

    pub fn warn(&mut self, line: usize, message: impl Into<String>) {
        self.warnings.push(Remark::new(line, message));
    }

    /// The section under `key`, which is empty if the key is absent.
    pub fn subsection(&mut self, parent: &Section, key: &str, layout: &Layout) -> Section {
        parent.get(key).map(|field| self.section(&field.node, layout)).unwrap_or_default()
    }

    pub fn section(&mut self, node: &Node, layout: &Layout) -> Section {
        let mistakes_before = self.mistakes.len();
        let mut section = Section::default();
        let mut merged = Vec::new();
        match &*node.value {
            Value::Null => {}
            Value::Map(entries) => {
                for (key, value) in entries {
                    match (&*key.value, &*value.value) {
                        (Value::Text(name), Value::List(sources)) if name == "<<" => merged.extend(sources),
                        (Value::Text(name), _) if name == "<<" => merged.push(value),
                        (Value::Text(name), _) => self.add(&mut section, layout, name, key.line, value),
                        _ => self.refuse(key.line, format!("expected a key but found {}", key.describe())),
                    }
                }
            }
            _ => {
                let (name, example, found) = (layout.name, layout.keys[0], node.describe());
                self.refuse(
                    node.line,
                    format!("{name} must hold keys, such as `{example}: …`, but is {found}"),
                );
            }
        }
        // YAML's merge key: what the section says itself wins, then the earlier source.
        for source in merged {
            for field in self.section(source, layout).fields {
                if section.get(field.key).is_none() {
                    section.fields.push(field);
                }
            }
        }
        section.flawed = self.mistakes.len() > mistakes_before;
        section
    }

    fn add(&mut self, section: &mut Section, layout: &Layout, name: &str, line: usize, node: &Node) {
        let Some(key) = spelling(layout, name) else {
            let advice = self.advice(layout, name);
            return self.refuse(line, format!("unknown key {} in {}{advice}", quoted(name), layout.name));
        };
        match section.get(key) {
            Some(first) => {
                self.refuse(line, format!("{key} is already set on line {}; keep one", first.line))
            }
            None => section.fields.push(Field { key, line, node: node.clone() }),
        }
    }

    fn advice(&self, layout: &Layout, name: &str) -> String {
        if let Some(home) = self.layouts.iter().find(|other| spelling(other, name).is_some()) {
            return format!("; it belongs in {}, so check its indentation", home.name);
        }
        match near_matches(name, layout.keys).as_slice() {
            [] => format!("; the keys here are {}", layout.keys.join(", ")),
            near => did_you_mean(near),
        }
    }

    pub fn list<'a>(&mut self, field: &'a Field) -> &'a [Node] {
        if let Value::List(items) = &*field.node.value {
            return items;
        }
        self.expected(field, "a list, with `- ` before each entry");
        &[]
    }

    pub fn flag(&mut self, section: &Section, key: &str, default: bool) -> bool {
        let read = |text: &str| text.to_ascii_lowercase().parse().ok();
        section.get(key).and_then(|field| self.scalar(field, "true or false", read)).unwrap_or(default)
    }

    pub fn integer(&mut self, section: &Section, key: &str, range: RangeInclusive<u32>, default: u32) -> u32 {
        let wanted =
            format!("a whole number from {} to {} (the default is {default})", range.start(), range.end());
        let read = |text: &str| text.parse().ok().filter(|number| range.contains(number));
        section.get(key).and_then(|field| self.scalar(field, &wanted, read)).unwrap_or(default)
    }

    pub fn number(&mut self, section: &Section, key: &str, range: RangeInclusive<f64>, default: f64) -> f64 {
        let wanted = format!("a number from {} to {} (the default is {default})", range.start(), range.end());
        let read = |text: &str| text.parse().ok().filter(|number| range.contains(number));
        section.get(key).and_then(|field| self.scalar(field, &wanted, read)).unwrap_or(default)
    }

    pub fn choice<T: Copy>(&mut self, field: &Field, choices: &[(&str, T)]) -> Option<T> {
        let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
        self.parsed(field, |text| {
            let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
            found.map(|(_, value)| *value).ok_or_else(|| {
                let advice = did_you_mean(&near_matches(text, &names));
                format!("{} is not one of {}{advice}", quoted(text), names.join(", "))
            })
        })
    }

    /// Text, read by a parser that words its own errors.
    pub fn parsed<T, E: Display>(
        &mut self,
        field: &Field,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        let Value::Text(text) = &*field.node.value else {
            self.expected(field, "one text, in quotes if it starts with [ or {");
            return None;
        };
        parse(text).map_err(|error| self.refuse(field.line, format!("{}: {error}", field.key))).ok()
    }

    fn scalar<T>(&mut self, field: &Field, wanted: &str, read: impl FnOnce(&str) -> Option<T>) -> Option<T> {
        let value = if let Value::Text(text) = &*field.node.value { read(text.trim()) } else { None };
        if value.is_none() {
            self.expected(field, wanted);
        }
        value
    }

    fn expected(&mut self, field: &Field, wanted: &str) {
        self.refuse(field.line, format!("{} must be {wanted}, but is {}", field.key, field.node.describe()));
    }
}

fn spelling(layout: &Layout, name: &str) -> Option<&'static str> {
    layout.keys.iter().copied().find(|key| key.eq_ignore_ascii_case(name))
}
