//! Saves a partition's commands in groups, and writes checkpoints to trim its log.
//!
//! `capacity` decides what fits and when a checkpoint is due. This file waits, saves and rejects.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use futures_util::FutureExt;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::stream_log::{MAX_GROUP_RECORDS, StreamLog, command_sequences};
use super::{checkpoint, group};
use crate::cluster::capacity::admission::{self, WaitPolicy};
use crate::cluster::capacity::{Claim, StoreLedger};
use crate::cluster::lease::Lease;
use crate::cluster::nats::Nats;
use crate::error::{Code, Error, Result};
use crate::limits::{Pool, blocking};
use crate::registry::{ApplyBarrier, Log, PendingCommand, Purpose, Ticket};
use crate::sketch::StoredFormat;
use crate::storage::archive::ArchiveSize;

/// A publish releases its permit after this long, so that one slow stream delays no other.
const MAX_PERMIT_TIME: Duration = Duration::from_millis(20);
const IDLE_POLL_EVERY: Duration = Duration::from_millis(200);
const SPACE_POLL_EVERY: Duration = Duration::from_millis(10);
/// How long a group waits for the logs to be trimmed.
const LOG_SPACE_TIMEOUT: Duration = Duration::from_secs(8);
/// How long growth waits for estimates to be corrected, and for heartbeats that report drops.
const GROWTH_TIMEOUT: Duration = Duration::from_millis(1500);
const STORE_FULL_BACKOFF: Duration = Duration::from_millis(200);
const CHECKPOINT_BACKOFF: Duration = Duration::from_secs(1);

/// The registry's end of the appender's queue.
struct AppendQueue {
    sender: mpsc::UnboundedSender<PendingCommand>,
    lease: Arc<Lease>,
    nats: Arc<Nats>,
}

impl Log for AppendQueue {
    fn append(&self, record: Vec<u8>, purpose: Purpose) -> Ticket {
        let (command, ticket) = PendingCommand::new(record, purpose);
        // If the appender has stopped, the command is dropped, which fails its ticket.
        let _ = self.sender.send(command);
        ticket
    }

    fn health(&self) -> Result<()> {
        if self.lease.is_valid() && !self.sender.is_closed() {
            return Ok(());
        }
        Err(Code::Unavailable
            .because("this sketch's partition has lost its lease or its log; retry"))
    }

    fn format(&self) -> StoredFormat {
        self.nats.layout.format()
    }
}

/// A checkpoint that is being written, and the size of the log that it will replace.
struct RunningCheckpoint {
    task: AbortOnDropHandle<Result<ArchiveSize>>,
    log_bytes: u64,
    replay_cost: u64,
}

pub(crate) struct Appender {
    log: StreamLog,
    receiver: mpsc::UnboundedReceiver<PendingCommand>,
    /// Commands that have been received, but are in no group yet.
    queued: VecDeque<PendingCommand>,
    barrier: ApplyBarrier,
    last_checkpoint: ArchiveSize,
    running_checkpoint: Option<RunningCheckpoint>,
    no_checkpoint_until: Instant,
    wait_policy: WaitPolicy,
    /// What the latest group may add to the sketches. It is claimed until the appender next waits,
    /// when a saved group shows in their memory. A group that waits for log space loses it early.
    unapplied_bytes: u64,
}

fn reject(commands: impl IntoIterator<Item = PendingCommand>, error: &Error) {
    for command in commands {
        let _ = command.saved.send(Err(error.clone()));
    }
}

