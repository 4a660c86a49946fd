//! YAML as a tree that remembers its lines and leaves every scalar as text.
//!
//! The key decides how a scalar is read, so `SymbolName: true` is a name and `Enabled: "true"` a flag.

use std::collections::HashMap;
use std::rc::Rc;

use execproof_evidence::text::{self, EncodingError, printable, quoted};
use granit_parser::{ErrorKind, Event, Parser, ScalarStyle, ScanError};

use super::Remark;

/// Both limits count an alias as all that it stands for.
const MAX_NODES: usize = 100_000;
const MAX_TEXT_BYTES: usize = 4 << 20;
const MAX_DEPTH: usize = 32;

#[derive(Debug, Clone)]
pub struct Node {
    pub line: usize,
    pub value: Rc<Value>,
}

#[derive(Debug)]
pub enum Value {
    Null,
    Text(String),
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}

impl Node {
    /// The value as an error message names it.
    pub fn describe(&self) -> String {
        match &*self.value {
            Value::Null => "nothing".to_owned(),
            Value::Text(text) => quoted(text),
            Value::List(_) => "a list".to_owned(),
            Value::Map(_) => "a section of keys".to_owned(),
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(*self.value, Value::Null)
    }
}

/// Reads the file's one document. `if_empty` says what to write in a file that has none.
pub fn parse(document: &[u8], if_empty: &str) -> Result<Node, Remark> {
    let text = text::decode(document).map_err(|error| match error {
        EncodingError::Utf8 { line } => Remark::new(line, "this is not valid UTF-8; save the file as UTF-8"),
        EncodingError::Wide(_) => Remark::new(1, error.to_string()),
    })?;
    if let Some(index) = text.lines().position(|line| line.contains('\0')) {
        return Err(Remark::new(index + 1, "there is a zero byte here; the file is damaged or is not text"));
    }
    let mut tree = Builder::default();
    for event in Parser::new_from_str(&text) {
        let (event, span) = event.map_err(|error| syntax_error(&error, &text))?;
        tree.take(event, span.start.line())?;
    }
    tree.root.ok_or_else(|| Remark::new(1, format!("the file is empty; {if_empty}")))
}

fn syntax_error(error: &ScanError, text: &str) -> Remark {
    let (problem, mut line) = (error.info(), error.marker().line());
    // The parser blames the value before the tab, since a value may go on over several lines.
    if matches!(error.kind(), ErrorKind::TabInPlainScalar) {
        line += text.lines().skip(line).position(|later| later.contains('\t')).map_or(0, |index| index + 1);
    }
    let advice = if matches!(error.kind(), ErrorKind::UnknownAnchor | ErrorKind::MissingAnchorOrAliasName) {
        "put quotes around a value that starts with *"
    } else {
        "indent with spaces, and put quotes around values that hold punctuation"
    };
    Remark::new(line, format!("not valid YAML: {}; {advice}", printable(&problem)))
}

#[derive(Debug, Clone, Copy, Default)]
struct Size {
    nodes: usize,
    bytes: usize,
}

/// A list or map whose end has not come yet.
struct Open {
    line: usize,
    anchor: usize,
    size_before: Size,
    children: Vec<Node>,
}

#[derive(Default)]
struct Builder {
    root: Option<Node>,
    open: Vec<Open>,
    anchors: HashMap<usize, (Rc<Value>, Size)>,
    size: Size,
}

impl Builder {
    fn take(&mut self, event: Event<'_>, line: usize) -> Result<(), Remark> {
        if let Some(tag) = event.tag().filter(|tag| !tag.is_yaml_core_schema()) {
            let tag = quoted(&tag.original());
            return Err(Remark::new(line, format!("{tag} is a YAML tag; remove it, or quote the value")));
        }
        match event {
            Event::Scalar { value, style, anchor_id, .. } => {
                let size = Size { nodes: 1, bytes: value.len() };
                self.grow(size, line)?;
                let null = matches!(style, ScalarStyle::Plain { .. })
                    && matches!(&*value, "" | "~" | "null" | "Null" | "NULL");
                let value = if null { Value::Null } else { Value::Text(value.into_owned()) };
                self.attach(Node { line, value: Rc::new(value) }, anchor_id, size)
            }
            Event::Alias { anchor_id, .. } => {
                let known = self.anchors.get(&anchor_id).cloned();
                let (value, size) = known
                    .ok_or_else(|| Remark::new(line, "this alias is inside what it names; remove it"))?;
                self.grow(size, line)?;
                self.attach(Node { line, value }, 0, size)
            }
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                if self.open.len() == MAX_DEPTH {
                    return Err(Remark::new(line, format!("nested more than {MAX_DEPTH} levels deep")));
                }
                self.open.push(Open {
                    line,
                    anchor: anchor_id,
                    size_before: self.size,
                    children: Vec::new(),
                });
                self.grow(Size { nodes: 1, bytes: 0 }, line)
            }
            Event::SequenceEnd { .. } => self.close(Value::List),
            Event::MappingEnd { .. } => self.close(|children| {
                let pairs = children.as_chunks().0.iter().cloned();
                Value::Map(pairs.map(|[key, value]| (key, value)).collect())
            }),
            _ => Ok(()),
        }
    }

    fn grow(&mut self, by: Size, line: usize) -> Result<(), Remark> {
        self.size = Size { nodes: self.size.nodes + by.nodes, bytes: self.size.bytes + by.bytes };
        if self.size.nodes > MAX_NODES || self.size.bytes > MAX_TEXT_BYTES {
            let limit = format!("{MAX_NODES} values or {} MiB", MAX_TEXT_BYTES >> 20);
            return Err(Remark::new(
                line,
                format!("with its aliases written out, the file passes {limit}; use fewer"),
            ));
        }
        Ok(())
    }

    fn close(&mut self, make: impl FnOnce(Vec<Node>) -> Value) -> Result<(), Remark> {
        let Some(Open { line, anchor, size_before, children }) = self.open.pop() else { return Ok(()) };
        let size =
            Size { nodes: self.size.nodes - size_before.nodes, bytes: self.size.bytes - size_before.bytes };
        self.attach(Node { line, value: Rc::new(make(children)) }, anchor, size)
    }

    fn attach(&mut self, node: Node, anchor: usize, size: Size) -> Result<(), Remark> {
        if anchor != 0 {
            self.anchors.insert(anchor, (node.value.clone(), size));
        }
        match self.open.last_mut() {
            Some(parent) => parent.children.push(node),
            // A stray `---` makes an empty document, which says nothing.
            None if node.is_null() => {}
            None if self.root.is_none() => self.root = Some(node),
            None => {
                let problem =
                    "a second YAML document starts here; merge it into the first and remove the ---";
                return Err(Remark::new(node.line, problem));
            }
        }
        Ok(())
    }
}
