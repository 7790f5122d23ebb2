//! The decoder, from bytes to entries.

mod diagnostics;
mod doubts;
mod json;
mod logs;
mod memory;
mod parameters;
mod protobuf;
mod records;
mod rules;
mod skipping;
mod stream;
mod values;

use super::{Decoded, Direction, Error, Options, Position, decode};
use crate::sketch::{ARRIVAL, Batch};

const JSON: &str = "application/json";
const NDJSON: &str = "application/x-ndjson";
const LINES: &str = "text/plain";
const CSV: &str = "text/csv";
const TSV: &str = "text/tab-separated-values";

/// 2026-01-05T10:00:00Z.
const MONDAY_MS: i64 = 1_767_607_200_000;

/// An item, its signed weight and its time.
type Entry = (String, i64, i64);

fn entries(batch: &Batch) -> Vec<Entry> {
    let entry = |index| {
        let item = String::from_utf8(batch.item(index).to_vec()).unwrap();
        (item, batch.weight(index), batch.times_ms().get(index).copied().unwrap_or(ARRIVAL))
    };
    (0..batch.len()).map(entry).collect()
}

fn untimed(pairs: &[(&str, i64)]) -> Vec<Entry> {
    pairs.iter().map(|&(item, weight)| (item.to_owned(), weight, ARRIVAL)).collect()
}

fn with_query(mut options: Options, query: &str) -> Result<Options, Error> {
    for (key, value) in form_urlencoded::parse(query.as_bytes()) {
        assert!(options.set(&key, &value)?, "{key} is not a parameter");
    }
    options.records.check().map(|()| options)
}

fn for_request(content_type: &str, query: &str) -> Result<Options, Error> {
    let mut options = with_query(Options::new(Direction::Both, None), query)?;
    options.set_content_type(Some(content_type)).map(|()| options)
}

/// Decodes a body sent to `/events`.
fn post(content_type: &str, query: &str, body: impl AsRef<[u8]>) -> Result<Decoded, Error> {
    decode(body.as_ref(), &for_request(content_type, query)?)
}

#[track_caller]
fn accepted(content_type: &str, query: &str, body: impl AsRef<[u8]>) -> Vec<Entry> {
    entries(&post(content_type, query, body).unwrap().batch)
}

#[track_caller]
fn assert_rejected(result: Result<Decoded, Error>, position: Position, words: &str) {
    let error = result.unwrap_err();
    assert!(error.detail.to_string().contains(words), "{error:?} should say {words:?}");
    assert_eq!(error.position, Some(position), "{error:?}");
}

/// `text` with a few bytes changed, dropped or added, mostly ones that parsers care about.
fn damage(rng: &mut fastrand::Rng, text: &[u8]) -> Vec<u8> {
    const MARKS: &[u8] = b"\"\\,:[]{} \n\r\t;-+.e01u\0\x1f\x7f\xc3\xff";
    let mut bytes = text.to_vec();
    for _ in 0..rng.usize(1..3) {
        let (at, mark) = (rng.usize(..=bytes.len()), MARKS[rng.usize(..MARKS.len())]);
        match rng.u8(..10) {
            0 => bytes.truncate(at),
            1..4 if at < bytes.len() => drop(bytes.remove(at)),
            4..7 if at < bytes.len() => bytes[at] = mark,
            _ => bytes.insert(at, mark),
        }
    }
    bytes
}

/// An item of a length around the sizes of the scanner's blocks, now and then with odd text.
fn random_item(rng: &mut fastrand::Rng) -> String {
    const ODD: [char; 10] = ['"', '\\', ',', '\n', '\0', ' ', 'é', '語', '🔥', ']'];
    let longest = [4, 20, 40, 150][rng.usize(..4)];
    let (length, is_plain) = (rng.usize(..longest), rng.u8(..4) > 0);
    let mut character = || match rng.u8(..6) {
        0 if !is_plain => ODD[rng.usize(..ODD.len())],
        _ => rng.alphanumeric(),
    };
    (0..length).map(|_| character()).collect()
}
