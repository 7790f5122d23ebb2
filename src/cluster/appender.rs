//! Saves a partition's commands in groups, as far as the store has room, and trims its log in time.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use futures_util::FutureExt;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::lease::Lease;
use super::nats::Nats;
use super::room::Claim;
use super::stream_log::{GROUP_RECORDS, StreamLog};
use super::{checkpoint, group};
use crate::error::{Code, Error, Result};
use crate::limits::{Pool, blocking};
use crate::registry::{Epoch, Log, Pending, Purpose, Ticket};
use crate::sketch::StoredFormat;
use crate::storage::archive::ArchiveSize;

/// A log that costs a replay less than this is worth a checkpoint only for its room.
const LEAST_LOG_BYTES: u64 = 16 << 20;
/// A group takes no more commands once it has this much, which bounds a replay's memory.
const FULL_GROUP_BYTES: u64 = 2 << 20;
/// A publish gives up its turn after this long, so that one slow stream holds up no other.
const LONGEST_TURN: Duration = Duration::from_millis(20);
const IDLE_LOOK_EVERY: Duration = Duration::from_millis(200);
const ROOM_LOOK_EVERY: Duration = Duration::from_millis(10);
/// How long a group waits for the logs to be trimmed.
const LOG_ROOM_TIMEOUT: Duration = Duration::from_secs(8);
/// How long growth waits for estimates to be corrected, and for word of other nodes' drops.
const GROWTH_TIMEOUT: Duration = Duration::from_millis(1500);
/// After a wait that was in vain, refusals come at once for this long.
const NO_WAITING_FOR: Duration = Duration::from_secs(3);
const RETRY_CHECKPOINT_AFTER: Duration = Duration::from_secs(1);

struct Queue {
    pending: mpsc::UnboundedSender<Pending>,
    lease: Arc<Lease>,
    nats: Arc<Nats>,
}

impl Log for Queue {
    fn append(&self, record: Vec<u8>, purpose: Purpose) -> Ticket {
        let (entry, ticket) = Pending::new(record, purpose);
        // Once closed, the dropped entry refuses the ticket.
        let _ = self.pending.send(entry);
        ticket
    }

    fn health(&self) -> Result<()> {
        if self.lease.is_valid() && !self.pending.is_closed() {
            return Ok(());
        }
        Err(Code::Unavailable
            .because("this sketch's partition has lost its lease or its log; retry"))
    }

    fn format(&self) -> StoredFormat {
        self.nats.layout.format()
    }
}

/// A checkpoint that is being written, and what it will replace.
struct Saving {
    task: AbortOnDropHandle<Result<ArchiveSize>>,
    log_bytes: u64,
    replay_cost: u64,
}

pub(super) struct Appender {
    log: StreamLog,
    queued: mpsc::UnboundedReceiver<Pending>,
    waiting: VecDeque<Pending>,
    epoch: Epoch,
    checkpoint: ArchiveSize,
    saving: Option<Saving>,
    next_checkpoint_from: Instant,
    waits_again_from: Instant,
    /// What the latest group may add to the sketches. It is claimed until it shows in their memory.
    unapplied_bytes: u64,
}

fn growth_of(entry: &Pending) -> u64 {
    match entry.purpose {
        // `growth_bytes` assumes that every item is new, so the record's length is often a tighter estimate.
        Purpose::Store { growth_bytes } => growth_bytes.min(entry.record.len() * 3 / 2) as u64,
        Purpose::Free => 0,
    }
}

fn refuse(entries: impl Iterator<Item = Pending>, refusal: &Error) {
    entries.for_each(|entry| drop(entry.saved.send(Err(refusal.clone()))));
}

impl Appender {
    /// Becomes the log of the registry that `log` has filled.
    pub(super) fn attach(log: StreamLog, checkpoint: ArchiveSize) -> Self {
        let (pending, queued) = mpsc::unbounded_channel();
        log.registry.attach(Arc::new(Queue {
            pending,
            lease: log.lease.clone(),
            nats: log.nats.clone(),
        }));
        let (now, (waiting, epoch, saving)) = (Instant::now(), Default::default());
        Self {
            log,
            queued,
            waiting,
            epoch,
            checkpoint,
            saving,
            next_checkpoint_from: now,
            waits_again_from: now,
            unapplied_bytes: 0,
        }
    }

