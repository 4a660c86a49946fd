//! Settling VEX statements that disagree.
//!
//! The statements about one finding are totally ordered, and the greatest stands. So the result is a
//! join: it is the same in any order, and a repeated statement changes nothing.

mod scope;

use std::collections::{BTreeMap, HashMap};

use execproof_evidence::{ArtifactId, Timestamp};
use serde::{Deserialize, Serialize};

use self::scope::Scope;
use crate::matching::Match;
use crate::sbom::Sbom;
use crate::vex::{Justification, Statement, Status, Vex};

/// The policy's `Vex` section. Its JSON is an input of a replay.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Lattice {
    /// Each outranks those after it, and all outrank the others.
    pub authors: Vec<String>,
    pub ignore_other_authors: bool,
    pub conflicts: Conflicts,
}

/// What settles a conflict between authors of equal rank.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Conflicts {
    #[default]
    Latest,
    Cautious,
}

/// The statement that stands for a finding.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ruling {
    pub status: Status,
    pub justification: Option<Justification>,
    pub impact_statement: Option<String>,
    pub action_statement: Option<String>,
    pub author: String,
    pub timestamp: Timestamp,
    /// It says that the code is absent or never runs, and the code ran. It then suppresses nothing.
    pub contradicted: bool,
}

impl Ruling {
    pub fn suppresses(&self) -> bool {
        matches!(self.status, Status::NotAffected | Status::Fixed) && !self.contradicted
    }
}

#[derive(Debug, Clone, Copy)]
struct Said<'a> {
    author: &'a str,
    /// 0 for an author who is not listed.
    rank: usize,
    statement: &'a Statement,
}

/// The statements that count, by the lower-case ids of their vulnerabilities.
#[derive(Debug)]
pub(crate) struct Statements<'a> {
    by_name: HashMap<String, Vec<Said<'a>>>,
    scope: Scope<'a>,
    conflicts: Conflicts,
    passed_over: BTreeMap<&'static str, u64>,
}

impl<'a> Statements<'a> {
    pub fn new(
        artifact: ArtifactId,
        sboms: &'a [Sbom],
        documents: &'a [Vex],
        lattice: &Lattice,
        now: Timestamp,
    ) -> Self {
        let (mut by_name, mut passed_over) = (HashMap::<_, Vec<_>>::new(), BTreeMap::new());
        for document in documents {
            let author = document.author.trim();
            let listed = lattice.authors.iter().position(|name| name.eq_ignore_ascii_case(author));
            let rank = listed.map_or(0, |index| lattice.authors.len() - index);
            for statement in &document.statements {
                let fault = if rank == 0 && lattice.ignore_other_authors {
                    "by an author whom the policy does not list"
                } else if statement.timestamp > now {
                    "dated after the evaluation"
                } else if statement.products.is_empty() {
                    "about no product"
                } else {
                    for name in statement.aliases.iter().chain([&statement.vulnerability]) {
                        let said = Said { author, rank, statement };
                        by_name.entry(name.to_ascii_lowercase()).or_default().push(said);
                    }
                    continue;
                };
                *passed_over.entry(fault).or_default() += 1;
            }
        }
        let scope = Scope::new(artifact, if by_name.is_empty() { &[] } else { sboms });
        Self { by_name, scope, conflicts: lattice.conflicts, passed_over }
    }

    pub fn warnings(&self) -> Vec<String> {
        let line = |(fault, count)| format!("VEX statements passed over as {fault}: {count}");
        self.passed_over.iter().map(line).collect()
    }

    pub fn ruling(&self, matched: &Match, ran: bool) -> Option<Ruling> {
        let own: Vec<&String> = [&matched.advisory].into_iter().chain(&matched.aliases).collect();
        if matched.upstream.is_empty() {
            return self.settle(own, matched, ran);
        }
        // A distribution's advisory is cleared only if each vulnerability that it fixes is.
        let each =
            matched.upstream.iter().map(|name| self.settle([&own[..], &[name]].concat(), matched, ran));
        let rulings: Vec<Ruling> = each.collect::<Option<_>>()?;
        rulings.into_iter().max_by_key(|ruling| (!ruling.suppresses(), caution(ruling.status)))
    }

    fn settle(&self, names: Vec<&String>, matched: &Match, ran: bool) -> Option<Ruling> {
        let about = names.into_iter().filter_map(|name| self.by_name.get(&name.to_ascii_lowercase()));
        // An author's later word replaces their earlier one, whatever the policy.
        let mut latest = BTreeMap::<String, Said<'_>>::new();
        for said in about.flatten().filter(|said| self.scope.holds(said.statement, &matched.package)) {
            let held = latest.entry(said.author.to_ascii_lowercase()).or_insert(*said);
            if said.order(Conflicts::Latest) > held.order(Conflicts::Latest) {
                *held = *said;
            }
        }
        let Said { author, statement, .. } =
            latest.into_values().max_by_key(|said| said.order(self.conflicts))?;
        let denies_running = matches!(
            statement.justification,
            Some(
                Justification::ComponentNotPresent
                    | Justification::VulnerableCodeNotPresent
                    | Justification::VulnerableCodeNotInExecutePath
            )
        );
        Some(Ruling {
            status: statement.status,
            justification: statement.justification,
            impact_statement: statement.impact_statement.clone(),
            action_statement: statement.action_statement.clone(),
            author: author.to_owned(),
            timestamp: statement.timestamp,
            contradicted: ran && statement.status == Status::NotAffected && denies_running,
        })
    }
}

impl<'a> Said<'a> {
    /// It ends with every field of a [`Ruling`], so that no tie is left to the order of the files.
    fn order(&self, conflicts: Conflicts) -> impl Ord + use<'a> {
        let Statement { status, timestamp, justification, impact_statement, action_statement, .. } =
            self.statement;
        let first = (conflicts == Conflicts::Cautious).then(|| caution(*status));
        // Justifications that a call can contradict are declared first, and are the more cautious.
        let words = (justification.map(std::cmp::Reverse), impact_statement, action_statement);
        (self.rank, first, *timestamp, caution(*status), words, self.author)
    }
}

fn caution(status: Status) -> u8 {
    match status {
        Status::NotAffected => 0,
        Status::Fixed => 1,
        Status::UnderInvestigation => 2,
        Status::Affected => 3,
    }
}
