//! CycloneDX 1.x in XML.

use super::builder::{Builder, too_many_relations};
use super::entry::Entry;
use super::{Format, MAX_COMPONENTS, MAX_RELATIONS, Origin, RelationKind, Sbom};
use crate::document::DocumentError;
use crate::document::xml::{Cursor, Element};

/// A `<dependency>`, kept until every component is known.
struct Dependency {
    place: String,
    reference: String,
    /// The index of the dependency that encloses this one.
    of: Option<usize>,
}

struct Reader<'a> {
    xml: Cursor<'a>,
    builder: Builder,
    dependencies: Vec<Dependency>,
}

pub(super) fn read(text: &str) -> Result<Sbom, DocumentError> {
    let (xml, root, namespace) = Cursor::open(text)?;
    let Some((_, version)) = namespace.split_once("cyclonedx.org/schema/bom/").filter(|_| root.name == "bom")
    else {
        return Err(xml.error("the root element is not CycloneDX's <bom>"));
    };
    let mut reader = Reader { xml, builder: Builder::new(Format::CycloneDxXml), dependencies: Vec::new() };
    reader.builder.spec_version(&reader.xml.place(), version)?;
    reader.bom(&root)?;

    let Reader { xml, mut builder, dependencies } = reader;
    xml.close()?;
    let mut resolved: Vec<Option<usize>> = Vec::with_capacity(dependencies.len());
    for Dependency { place, reference, of } in dependencies {
        let to = builder.resolve(&place, &reference)?;
        if let Some((from, to)) = of.and_then(|of| resolved[of]).zip(to) {
            builder.link(&place, from, RelationKind::DependsOn, to)?;
        }
        resolved.push(to);
    }
    Ok(builder.finish())
}

impl Reader<'_> {
    fn bom(&mut self, root: &Element) -> Result<(), DocumentError> {
        while let Some(section) = self.xml.child(root)? {
            match section.name.as_str() {
                "metadata" => self.metadata(&section)?,
                "components" => {
                    while let Some(component) = self.xml.named(&section, "component")? {
                        let entry = self.entry(&component)?;
                        self.builder.add(entry, Origin::Listed)?;
                    }
                }
                "services" => self.services(&section)?,
                "dependencies" => self.dependencies(&section, None)?,
                _ => {}
            }
        }
        Ok(())
    }

    fn metadata(&mut self, metadata: &Element) -> Result<(), DocumentError> {
        while let Some(field) = self.xml.child(metadata)? {
            match field.name.as_str() {
                "timestamp" => self.builder.timestamp(&self.xml.place(), Some(self.xml.text()?)),
                "tools" => self.tools(&field)?,
                "component" => {
                    let subject = self.entry(&field)?;
                    let subject = self.builder.add(subject, Origin::Metadata)?;
                    self.builder.describes(subject);
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// `<tool>` until version 1.4, and since then `<components>` or `<services>`.
    fn tools(&mut self, element: &Element) -> Result<(), DocumentError> {
        let (mut name, mut version) = (None, None);
        while let Some(field) = self.xml.child(element)? {
            match field.name.as_str() {
                "tool" | "components" | "component" | "services" | "service" => self.tools(&field)?,
                "name" => name = Some(self.xml.text()?),
                "version" => version = Some(self.xml.text()?),
                _ => {}
            }
        }
        self.builder.tool(name, version);
        Ok(())
    }

    fn entry(&mut self, component: &Element) -> Result<Entry, DocumentError> {
        let mut entry = self.builder.entry(self.xml.place())?;
        entry.reference = self.xml.attribute(component, "bom-ref")?;
        entry.kind = self.xml.attribute(component, "type")?;
        while let Some(field) = self.xml.child(component)? {
            match field.name.as_str() {
                "group" => self.once(&mut entry.group, &field)?,
                "name" => self.once(&mut entry.name, &field)?,
                "version" => self.once(&mut entry.version, &field)?,
                "purl" => self.once(&mut entry.purl, &field)?,
                "cpe" => entry.cpes.push(self.xml.text()?),
                "hashes" => self.pairs(&field, "hash", "alg", &mut entry.hashes)?,
                "properties" => self.pairs(&field, "property", "name", &mut entry.properties)?,
                "components" => {
                    while let Some(part) = self.xml.named(&field, "component")? {
                        entry.parts.push(self.entry(&part)?);
                    }
                }
                _ => {}
            }
        }
        Ok(entry)
    }

    /// Two readers could each believe another of two values.
    fn once(&mut self, slot: &mut Option<String>, field: &Element) -> Result<(), DocumentError> {
        match slot.replace(self.xml.text()?) {
            Some(_) => Err(self.xml.error(format!("the component has a second <{}>", field.name))),
            None => Ok(()),
        }
    }

    fn pairs(
        &mut self,
        list: &Element,
        item: &str,
        key: &str,
        pairs: &mut Vec<(String, String)>,
    ) -> Result<(), DocumentError> {
        while let Some(item) = self.xml.named(list, item)? {
            if let Some(key) = self.xml.attribute(&item, key)? {
                pairs.push((key, self.xml.text()?));
            }
        }
        Ok(())
    }

    fn services(&mut self, list: &Element) -> Result<(), DocumentError> {
        while let Some(service) = self.xml.named(list, "service")? {
            self.builder.define(self.xml.place(), self.xml.attribute(&service, "bom-ref")?, None)?;
            while let Some(inner) = self.xml.named(&service, "services")? {
                self.services(&inner)?;
            }
        }
        Ok(())
    }

    fn dependencies(&mut self, parent: &Element, of: Option<usize>) -> Result<(), DocumentError> {
        while let Some(dependency) = self.xml.named(parent, "dependency")? {
            let (place, index) = (self.xml.place(), self.dependencies.len());
            if index == MAX_RELATIONS + MAX_COMPONENTS {
                return Err(too_many_relations(place));
            }
            let reference = self.xml.attribute(&dependency, "ref")?;
            let reference = reference.ok_or_else(|| self.xml.error("the dependency has no ref"))?;
            self.dependencies.push(Dependency { place, reference, of });
            self.dependencies(&dependency, Some(index))?;
        }
        Ok(())
    }
}
