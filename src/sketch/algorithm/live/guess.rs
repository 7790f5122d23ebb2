//! The likely rests of the tracked items, which set the order of a list. No bound depends on them.
//!
//! A rare item that shares both cells with a heavy one looks just as heavy. So the weight in a
//! cell is given out only once, and first to the items that have proved the most.

use std::cmp::Reverse;

use super::cells::{Cells, Place};

#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub place: Place,
    pub own: u64,
    pub slack: u64,
}

/// The claim with its position, and its rest, each in a vector that doubles as it grows.
pub(super) const BYTES_PER_CLAIM: usize = 2 * (size_of::<(usize, Claim)>() + size_of::<u64>());

/// A rest for each claim, in order. `level` is what other items alone put in a cell.
pub(super) fn rests(cells: &Cells, level: u64, claims: impl Iterator<Item = Claim>) -> Vec<u64> {
    let mut rests = Vec::new();
    let claims = claims.inspect(|_| rests.push(0)).enumerate();
    let mut claims: Vec<_> = claims.filter(|(_, claim)| claim.slack > 0).collect();
    claims.sort_unstable_by_key(|&(at, claim)| (claim.place.block, Reverse(claim.own), at));
    for of_block in claims.chunk_by(|(_, a), (_, b)| a.place.block == b.place.block) {
        let mut unclaimed = cells.block(of_block[0].1.place);
        for &(at, Claim { place, slack, .. }) in of_block {
            let [a, b] = place.bytes().map(|byte| unclaimed.cell(byte));
            rests[at] = a.value.min(b.value).saturating_sub(level).min(slack);
            [a, b].into_iter().for_each(|cell| unclaimed.change(cell, -(rests[at] as i64)));
        }
    }
    rests
}
