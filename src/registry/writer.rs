//! The path of a write: prepare, log, apply, answer.
//!
//! Each sketch has at most one writer: a task that runs while writes wait. A
//! command is applied only once it is saved, so no reader sees what a crash
//! could undo. Batches are logged without waiting for those before them, which
//! allows group commit; any other write runs alone, against the exact state.
//! The writer owns the write, so a client that hangs up cannot leave it half done.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use tokio::sync::oneshot;

use super::command::Change;
use super::description::Description;
use super::keys::Outcome;
use super::log::{Receipt, Ticket};
use super::prepare::{Backlog, Decision, Prepared, Preparer};
use super::request::{Request, Write, Written};
use super::retries::Identity;
use super::slot::{Job, Responder, Slot, SlotState};
use super::slots::Registry;
use crate::error::{Code, Error, Result};
use crate::limits::Pool;
use crate::limits::blocking::{self, LIGHT_BYTES};
use crate::sketch::Clock;

const MAX_WAITING: usize = 4096;
const MAX_BEING_SAVED: usize = 256;

struct BeingSaved {
    prepared: Prepared,
    cost: usize,
    ticket: Ticket,
    reply: Responder,
}

impl Write {
    fn is_events(&self) -> bool {
        matches!(self, Self::Events { .. })
    }

    /// Roughly the bytes that it touches.
    fn cost(&self, state: &SlotState) -> usize {
        match self {
            Self::Events { batch, .. } => batch.used_bytes(),
            Self::Merge(_) | Self::Restore { .. } => usize::MAX,
            _ => state.contents.memory_bytes(),
        }
    }
}

impl Registry {
    pub(super) async fn queue(self: &Arc<Self>, name: &str, request: Request) -> Result<Written> {
        let is_events = request.write.is_events();
        let written = self.wait_in_line(name, request).await;
        if is_events
            && written.as_ref().is_err_and(|error| error.code.http_status() >= 500)
            && let Some(slot) = self.slot(name)
        {
            slot.state.read().await.contents.note_refusal(self.now_ms());
        }
        written
    }

    async fn wait_in_line(self: &Arc<Self>, name: &str, request: Request) -> Result<Written> {
        let answer = loop {
            let slot = self.slot_for(name);
            let mut inbox = slot.inbox.lock();
            if inbox.retired {
                continue;
            }
            if inbox.jobs.len() >= MAX_WAITING {
                return Err(Code::SketchBusy.because(format!(
                    "{MAX_WAITING} writes are waiting for this sketch; send fewer, larger batches"
                )));
            }
            let was_idle = !std::mem::replace(&mut inbox.busy, true);
            // With no log to wait for, a small batch needs no task of its own.
            if was_idle
                && self.log.get().is_none()
                && request.write.is_events()
                && let Ok(mut state) = slot.state.try_write()
                && request.write.cost(&state) <= LIGHT_BYTES
                && let now_ms = self.now_ms()
                && !self.needs_upkeep(&state, &request.write, now_ms)
            {
                drop(inbox);
                let written = match self.prepare(&slot, &state, Backlog::default(), request, now_ms)
                {
                    Ok(Decision::Prepared(prepared)) => self.commit(&slot, &mut state, prepared, 0),
                    Ok(Decision::Answered(outcome)) => {
                        Ok(Written { outcome, ..Written::default() })
                    }
                    Err(error) => Err(error),
                };
                if !self.go_idle(&slot, &state) {
                    tokio::spawn(SketchWriter::new(self, &slot).run());
                }
                return written;
            }
            let (reply, answer) = oneshot::channel();
            inbox.jobs.push_back(Job { request, reply });
            drop(inbox);
            if was_idle {
                tokio::spawn(SketchWriter::new(self, &slot).run());
            } else {
                slot.arrived.notify_one();
            }
            break answer;
        };
        answer.await.unwrap_or_else(|_| Err(Error::interrupted()))
    }

