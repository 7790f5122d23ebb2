//! Answers the calls of other nodes.

use std::sync::Arc;

use async_nats::{Message, Subscriber};
use futures_util::StreamExt;
use tokio_util::task::TaskTracker;

use super::calls::{ActiveCalls, CALL_HEADER};
use super::transfer;
use super::wire::{Call, Response};
use crate::cluster::nats::Nats;
use crate::cluster::ownership::Partition;
use crate::error::Result;
use crate::limits::{Budget, Reserved, blocking};
use crate::registry::Reply;

pub(crate) struct Responder {
    pub(crate) nats: Arc<Nats>,
    pub(crate) partitions: Vec<Arc<Partition>>,
    pub(crate) calls: Arc<ActiveCalls>,
    pub(crate) budget: Arc<Budget>,
}

impl Responder {
    pub(crate) async fn run(self: Arc<Self>, mut messages: Subscriber, tasks: TaskTracker) {
        while let Some(message) = messages.next().await {
            tasks.spawn(self.clone().respond(message));
        }
    }

    async fn respond(self: Arc<Self>, message: Message) {
        let Some(caller) = message.reply.clone() else { return };
        let id = transfer::header(&message, CALL_HEADER).and_then(|id| id.parse().ok());
        let _active = id.map(|id| self.calls.begin(id));
        let outcome = self.run_call(message).await;
        let cost = if let Ok(Some(reply)) = &outcome { reply.memory.amount() } else { 0 };
        let response = blocking::run(cost, || Response::encode(outcome, &self.budget)).await;
        // If the response cannot be sent, the caller finds that its call was lost.
        if let Ok((headers, payload)) = transfer::offer(&self.nats, response).await {
            let _ = self.nats.client.publish_with_headers(caller, headers, payload).await;
        }
    }

    /// Returns `None` if this node does not serve the call's partition.
    async fn run_call(&self, message: Message) -> Result<Option<Reserved<Reply>>> {
        let bytes = transfer::receive(&self.nats, &self.budget, message).await?;
        let cost = bytes.len();
        let (call, attachments) = blocking::run(cost, || Call::decode(bytes)).await?;
        let serving = self.partitions.get(call.partition as usize).and_then(|it| it.serving());
        let Some((registry, _in_progress)) = serving else { return Ok(None) };
        let task = blocking::run(cost, || call.task(attachments, &self.budget)).await?;
        task.run(&registry).await.map(Some)
    }
}
