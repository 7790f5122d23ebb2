//! Gets each task to the node that owns its partition, and answers other nodes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::{Message, RequestErrorKind, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use tokio::time::sleep;
use xxhash_rust::xxh3::xxh3_64;

use super::calls::{CALL_HEADER, LISTED_AFTER};
use super::node::Cluster;
use super::status::PartitionState;
use super::transfer;
use super::wire::{self, Response, Task};
use crate::error::{Code, Error, Result};
use crate::limits::{Counted, Pool, blocking};
use crate::registry::{Description, Read, Registry, Reply, Request, Scan, Sum, Written};

/// How long a request waits for its partition to have an owner.
const OWNER_TIMEOUT: Duration = Duration::from_millis(2500);
const LOOK_EVERY: Duration = Duration::from_millis(25);
/// For an owner that keeps up its heartbeat and yet does not answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// An owner that has handed over may still be finishing the call.
const LAST_WORD: Duration = Duration::from_millis(500);
const SCANS_AT_ONCE: usize = 4;

impl Cluster {
    pub(crate) async fn write(&self, name: &str, request: Request) -> Result<Written> {
        self.route(self.partition_of(name), Task::Write(name, request)).await?.value.try_into()
    }

    pub(crate) async fn read(&self, name: &str, read: &Read) -> Result<Counted<Reply>> {
        self.route(self.partition_of(name), Task::Read(name, read)).await
    }

    /// Fails if any partition does: a part of the answer would pass for the whole.
    pub(crate) async fn scan(&self, scan: &Scan) -> Result<Counted<Reply>> {
        // A round ends before its replies are added. A scan that waited unpolled meanwhile
        // would hold a sketch's lock, or a turn at heavy work that the adding needs.
        let partitions: Vec<_> = (0..self.partitions.len() as u32).collect();
        let rounds = partitions.chunks(SCANS_AT_ONCE);
        let replies = |round: &[u32]| {
            try_join_all(round.iter().map(|&partition| self.route(partition, Task::Scan(scan))))
        };
        match scan {
            Scan::List { limit, .. } => {
                let (mut page, mut memory) =
                    (Vec::<Description>::new(), self.budget.nothing(Pool::Requests));
                for round in rounds {
                    for reply in replies(round).await? {
                        page.extend(Vec::try_from(reply.value)?);
                        memory.absorb(reply.memory);
                    }
                    page.sort_by(|one, other| one.name.cmp(&other.name));
                    page.truncate(*limit);
                    memory.force(page.len() * Description::BYTES);
                }
                Ok(Counted { value: Reply::Page(page), memory })
            }
            Scan::Digest { .. } => {
                let mut sum = Sum::new(&self.budget);
                for round in rounds {
                    for reply in replies(round).await? {
                        sum.add(reply.try_map(Reply::try_into)?).await?;
                    }
                }
                sum.finish().try_map(|digest| Ok(Reply::Digest(digest)))
            }
        }
    }

    pub(crate) fn owns(&self, name: &str) -> bool {
        self.partitions[self.partition_of(name) as usize].serving().is_some()
    }

    /// Part of the stored format: a name stays in its partition for good.
    fn partition_of(&self, name: &str) -> u32 {
        (xxh3_64(name.as_bytes()) % self.partitions.len() as u64) as u32
    }

    async fn route(&self, partition: u32, task: Task<'_>) -> Result<Counted<Reply>> {
        let started = Instant::now();
        loop {
            if let Some((registry, _in_progress)) = self.partitions[partition as usize].serving() {
                self.check_not_barred()?;
                return perform(&registry, task).await;
            }
            let status = self.members.status(partition);
            self.check_not_barred()?;
            if let Some(cause) = status.detail {
                return Err(
                    Code::Unavailable.because(format!("partition {partition} is halted: {cause}"))
                );
            }
            if let Some(owner) = status
                .owner
                .filter(|owner| status.state == PartitionState::Serving && *owner != self.node)
                && let Some(reply) = self.forward(partition, &owner, &task).await?
            {
                return Ok(reply);
            }
            if started.elapsed() > OWNER_TIMEOUT {
                return Err(Code::Unavailable.because(format!(
                    "no node answers for partition {partition} now: {}; retry",
                    self.nats.diagnosis()
                )));
            }
            sleep(LOOK_EVERY).await;
        }
    }

