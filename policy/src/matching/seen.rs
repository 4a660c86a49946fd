//! What is kept of a record. Even one about other packages may link two ids, score a vulnerability, or
//! replace an older copy of itself, so a little is kept of each.

use execproof_evidence::Timestamp;

use super::Reason;
use crate::advisory::specifics::Specifics;
use crate::version::Version;

#[derive(Debug)]
pub(super) struct Seen {
    /// The id, the aliases and the CVSS vectors, each on a line: one allocation for all.
    words: Box<str>,
    id_end: u32,
    aliases_end: u32,
    pub modified: Option<Timestamp>,
    pub is_nvd: bool,
    pub is_withdrawn: bool,
    /// Whether it names any package or CPE, ours or not.
    pub is_attached: bool,
    pub ours: Option<Box<Ours>>,
}

/// What a record says about the packages that it names. They are indexes into the inventory.
#[derive(Debug, Default)]
pub(super) struct Ours {
    pub upstream: Vec<String>,
    pub summary: Option<String>,
    pub clear: Vec<usize>,
    pub affected: Vec<(usize, Hit)>,
    pub unjudged: Vec<(usize, Doubt)>,
}

#[derive(Debug)]
pub(super) struct Hit {
    pub fixed: Option<(String, Version)>,
    pub specifics: Specifics,
}

pub(super) type Doubt = (Reason, String);

impl Seen {
    pub(super) fn new<'a>(
        id: &str,
        aliases: impl IntoIterator<Item = impl AsRef<str>>,
        vectors: impl IntoIterator<Item = &'a str>,
    ) -> Self {
        let mut words = String::with_capacity(256);
        words.push_str(id);
        aliases.into_iter().for_each(|alias| words.extend(["\n", alias.as_ref()]));
        let (id_end, aliases_end) = (id.len() as u32, words.len() as u32);
        let vectors = vectors.into_iter().filter(|vector| vector.len() <= 256).take(16);
        vectors.for_each(|vector| words.extend([vector, "\n"]));
        let words = words.as_str().into();
        Self {
            words,
            id_end,
            aliases_end,
            modified: None,
            is_nvd: false,
            is_withdrawn: false,
            is_attached: false,
            ours: None,
        }
    }

    pub(super) fn id(&self) -> &str {
        &self.words[..self.id_end as usize]
    }

    /// Its own id, then its aliases.
    pub(super) fn ids(&self) -> impl Iterator<Item = &str> {
        self.words[..self.aliases_end as usize].split('\n')
    }

    pub(super) fn vectors(&self) -> impl Iterator<Item = &str> {
        self.words[self.aliases_end as usize..].lines()
    }
}

impl Ours {
    pub(super) fn is_empty(&self) -> bool {
        self.clear.is_empty() && self.affected.is_empty() && self.unjudged.is_empty()
    }
}

/// The NVD leaves out the zone, which is UTC.
pub(super) fn time(text: Option<&str>) -> Option<Timestamp> {
    let text = text?.trim();
    let has_zone = text.ends_with(['Z', 'z']) || text.get(10..)?.contains(['+', '-']);
    if has_zone { text.parse().ok() } else { format!("{text}Z").parse().ok() }
}
