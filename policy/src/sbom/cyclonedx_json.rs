//! CycloneDX 1.x in JSON.

use execproof_evidence::text::quoted;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::builder::Builder;
use super::entry::Entry;
use super::{Format, Origin, RelationKind, Sbom};
use crate::document::DocumentError;
use crate::document::json::{self, List};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Bom<'a> {
    bom_format: String,
    spec_version: String,
    #[serde(borrow)]
    metadata: Option<Metadata<'a>>,
    #[serde(borrow)]
    components: List<&'a RawValue>,
    services: List<Service>,
    dependencies: List<Dependency>,
}

#[derive(Default, Deserialize)]
struct Metadata<'a> {
    timestamp: Option<String>,
    #[serde(borrow)]
    tools: Option<&'a RawValue>,
    #[serde(borrow)]
    component: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Tools {
    components: List<Tool>,
    services: List<Tool>,
}

#[derive(Deserialize)]
struct Tool {
    name: Option<String>,
    version: Option<String>,
}

#[derive(Deserialize)]
struct Component<'a> {
    #[serde(rename = "bom-ref")]
    reference: Option<String>,
    #[serde(rename = "type")]
    kind: Option<String>,
    group: Option<String>,
    name: Option<String>,
    version: Option<String>,
    purl: Option<String>,
    cpe: Option<String>,
    hashes: List<Hash>,
    properties: List<Property>,
    #[serde(borrow)]
    components: List<&'a RawValue>,
}

#[derive(Deserialize)]
struct Hash {
    alg: String,
    content: String,
}

#[derive(Deserialize)]
struct Property {
    name: Option<String>,
    value: Option<String>,
}

#[derive(Deserialize)]
struct Service {
    #[serde(rename = "bom-ref")]
    reference: Option<String>,
    services: List<Service>,
}

#[derive(Deserialize)]
struct Dependency {
    #[serde(rename = "ref")]
    reference: String,
    #[serde(rename = "dependsOn")]
    depends_on: List<String>,
}

pub(super) fn read(text: &str) -> Result<Sbom, DocumentError> {
    let bom: Bom = json::read(text)?;
    if !bom.bom_format.eq_ignore_ascii_case("CycloneDX") {
        let cause = format!("expected \"CycloneDX\", but found {}", quoted(&bom.bom_format));
        return Err(DocumentError::at("bomFormat", cause));
    }
    let mut builder = Builder::new(Format::CycloneDxJson);
    builder.spec_version("specVersion", &bom.spec_version)?;
    let metadata = bom.metadata.unwrap_or_default();
    builder.timestamp("metadata.timestamp", metadata.timestamp);
    for tool in metadata.tools.map(tools).transpose()?.unwrap_or_default() {
        builder.tool(tool.name, tool.version);
    }
    if let Some(raw) = metadata.component {
        let subject = entry(&mut builder, raw, "metadata.component".to_owned())?;
        let subject = builder.add(subject, Origin::Metadata)?;
        builder.describes(subject);
    }
    for (index, raw) in bom.components.into_iter().flatten().enumerate() {
        let entry = entry(&mut builder, raw, format!("components[{index}]"))?;
        builder.add(entry, Origin::Listed)?;
    }
    services(&mut builder, bom.services, "services")?;
    for (index, dependency) in bom.dependencies.into_iter().flatten().enumerate() {
        let from = builder.resolve(format_args!("dependencies[{index}].ref"), &dependency.reference)?;
        for (inner, target) in dependency.depends_on.into_iter().flatten().enumerate() {
            let place = format_args!("dependencies[{index}].dependsOn[{inner}]");
            if let Some((from, to)) = from.zip(builder.resolve(place, &target)?) {
                builder.link(place, from, RelationKind::DependsOn, to)?;
            }
        }
    }
    Ok(builder.finish())
}

/// A list until version 1.4, and since then an object.
fn tools(raw: &RawValue) -> Result<Vec<Tool>, DocumentError> {
    if raw.get().starts_with('[') {
        return json::item(raw, "metadata.tools");
    }
    let tools: Tools = json::item(raw, "metadata.tools")?;
    Ok(tools.components.into_iter().chain(tools.services).flatten().collect())
}

fn entry(builder: &mut Builder, raw: &RawValue, place: String) -> Result<Entry, DocumentError> {
    let blank = builder.entry(place)?;
    let component: Component = json::item(raw, &blank.place)?;
    let parts = (component.components.into_iter().flatten().enumerate())
        .map(|(index, raw)| entry(builder, raw, format!("{}.components[{index}]", blank.place)))
        .collect::<Result<_, _>>()?;
    Ok(Entry {
        reference: component.reference,
        kind: component.kind,
        group: component.group,
        name: component.name,
        version: component.version,
        purl: component.purl,
        cpes: component.cpe.into_iter().collect(),
        hashes: component.hashes.into_iter().flatten().map(|hash| (hash.alg, hash.content)).collect(),
        properties: component
            .properties
            .into_iter()
            .flatten()
            .filter_map(|one| one.name.zip(one.value))
            .collect(),
        parts,
        ..blank
    })
}

fn services(builder: &mut Builder, list: List<Service>, place: &str) -> Result<(), DocumentError> {
    for (index, service) in list.into_iter().flatten().enumerate() {
        // The place of a nested service is that of the outermost, which keeps every place short.
        let place = if place == "services" { format!("services[{index}]") } else { place.to_owned() };
        services(builder, service.services, &place)?;
        builder.define(place, service.reference, None)?;
    }
    Ok(())
}
