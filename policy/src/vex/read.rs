//! OpenVEX's JSON. Each value is read by its shape, not by the document's version, because real
//! documents put the objects of 0.2.0 under the context of 0.0.1.

use std::collections::BTreeMap;

use execproof_evidence::Timestamp;
use execproof_evidence::text::quoted;
use serde::Deserialize;
use serde::de::value::{Error as WordError, StrDeserializer};
use serde_json::value::RawValue;

use super::{Identity, MAX_PRODUCTS, MAX_STATEMENTS, Product, Statement, Status, Vex};
use crate::document::json::{self, List};
use crate::document::{DocumentError, MAX_DOCUMENT_BYTES, algorithm, given};

#[derive(Deserialize)]
struct Document<'a> {
    #[serde(rename = "@context")]
    context: String,
    #[serde(rename = "@id")]
    id: Option<String>,
    author: String,
    role: Option<String>,
    tooling: Option<String>,
    timestamp: Option<Timestamp>,
    #[serde(borrow)]
    version: Option<&'a RawValue>,
    #[serde(borrow)]
    statements: Vec<&'a RawValue>,
}

#[derive(Deserialize)]
struct RawStatement<'a> {
    #[serde(borrow)]
    vulnerability: &'a RawValue,
    #[serde(borrow)]
    products: List<&'a RawValue>,
    /// In 0.0.1 they stand beside the products, and belong to each.
    #[serde(borrow)]
    subcomponents: List<&'a RawValue>,
    status: String,
    justification: Option<String>,
    impact_statement: Option<String>,
    action_statement: Option<String>,
    status_notes: Option<String>,
    timestamp: Option<Timestamp>,
}

#[derive(Default, Deserialize)]
struct Vulnerability {
    #[serde(rename = "@id")]
    id: Option<String>,
    name: Option<String>,
    aliases: List<String>,
}

#[derive(Default, Deserialize)]
struct Component<'a> {
    #[serde(rename = "@id")]
    id: Option<String>,
    identifiers: Option<Identifiers>,
    hashes: Option<BTreeMap<String, String>>,
    #[serde(borrow)]
    subcomponents: List<&'a RawValue>,
}

#[derive(Default, Deserialize)]
struct Identifiers {
    purl: Option<String>,
    cpe22: Option<String>,
    cpe23: Option<String>,
}

/// Products and subcomponents read so far. Shared subcomponents count once for each product.
#[derive(Default)]
struct Spent {
    count: usize,
    bytes: usize,
}

pub(super) fn read(text: &str) -> Result<Vex, DocumentError> {
    let document: Document = json::read(text)?;
    let version =
        document.context.split_once("openvex.dev/ns").map(|(_, version)| version.trim_matches(['/', 'v']));
    let spec_version = match version {
        Some("" | "0.0.1") => "0.0.1",
        Some(version @ ("0.0.2" | "0.2.0")) => version,
        _ => {
            let cause = format!("{} is not read; expected OpenVEX 0.0.1 or 0.2.0", quoted(&document.context));
            return Err(DocumentError::at("@context", cause));
        }
    };
    if document.statements.len() > MAX_STATEMENTS {
        return Err(DocumentError::at(
            "statements",
            format!("there are more than {MAX_STATEMENTS} statements"),
        ));
    }
    let mut spent = Spent::default();
    let statements = (document.statements.iter().enumerate())
        .map(|(index, raw)| statement(raw, &format!("statements[{index}]"), document.timestamp, &mut spent))
        .collect::<Result<_, _>>()?;
    Ok(Vex {
        spec_version: spec_version.to_owned(),
        id: given(document.id),
        author: document.author.trim().to_owned(),
        role: given(document.role),
        tooling: given(document.tooling),
        timestamp: document.timestamp,
        // A string in 0.0.1.
        version: document.version.and_then(|raw| raw.get().trim_matches('"').parse().ok()),
        statements,
    })
}

