//! What one core does for the writer: it judges records, and compresses those that pass.

use std::io;

use super::archive::Piece;
use crate::Digest;
use crate::bundle::LeftOut;
use crate::bundle::chunk::{Judge, LineError, Predicates, Record};
use crate::trust::TrustError;

#[derive(Debug)]
pub struct Batch {
    pub chunk: Piece,
    pub digest: Digest,
    pub predicates: Predicates,
    pub predicate_pieces: [Piece; 2],
    pub left_out: LeftOut,
    /// Why the first unverifiable record is so.
    pub refusal: Option<String>,
}

impl Batch {
    pub fn new(records: Vec<Record>, judge: &Judge) -> io::Result<Self> {
        let mut lines = Vec::with_capacity(records.iter().map(|record| record.size() + 80).sum());
        let (mut predicates, mut left_out, mut refusal) = (Predicates::default(), LeftOut::default(), None);
        for record in records {
            let line = record.to_line().map_err(io::Error::other)?;
            match judge.admit(&line, &mut predicates) {
                Ok(_) => {
                    lines.extend(line);
                    lines.push(b'\n');
                }
                Err(LineError::Trust(TrustError::Revoked { .. })) => left_out.revoked += 1,
                Err(error) => {
                    left_out.unverifiable += 1;
                    refusal.get_or_insert_with(|| {
                        format!("the one received at {}: {error}", record.received_at)
                    });
                }
            }
        }
        let predicate_pieces = [Piece::new(&predicates.segments[0])?, Piece::new(&predicates.segments[1])?];
        Ok(Self {
            chunk: Piece::new(&lines)?,
            digest: Digest::of(&lines),
            predicates,
            predicate_pieces,
            left_out,
            refusal,
        })
    }
}