    /// Saves commands until one cannot be. Its fate is then unknown, so the
    /// partition must be loaded anew.
    pub(super) async fn run(mut self) -> Error {
        let nats = self.log.nats.clone();
        loop {
            self.tend(false);
            if self.waiting.is_empty() {
                let Ok(Some(first)) = timeout(IDLE_LOOK_EVERY, self.queued.recv()).await else {
                    self.unapplied_bytes = 0;
                    continue;
                };
                self.waiting.push_back(first);
            }
            let turn = nats.publishing.acquire().await;
            let mut saving = pin!(self.save_next_group());
            let early = timeout(LONGEST_TURN, &mut saving).await;
            drop(turn);
            if let Err(error) = if let Ok(saved) = early { saved } else { saving.await } {
                return error;
            }
        }
    }

    fn next_group(&mut self) -> Vec<Pending> {
        self.waiting.extend(std::iter::from_fn(|| self.queued.try_recv().ok()));
        let full_bytes = FULL_GROUP_BYTES.min(self.log.nats.room.for_log(self.log.partition) / 4);
        let mut bytes = 0;
        let fitting = self.waiting.iter().take(GROUP_RECORDS).take_while(|entry| {
            bytes += entry.record.len() as u64;
            bytes <= full_bytes
        });
        let count = fitting.count().max(1);
        self.waiting.drain(..count).collect()
    }

