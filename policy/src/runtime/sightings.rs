//! What the evidence says about each function of one artifact.

use std::collections::{BTreeMap, BTreeSet};

use execproof_evidence::beacon::Kind;
use execproof_evidence::trust::Attestation;
use execproof_evidence::watch::{self, WatchReport};
use execproof_evidence::{ArtifactId, Digest, Timestamp};

use super::{Figures, FunctionVerdict, Hosts, Reason, Runtime, RuntimeDetail, Witness, cited};
use crate::advisory::Symbol;
use crate::matching::Match;
use crate::rules::{CLOCK_SKEW, WatchRules};
use crate::suggest::is_spelling;

/// The largest count that canonical JSON can hold.
const MAX_COUNT: u64 = execproof_evidence::beacon::MAX_COUNT;

#[derive(Debug)]
pub(crate) struct Sightings<'a> {
    /// By the name that the evidence uses.
    functions: BTreeMap<&'a str, Seen<'a>>,
    rules: &'a WatchRules,
    passed_over: BTreeMap<&'static str, u64>,
}

#[derive(Debug, Default)]
struct Seen<'a> {
    /// Each amount is a number of hits.
    calls: Vec<Window<'a>>,
    /// Each amount is in milliseconds, or `None` for a watch that could have missed a call.
    silences: Vec<(Window<'a>, &'a str)>,
    obstacles: BTreeSet<Reason>,
}

#[derive(Debug, Clone, Copy)]
struct Window<'a> {
    id: Digest,
    end: Timestamp,
    witness: &'a Witness,
    amount: Option<u64>,
}

impl<'a> Sightings<'a> {
    pub fn new(artifact: ArtifactId, evidence: &'a [Witness], rules: &'a WatchRules, now: Timestamp) -> Self {
        let mut sightings = Self { functions: BTreeMap::new(), rules, passed_over: BTreeMap::new() };
        for (id, witness) in Witness::distinct(evidence) {
            let environment = witness.attestation.environment();
            let taken = if witness.attestation.artifact() != artifact {
                Err("about another artifact")
            } else if !rules.environments.is_empty() && !rules.environments.contains(environment) {
                Err("from an environment that the policy does not list")
            } else {
                sightings.take(id, witness, now)
            };
            if let Err(fault) = taken {
                *sightings.passed_over.entry(fault).or_default() += 1;
            }
        }
        sightings
    }

    pub fn warnings(&self) -> Vec<String> {
        let line = |(fault, count)| format!("attestations passed over as {fault}: {count}");
        self.passed_over.iter().map(line).collect()
    }