fn statement(
    raw: &RawValue,
    place: &str,
    inherited: Option<Timestamp>,
    spent: &mut Spent,
) -> Result<Statement, DocumentError> {
    let refuse = |cause: &str| DocumentError::at(place, cause);
    let statement: RawStatement = json::item(raw, place)?;
    let named = |name| Vulnerability { name, ..Vulnerability::default() };
    let vulnerability = text_or_object(statement.vulnerability, &format!("{place}.vulnerability"), named)?;
    let status = word(&statement.status, place, "status")?;
    let justification =
        given(statement.justification).map(|text| word(&text, place, "justification")).transpose()?;
    let impact_statement = given(statement.impact_statement);
    // The one rule of the specification that we hold to, because this status hides a finding.
    if status == Status::NotAffected && justification.is_none() && impact_statement.is_none() {
        return Err(refuse("not_affected needs a justification or an impact_statement"));
    }
    let mut products = Vec::new();
    for (index, raw) in statement.products.into_iter().flatten().enumerate() {
        let product_place = format!("{place}.products[{index}]");
        let (identity, own) = component(raw, &product_place, spent)?;
        let mut subcomponents = Vec::new();
        for (owner, list) in [(product_place.as_str(), &own), (place, &statement.subcomponents)] {
            for (index, raw) in list.iter().flatten().enumerate() {
                subcomponents.push(component(raw, &format!("{owner}.subcomponents[{index}]"), spent)?.0);
            }
        }
        products.push(Product { identity, subcomponents });
    }
    if products.is_empty() && statement.subcomponents.is_some_and(|list| !list.is_empty()) {
        // Dropping them would widen the statement to the whole of whatever it is attached to.
        return Err(refuse("the statement has subcomponents but no products"));
    }
    Ok(Statement {
        vulnerability: (given(vulnerability.name).or(given(vulnerability.id)))
            .ok_or_else(|| refuse("the vulnerability has no name"))?,
        aliases: vulnerability.aliases.into_iter().flatten().filter_map(|alias| given(Some(alias))).collect(),
        products,
        status,
        justification,
        impact_statement,
        action_statement: given(statement.action_statement),
        status_notes: given(statement.status_notes),
        timestamp: (statement.timestamp.or(inherited))
            .ok_or_else(|| refuse("neither the statement nor the document has a timestamp"))?,
    })
}

fn component<'a>(
    raw: &'a RawValue,
    place: &str,
    spent: &mut Spent,
) -> Result<(Identity, List<&'a RawValue>), DocumentError> {
    spent.count += 1;
    spent.bytes += raw.get().len();
    if spent.count > MAX_PRODUCTS || spent.bytes > 2 * MAX_DOCUMENT_BYTES {
        let mebibytes = MAX_DOCUMENT_BYTES >> 19;
        let cause =
            format!("products and subcomponents number more than {MAX_PRODUCTS}, or exceed {mebibytes} MiB");
        return Err(DocumentError::at(place, cause));
    }
    let component = text_or_object(raw, place, |id| Component { id, ..Component::default() })?;
    let (id, identifiers) = (given(component.id), component.identifiers.unwrap_or_default());
    let is_purl = |id: &String| id.get(..4).is_some_and(|scheme| scheme.eq_ignore_ascii_case("pkg:"));
    let purl = given(identifiers.purl).or(id.clone().filter(is_purl)).map(|purl| purl.parse());
    let identity = Identity {
        purl: purl.transpose().map_err(|error| DocumentError::at(place, error))?,
        cpes: [identifiers.cpe23, identifiers.cpe22, id.clone().filter(|id| id.starts_with("cpe:"))]
            .into_iter()
            .filter_map(given)
            .collect(),
        hashes: (component.hashes.into_iter().flatten())
            .map(|(name, value)| (algorithm(&name), value.trim().to_ascii_lowercase()))
            .collect(),
        id,
    };
    if identity == Identity::default() {
        return Err(DocumentError::at(place, "expected an @id, identifiers or hashes"));
    }
    Ok((identity, component.subcomponents))
}

fn text_or_object<'a, T: Deserialize<'a>>(
    raw: &'a RawValue,
    place: &str,
    from_text: impl FnOnce(Option<String>) -> T,
) -> Result<T, DocumentError> {
    if raw.get().starts_with('"') { json::item(raw, place).map(from_text) } else { json::item(raw, place) }
}

/// One of an enum's words, in any letter case.
fn word<T: for<'a> Deserialize<'a>>(text: &str, place: &str, field: &str) -> Result<T, DocumentError> {
    T::deserialize(StrDeserializer::<WordError>::new(&text.trim().to_ascii_lowercase())).map_err(|error| {
        DocumentError::at(format!("{place}.{field}"), error.to_string().replacen("variant", field, 1))
    })
}