    /// `None` if the task is safe to send again.
    async fn forward(
        &self,
        partition: u32,
        owner: &str,
        task: &Task<'_>,
    ) -> Result<Option<Counted<Reply>>> {
        let call = blocking::run(task.cost(), || task.encode(partition, &self.budget)).await;
        let (mut headers, payload) = transfer::offer(&self.nats, call).await?;
        let (number, sent) = (fastrand::u64(..), Instant::now());
        headers.insert(CALL_HEADER, number.to_string());
        let request = async_nats::Request::new()
            .headers(headers)
            .payload(payload)
            .timeout(Some(ANSWER_TIMEOUT));
        let is_gone = async {
            loop {
                sleep(4 * LOOK_EVERY).await;
                if self.members.status(partition).owner.as_deref() != Some(owner) {
                    return sleep(LAST_WORD).await;
                }
                if self.is_lost(owner, number, sent) {
                    return sleep(4 * LOOK_EVERY).await;
                }
            }
        };
        let answer = tokio::select! {
            biased;
            answer = self.nats.client.send_request(self.nats.subject(format_args!("node.{owner}")), request) => Some(answer),
            () = is_gone => None,
        };
        match answer {
            Some(Ok(message)) => {
                let bytes = transfer::collect(&self.nats, &self.budget, message).await?;
                blocking::run(bytes.len(), || {
                    Response::decode(bytes, &self.budget, matches!(task, Task::Write(..)))
                })
                .await
            }
            Some(Err(error)) if error.kind() == RequestErrorKind::NoResponders => Ok(None),
            _ if matches!(task, Task::Write(_, request) if !request.identity.is_given()) => {
                Err(self
                    .nats
                    .link
                    .denial()
                    .map_or_else(Error::interrupted, |it| Code::Unavailable.because(it)))
            }
            _ => Ok(None),
        }
    }

    fn is_lost(&self, owner: &str, call: u64, sent: Instant) -> bool {
        let mut is_lost = false;
        self.members.each_report(|node, heard, report| {
            is_lost |= node == owner
                && heard > sent + LISTED_AFTER
                && report.slow_calls.as_ref().is_some_and(|it| !it.contains(&call));
        });
        is_lost
    }

    pub(super) async fn answer_calls(self: Arc<Self>, mut calls: Subscriber) {
        while let Some(message) = calls.next().await {
            let cluster = self.clone();
            self.tasks.spawn(async move {
                let Some(caller) = message.reply.clone() else { return };
                let number = message
                    .headers
                    .as_ref()
                    .and_then(|it| it.get(CALL_HEADER)?.as_str().parse().ok());
                let _in_progress = number.map(|number| cluster.calls.begin(number));
                let response = cluster.answer(message).await;
                // If this fails, the caller gives up in time.
                if let Ok((headers, payload)) = transfer::offer(&cluster.nats, response).await {
                    let _ =
                        cluster.nats.client.publish_with_headers(caller, headers, payload).await;
                }
            });
        }
    }

    async fn answer(&self, message: Message) -> Bytes {
        let outcome = async {
            let bytes = transfer::collect(&self.nats, &self.budget, message).await?;
            let cost = bytes.len();
            let (call, attachments) = blocking::run(cost, || wire::open(bytes)).await?;
            let serving = self
                .partitions
                .get(call.partition as usize)
                .and_then(|partition| partition.serving());
            let Some((registry, _in_progress)) = serving else { return Ok(None) };
            let task = blocking::run(cost, || call.task(attachments, &self.budget)).await?;
            perform(&registry, task).await.map(Some)
        };
        let outcome = outcome.await;
        let cost = outcome.iter().flatten().map(|reply| reply.memory.amount()).sum();
        blocking::run(cost, || Response::encode(outcome, &self.budget)).await
    }
}

async fn perform(registry: &Arc<Registry>, task: Task<'_>) -> Result<Counted<Reply>> {
    match task {
        Task::Write(name, request) => {
            let value = Reply::Written(registry.write(name, request).await?);
            Ok(Counted { value, memory: registry.budget().nothing(Pool::Requests) })
        }
        Task::Read(name, read) => registry.read(name, read).await,
        Task::Scan(scan) => registry.scan(scan).await,
    }
}