    /// A call counts at any age: what ran once can run again. Silence goes stale.
    fn take(&mut self, id: Digest, witness: &'a Witness, now: Timestamp) -> Result<(), &'static str> {
        let window = |end, amount| Window { id, end, witness, amount };
        let observed = |kind| match kind {
            Kind::FunctionEntry | Kind::InterposedCall | Kind::SampledInFunction => Ok(()),
            _ => Err("of a kind that does not show a function running"),
        };
        match &witness.attestation {
            Attestation::Beacon(beacon) => {
                let beacon = &beacon.content().predicate;
                observed(beacon.observation.standing())?;
                let call = window(beacon.window_end, Some(beacon.observation.hit_count));
                self.seen(&beacon.beacon_function).calls.push(call);
            }
            Attestation::Execution(trace) => {
                let trace = &trace.content().predicate;
                observed(trace.observation.standing())?;
                for symbol in &trace.trace_summary.hot_symbols {
                    self.seen(symbol).calls.push(window(trace.observation_window.end, Some(1)));
                }
            }
            Attestation::Watch(report) => {
                let report = &report.content().predicate;
                if now.since(report.window_end) > self.rules.max_age {
                    return Err("older than Watch.MaxAge");
                } else if report.window_end.since(now) > CLOCK_SKEW {
                    return Err("dated after the evaluation");
                }
                self.take_report(report, window(report.window_end, None));
            }
            _ => {}
        }
        Ok(())
    }

    fn take_report(&mut self, report: &'a WatchReport, window: Window<'a>) {
        for entry in &report.silent {
            let sees_calls = matches!(entry.kind, Kind::FunctionEntry | Kind::InterposedCall);
            let amount = (entry.complete && sees_calls).then_some(entry.armed_ms);
            let seen = self.seen(&entry.function);
            seen.silences.push((Window { amount, ..window }, &report.producer));
            seen.obstacles.extend(entry.inlined.then_some(Reason::Inlined));
        }
        for entry in &report.unwatched {
            self.seen(&entry.function).obstacles.insert(match entry.reason {
                watch::Reason::Inlined => Reason::Inlined,
                watch::Reason::NotFound => Reason::NotFound,
                _ => Reason::Refused,
            });
        }
    }

    fn seen(&mut self, function: &'a str) -> &mut Seen<'a> {
        self.functions.entry(function).or_default()
    }

    pub fn verdict(&self, matched: &Match) -> (Runtime, RuntimeDetail) {
        let named: Vec<_> = matched.functions.iter().map(|symbol| (symbol, self.about(symbol))).collect();
        let functions: Vec<_> = named.iter().map(|(symbol, seen)| self.function(symbol, seen)).collect();
        let calls = calls(named.iter().flat_map(|(_, seen)| seen));
        let silent: Vec<_> = functions.iter().filter(|one| one.runtime == Runtime::NotSeen).collect();
        let excused = self.rules.allow_not_found && !silent.is_empty();
        let reasons = functions.iter().filter_map(|one| one.reason);
        let unnamed = functions.is_empty() || !matched.whole_packages.is_empty();
        let reason = (reasons.filter(|reason| !(excused && *reason == Reason::NotFound)))
            .chain(unnamed.then_some(Reason::NoSymbol))
            .min();
        let (runtime, reason, figures) = match (calls, reason) {
            (Some(calls), _) => (Runtime::Ran, None, calls),
            (None, Some(reason)) => (Runtime::NotWatched, Some(reason), Figures::default()),
            (None, None) => (Runtime::NotSeen, None, least(&silent)),
        };
        (runtime, RuntimeDetail { reason, figures, functions })
    }

    /// The evidence under each spelling of `symbol`.
    fn about(&self, symbol: &Symbol) -> Vec<&Seen<'a>> {
        let name = symbol.to_string();
        // Every spelling holds the last word, and this test is far cheaper than the other.
        let word = name.split(|letter: char| !letter.is_alphanumeric()).rfind(|word| !word.is_empty());
        let fits =
            |function: &str| function.contains(word.unwrap_or_default()) && is_spelling(symbol, function);
        self.functions.iter().filter(|(function, _)| fits(function)).map(|(_, seen)| seen).collect()
    }

    fn function(&self, symbol: &Symbol, seen: &[&Seen<'a>]) -> FunctionVerdict {
        let function = symbol.to_string();
        if let Some(figures) = calls(seen) {
            return FunctionVerdict { function, runtime: Runtime::Ran, reason: None, figures };
        }
        let figures = silence(seen);
        let obstacle = seen.iter().flat_map(|seen| &seen.obstacles).copied().min();
        let enough = u128::from(figures.watched_ms) >= self.rules.min_time.as_millis()
            && figures.hosts >= self.rules.min_hosts.into();
        let reason = match obstacle {
            Some(Reason::Inlined | Reason::Refused) => obstacle,
            // That one spelling names nothing is no obstacle if another was watched.
            _ if figures.hosts > 0 => (!enough).then_some(Reason::TooLittle),
            _ if seen.iter().any(|seen| !seen.silences.is_empty()) => Some(Reason::Incomplete),
            _ => obstacle.or(Some(Reason::NoEvidence)),
        };
        let runtime = if reason.is_none() { Runtime::NotSeen } else { Runtime::NotWatched };
        FunctionVerdict { function, runtime, reason, figures }
    }
}

fn calls<'s, 'a: 's>(seen: impl IntoIterator<Item = &'s &'s Seen<'a>>) -> Option<Figures> {
    let windows: Vec<Window<'a>> = seen.into_iter().flat_map(|seen| &seen.calls).copied().collect();
    (!windows.is_empty()).then(|| Figures { hits: total(&windows), ..figures(&windows) })
}

/// One host's report lists a function once for each file and spelling. The least of those counts.
fn silence(seen: &[&Seen<'_>]) -> Figures {
    let mut least = BTreeMap::<_, Window<'_>>::new();
    for (window, producer) in seen.iter().flat_map(|seen| &seen.silences) {
        let held = least.entry((*producer, window.end)).or_insert(*window);
        if window.amount < held.amount {
            *held = *window;
        }
    }
    let windows: Vec<Window<'_>> = least.into_values().filter(|window| window.amount.is_some()).collect();
    Figures { watched_ms: total(&windows), ..figures(&windows) }
}

fn least(functions: &[&FunctionVerdict]) -> Figures {
    let all = || functions.iter().map(|one| &one.figures);
    let shortest = all().min_by_key(|figures| figures.watched_ms).cloned().unwrap_or_default();
    Figures { hosts: all().map(|figures| figures.hosts).min().unwrap_or(0), ..shortest }
}

fn figures(windows: &[Window<'_>]) -> Figures {
    Figures {
        hosts: windows.iter().map(|window| window.witness).collect::<Hosts<'_>>().count(),
        last: windows.iter().map(|window| window.end).max(),
        evidence: cited(windows.iter().map(|window| (window.end, window.id))),
        ..Figures::default()
    }
}

fn total(windows: &[Window<'_>]) -> u64 {
    windows.iter().filter_map(|window| window.amount).fold(0, u64::saturating_add).min(MAX_COUNT)
}
