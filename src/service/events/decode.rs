//! Turns a body into events within the memory budget, and works out the request's identity.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_128;

use super::request::{Destination, EventsRequest, OtlpEncoding};
use crate::error::Result;
use crate::feeds::Retries;
use crate::ingest::otlp::ExportRequest;
use crate::ingest::{self, Decoded, MemoryReserver, MisreadDetector, Warning};
use crate::limits::{Budget, Lender, Pool, Reservation, blocking};
use crate::registry::{Identity, Key, Request};
use crate::service::caller::Caller;
use crate::service::idempotency::Idempotency;

/// The compression ratio that we assume when deciding whether decompressing is blocking work.
const EXPECTED_RATIO: usize = 64;

pub(super) struct DecodedRequest {
    pub(super) decoded: Decoded,
    pub(super) input_warnings: Vec<Warning>,
    pub(super) identity: Identity,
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
            Err(error) => Err(lender.explain(error)),
        }
    }
}

/// Empties the request's body, so that its memory is free while the events wait for their sketches.
pub(super) fn decode(budget: &Arc<Budget>, request: &mut EventsRequest) -> Result<DecodedRequest> {
    let records = &mut request.options.records;
    // A record can make many events for many sketches, so no useful bound is known beforehand.
    // The decoder then borrows memory as it goes.
    let lender = records.feed_counts.is_some().then(|| {
        let lender = Arc::new(Mutex::new(Lender::new(budget.empty_reservation(Pool::Requests))));
        let shared = lender.clone();
        records.reserver = Some(MemoryReserver(Arc::new(move |bytes| shared.lock().lend(bytes))));
        lender
    });
    let mut memory = budget.reserve(Pool::Requests, Request::BYTES)?;
    let mut result = decode_body(request, &mut memory);
    if let Some(mut lender) = lender.as_ref().map(|lender| lender.lock()) {
        result = result.map_err(|error| lender.explain(error));
        memory.absorb(std::mem::replace(
            &mut lender.memory,
            budget.empty_reservation(Pool::Requests),
        ));
    }
    let held_bytes = request.body.len() + memory.amount();
    let (decoded, input_warnings) =
        result.map_err(|error| budget.permanent_if_oversized(error, held_bytes))?;
    let identity = identity(request, &decoded);
    request.body = Bytes::new();
    Ok(DecodedRequest { decoded, input_warnings, identity, memory })
}

/// Reserves what the body is known to need, and then decodes it.
fn decode_body(
    EventsRequest { body, options, otlp, .. }: &EventsRequest,
    memory: &mut Reservation,
) -> Result<(Decoded, Vec<Warning>)> {
    if let &Some(OtlpEncoding { signal, is_json }) = otlp {
        let export = ExportRequest { signal, is_json, body };
        memory.grow(export.memory_bound())?;
        return Ok((export.decode(&options.records)?, Vec::new()));
    }
    let bound = ingest::DecodeBound::of(body, options);
    memory.grow(bound.bytes)?;
    let (decoded, detector) = ingest::decode_and_detect(body, options, Some(bound))?;
    Ok((decoded, detector.as_deref().map(MisreadDetector::findings).unwrap_or_default()))
}

/// The hashes are stored with the sketches, so what goes into them must never change.
fn identity(request: &EventsRequest, decoded: &Decoded) -> Identity {
    let Idempotency { key, sequence } = request.idempotency;
    let hash_body = || xxh3_128(&request.body).to_le_bytes();
    match request.destination {
        Destination::Sketch(_) => {
            Identity { key: key.map(|key| Key::for_batch(key, &decoded.batch)), sequence }
        }
        Destination::NamedSketches => {
            Identity { key: key.map(|key| Key::new(key, "named events", &hash_body())), sequence }
        }
        Destination::Feed(feed) => {
            let body_hash = hash_body();
            let is_known_by_body = feed.config.retries == Some(Retries::Body) && sequence.is_none();
            let key = key.or(is_known_by_body.then_some(&body_hash));
            // One sender may fill a sketch through two feeds, so each feed has keys of its own.
            let name = &feed.config.name;
            let key = key.map(|key| [name.as_bytes(), b"/", key].concat());
            Identity {
                key: key.map(|key| Key::new(&key, "feed", &body_hash)),
                sequence: sequence.map(|sequence| sequence.within(name)),
            }
        }
    }
}
