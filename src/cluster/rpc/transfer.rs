//! Sends a payload of any size over core NATS. One message carries the first piece. The receiver
//! reserves memory for the whole payload, and pulls the other pieces at its own pace.

use std::sync::Arc;
use std::time::Duration;

use async_nats::{HeaderMap, Message};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::time::timeout;

use crate::cluster::nats::{Nats, unavailable};
use crate::error::Result;
use crate::limits::{Budget, ReservedBuffer};

const TOTAL_HEADER: &str = "Topkd-Total";
const REST_HEADER: &str = "Topkd-Rest";
/// How long the sender waits for the receiver to pull the next piece.
const PULL_TIMEOUT: Duration = Duration::from_secs(10);

/// Returns the headers and the payload of the first message, and serves the other pieces in a task.
pub(super) async fn offer(nats: &Nats, bytes: Bytes) -> Result<(HeaderMap, Bytes)> {
    let mut headers = HeaderMap::new();
    let piece_bytes = nats.piece_bytes();
    if bytes.len() <= piece_bytes {
        return Ok((headers, bytes));
    }
    let client = nats.client.clone();
    let first = bytes.slice(..piece_bytes);
    let inbox = client.new_inbox();
    let mut pulls = client.subscribe(inbox.clone()).await.map_err(unavailable)?;
    headers.insert(TOTAL_HEADER, bytes.len().to_string());
    headers.insert(REST_HEADER, inbox);
    tokio::spawn(async move {
        for piece in bytes.chunks(piece_bytes).skip(1) {
            let Ok(Some(Message { reply: Some(reply), .. })) =
                timeout(PULL_TIMEOUT, pulls.next()).await
            else {
                return;
            };
            let _ = client.publish(reply, bytes.slice_ref(piece)).await;
        }
    });
    Ok((headers, first))
}

pub(super) fn header<'a>(message: &'a Message, name: &str) -> Option<&'a str> {
    Some(message.headers.as_ref()?.get(name)?.as_str())
}

/// Returns the whole payload that begins with `message`.
pub(super) async fn receive(nats: &Nats, budget: &Arc<Budget>, message: Message) -> Result<Bytes> {
    let total = header(&message, TOTAL_HEADER).and_then(|total| total.parse().ok());
    let Some((total, rest)) = total.zip(header(&message, REST_HEADER)) else {
        return Ok(message.payload);
    };
    let mut whole = ReservedBuffer::new(budget);
    whole.push(&message.payload, total)?;
    while whole.len() < total {
        let piece =
            nats.client.request(rest.to_owned(), Bytes::new()).await.map_err(unavailable)?;
        whole.push(&piece.payload, total)?;
    }
    Ok(whole.finish())
}
