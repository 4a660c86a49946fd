//! Turns entries and references into the model, with the checks and limits that all formats share.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Display;

use execproof_evidence::text::quoted;
use execproof_evidence::{Digest, Timestamp};

use super::entry::Entry;
use super::{Format, MAX_COMPONENTS, MAX_RELATIONS, Origin, Relation, RelationKind, Sbom, Subject, Tool};
use crate::document::{DocumentError, given};
use crate::purl::{Distro, Purl};

const MAX_WARNINGS: usize = 100;

pub(super) struct Builder {
    sbom: Sbom,
    entries: usize,
    /// Each reference with its place, and its component unless it names a file, a service or the like.
    references: HashMap<String, (String, Option<usize>)>,
    /// What a component would say about the subject, should the document turn out to describe it.
    identities: HashMap<usize, (Vec<Digest>, Option<Digest>)>,
    compiled_by: BTreeMap<Purl, Vec<usize>>,
    warnings: usize,
}

impl Builder {
    pub(super) fn new(format: Format) -> Self {
        let sbom = Sbom {
            format,
            spec_version: String::new(),
            tool: None,
            timestamp: None,
            subject: Subject::default(),
            components: Vec::new(),
            relations: Vec::new(),
            warnings: Vec::new(),
        };
        let (references, identities, compiled_by) = Default::default();
        Self { sbom, entries: 0, references, identities, compiled_by, warnings: 0 }
    }

    /// Minor versions only add fields, so any is read.
    pub(super) fn spec_version(&mut self, place: &str, version: &str) -> Result<(), DocumentError> {
        let (name, major) = match self.sbom.format {
            Format::CycloneDxJson | Format::CycloneDxXml => ("CycloneDX", "1."),
            Format::SpdxJson | Format::SpdxTagValue => ("SPDX", "2."),
        };
        let lower = version.trim().to_ascii_lowercase();
        let number = lower.strip_prefix("spdx-").unwrap_or(&lower);
        let is_minor = |minor: &str| minor.split('.').all(|part| part.parse::<u8>().is_ok());
        if number.len() > 16 || !number.strip_prefix(major).is_some_and(is_minor) {
            let cause = format!("{name} version {} is not read; expected {major}x", quoted(version));
            return Err(DocumentError::at(place, cause));
        }
        self.sbom.spec_version = number.to_owned();
        Ok(())
    }

    pub(super) fn tool(&mut self, name: Option<String>, version: Option<String>) {
        if self.sbom.tool.is_none() {
            self.sbom.tool = given(name).map(|name| Tool { name, version: given(version) });
        }
    }

    pub(super) fn timestamp(&mut self, place: &str, text: Option<String>) {
        match given(text).map(|text| text.parse::<Timestamp>()).transpose() {
            Ok(timestamp) => self.sbom.timestamp = timestamp,
            Err(error) => self.warn(place, error),
        }
    }

    /// The subject's name, unless a described component gives a better one.
    pub(super) fn document_name(&mut self, name: Option<String>) {
        self.sbom.subject.name = given(name);
    }

    /// Begins an entry, so that the limit holds while a file is still being read.
    pub(super) fn entry(&mut self, place: String) -> Result<Entry, DocumentError> {
        self.entries += 1;
        if self.entries > MAX_COMPONENTS {
            return Err(DocumentError::at(place, format!("there are more than {MAX_COMPONENTS} components")));
        }
        Ok(Entry { place, ..Entry::default() })
    }

    /// Adds an entry and its parts, and returns its index.
    pub(super) fn add(&mut self, entry: Entry, origin: Origin) -> Result<usize, DocumentError> {
        if entry.name.is_none() {
            return Err(DocumentError::at(&entry.place, "the component has no name"));
        }
        let index = self.sbom.components.len();
        let (component, broken_purl) = entry.component(origin);
        if let Some(error) = broken_purl {
            self.warn(&entry.place, error);
        }
        let identity = (entry.digests(&component), entry.image_id());
        if identity != (Vec::new(), None) {
            self.identities.insert(index, identity);
        }
        if let Some(Ok(stdlib)) = entry.go_version().map(|go| format!("pkg:golang/stdlib@{go}").parse()) {
            self.compiled_by.entry(stdlib).or_default().push(index);
        }
        self.sbom.components.push(component);
        self.define(entry.place.clone(), entry.reference, Some(index))?;
        for part in entry.parts {
            let part = self.add(part, origin)?;
            self.link(&entry.place, index, RelationKind::Contains, part)?;
        }
        Ok(index)
    }