    fn prepare(
        &self,
        slot: &Slot,
        state: &SlotState,
        backlog: Backlog,
        request: Request,
        now_ms: i64,
    ) -> Result<Decision> {
        let health = self.log.get().map_or(Ok(()), |log| log.health());
        let frees = match request.write {
            Write::Drop => true,
            Write::Maintain => state.contents.is_expired(now_ms),
            _ => false,
        };
        if !frees || health.as_ref().is_err_and(|error| error.code != Code::DiskFull) {
            health.clone()?;
        }
        let preparer = Preparer {
            name: &slot.name,
            contents: &state.contents,
            backlog,
            budget: &self.budget,
            quota: &state.quota,
            now_ms,
            key_horizon_ms: self.key_horizon_ms,
            format: self.format(),
        };
        // Preparing changes nothing, so a fault in it need not take the writer down.
        let decision = catch_unwind(AssertUnwindSafe(|| preparer.prepare(request)))
            .unwrap_or_else(|_| {
                Err(Code::Internal.because("this write hit a fault in topkd; nothing was changed"))
            })?;
        if matches!(decision, Decision::Answered(_)) {
            health.map(|()| decision)
        } else {
            Ok(decision)
        }
    }

    /// Whether a write must wait for the sketch to be cleared or moved back in time.
    fn needs_upkeep(&self, state: &SlotState, write: &Write, now_ms: i64) -> bool {
        let adds = matches!(write, Write::Events { .. } | Write::Merge(_));
        state.contents.is_expired(now_ms)
            || (adds && state.contents.is_ahead_of(now_ms) && self.format().can_rewind_windows())
    }

    fn commit(
        &self,
        slot: &Arc<Slot>,
        state: &mut SlotState,
        prepared: Prepared,
        sequence: u64,
    ) -> Result<Written> {
        let Prepared { command, reserved, refusal, .. } = prepared;
        let describe = !matches!(command.change, Change::Events { .. });
        let (time_ms, created) = (command.time_ms, state.contents.sketch.is_none());
        if !matches!(command.change, Change::Events { .. } | Change::Merge(_) | Change::Advance) {
            state.lineage = state.lineage.wrapping_add(1);
            self.pane_cache.forget(&slot.name);
        }
        // Half a command must never be served or reach a snapshot.
        let effect = catch_unwind(AssertUnwindSafe(|| state.contents.apply(&slot.name, command)))
            .unwrap_or_else(|_| std::process::abort());
        state.sequence = sequence;
        self.account(slot, state);
        drop(reserved);
        let effect = effect?;
        self.count_weights(state, effect.weights);
        if let Some(incident) = effect.incident {
            self.budget.incidents.report(incident, Some(&slot.name));
        }
        Ok(Written {
            created,
            refusal,
            has_event_clock: state
                .contents
                .sketch
                .as_ref()
                .and_then(|it| it.spec().window.as_ref())
                .is_some_and(|it| it.clock == Clock::Event),
            warnings: effect.warnings.sentences(),
            ..written(slot, state, effect.outcome, describe, time_ms)
        })
    }

    /// Ends a writer's work unless more has arrived, and removes a slot left empty.
    fn go_idle(&self, slot: &Slot, state: &SlotState) -> bool {
        let mut inbox = slot.inbox.lock();
        if !inbox.jobs.is_empty() {
            return false;
        }
        inbox.jobs = VecDeque::new();
        inbox.busy = false;
        if state.contents.is_empty() {
            inbox.retired = true;
            self.remove(&slot.name);
        }
        true
    }
}

struct SketchWriter {
    registry: Arc<Registry>,
    slot: Arc<Slot>,
    being_saved: VecDeque<BeingSaved>,
}

impl SketchWriter {
    fn new(registry: &Arc<Registry>, slot: &Arc<Slot>) -> Self {
        Self { registry: registry.clone(), slot: slot.clone(), being_saved: VecDeque::new() }
    }

    async fn run(mut self) {
        loop {
            while let Some(job) = self.next_job() {
                self.start(job).await;
            }
            let Some(oldest) = self.being_saved.front_mut() else {
                if self.registry.go_idle(&self.slot, &*self.slot.state.read().await) {
                    return;
                }
                continue;
            };
            tokio::select! {
                biased;
                receipt = &mut oldest.ticket => {
                    self.finish_oldest(receipt.ok()).await;
                }
                () = self.slot.arrived.notified() => {}
            }
        }
    }

