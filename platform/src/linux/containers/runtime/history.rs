//! Adds to a runtime's inventory what it has already forgotten, since hits are read after the fact.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use execproof_evidence::ArtifactId;
use execproof_evidence::pattern::reference_spellings;

use super::Event;
use super::inventory::{Container, Image, Inventory};

/// How long a container is remembered after its runtime has removed it.
const REMEMBER_FOR: Duration = Duration::from_secs(20);
const MAX_REMEMBERED: usize = 4096;

#[derive(Debug, Default)]
pub(super) struct History {
    last: Inventory,
    /// Oldest first, each with the time at which it was found to be gone.
    removed: Vec<(Container, SystemTime)>,
    /// The containers whose event has come. Another under that id is about a new container.
    announced: HashSet<(String, SystemTime)>,
}

impl History {
    /// `events` are those that came since the last inventory was begun.
    pub(super) fn complete(&mut self, mut now: Inventory, events: Vec<Event>, time: SystemTime) -> Inventory {
        let same = |one: &Container, other: &Container| one.id == other.id && one.created == other.created;
        let mut gone: Vec<Container> = self
            .last
            .containers
            .iter()
            .filter(|old| !now.containers.iter().any(|new| same(old, new)))
            .cloned()
            .collect();
        for event in events {
            let Event::Created { id, cgroup, image, at } = event else { continue };
            // A record with no image is some other program's, which knows better what it is.
            if image.is_empty() {
                continue;
            }
            // An event comes a moment after the record that it tells of.
            let told_of = |known: &Container| {
                known.id == id
                    && at.duration_since(known.created).is_ok_and(|lag| lag < Duration::from_secs(5))
            };
            let artifact =
                named(&self.last.images, &image).filter(|before| named(&now.images, &image) == Some(*before));
            let known =
                now.containers.iter().chain(&gone).chain(self.removed.iter().map(|(container, _)| container));
            if !known
                .filter(|known| told_of(known))
                .any(|known| self.announced.insert((id.clone(), known.created)))
            {
                self.announced.insert((id.clone(), at));
                gone.push(Container {
                    id,
                    cgroup,
                    artifact,
                    created: at,
                    started: Some(at),
                    running: false,
                    copied_root: false,
                });
            }
        }
        self.removed
            .extend(gone.into_iter().map(|container| (Container { running: false, ..container }, time)));
        self.removed.retain(|(old, since)| {
            time.duration_since(*since).unwrap_or_default() < REMEMBER_FOR
                && !now.containers.iter().any(|new| same(old, new))
        });
        self.removed.drain(..self.removed.len().saturating_sub(MAX_REMEMBERED));

        // An image whose name has moved on is still what its containers run.
        for image in &self.last.images {
            let in_use = now.containers.iter().any(|container| container.artifact == Some(image.artifact));
            match now.images.iter_mut().find(|new| new.artifact == image.artifact) {
                None if in_use => now.images.push(image.clone()),
                Some(new) if in_use => {
                    let lost: Vec<_> = image
                        .references
                        .iter()
                        .filter(|name| !new.references.contains(name))
                        .cloned()
                        .collect();
                    new.references.extend(lost);
                }
                _ => {}
            }
        }
        self.last = now.clone();
        now.containers.extend(self.removed.iter().map(|(container, _)| container.clone()));
        self.announced.retain(|(id, created)| {
            now.containers.iter().any(|known| known.id == *id && known.created == *created)
        });
        now
    }
}

/// The one image that `name` can mean.
fn named(images: &[Image], name: &str) -> Option<ArtifactId> {
    let has_name = |image: &&Image| {
        image.aliases().any(|alias| reference_spellings(&alias).iter().any(|spelling| spelling == name))
    };
    let mut artifacts = images.iter().filter(has_name).map(|image| image.artifact);
    artifacts.next().filter(|first| artifacts.all(|other| other == *first))
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use execproof_evidence::Digest;

    use super::super::inventory::{CgroupMark, Layers};
    use super::*;

    fn only_image(content: &[u8]) -> Inventory {
        let artifact = ArtifactId(Digest::of(content));
        let image = Image {
            artifact,
            references: vec!["docker.io/library/app:1".into()],
            other_digests: vec![],
            layers: Layers::At(vec![]),
        };
        Inventory { images: vec![image], containers: vec![] }
    }

    fn artifact_of_a_brief_container(before: &[u8], after: &[u8]) -> Option<ArtifactId> {
        let mut history = History::default();
        history.complete(only_image(before), vec![], UNIX_EPOCH);
        let created = Event::Created {
            id: "c".into(),
            cgroup: CgroupMark::Id("c".into()),
            image: "app:1".into(),
            at: UNIX_EPOCH,
        };
        let artifact = history.complete(only_image(after), vec![created], UNIX_EPOCH).containers[0].artifact;
        assert_eq!(history.complete(only_image(after), vec![], UNIX_EPOCH + REMEMBER_FOR).containers, []);
        artifact
    }

    #[test]
    fn a_container_known_only_by_an_event_is_named_only_if_its_tag_stood_still() {
        assert_eq!(artifact_of_a_brief_container(b"one", b"one"), Some(ArtifactId(Digest::of(b"one"))));
        assert_eq!(artifact_of_a_brief_container(b"one", b"two"), None);
    }
}
