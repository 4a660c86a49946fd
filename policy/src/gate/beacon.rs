//! The beacon-rate gate.

use execproof_evidence::beacon::rate::{Lookback, Rate, Span};

use super::pool::{self, Item, Pool, Wanted};
use super::{Check, Question};
use crate::rules::BeaconRules;
use crate::runtime::counted;

pub fn checks(question: &Question<'_>, rules: &BeaconRules) -> Vec<Check> {
    let named = rules.functions.iter().map(|name| Some(name.as_str()));
    let functions = named.chain(rules.functions.is_empty().then_some(None));
    functions
        .flat_map(|function| of_function(question, rules, function).map(|check| check.about(function)))
        .collect()
}

fn of_function(question: &Question<'_>, rules: &BeaconRules, function: Option<&str>) -> [Check; 4] {
    let pool = Pool::new(question, &rules.accept, Wanted::Beacons(function));
    let [age, hosts] = pool.presence("Beacon.");
    let rate = rate(&pool.items);
    let words = |words: &dyn Fn(Rate) -> String| rate.map_or_else(|| "no data".to_owned(), words);
    let count = Check::new(
        "Beacon.MinCount",
        rate.is_some_and(|rate| rate.hits >= rules.min_count.into()),
        format!("at least {}", rules.min_count),
        rate.map(|rate| rate.hits),
        words(&|rate| counted(rate.hits, "hit")),
    );
    let share = Check::new(
        "Beacon.MinRate",
        rate.is_some_and(|rate| rate.verification_rate >= rules.min_rate),
        format!("at least {}", rules.min_rate),
        rate.map(|rate| rate.verification_rate),
        words(&|rate| {
            // Rounded down, so that a rate that fails never looks like the one that was asked for.
            let shown = u128::from(rate.events) * 10_000 / (u128::from(rate.events) + u128::from(rate.gaps));
            format!("{}: {} arrived, {} lost", shown as f64 / 1e4, counted(rate.events, "event"), rate.gaps)
        }),
    );
    [age, hosts, count.citing(pool::ids(&pool.items)), share.citing(pool::ids(&pool.items))]
}

pub fn rate(items: &[Item<'_>]) -> Option<Rate> {
    let mut lookback = Lookback::default();
    for beacon in items.iter().filter_map(|item| pool::beacon(item.witness)) {
        lookback.add(Span {
            producer: beacon.observation.producer.clone(),
            function: beacon.beacon_function.clone(),
            first_sequence: beacon.first_sequence,
            last_sequence: beacon.last_sequence,
            events: beacon.beacon_count,
            hits: beacon.observation.hit_count,
            end: beacon.window_end,
        });
    }
    lookback.rate()
}
