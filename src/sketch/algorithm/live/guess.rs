//! Estimates the hashed weight of each tracked item. That sets the order of a list, and no bound
//! depends on it.
//!
//! A rare item that shares both cells with a heavy one looks just as heavy. So the weight in a cell
//! is handed out only once, and first to the items with the highest exact weight.

use std::cmp::Reverse;

use super::cells::{Cells, Place};

/// A tracked item's claim on the weight in its cells, which is at most its slack.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub place: Place,
    pub exact: u64,
    pub slack: u64,
}

/// The memory for one claim with its position, and for its result. Each is in a vector that doubles
/// as it grows.
pub(super) const BYTES_PER_CLAIM: usize = 2 * (size_of::<(usize, Claim)>() + size_of::<u64>());

/// The estimated hashed weight of each claim, in order. `noise` is what other items alone put in a
/// cell.
pub(super) fn hashed_weights(
    cells: &Cells,
    noise: u64,
    claims: impl Iterator<Item = Claim>,
) -> Vec<u64> {
    let mut hashed = Vec::new();
    let claims = claims.inspect(|_| hashed.push(0)).enumerate();
    let mut claims: Vec<_> = claims.filter(|(_, claim)| claim.slack > 0).collect();
    claims.sort_unstable_by_key(|&(at, claim)| (claim.place.block, Reverse(claim.exact), at));
    for of_block in claims.chunk_by(|(_, a), (_, b)| a.place.block == b.place.block) {
        let mut unclaimed = cells.block(of_block[0].1.place);
        for &(at, Claim { place, slack, .. }) in of_block {
            let [a, b] = place.bytes().map(|byte| unclaimed.cell(byte));
            hashed[at] = a.value.min(b.value).saturating_sub(noise).min(slack);
            [a, b].into_iter().for_each(|cell| unclaimed.change(cell, -(hashed[at] as i64)));
        }
    }
    hashed
}
