//! Plain LZ77 as [MS-XCA] section 2.4 defines it, which is how a recording's buffers are compressed.

use crate::etw::record::Fields;

/// Replaces `output` with exactly `size` bytes. `None` if the input does not hold as many.
pub(super) fn inflate(input: &[u8], size: usize, output: &mut Vec<u8>) -> Option<()> {
    let mut input = Fields { rest: input, is_wide: false };
    let (mut flags, mut flags_left, mut spare_nibble) = (0, 0, None);
    output.clear();
    while output.len() < size {
        if flags_left == 0 {
            (flags, flags_left) = (input.u32()?, 32);
        }
        flags_left -= 1;
        if flags >> flags_left & 1 == 0 {
            output.extend(input.array::<1>()?);
            continue;
        }
        let token = input.u16()?;
        let start = output.len().checked_sub(usize::from(token >> 3) + 1)?;
        let end = output.len() + match_length(token & 7, &mut input, &mut spare_nibble)?;
        if end > size {
            return None;
        }
        // A match may reach into what it is itself writing.
        while output.len() < end {
            output.extend_from_within(start..output.len().min(start + end - output.len()));
        }
    }
    Some(())
}

/// Each field that is full goes on in a wider one. Two matches share the byte that holds their nibbles.
fn match_length(short: u16, input: &mut Fields<'_>, spare_nibble: &mut Option<u8>) -> Option<usize> {
    if short < 7 {
        return Some(3 + usize::from(short));
    }
    let nibble = match spare_nibble.take() {
        Some(nibble) => nibble,
        None => {
            let [byte] = input.array()?;
            *spare_nibble = Some(byte >> 4);
            byte & 15
        }
    };
    if nibble < 15 {
        return Some(10 + usize::from(nibble));
    }
    match input.array()? {
        [255] => match input.u16()? {
            0 => Some(3 + input.u32()? as usize),
            whole => Some(3 + usize::from(whole)),
        },
        [byte] => Some(25 + usize::from(byte)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_specifications_example_inflates_and_no_more_than_was_asked_for() {
        let (packed, mut output) = (hex::decode("ffffff1f61626317000fff2601").unwrap(), Vec::new());
        assert_eq!(inflate(&packed, 300, &mut output), Some(()));
        assert_eq!(output, b"abc".repeat(100));
        assert_eq!([299, 301].map(|size| inflate(&packed, size, &mut output)), [None, None]);
    }
}
