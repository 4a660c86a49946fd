//! Whether a statement's products take in a package of this artifact.

use std::collections::{HashMap, HashSet};

use execproof_evidence::ArtifactId;

use crate::purl::Purl;
use crate::sbom::{RelationKind, Sbom};
use crate::vex::{Identity, Product, Statement};

#[derive(Debug)]
pub struct Scope<'a> {
    artifact: ArtifactId,
    sboms: &'a [Sbom],
    /// Every place where a package is listed: the index of the SBOM, and of the component.
    places: HashMap<&'a Purl, Vec<(usize, usize)>>,
    /// What depends on each place, or else what contains it.
    parents: HashMap<(usize, usize), Vec<usize>>,
}

impl<'a> Scope<'a> {
    pub fn new(artifact: ArtifactId, sboms: &'a [Sbom]) -> Self {
        let (mut places, mut parents) = (HashMap::<_, Vec<_>>::new(), HashMap::<_, Vec<_>>::new());
        let mut containers = HashMap::<_, Vec<_>>::new();
        for (number, sbom) in sboms.iter().enumerate() {
            for (index, component) in sbom.components.iter().enumerate() {
                if let Some(purl) = &component.purl {
                    places.entry(purl).or_default().push((number, index));
                }
            }
            for relation in &sbom.relations {
                let map =
                    if relation.kind == RelationKind::DependsOn { &mut parents } else { &mut containers };
                map.entry((number, relation.to)).or_default().push(relation.from);
            }
        }
        for (place, containers) in containers {
            parents.entry(place).or_insert(containers);
        }
        Self { artifact, sboms, places, parents }
    }

    pub fn holds(&self, statement: &Statement, package: &Purl) -> bool {
        statement.products.iter().any(|Product { identity, subcomponents }| {
            let is_part = subcomponents.is_empty() || subcomponents.iter().any(|part| names(part, package));
            is_part && (names(identity, package) || self.is_within(identity, package))
        })
    }

    /// Whether the artifact holds `package` only as a part of `product`.
    fn is_within(&self, product: &Identity, package: &Purl) -> bool {
        if let Some(digest) = product.digest() {
            // An SBOM that lists both vouches that an index and this manifest are one image.
            let lists_both =
                |sbom: &Sbom| [digest, self.artifact.0].iter().all(|one| sbom.subject.digests.contains(one));
            return digest == self.artifact.0 || self.sboms.iter().any(lists_both);
        }
        let places = self.places.get(package);
        places.is_some_and(|places| places.iter().all(|&place| self.is_only_under(product, place)))
    }

    fn is_only_under(&self, product: &Identity, (number, start): (usize, usize)) -> bool {
        let sbom = &self.sboms[number];
        let is_product =
            |index: usize| sbom.components[index].purl.as_ref().is_some_and(|purl| names(product, purl));
        if !sbom.subject.components.is_empty() && sbom.subject.components.iter().copied().all(is_product) {
            return true;
        }
        let (mut seen, mut open, mut found) = (HashSet::from([start]), vec![start], false);
        while let Some(index) = open.pop() {
            if is_product(index) {
                found = true;
                continue;
            }
            // Something else brought the package in, and the product's author cannot speak for that.
            let Some(parents) = self.parents.get(&(number, index)) else { return false };
            open.extend(parents.iter().filter(|&&parent| seen.insert(parent)));
        }
        found
    }
}

fn names(identity: &Identity, package: &Purl) -> bool {
    identity.purl.as_ref().is_some_and(|purl| purl.covers(package))
}
