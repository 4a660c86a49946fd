//! The machine's UUID, from the firmware's SMBIOS table as Windows hands it over.

/// The versions and the length that Windows puts before the table.
const PREFACE_BYTES: usize = 8;
const SYSTEM_INFORMATION: u8 = 1;
const UUID: std::ops::Range<usize> = 8..24;

pub(super) fn system_uuid(raw: &[u8]) -> Option<&[u8]> {
    let mut rest = raw.get(PREFACE_BYTES..)?;
    loop {
        let &[kind, length, ..] = rest else { return None };
        let (fields, strings) = rest.split_at_checked(length.into())?;
        if kind == SYSTEM_INFORMATION {
            return fields.get(UUID);
        }
        // A structure's strings end with two zeros, even if it has none.
        rest = &strings[memchr::memmem::find(strings, &[0, 0])? + 2..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table() -> Vec<u8> {
        let bios: &[u8] = b"\x00\x08\x00\x00\x01\x02\x00\x00Maker\x001.0\x00\x00";
        let without_strings: &[u8] = b"\x20\x04\x01\x00\x00\x00";
        let system: &[u8] = b"\x01\x19\x02\x00\x01\x00\x00\x000123456789abcdef\x06Maker\x00\x00";
        [&[0, 3, 0, 0, 0, 0, 0, 0], bios, without_strings, system].concat()
    }

    #[test]
    fn the_uuid_is_found_behind_other_structures() {
        assert_eq!(system_uuid(&table()).unwrap(), b"0123456789abcdef");
    }

    #[test]
    fn a_cut_or_damaged_table_gives_a_whole_uuid_or_none() {
        let (table, mut random) = (table(), fastrand::Rng::with_seed(1));
        for length in 0..table.len() {
            assert!(system_uuid(&table[..length]).is_none_or(|uuid| uuid == b"0123456789abcdef"));
            for byte in [0, 1, 255, random.u8(..)] {
                let mut damaged = table.clone();
                damaged[length] = byte;
                assert!(system_uuid(&damaged).is_none_or(|uuid| uuid.len() == 16));
            }
        }
    }
}
