//! Protobuf batches, against prost.

use prost::Message;

use super::*;
use crate::ingest::Position::Index;
use crate::ingest::{decode_message, encode};
use crate::proto;
use crate::sketch::Weights;

const PROTOBUF: &str = "application/x-protobuf";

/// By way of prost's own encoding, which is canonical.
fn from_message(message: proto::Batch, direction: Direction) -> Result<Batch, Error> {
    decode_message(&message.encode_to_vec(), direction)
}

/// The message that `from_message` turns back into `batch`, given both directions.
fn to_message(batch: &Batch) -> proto::Batch {
    let starts = [0].iter().chain(batch.ends());
    proto::Batch {
        text: batch.text().to_vec().into(),
        lengths: batch.ends().iter().zip(starts).map(|(end, start)| end - start).collect(),
        weights: match batch.weights() {
            Weights::AllInserts => Vec::new(),
            Weights::AllDeletes => vec![-1; batch.len()],
            Weights::Each(weights) => weights.clone(),
        },
        times_ms: batch.times_ms().to_vec(),
        items: Vec::new(),
    }
}

#[test]
fn valid_and_damaged_messages_agree_with_prost() {
    let mut rng = fastrand::Rng::with_seed(6);
    for _ in 0..5000 {
        let (mut batch, kind) = (Batch::new(), rng.u8(..4));
        for _ in 0..rng.usize(..8) {
            let weight = [1, -1, rng.i64(-70..70), rng.i64(-i64::MAX..)][usize::from(kind)];
            let time_ms = if kind > 1 && rng.bool() { MONDAY_MS } else { ARRIVAL };
            batch.push_at(&random_item(&mut rng), weight, time_ms).unwrap();
        }
        let mut message = to_message(&batch);
        assert_eq!(encode(&batch, 0..batch.len()), message.encode_to_vec());
        let start = rng.usize(..=batch.len());
        let part = start..rng.usize(start..=batch.len());
        assert_eq!(accepted(PROTOBUF, "", encode(&batch, part.clone())), entries(&batch)[part]);
        if rng.bool() {
            let items = entries(&batch).into_iter().map(|entry| entry.0).collect();
            message = proto::Batch { items, text: [][..].into(), lengths: vec![], ..message };
        }
        let valid = message.encode_to_vec();
        assert_eq!(accepted(PROTOBUF, "", &valid), entries(&batch));

        let damaged = damage(&mut rng, &valid);
        let by_prost = proto::Batch::decode(&damaged[..]).ok();
        let by_prost = by_prost.and_then(|message| from_message(message, Direction::Both).ok());
        let ours = post(PROTOBUF, "", &damaged).ok().map(|decoded| decoded.batch);
        // prost skips proto2's groups, which start with wire type 3. We reject them.
        let may_hold_group = damaged.windows(2).any(|key| key[0] & 7 == 3 && key[1] == key[0] + 1);
        if ours.is_some() || !may_hold_group {
            assert_eq!(ours, by_prost, "{}", damaged.escape_ascii());
        }
    }
}

#[test]
fn unpacked_fields_are_read_and_unknown_ones_ignored() {
    let body = b"\x0a\x03abc\x10\x01\x10\x02\x18\x06\x18\x01\x78\x05";
    assert_eq!(accepted(PROTOBUF, "", body), untimed(&[("a", 3), ("bc", -1)]));
}

#[test]
fn columns_that_disagree_are_rejected() {
    let message = |text: &'static [u8], lengths: &[u32], weights: &[i64]| proto::Batch {
        text: text.into(),
        lengths: lengths.to_vec(),
        weights: weights.to_vec(),
        ..Default::default()
    };
    for (message, direction, words, position) in [
        (message(b"ab", &[u32::MAX, 3], &[]), Direction::Both, "add up", None),
        (message(b"ab", &[1, 1], &[1]), Direction::Both, "one weight", None),
        (message(b"a\xc3\xa9", &[2, 1], &[]), Direction::Both, "UTF-8", Some(Index(0))),
        (message(b"ab", &[1, 1], &[1, -1]), Direction::Insert, "negative", Some(Index(1))),
        (message(b"a", &[1], &[i64::MIN]), Direction::Both, "limit", Some(Index(0))),
    ] {
        let error = from_message(message, direction).unwrap_err();
        assert!(
            error.detail.to_string().contains(words) && error.position == position,
            "{error:?}"
        );
    }
    let deletes = from_message(message(b"ab", &[1, 1], &[2, 3]), Direction::Delete).unwrap();
    assert_eq!(entries(&deletes), untimed(&[("a", -2), ("b", -3)]));
}