impl Appender {
    /// Attaches itself as the log of the registry that was loaded from `log`.
    pub(crate) fn attach(log: StreamLog, last_checkpoint: ArchiveSize) -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        let queue = AppendQueue { sender, lease: log.lease.clone(), nats: log.nats.clone() };
        log.registry.attach(Arc::new(queue));
        Self {
            log,
            receiver,
            queued: VecDeque::new(),
            barrier: ApplyBarrier::default(),
            last_checkpoint,
            running_checkpoint: None,
            no_checkpoint_until: Instant::now(),
            wait_policy: WaitPolicy::default(),
            unapplied_bytes: 0,
        }
    }

    /// Saves commands until it cannot tell whether a group was stored. The partition must then be
    /// loaded again.
    pub(crate) async fn run(mut self) -> Error {
        let nats = self.log.nats.clone();
        loop {
            self.maintain(false);
            if self.queued.is_empty() {
                let Ok(Some(first)) = timeout(IDLE_POLL_EVERY, self.receiver.recv()).await else {
                    self.unapplied_bytes = 0;
                    continue;
                };
                self.queued.push_back(first);
            }
            let permit = nats.publish_permits.acquire().await;
            let mut saving = pin!(self.save_next_group());
            let in_time = timeout(MAX_PERMIT_TIME, &mut saving).await;
            drop(permit);
            let saved = if let Ok(saved) = in_time { saved } else { saving.await };
            if let Err(error) = saved {
                return error;
            }
        }
    }

    fn next_group(&mut self) -> Vec<PendingCommand> {
        self.queued.extend(std::iter::from_fn(|| self.receiver.try_recv().ok()));
        let max_log_bytes = self.log.nats.ledger.lock().max_log_bytes(self.log.partition);
        let len = admission::group_len(self.queued.iter().take(MAX_GROUP_RECORDS), max_log_bytes);
        self.queued.drain(..len).collect()
    }

    async fn save_next_group(&mut self) -> Result<()> {
        let mut commands = self.next_group();
        self.reject_excess_growth(&mut commands).await;
        while !commands.is_empty() {
            let only_drops = commands.iter().all(|command| command.purpose == Purpose::Free);
            self.unapplied_bytes = commands.iter().map(admission::growth_of).sum();
            match self.save(&commands, only_drops).await {
                Ok(()) => {
                    for (command, sequence) in
                        commands.drain(..).zip(command_sequences(self.log.last_sequence))
                    {
                        let _ = command.saved.send(Ok(self.barrier.receipt(sequence)));
                    }
                }
                // The group was certainly not stored, so the partition can go on serving. Any drops
                // in the group are tried again without the other commands.
                Err(full) if full.code == Code::DiskFull => {
                    let is_rejected =
                        |it: &mut PendingCommand| only_drops || it.purpose != Purpose::Free;
                    reject(commands.extract_if(.., is_rejected), &full);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Rejects the commands whose growth still does not fit after `GROWTH_TIMEOUT`.
    async fn reject_excess_growth(&mut self, commands: &mut Vec<PendingCommand>) {
        let growth = commands.iter().map(admission::growth_of).sum();
        let deadline = Instant::now() + GROWTH_TIMEOUT;
        if growth == 0 || self.wait_for_space(|it| it.admits_growth(growth), deadline).await {
            return;
        }
        let excess = admission::remove_excess(&mut self.log.nats.ledger.lock(), commands);
        let full = Code::DiskFull.because(
            "the sketches fill their share of JetStream; drop some, or give it more space",
        );
        reject(excess, &full);
    }

    /// A group that only drops sketches does not wait for log space, since space is kept for drops.
    async fn save(&mut self, commands: &[PendingCommand], only_drops: bool) -> Result<()> {
        let records: Vec<_> = commands.iter().map(|command| &command.record).collect();
        let format = self.log.nats.layout.format();
        let plain_bytes = records.iter().map(|record| record.len()).sum();
        let group = blocking::run(plain_bytes, || group::encode(&records, format)).await?;
        let group = self.log.registry.budget().empty_reservation(Pool::Requests).attach(group);
        let bytes = self.log.stored_len(group.len());
        let deadline = Instant::now() + LOG_SPACE_TIMEOUT;
        loop {
            if !only_drops {
                self.wait_for_log_space(bytes, deadline).await?;
            }
            // Other partitions must see the claim while the group is in flight.
            self.update_claim(bytes);
            match self.log.save(&group, format).await {
                Err(full) if full.code == Code::DiskFull && Instant::now() < deadline => {
                    sleep(STORE_FULL_BACKOFF).await
                }
                saved => {
                    self.log.replay_cost += plain_bytes as u64;
                    return saved;
                }
            }
        }
    }

    async fn wait_for_log_space(&mut self, bytes: u64, deadline: Instant) -> Result<()> {
        let partition = self.log.partition;
        let may_fit =
            self.log.nats.ledger.lock().log_may_fit_later(partition, bytes, Instant::now());
        if may_fit && self.wait_for_space(|it| it.log_fits(partition, bytes), deadline).await {
            return Ok(());
        }
        Err(Code::DiskFull.because(format!(
            "JetStream has no space to log {}, of the {} that this partition's log may take; send less \
             at a time, drop some sketches, or give it more space",
            ByteSize(bytes),
            ByteSize(self.log.nats.ledger.lock().max_log_bytes(partition))
        )))
    }

    /// Returns whether `fits` became true in time.
    async fn wait_for_space(
        &mut self,
        fits: impl Fn(&StoreLedger) -> bool,
        deadline: Instant,
    ) -> bool {
        while !fits(&self.log.nats.ledger.lock()) {
            if !self.wait_policy.may_wait(deadline, Instant::now()) {
                return false;
            }
            self.maintain(true);
            sleep(SPACE_POLL_EVERY).await;
            self.unapplied_bytes = 0;
        }
        true
    }

    fn update_claim(&self, in_flight_bytes: u64) {
        let StreamLog { nats, partition, registry, stored_bytes, .. } = &self.log;
        let log_bytes = stored_bytes + in_flight_bytes;
        let claim = Claim::new(
            log_bytes,
            self.last_checkpoint,
            registry.memory_bytes(),
            self.unapplied_bytes,
        );
        nats.ledger.lock().set_own_claim(*partition, claim);
    }

    /// Keeps the claim current, and starts a checkpoint if one is due. `is_blocked` says that a
    /// group is waiting for space.
    fn maintain(&mut self, is_blocked: bool) {
        self.collect_finished_checkpoint();
        self.update_claim(0);
        let StreamLog { partition, replay_cost, .. } = self.log;
        if self.running_checkpoint.is_none()
            && self.log.nats.ledger.lock().should_checkpoint(partition, replay_cost, is_blocked)
            && Instant::now() >= self.no_checkpoint_until
        {
            self.start_checkpoint();
        }
    }

    fn collect_finished_checkpoint(&mut self) {
        let Some(finished) = self.running_checkpoint.take_if(|it| it.task.is_finished()) else {
            return;
        };
        match tokio::task::unconstrained(finished.task).now_or_never().and_then(Result::ok) {
            Some(Ok(size)) => {
                self.last_checkpoint = size;
                self.log.stored_bytes -= finished.log_bytes;
                self.log.replay_cost -= finished.replay_cost;
            }
            failed => {
                let partition = self.log.partition;
                let error = failed.and_then(Result::err).map(|error| error.detail);
                tracing::warn!(
                    partition,
                    error,
                    "a checkpoint failed; the log is kept until the next"
                );
                self.no_checkpoint_until = Instant::now() + CHECKPOINT_BACKOFF;
            }
        }
    }

    fn start_checkpoint(&mut self) {
        let log = &self.log;
        let saving = checkpoint::save(
            log.nats.clone(),
            log.partition,
            log.lease.clone(),
            log.registry.clone(),
            std::mem::take(&mut self.barrier),
            log.last_sequence + 1,
        );
        self.running_checkpoint = Some(RunningCheckpoint {
            task: AbortOnDropHandle::new(tokio::spawn(saving)),
            log_bytes: log.stored_bytes,
            replay_cost: log.replay_cost,
        });
    }
}
