//! Telling our own leftover sessions from all others. A session outlives its process, and a host has room for eight.

use execproof_evidence::Digest;

use super::record::Guid;

const PREFIX: &str = "execproof-";

/// A process, which its time of creation tells from others that have had its id.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Owner {
    pub process: u32,
    pub created: u64,
}

impl Owner {
    /// The name and the id of its session with this `number`.
    pub(crate) fn session(self, number: u32) -> (String, Guid) {
        let name = format!("{PREFIX}{}-{:x}-{number}", self.process, self.created);
        let id = Guid::from_bytes(*Digest::of(name.as_bytes()).as_bytes().first_chunk().unwrap_or(&[0; 16]));
        (name, id)
    }

    /// `None` for a session that execproof did not start, whatever it is called.
    pub(crate) fn of(name: &str, id: Guid) -> Option<Self> {
        let [process, created, number] =
            name.strip_prefix(PREFIX)?.split('-').collect::<Vec<_>>().try_into().ok()?;
        let owner = Self { process: process.parse().ok()?, created: u64::from_str_radix(created, 16).ok()? };
        (owner.session(number.parse().ok()?) == (name.to_owned(), id)).then_some(owner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_is_ours_only_if_its_name_and_its_id_both_say_so() {
        let owner = Owner { process: 4242, created: 0x01d6_653c_2e7a_9207 };
        let (name, id) = owner.session(3);
        assert_eq!(Owner::of(&name, id), Some(owner));
        assert_eq!(Owner::of(&name, Guid(7)), None);
        for other in ["NT Kernel Logger", "execproof-test", "execproof-1-2-3", &name.to_uppercase()] {
            assert_eq!(Owner::of(other, id), None, "{other}");
        }
    }
}