    /// Records a reference. One without a component may be related to, and such relations are dropped.
    pub(super) fn define(
        &mut self,
        place: String,
        reference: Option<String>,
        component: Option<usize>,
    ) -> Result<(), DocumentError> {
        let Some(reference) = given(reference) else { return Ok(()) };
        if let Some((first, _)) = self.references.get(&reference) {
            return Err(DocumentError::at(
                place,
                format!("the id {} is already used at {first}", quoted(&reference)),
            ));
        }
        self.references.insert(reference, (place, component));
        Ok(())
    }

    pub(super) fn resolve(
        &self,
        place: impl Display,
        reference: &str,
    ) -> Result<Option<usize>, DocumentError> {
        let reference = reference.trim();
        let elsewhere = ["DocumentRef-", "urn:cdx:"].iter().any(|prefix| reference.starts_with(prefix));
        match self.references.get(reference) {
            Some((_, component)) => Ok(*component),
            None if elsewhere || matches!(reference, "NONE" | "NOASSERTION") => Ok(None),
            None => Err(DocumentError::at(
                place,
                format!("nothing in the document has the id {}", quoted(reference)),
            )),
        }
    }

    pub(super) fn link(
        &mut self,
        place: impl Display,
        from: usize,
        kind: RelationKind,
        to: usize,
    ) -> Result<(), DocumentError> {
        if self.sbom.relations.len() == MAX_RELATIONS {
            return Err(too_many_relations(place));
        }
        self.sbom.relations.push(Relation { from, kind, to });
        Ok(())
    }

    pub(super) fn describes(&mut self, component: usize) {
        self.sbom.subject.components.push(component);
    }

    pub(super) fn finish(mut self) -> Sbom {
        self.name_subject();
        self.imply_go_stdlib();
        self.fill_in_releases();
        self.sbom.relations.sort_unstable();
        self.sbom.relations.dedup();
        if self.warnings > MAX_WARNINGS {
            self.sbom.warnings.push(format!("and {} more", self.warnings - MAX_WARNINGS));
        }
        self.sbom
    }

    fn warn(&mut self, place: &str, cause: impl Display) {
        self.warnings += 1;
        if self.warnings <= MAX_WARNINGS {
            self.sbom.warnings.push(DocumentError::at(place, cause).to_string());
        }
    }

    fn name_subject(&mut self) {
        let subject = &mut self.sbom.subject;
        subject.components.sort_unstable();
        subject.components.dedup();
        // Some tools describe every package, and none of those is then the artifact.
        let [only] = subject.components[..] else { return };
        subject.name = given(Some(self.sbom.components[only].name.clone())).or(subject.name.take());
        (subject.digests, subject.image_id) = self.identities.remove(&only).unwrap_or_default();
        subject.digests.sort_unstable();
        subject.digests.dedup();
    }

    /// Advisories about Go itself are about `stdlib`, which older tools do not list.
    fn imply_go_stdlib(&mut self) {
        let Sbom { components, relations, .. } = &mut self.sbom;
        for purl in components.iter().filter_map(|component| component.purl.as_ref()) {
            self.compiled_by.remove(purl);
        }
        for (stdlib, users) in &self.compiled_by {
            let (to, kind) = (components.len(), RelationKind::DependsOn);
            let entry =
                Entry { name: Some("stdlib".to_owned()), purl: Some(stdlib.to_string()), ..Entry::default() };
            components.push(super::Component { purl_as_written: None, ..entry.component(Origin::Implied).0 });
            relations.extend(users.iter().map(|&from| Relation { from, kind, to }));
        }
    }

    /// A package whose purl names no release has that of the operating system, if there is just one.
    fn fill_in_releases(&mut self) {
        let components = &mut self.sbom.components;
        let systems: BTreeSet<&Distro> = components
            .iter()
            .filter(|one| one.is_operating_system())
            .filter_map(|one| one.distro.as_ref())
            .collect();
        let Some(system) = systems.first().filter(|_| systems.len() == 1).map(|&system| system.clone())
        else {
            return;
        };
        for component in components {
            if let Some(purl) = component.purl.as_mut().filter(|purl| purl.is_distro_package())
                && purl.distro().is_none_or(|own| own.release.is_none() && own.name == system.name)
            {
                purl.set_distro(&system);
                component.distro = Some(system.clone());
            }
        }
    }
}

pub(super) fn too_many_relations(place: impl Display) -> DocumentError {
    DocumentError::at(place, format!("there are more than {MAX_RELATIONS} relations"))
}
