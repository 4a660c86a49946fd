//! Which container each cgroup that hit a probe belongs to. Until a runtime says, its hits are held.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use super::runtime::Container;
use crate::linux::kernel::Scope;

/// How long the hits of a cgroup that has ended wait for a runtime that is out of reach.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Debug, Default)]
pub(super) struct Cgroups(HashMap<Scope, Cgroup>);

#[derive(Debug)]
struct Cgroup {
    /// From the root down. Empty if it was too deep for the kernel to send whole.
    path: Vec<String>,
    first_hit: SystemTime,
    image: Option<Scope>,
    ended_at: Option<Duration>,
}

impl Cgroups {
    pub(super) fn seen(&mut self, id: Scope, path: Vec<String>, now: SystemTime) {
        self.0.entry(id).or_insert(Cgroup { path, first_hit: now, image: None, ended_at: None });
    }

    pub(super) fn ended(&mut self, id: Scope, now: Duration) {
        if let Some(cgroup) = self.0.get_mut(&id) {
            cgroup.ended_at.get_or_insert(now);
        }
    }

    /// The cgroups that are some container's, each with the image that it was last given to. Each container comes with the time of its inventory.
    pub(super) fn owners<'a>(
        &self,
        containers: impl Iterator<Item = (&'a Container, SystemTime)> + Clone,
    ) -> Vec<(Scope, Option<Scope>, &'a Container)> {
        self.0
            .iter()
            .filter_map(|(&id, cgroup)| Some((id, cgroup.image, cgroup.owner(containers.clone())?)))
            .collect()
    }

    pub(super) fn mark_named(&mut self, id: Scope, image: Scope) {
        self.0.entry(id).and_modify(|cgroup| cgroup.image = Some(image));
    }

    /// Removes the cgroups that have ended and need no more waiting for.
    pub(super) fn take_finished(&mut self, now: Duration) -> Vec<Scope> {
        let finished = |cgroup: &Cgroup| {
            cgroup.ended_at.is_some_and(|ended| cgroup.image.is_some() || now >= ended + PATIENCE)
        };
        self.0.extract_if(|_, cgroup| finished(cgroup)).map(|(id, _)| id).collect()
    }

    pub(super) fn take_all(&mut self) -> Vec<Scope> {
        self.0.drain().map(|(id, _)| id).collect()
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        self.0.values().filter_map(|cgroup| cgroup.ended_at).min().map(|ended| ended + PATIENCE)
    }
}

impl Cgroup {
    /// The outermost match wins, since a container chooses the names below its own. Where a name was
    /// used again, the owner is the last container made before the hit, and an inventory from before
    /// the hit may not know of it.
    fn owner<'a>(
        &self,
        containers: impl Iterator<Item = (&'a Container, SystemTime)>,
    ) -> Option<&'a Container> {
        let matching = containers.filter(|(container, _)| container.created <= self.first_hit).filter_map(
            |(container, listed_at)| Some((container.cgroup.depth_in(&self.path)?, container, listed_at)),
        );
        let best = matching.min_by_key(|(depth, container, _)| {
            (*depth, std::cmp::Reverse(container.created), container.artifact.is_none())
        });
        best.filter(|(_, _, listed_at)| *listed_at >= self.first_hit).map(|(_, container, _)| container)
    }
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::super::runtime::CgroupMark;
    use super::*;

    fn at(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn container(id: &str, cgroup: &str, created: u64) -> Container {
        let cgroup = CgroupMark::Path(vec![cgroup.to_owned()]);
        Container {
            id: id.to_owned(),
            cgroup,
            artifact: None,
            created: at(created),
            started: None,
            running: true,
            copied_root: false,
        }
    }

    fn owner(path: &[&str], containers: &[Container], listed_at: u64) -> Option<String> {
        let mut cgroups = Cgroups::default();
        cgroups.seen(Scope(7), path.iter().map(|&name| name.to_owned()).collect(), at(10));
        cgroups
            .owners(containers.iter().map(|container| (container, at(listed_at))))
            .first()
            .map(|(_, _, owner)| owner.id.clone())
    }

    #[test]
    fn a_container_cannot_pass_for_another_by_naming_a_cgroup_after_it() {
        let containers = [container("victim", "b", 2), container("forger", "a", 1)];
        assert_eq!(owner(&["a", "b"], &containers, 11).as_deref(), Some("forger"));
    }

    #[test]
    fn a_name_that_is_used_again_goes_to_the_container_of_that_time() {
        let containers =
            [container("before", "web", 1), container("then", "web", 9), container("after", "web", 11)];
        assert_eq!(owner(&["web"], &containers, 12).as_deref(), Some("then"));
        assert_eq!(owner(&["web"], &containers[..1], 5), None);
    }
}