    /// `receipt` is absent if the log has closed.
    async fn finish_oldest(&mut self, receipt: Option<Result<Receipt>>) {
        let Some(saved) = self.being_saved.pop_front() else { return };
        let written = match receipt.unwrap_or_else(|| Err(Error::interrupted())) {
            Ok(receipt) => self.apply(saved.prepared, saved.cost, receipt.sequence).await,
            Err(error) => Err(error),
        };
        answer(saved.reply, written);
    }

    fn next_job(&self) -> Option<Job> {
        let may_start = |job: &mut Job| {
            self.being_saved.back().is_none_or(|last| {
                job.request.write.is_events()
                    && last.prepared.share.batches > 0
                    && self.being_saved.len() < MAX_BEING_SAVED
            })
        };
        self.slot.inbox.lock().jobs.pop_front_if(may_start)
    }

    async fn start(&mut self, Job { request, reply }: Job) {
        let (registry, slot) = (self.registry.clone(), self.slot.clone());
        let now_ms = registry.now_ms();
        let needs_upkeep = registry.needs_upkeep(&*slot.state.read().await, &request.write, now_ms);
        if needs_upkeep && let Err(error) = self.do_upkeep(now_ms).await {
            return answer(reply, Err(error));
        }
        let state = slot.state.read().await;
        let (cost, describe) = (request.write.cost(&state), !request.write.is_events());
        let mut backlog = Backlog::default();
        self.being_saved.iter().for_each(|earlier| backlog.add(earlier.prepared.share));
        let prepare = || registry.prepare(&slot, &state, backlog, request, now_ms);
        let prepared = match blocking::run(cost, prepare).await {
            Ok(Decision::Prepared(prepared)) => prepared,
            Ok(Decision::Answered(outcome)) => {
                return answer(reply, Ok(written(&slot, &state, outcome, describe, now_ms)));
            }
            Err(error) => return answer(reply, Err(error)),
        };
        drop(state);
        match blocking::run(cost, || self.log(&prepared)).await {
            Some(ticket) => {
                self.being_saved.push_back(BeingSaved { prepared, cost, ticket, reply })
            }
            None => answer(reply, self.apply(prepared, cost, 0).await),
        }
    }

    /// Clears a sketch that is past its ttl, or moves its window back, before the next write meets it.
    async fn do_upkeep(&mut self, now_ms: i64) -> Result<()> {
        while let Some(oldest) = self.being_saved.front_mut() {
            let receipt = (&mut oldest.ticket).await;
            self.finish_oldest(receipt.ok()).await;
        }
        let memory = self.registry.budget.nothing(Pool::Requests);
        let request = Request { write: Write::Maintain, identity: Identity::default(), memory };
        let state = self.slot.state.read().await;
        let decision =
            self.registry.prepare(&self.slot, &state, Backlog::default(), request, now_ms)?;
        drop(state);
        let Decision::Prepared(prepared) = decision else { return Ok(()) };
        let receipt = match self.log(&prepared) {
            Some(ticket) => Some(ticket.await.map_err(|_| Error::interrupted())??),
            None => None,
        };
        self.apply(prepared, 0, receipt.as_ref().map_or(0, |receipt| receipt.sequence))
            .await
            .map(drop)
    }

    fn log(&self, prepared: &Prepared) -> Option<Ticket> {
        self.registry
            .log
            .get()
            .map(|log| log.append(prepared.command.encode(&self.slot.name), prepared.purpose()))
    }

    async fn apply(&self, prepared: Prepared, cost: usize, sequence: u64) -> Result<Written> {
        let mut state = self.slot.state.write().await;
        blocking::run(cost, || self.registry.commit(&self.slot, &mut state, prepared, sequence))
            .await
    }
}

fn written(
    slot: &Slot,
    state: &SlotState,
    outcome: Outcome,
    describe: bool,
    now_ms: i64,
) -> Written {
    let sketch = state.contents.sketch.as_deref().filter(|_| describe);
    let description = sketch.map(|sketch| {
        Box::new(Description::of(
            &slot.name,
            sketch,
            state.contents.retries.summary(),
            sketch.stats(now_ms),
            now_ms,
        ))
    });
    Written { outcome, description, ..Written::default() }
}

fn answer(reply: Responder, written: Result<Written>) {
    // The client may have hung up; its retry finds the key.
    let _ = reply.send(written);
}
