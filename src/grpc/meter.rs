//! Enforces the limits on a gRPC message's size, time and memory. tonic buffers a
//! whole message before a method sees it, so this reads each length on the way in.

use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use bytesize::ByteSize;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tonic::Status;

use crate::error::{Code, Result};
use crate::limits::{Pool, Reservation};
use crate::service::{Operation, Service};

/// A flag byte and a big-endian length.
const PREFIX_BYTES: usize = 5;
/// Two bytes of a repeated field can become a whole `String`, in a vector that doubles as it grows.
const REPEATED_FIELD_GROWTH: usize = 32;
/// A stream may be silent between messages for this many client timeouts.
pub(super) const STREAM_TIMEOUT_FACTOR: u32 = 10;

pub(super) struct Meter {
    service: Arc<Service>,
    body: Body,
    limit: usize,
    remedy: &'static str,
    /// Bytes of memory for each byte of a message.
    growth: usize,
    /// The memory of the largest message so far, since tonic never shrinks its buffer.
    memory: Arc<Mutex<Reservation>>,
    /// The memory of the unread bytes in the stream's window, estimated by how many bytes have
    /// arrived without a pause.
    unread: Reservation,
    prefix: Vec<u8>,
    is_unary: bool,
    has_message: bool,
    /// The length of the current message.
    length: usize,
    /// What is still to come of the current message.
    remaining: usize,
    /// When the current message must be complete. It is `None` between the messages of a stream.
    deadline: Option<Instant>,
}

impl Meter {
    /// `operation` is absent for health and reflection.
    pub(super) fn wrap(
        service: Arc<Service>,
        operation: Option<Operation>,
        body: Body,
    ) -> (Body, Arc<Mutex<Reservation>>) {
        let policy = &service.policy;
        let (limit, remedy, growth) = match operation {
            Some(Operation::Write | Operation::Ingest | Operation::Otlp) => {
                (policy.max_body_bytes, "split it or raise --max-body", 2)
            }
            Some(Operation::Query) => {
                (policy.max_body_bytes, "split it or raise --max-body", REPEATED_FIELD_GROWTH)
            }
            Some(Operation::Import) => (policy.max_import_bytes, "raise --max-import", 2),
            Some(Operation::Restore) => (policy.max_restore_bytes, "raise --max-import", 2),
            Some(_) => (256 << 10, "shorten it", REPEATED_FIELD_GROWTH),
            None => (4 << 10, "shorten it", 2),
        };
        let deadline =
            (operation != Some(Operation::Ingest)).then(|| Instant::now() + policy.client_timeout);
        let memory = Arc::new(Mutex::new(service.budget.empty_reservation(Pool::Requests)));
        let meter = Self {
            unread: service.budget.empty_reservation(Pool::Requests),
            service,
            body,
            limit,
            remedy,
            growth,
            memory: memory.clone(),
            prefix: Vec::new(),
            is_unary: operation.is_some_and(|it| it != Operation::Ingest),
            has_message: false,
            length: 0,
            remaining: 0,
            deadline,
        };
        let chunks = futures_util::stream::try_unfold(meter, move |mut meter| async move {
            match meter.next().await {
                Ok(chunk) => Ok(chunk.map(|chunk| (chunk, meter))),
                Err(error) => {
                    meter.service.metrics.count_rejection(&error);
                    if operation.is_some_and(Operation::takes_events) {
                        meter.service.metrics.count_rejected_batch("", &error);
                    }
                    Err(Status::from(error))
                }
            }
        });
        (Body::from_stream(chunks), memory)
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        let client_timeout = self.service.policy.client_timeout;
        let deadline = self
            .deadline
            .unwrap_or_else(|| Instant::now() + client_timeout * STREAM_TIMEOUT_FACTOR);
        let waiting = self.body.frame().now_or_never();
        let frame = match waiting {
            Some(frame) => Ok(frame),
            None => {
                self.unread.force(0);
                timeout_at(deadline, self.body.frame()).await
            }
        };
        let frame = frame.map_err(|_| {
            Code::Timeout.because(
                "no whole message arrived in time; send less at a time or raise --client-timeout",
            )
        })?;
        let frame =
            frame.transpose().map_err(|_| Code::InvalidBody.because("the stream was cut off"))?;
        let Some(chunk) = frame.and_then(|frame| frame.into_data().ok()) else { return Ok(None) };
        self.unread.resize(
            (self.unread.amount() + chunk.len()).min(self.service.budget.stream_window_bytes()),
        )?;
        let mut rest = &chunk[..];
        while let Some((&byte, after)) = rest.split_first() {
            self.deadline.get_or_insert_with(|| Instant::now() + client_timeout);
            if self.remaining > 0 {
                let taken = self.remaining.min(rest.len());
                self.remaining -= taken;
                rest = &rest[taken..];
                self.reserve()?;
            } else {
                rest = after;
                self.take_prefix_byte(byte)?;
            }
            if self.remaining == 0 && self.prefix.is_empty() && !self.is_unary {
                self.deadline = None;
            }
        }
        Ok(Some(chunk))
    }

    fn take_prefix_byte(&mut self, byte: u8) -> Result<()> {
        self.prefix.push(byte);
        let Ok([_, length @ ..]) = <[u8; PREFIX_BYTES]>::try_from(&self.prefix[..]) else {
            return Ok(());
        };
        self.prefix.clear();
        if self.is_unary && std::mem::replace(&mut self.has_message, true) {
            return Err(Code::InvalidBody.because("this method takes one message"));
        }
        self.remaining = u32::from_be_bytes(length) as usize;
        if self.remaining > self.limit {
            let limit = ByteSize(self.limit as u64);
            return Err(Code::BodyTooLarge
                .because(format!("the message is larger than {limit}; {}", self.remedy)));
        }
        self.length = self.remaining;
        Ok(())
    }

    /// Memory is reserved as the bytes arrive, so a client cannot claim it by declaring a length.
    fn reserve(&self) -> Result<()> {
        let growth = if self.remaining == 0 { self.growth } else { 1 };
        let mut memory = self.memory.lock();
        let needed = memory.amount().max((self.length - self.remaining).saturating_mul(growth));
        memory.resize(needed)
    }
}
