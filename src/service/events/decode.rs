//! Turns a body into events within the memory budget, and works out the request's identity.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_128;

use super::request::{Destination, EventsRequest, OtlpEncoding};
use crate::error::Result;
use crate::feeds::{Feed, Retries};
use crate::ingest::otlp::ExportRequest;
use crate::ingest::{self, Decoded, MemoryReserver, Warning};
use crate::limits::{Budget, Lender, Pool, Reservation, blocking};
use crate::registry::{Identity, Key, Request};
use crate::service::caller::Caller;
use crate::service::idempotency::Idempotency;

/// The compression ratio that we assume when deciding whether decompressing is blocking work.
const EXPECTED_RATIO: usize = 64;

/// How long the built-in feeds keep the hash of a body. OpenTelemetry's exporters give up after
/// five minutes by default.
const OTLP_HASH_RETENTION_MS: i64 = 10 * 60 * 1000;

pub(super) struct DecodedRequest {
    pub(super) decoded: Decoded,
    pub(super) input_warnings: Vec<Warning>,
    pub(super) identity: Identity,
    /// It is 0 if the request has no use for it.
    pub(super) body_hash: u128,
    /// The memory of `decoded`.
    pub(super) memory: Reservation,
}

impl Caller {
    /// Undoes a `Content-Encoding`, within `limit` and the memory budget.
    pub(crate) async fn decompress(
        &self,
        body: Bytes,
        encoding: &str,
        limit: usize,
    ) -> Result<Bytes> {
        let mut lender = Lender::new(self.service.budget.empty_reservation(Pool::Requests));
        let decompress =
            || ingest::decompress(&body, encoding, limit, &mut |bytes| lender.lend(bytes));
        match blocking::run(body.len().saturating_mul(EXPECTED_RATIO), decompress).await {
            Ok(bytes) => Ok(lender.memory.attach(bytes)),
            Err(error) => {
                Err(self.service.budget.permanent_if_oversized(lender.explain(error), body.len()))
            }
        }
    }
}

/// Empties the request's body, so that its memory is free while the events wait for their sketches.
pub(super) fn decode(budget: &Arc<Budget>, request: &mut EventsRequest) -> Result<DecodedRequest> {
    let body_bytes = request.body.len();
    let records = &mut request.options.records;
    // A record can make many events for many sketches, so no useful bound is known beforehand.
    // The decoder then borrows memory as it goes.
    let lender = records.feed_counts.is_some().then(|| {
        let lender = Arc::new(Mutex::new(Lender::new(budget.empty_reservation(Pool::Requests))));
        let shared = lender.clone();
        let lend = move |bytes| shared.lock().lend_to_fan_out(bytes, body_bytes);
        records.reserver = Some(MemoryReserver(Arc::new(lend)));
        lender
    });
    let mut memory = budget.reserve(Pool::Requests, Request::BYTES)?;
    let mut result = match &lender {
        Some(lender) => decode_body(request, |bytes| lender.lock().memory.grow(bytes)),
        None => decode_body(request, |bytes| memory.grow(bytes)),
    };
    if let Some(mut lender) = lender.as_ref().map(|lender| lender.lock()) {
        result = result.map_err(|error| lender.explain(error));
        memory.absorb(std::mem::replace(
            &mut lender.memory,
            budget.empty_reservation(Pool::Requests),
        ));
    }
    let held_bytes = body_bytes + Request::BYTES;
    let (decoded, input_warnings) =
        result.map_err(|error| budget.permanent_if_oversized(error, held_bytes))?;
    let (identity, body_hash) = identity(request, &decoded);
    request.body = Bytes::new();
    Ok(DecodedRequest { decoded, input_warnings, identity, body_hash, memory })
}

/// Reserves what the body is known to need, and then decodes it.
fn decode_body(
    EventsRequest { body, options, otlp, .. }: &EventsRequest,
    reserve: impl FnOnce(usize) -> Result<()>,
) -> Result<(Decoded, Vec<Warning>)> {
    if let &Some(OtlpEncoding { signal, is_json }) = otlp {
        let export = ExportRequest { signal, is_json, body };
        reserve(export.memory_bound())?;
        return Ok(export.decode(&options.records)?);
    }
    let bound = ingest::DecodeBound::of(body, options);
    reserve(bound.bytes)?;
    Ok(ingest::decode_and_detect(body, options, Some(bound))?)
}

/// Also returns the hash of a feed's body. The hashes are stored with the sketches, so what goes
/// into them must never change.
fn identity(request: &EventsRequest, decoded: &Decoded) -> (Identity, u128) {
    let Idempotency { key, sequence } = request.idempotency;
    let keyed = |key| Identity { key, sequence, max_retention_ms: None };
    match request.destination {
        Destination::Sketch(_) => (keyed(key.map(|key| Key::for_batch(key, &decoded.batch))), 0),
        Destination::NamedSketches => {
            let hash_body = || xxh3_128(&request.body).to_le_bytes();
            (keyed(key.map(|key| Key::new(key, "named events", &hash_body()))), 0)
        }
        Destination::Feed(feed) => {
            let body_hash = xxh3_128(&request.body);
            (feed_identity(feed, request.idempotency, &body_hash.to_le_bytes()), body_hash)
        }
    }
}

fn feed_identity(feed: &Feed, given: Idempotency<'_>, body_hash: &[u8]) -> Identity {
    let Idempotency { key, sequence } = given;
    let is_known_by_body =
        feed.config.retries == Some(Retries::Body) && key.is_none() && sequence.is_none();
    let key = if is_known_by_body { Some(body_hash) } else { key };
    // One sender may fill a sketch through two feeds, so each feed has keys of its own.
    let name = &feed.config.name;
    let key = key.map(|key| [name.as_bytes(), b"/", key].concat());
    Identity {
        key: key.map(|key| Key::new(&key, "feed", body_hash)),
        sequence: sequence.map(|sequence| sequence.within(name)),
        max_retention_ms: (is_known_by_body && feed.is_built_in).then_some(OTLP_HASH_RETENTION_MS),
    }
}
