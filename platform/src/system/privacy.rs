//! Whom a Windows folder or file lets in, and whether that is private. Accounts are SIDs in text.

const SYSTEM: &str = "S-1-5-18";
const ADMINISTRATORS: &str = "S-1-5-32-544";
/// `CREATOR OWNER` and `OWNER RIGHTS` stand for an owner, and so let nobody else in.
const OWNERS: [&str; 2] = ["S-1-3-0", "S-1-3-4"];

/// Whom this process acts for.
#[derive(Debug)]
pub(super) struct Account {
    pub user: String,
    /// It runs as SYSTEM or elevated.
    pub is_administrator: bool,
}

/// What a security descriptor says.
#[derive(Debug)]
pub(super) struct Permissions {
    pub owner: String,
    /// Those who are granted anything at all. `None` if that could be anyone.
    pub admitted: Option<Vec<String>>,
}

impl Account {
    /// The SDDL of a new folder, which takes nothing from its parent and passes its list on. An administrator's
    /// own SID is left out, since programs that are not elevated carry it too.
    pub(super) fn folder_descriptor(&self) -> String {
        let both = "D:P(A;OICI;FA;;;SY)(A;OICI;FA;;;BA)";
        if self.is_administrator {
            format!("O:BA{both}")
        } else {
            format!("{both}(A;OICI;FA;;;{})", self.user)
        }
    }

    /// The SDDL of a new file, which its maker can read with or without elevation.
    pub(super) fn file_descriptor(&self) -> String {
        format!("D:P(A;;FA;;;SY)(A;;FA;;;BA)(A;;FA;;;{})", self.user)
    }

    /// Why someone else could read what is put in a folder, or could have put something there.
    pub(super) fn objection(&self, Permissions { owner, admitted }: &Permissions) -> Option<String> {
        let is_trusted = |sid: &str| [SYSTEM, ADMINISTRATORS, &self.user].contains(&sid);
        if !is_trusted(owner) {
            return Some(format!("it belongs to another user ({owner})"));
        }
        let Some(admitted) = admitted else { return Some("it may be open to anyone".to_owned()) };
        let other = admitted.iter().find(|sid| !is_trusted(sid) && !OWNERS.contains(&sid.as_str()))?;
        Some(format!("it is open to other users ({other})"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALICE: &str = "S-1-5-21-1-2-3-1001";
    const USERS: &str = "S-1-5-32-545";

    fn objection(user: &str, owner: &str, admitted: Option<&[&str]>) -> Option<String> {
        let admitted = admitted.map(|sids| sids.iter().map(|&sid| sid.to_owned()).collect());
        Account { user: user.into(), is_administrator: true }
            .objection(&Permissions { owner: owner.into(), admitted })
    }

    #[test]
    fn a_folder_is_private_only_if_its_owner_and_all_that_it_admits_are_trusted() {
        assert_eq!(objection(SYSTEM, ADMINISTRATORS, Some(&[SYSTEM, ADMINISTRATORS, OWNERS[0]])), None);
        assert_eq!(objection(ALICE, ALICE, Some(&[SYSTEM, ALICE])), None);
        // An owner can always change the list, however strict it looks.
        assert!(objection(SYSTEM, ALICE, Some(&[SYSTEM])).unwrap().contains("belongs to another user"));
        assert!(objection(SYSTEM, SYSTEM, Some(&[SYSTEM, USERS])).unwrap().contains(USERS));
        assert!(objection(SYSTEM, SYSTEM, None).unwrap().contains("anyone"));
    }

    #[test]
    fn an_administrators_folder_does_not_admit_the_same_user_unelevated() {
        let account = |is_administrator| Account { user: ALICE.into(), is_administrator };
        assert!(!account(true).folder_descriptor().contains(ALICE));
        assert!(account(false).folder_descriptor().contains(ALICE));
        assert!(account(true).file_descriptor().contains(ALICE));
    }
}