    async fn save_next_group(&mut self) -> Result<()> {
        let mut entries = self.next_group();
        self.refuse_growth_beyond_room(&mut entries).await;
        while !entries.is_empty() {
            match self.save(&entries).await {
                Ok(()) => {
                    for (entry, sequence) in
                        entries.drain(..).zip(self.log.last * GROUP_RECORDS as u64..)
                    {
                        let _ = entry.saved.send(Ok(self.epoch.receipt(sequence)));
                    }
                }
                // The group is surely not saved, so reads go on. Its drops get a try of their own.
                Err(full) if full.code == Code::DiskFull => {
                    let only_drops = entries.iter().all(|entry| entry.purpose == Purpose::Free);
                    refuse(
                        entries
                            .extract_if(.., |entry| only_drops || entry.purpose != Purpose::Free),
                        &full,
                    );
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    async fn refuse_growth_beyond_room(&mut self, entries: &mut Vec<Pending>) {
        let growth: u64 = entries.iter().map(growth_of).sum();
        let fits = |nats: &Nats| growth <= nats.room.for_growth() && !nats.room.grows_too_fast();
        if growth == 0 || self.wait_for(fits, Instant::now() + GROWTH_TIMEOUT).await {
            return;
        }
        let mut left = self.log.nats.room.for_growth();
        let does_not_fit = |entry: &mut Pending| {
            left.checked_sub(growth_of(entry)).map(|rest| left = rest).is_none()
        };
        let refusal = Code::DiskFull
            .because("the sketches fill their share of JetStream; drop some, or give it more room");
        refuse(entries.extract_if(.., does_not_fit), &refusal);
        self.log.nats.room.note_refused_growth();
    }

    async fn save(&mut self, entries: &[Pending]) -> Result<()> {
        self.unapplied_bytes = entries.iter().map(growth_of).sum();
        let records: Vec<_> = entries.iter().map(|entry| &entry.record).collect();
        let (format, plain_bytes) =
            (self.log.nats.layout.format(), records.iter().map(|it| it.len()).sum());
        let group = blocking::run(plain_bytes, || group::encode(&records, format)).await?;
        let group = self.log.registry.budget().nothing(Pool::Requests).attach(group);
        let (partition, bytes) = (self.log.partition, self.log.stored_len(group.len()));
        let only_drops = entries.iter().all(|entry| entry.purpose == Purpose::Free);
        let deadline = Instant::now() + LOG_ROOM_TIMEOUT;
        loop {
            let most = self.log.nats.room.for_log(partition);
            let takes = |nats: &Nats| nats.room.log_takes(partition, bytes);
            let may_fit = bytes <= most
                || self.log.nats.room.has_hit_limit()
                || self.log.nats.room.is_tight();
            if !(only_drops || (may_fit && self.wait_for(takes, deadline).await)) {
                return Err(Code::DiskFull.because(format!(
                    "JetStream has no room to log {}, of the {} that this partition's log may take; send less \
                     at a time, drop some sketches, or give it more room",
                    ByteSize(bytes),
                    ByteSize(most)
                )));
            }
            // Other partitions must see the claim while the group is on its way.
            self.claim(bytes);
            match self.log.save(&group, format).await {
                Err(full) if full.code == Code::DiskFull && Instant::now() < deadline => {
                    sleep(20 * ROOM_LOOK_EVERY).await
                }
                saved => {
                    self.log.replay_cost += plain_bytes as u64;
                    return saved;
                }
            }
        }
    }

    async fn wait_for(&mut self, has_room: impl Fn(&Nats) -> bool, deadline: Instant) -> bool {
        while !has_room(&self.log.nats) {
            let now = Instant::now();
            if now < self.waits_again_from {
                return false;
            }
            if now >= deadline {
                self.waits_again_from = now + NO_WAITING_FOR;
                return false;
            }
            self.tend(true);
            sleep(ROOM_LOOK_EVERY).await;
            self.unapplied_bytes = 0;
        }
        true
    }

    fn claim(&self, more_log_bytes: u64) {
        let claim = Claim {
            log: self.log.stored_bytes + more_log_bytes,
            checkpoint: self.checkpoint.file_bytes,
            next_checkpoint: self.checkpoint.next_file_bytes(self.log.registry.memory_bytes())
                + self.unapplied_bytes,
        };
        self.log.nats.room.renew_claim(self.log.partition, claim);
    }

    /// Takes in a finished checkpoint, renews the claim, and starts a checkpoint if one is due.
    fn tend(&mut self, wants_room: bool) {
        let partition = self.log.partition;
        if let Some(Saving { task, log_bytes, replay_cost }) =
            self.saving.take_if(|it| it.task.is_finished())
        {
            match tokio::task::unconstrained(task).now_or_never() {
                Some(Ok(Ok(size))) => {
                    self.checkpoint = size;
                    self.log.stored_bytes -= log_bytes;
                    self.log.replay_cost -= replay_cost;
                }
                failed => {
                    let error =
                        failed.and_then(Result::ok).and_then(Result::err).map(|error| error.detail);
                    tracing::warn!(
                        partition,
                        error,
                        "a checkpoint failed; the log is kept until the next"
                    );
                    self.next_checkpoint_from = Instant::now() + RETRY_CHECKPOINT_AFTER;
                }
            }
        }
        self.claim(0);
        let room = &self.log.nats.room;
        let is_due = || {
            self.log.replay_cost > self.checkpoint.file_bytes.max(LEAST_LOG_BYTES)
                || (wants_room && self.log.stored_bytes > 0)
                || room.wants_checkpoint(partition)
        };
        if self.saving.is_none()
            && is_due()
            && room.checkpoint_fits(partition)
            && Instant::now() >= self.next_checkpoint_from
        {
            self.start_checkpoint();
        }
    }

    fn start_checkpoint(&mut self) {
        let StreamLog { partition, last, stored_bytes, replay_cost, .. } = self.log;
        let (nats, lease, registry) =
            (self.log.nats.clone(), self.log.lease.clone(), self.log.registry.clone());
        let epoch = std::mem::take(&mut self.epoch);
        let task = tokio::spawn(async move {
            checkpoint::save(nats, partition, &lease, registry, (epoch, last + 1)).await
        });
        self.saving = Some(Saving {
            task: AbortOnDropHandle::new(task),
            log_bytes: stored_bytes,
            replay_cost,
        });
    }
}
