//! The caller of a route, and the parameters in its URL.

use std::collections::HashMap;

use execproof_evidence::ArtifactId;
use percent_encoding::percent_decode_str;

use super::Route;
use super::fields::Field;
use super::problem::Problem;
use crate::access::Operator;
use crate::ids::Scope;
use crate::store::{ArtifactName, Store};

#[derive(Debug)]
pub struct Call {
    pub operator: Operator,
    parameters: HashMap<&'static str, String>,
}

/// The name in a part of a route's path such as `{artifactId}`.
pub fn placeholder(part: &str) -> Option<&str> {
    part.strip_prefix('{')?.strip_suffix('}')
}

/// What `path` has in the place of each placeholder, if it fits the template.
pub fn match_path<'a>(template: &'static str, path: &'a str) -> Option<Vec<(&'static str, &'a str)>> {
    let mut parts = path.strip_suffix('/').unwrap_or(path).split('/');
    let mut values = Vec::new();
    for expected in template.split('/') {
        match (placeholder(expected), parts.next()?) {
            (Some(name), part) => values.push((name, part)),
            (None, part) if part == expected => {}
            _ => return None,
        }
    }
    parts.next().is_none().then_some(values)
}

impl Call {
    pub fn new(
        operator: Operator,
        route: &Route,
        path: Vec<(&'static str, &str)>,
        query: Option<&str>,
    ) -> Result<Self, Problem> {
        let mut given = path;
        let query = query.unwrap_or_default().replace('+', " ");
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            // A mistyped filter that was ignored would give a wider answer than was asked for.
            let (name, _) = route.query.iter().find(|(known, _)| *known == name).ok_or_else(|| {
                let known: Vec<&str> = route.query.iter().map(|(name, _)| *name).collect();
                let known = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
                Problem::invalid("query", format!("has an unknown parameter; this route takes {known}"))
            })?;
            given.push((name, value));
        }
        let mut parameters = HashMap::new();
        for (name, value) in given {
            let value = percent_decode_str(value)
                .decode_utf8()
                .map_err(|_| Problem::invalid(name, "is not UTF-8"))?;
            if parameters.insert(name, value.into_owned()).is_some() {
                return Err(Problem::invalid(name, "is given twice"));
            }
        }
        Ok(Self { operator, parameters })
    }

    pub fn parameter(&self, name: &str) -> Field<'_, String> {
        Field::new("", name, self.parameters.get(name))
    }

    /// Empty if it is absent. An empty value is refused: an unset variable must not widen a filter.
    pub fn text(&self, name: &str) -> Result<&str, Problem> {
        match self.parameters.get(name) {
            Some(value) if value.is_empty() => Err(Problem::invalid(name, "is empty")),
            value => Ok(value.map_or("", String::as_str)),
        }
    }

    /// The environment and artifact in the path. An image is also found by its index or config digest.
    pub async fn subject(&self, store: &Store) -> Result<(Scope, ArtifactId), Problem> {
        let artifact = self.parameter("artifactId").artifact()?;
        let scope = self.parameter("environmentId").scope(&self.operator)?;
        match store.find_artifacts(&scope, ArtifactName::new(&artifact.to_string())).await?[..] {
            [] => Ok((scope, artifact)),
            [only] => Ok((scope, only)),
            [one, other, ..] => Err(Problem::invalid(
                "artifactId",
                format!("names several images, such as {one} and {other}; give one of those"),
            )),
        }
    }
}
