//! A cursor over XML. It refuses a DTD, so no entity can expand or name a file, and bounds the depth.

use std::fmt::Display;

use execproof_evidence::text::quoted;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::{DocumentError, MAX_DEPTH};

/// The inside of the first start tag.
pub(crate) fn root_tag(text: &str) -> Option<String> {
    let mut reader = Reader::from_str(text);
    loop {
        match reader.read_event().ok()? {
            Event::Start(tag) | Event::Empty(tag) => return Some(String::from(&*tag)),
            Event::Eof => return None,
            _ => {}
        }
    }
}

pub(crate) struct Element<'a> {
    /// Empty for an extension's element, which is known by another prefix than the root's.
    pub(crate) name: String,
    tag: BytesStart<'a>,
    depth: usize,
}

pub(crate) struct Cursor<'a> {
    text: &'a str,
    reader: Reader<&'a [u8]>,
    prefix: String,
    depth: usize,
    /// The line of the last event's start, and that offset, so that lines are counted only once.
    line: usize,
    offset: usize,
}

impl<'a> Cursor<'a> {
    /// Reads up to the root element, and returns it with its namespace. The text is already
    /// decoded, so the declared encoding is ignored: editors leave it as it was when they re-save.
    pub(crate) fn open(text: &'a str) -> Result<(Self, Element<'a>, String), DocumentError> {
        let mut reader = Reader::from_str(text);
        reader.config_mut().expand_empty_elements = true;
        let mut cursor = Self { text, reader, prefix: String::new(), depth: 0, line: 1, offset: 0 };
        let tag = loop {
            match cursor.next()? {
                Event::Start(tag) => break tag,
                Event::Eof => return Err(cursor.error("the file has no element")),
                _ => {}
            }
        };
        cursor.prefix = tag.name().prefix().map_or("", |prefix| prefix.into_inner()).to_owned();
        let root = cursor.element(tag);
        let binding = format!("xmlns:{}", cursor.prefix);
        let namespace = cursor.attribute(&root, binding.trim_end_matches(':'))?.unwrap_or_default();
        Ok((cursor, root, namespace))
    }

    /// The next child of `parent`. Whatever was left unread of the child before is passed over.
    pub(crate) fn child(&mut self, parent: &Element) -> Result<Option<Element<'a>>, DocumentError> {
        while self.depth >= parent.depth {
            if let Event::Start(tag) = self.next()?
                && self.depth == parent.depth + 1
            {
                return Ok(Some(self.element(tag)));
            }
        }
        Ok(None)
    }

    /// The next child of `parent` that has this name.
    pub(crate) fn named(
        &mut self,
        parent: &Element,
        name: &str,
    ) -> Result<Option<Element<'a>>, DocumentError> {
        while let Some(child) = self.child(parent)? {
            if child.name == name {
                return Ok(Some(child));
            }
        }
        Ok(None)
    }

    /// The text of the element that was just entered.
    pub(crate) fn text(&mut self) -> Result<String, DocumentError> {
        let mut text = String::new();
        loop {
            match self.next()? {
                Event::Text(part) => text.push_str(&part.xml10_content()),
                Event::CData(part) => text.push_str(&part.xml10_content()),
                Event::GeneralRef(name) => {
                    match name.resolve_char_ref().map_err(|error| self.error(error))? {
                        Some(character) => text.push(character),
                        None => text.push_str(resolve_xml_entity(&name).unwrap_or_default()),
                    }
                }
                Event::Start(_) => return Err(self.error("expected text, but found an element")),
                Event::End(_) | Event::Eof => return Ok(text),
                _ => {}
            }
        }
    }

    pub(crate) fn attribute(&self, element: &Element, name: &str) -> Result<Option<String>, DocumentError> {
        let found = element.tag.try_get_attribute(name).map_err(|error| self.error(error))?;
        let value = found.map(|found| found.normalized_value(XmlVersion::Implicit1_0).map(String::from));
        value.transpose().map_err(|error| self.error(error))
    }

    /// Checks that nothing but comments follows the root, as would if two files had been joined.
    pub(crate) fn close(mut self) -> Result<(), DocumentError> {
        loop {
            match self.next()? {
                Event::Eof => return Ok(()),
                Event::Comment(_) | Event::PI(_) => {}
                Event::Text(text) if text.trim().is_empty() => {}
                _ => return Err(self.error("there is more after the end of the document")),
            }
        }
    }

    pub(crate) fn place(&self) -> String {
        format!("line {}", self.line)
    }

    pub(crate) fn error(&self, cause: impl Display) -> DocumentError {
        DocumentError::at(self.place(), cause)
    }

    fn element(&self, tag: BytesStart<'a>) -> Element<'a> {
        let (name, prefix) = tag.name().decompose();
        let ours = prefix.map_or("", |prefix| prefix.into_inner()) == self.prefix;
        let name = if ours { name.into_inner().to_owned() } else { String::new() };
        Element { name, tag, depth: self.depth }
    }

    fn next(&mut self) -> Result<Event<'a>, DocumentError> {
        let offset = usize::try_from(self.reader.buffer_position()).unwrap_or(self.offset);
        let passed = self.text.as_bytes().get(self.offset..offset).unwrap_or_default();
        self.line += passed.iter().filter(|&&byte| byte == b'\n').count();
        self.offset = offset;

        let event = self.reader.read_event().map_err(|error| self.error(error))?;
        match &event {
            Event::Start(_) if self.depth == MAX_DEPTH => {
                return Err(self.error(format!("nested more than {MAX_DEPTH} levels deep")));
            }
            Event::Start(_) => self.depth += 1,
            Event::End(_) => self.depth = self.depth.saturating_sub(1),
            Event::DocType(_) => return Err(self.error("a DOCTYPE is not allowed; remove it")),
            Event::GeneralRef(name) if !name.is_char_ref() && resolve_xml_entity(name).is_none() => {
                return Err(self.error(format!("unknown entity {}", quoted(name))));
            }
            Event::Eof if self.depth > 0 => {
                return Err(self.error("the file ends in the middle of the XML; was it cut short?"));
            }
            _ => {}
        }
        Ok(event)
    }
}
