//! The hits of each beacon in each artifact, since the last report.

use std::collections::HashMap;
use std::time::Duration;

use execproof_evidence::ArtifactId;
use execproof_evidence::beacon::batch::{Reading, TracedEvent};
use execproof_evidence::beacon::function::Function;
use execproof_evidence::beacon::{Kind, Source};

use crate::vigil::Vigil;
use crate::{Bucket, Plan, Silence, Subject};

#[derive(Debug, Default)]
pub(super) struct Accounts(HashMap<(ArtifactId, Function), Account>);

#[derive(Debug)]
pub(super) struct Account {
    kind: Kind,
    opened_at: Duration,
    /// From the first hit that has not been reported.
    reading: Option<Reading>,
    bucket: Bucket,
    vigil: Vigil,
}

impl Accounts {
    pub(super) fn open(
        &mut self,
        artifact: ArtifactId,
        function: &Function,
        kind: Kind,
        at: Duration,
    ) -> &mut Account {
        let new = || Account {
            kind,
            opened_at: at,
            reading: None,
            bucket: Bucket::default(),
            vigil: Vigil::default(),
        };
        self.0.entry((artifact, function.clone())).or_insert_with(new)
    }

    /// Gives a reading for each that has news. `lost` is what ETW dropped, of which any could have been a hit.
    /// An account that `is_over` ends, and then so does its silence, as all do if `silences_end`.
    pub(super) fn take(
        &mut self,
        now: Duration,
        lost: u64,
        silences_end: bool,
        is_over: impl Fn(&(ArtifactId, Function)) -> bool,
    ) -> (Vec<(Subject, Reading)>, Vec<Silence>) {
        let (mut sightings, mut silences) = (Vec::new(), Vec::new());
        self.0.retain(|key, account| {
            let subject = Subject {
                artifact: key.0,
                function: key.1.clone(),
                binary_digest: key.0.0,
                source: Source::EtwDynamic,
                kind: account.kind,
            };
            let (ended, hits) = (is_over(key), account.reading.take());
            let has_news = hits.is_some() || ended || lost > 0;
            let hits = hits.unwrap_or(Reading { since: now, ..Reading::default() });
            let reading = Reading { maybe_lost: lost, missed: true, ended, ..hits };
            account.vigil.note(&reading);
            if silences_end || ended {
                silences.extend(account.vigil.close(&subject, Some(account.opened_at.min(now)), now));
            }
            sightings.extend(has_news.then_some((subject, reading)));
            !ended
        });
        (sightings, silences)
    }
}

impl Account {
    pub(super) fn hit(&mut self, at: Duration, plan: &Plan) {
        let reading = self.reading.get_or_insert_with(|| Reading { since: at, ..Reading::default() });
        reading.since = reading.since.min(at);
        if self.bucket.admit(1, plan, at) == 1 {
            reading.events.push(TracedEvent { at, nonce: fastrand::u128(..).to_le_bytes() });
        } else {
            reading.unadmitted += 1;
        }
    }
}
