//! Whether an event is an insert or a delete, and the sign that this gives its weight.

use crate::ingest::diagnostics::{Error, Reason, quote};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Op {
    Insert,
    Delete,
}

/// The ops that the write route allows: `/insert`, `/delete` or `/events`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Direction {
    Insert,
    Delete,
    #[default]
    Both,
}

pub(crate) fn unknown_op(text: &str) -> Error {
    let detail = format!("op {} is not known; use \"insert\" or \"delete\"", quote(text));
    Error::of_record(Reason::BadOp, detail)
}

/// The weight as a batch holds it: negative for a delete.
#[inline(always)]
pub(crate) fn signed_weight(
    weight: i64,
    op: Option<Op>,
    direction: Direction,
) -> Result<i64, Error> {
    // Inserts and deletes are mixed unpredictably, so the usual case does not branch on the op.
    let is_delete = (op == Some(Op::Delete)) | (direction == Direction::Delete);
    let is_signed = direction == Direction::Both && op.is_none();
    let agrees = match direction {
        Direction::Both => true,
        Direction::Insert => op != Some(Op::Delete),
        Direction::Delete => op != Some(Op::Insert),
    };
    if agrees && weight >= if is_signed { -i64::MAX } else { 0 } {
        return Ok(std::hint::select_unpredictable(is_delete, -weight, weight));
    }
    Err(bad_sign(weight, direction))
}

#[cold]
fn bad_sign(weight: i64, direction: Direction) -> Error {
    Error::of_record(
        Reason::BadWeight,
        match (weight, direction) {
            (i64::MIN, _) => "a weight is past the limit of 2^63 - 1; use a larger unit",
            (..0, Direction::Both) => {
                "a negative weight cannot go with an op; give one or the other"
            }
            (..0, _) => {
                "a negative weight is a delete only on /events; send it there, or make it positive"
            }
            _ => "the op contradicts the route; send a mix of inserts and deletes to /events",
        },
    )
}
