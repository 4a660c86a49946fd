//! Where an artifact has run: the work of `EvidenceService.ListSightings`.

use std::collections::BTreeMap;

use execproof_evidence::text::quoted;
use execproof_evidence::{ArtifactId, Timestamp};
use execproof_proto::timestamp_to_wire;
use execproof_proto::v1::{self, ListSightingsRequest, ListSightingsResponse};
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tonic::Status;

use super::evidence::artifact_name;
use super::{Api, wire};
use crate::access::Operator;
use crate::fairness;
use crate::limits::{MAX_PAGE_SIZE, MAX_SIGHTED_ARTIFACTS};
use crate::store::Sighting;

pub type Answers = BoxStream<'static, Result<ListSightingsResponse, Status>>;

impl Api {
    pub(super) async fn sightings(
        &self,
        operator: Operator,
        request: ListSightingsRequest,
    ) -> Result<Answers, Status> {
        let ListSightingsRequest { artifact: name, environment, by_host } = request;
        let (tenant, environment) = (operator.tenant, operator.narrow(wire::optional(&environment)?)?);
        if name.is_empty() {
            return Err(wire::invalid("give an artifact"));
        }
        let places = self
            .store
            .where_named(tenant, artifact_name(&name)?, environment, MAX_SIGHTED_ARTIFACTS + 1)
            .await?;
        if places.len() > MAX_SIGHTED_ARTIFACTS as usize {
            return Err(wire::invalid(format!(
                "{} has named more than {MAX_SIGHTED_ARTIFACTS} artifacts, counted in each environment; give a digest or an environment",
                quoted(&name)
            )));
        }
        let store = self.store.clone();
        let answers = stream::iter(places).then(move |(artifact, environment)| {
            let store = store.clone();
            fairness::on_behalf_of(Some(tenant), async move {
                let lines = lines(artifact, store.sightings(tenant, artifact, environment).await?, by_host);
                let parts = lines
                    .chunks(MAX_PAGE_SIZE)
                    .map(|part| Ok(ListSightingsResponse { sightings: part.to_vec() }));
                Ok::<_, Status>(stream::iter(parts.collect::<Vec<_>>()))
            })
        });
        Ok(answers.try_flatten().boxed())
    }
}

/// `sightings` come by environment and then the latest first, so the first of a group stands for it.
fn lines(artifact: ArtifactId, sightings: Vec<Sighting>, by_host: bool) -> Vec<v1::Sighting> {
    let mut groups: BTreeMap<_, (Sighting, Timestamp, u32)> = BTreeMap::new();
    for (index, sighting) in sightings.into_iter().enumerate() {
        let (observed, first_at) = (sighting.agent.is_some(), sighting.first_at);
        let key = (sighting.environment.clone(), !observed, by_host.then_some(index));
        let (_, earliest, hosts) = groups.entry(key).or_insert((sighting, first_at, 0));
        (*earliest, *hosts) = (first_at.min(*earliest), *hosts + u32::from(observed));
    }
    let to_wire = |(latest, first_at, hosts): (Sighting, _, _)| {
        let (agent_id, hostname) =
            latest.agent.map(|(agent, hostname)| (agent.0, hostname)).unwrap_or_default();
        v1::Sighting {
            artifact_id: artifact.to_string(),
            environment: latest.environment.into(),
            hosts,
            agent_id,
            hostname,
            first_seen: Some(timestamp_to_wire(first_at)),
            last_seen: Some(timestamp_to_wire(latest.last_at)),
        }
    };
    groups.into_values().map(to_wire).collect()
}

#[cfg(test)]
mod tests {
    use execproof_evidence::Digest;

    use super::*;
    use crate::ids::AgentId;

    #[test]
    fn hosts_are_summed_by_environment_and_a_report_is_never_one_of_them() {
        let seen = [
            ("prod", None, 5, 9),
            ("prod", Some("b"), 4, 8),
            ("prod", Some("a"), 2, 3),
            ("test", Some("c"), 1, 1),
        ];
        let seen = seen.map(|(environment, host, first, last)| Sighting {
            environment: environment.parse().unwrap(),
            agent: host.map(|host| (AgentId(host.into()), host.into())),
            first_at: Timestamp::from_unix_millis(first * 1000),
            last_at: Timestamp::from_unix_millis(last * 1000),
        });
        let told = |by_host| {
            let words = |line: v1::Sighting| {
                let [first, last] = [line.first_seen, line.last_seen].map(|time| time.unwrap().seconds);
                format!("{} {}{} {first}-{last}", line.environment, line.hosts, line.hostname)
            };
            lines(ArtifactId(Digest::of(b"")), seen.to_vec(), by_host)
                .into_iter()
                .map(words)
                .collect::<Vec<_>>()
        };
        assert_eq!(told(false), ["prod 2b 2-8", "prod 0 5-9", "test 1c 1-1"]);
        assert_eq!(told(true), ["prod 1b 4-8", "prod 1a 2-3", "prod 0 5-9", "test 1c 1-1"]);
    }
}
