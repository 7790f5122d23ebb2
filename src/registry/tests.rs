//! The registry on a clock that is set by hand: keys, ttl, panes, and replay.

use std::sync::Arc;

use parking_lot::Mutex;

use super::facade::Registry;
use super::log::{ApplyBarrier, Log, PendingCommand, Purpose, Ticket};
use super::messages::{Read, Write};
use super::retries::{DEFAULT_KEY_RETENTION_MS, Outcome};
use super::testing::{TestClock, events, spec};
use crate::error::{Code, Result};
use crate::limits::Pool;
use crate::sketch::{Answer, Question, Range, Rank};

/// Saves at once, and keeps the records for a replay.
#[derive(Default)]
struct MemoryLog(Mutex<Vec<Vec<u8>>>, ApplyBarrier);

impl Log for MemoryLog {
    fn append(&self, record: Vec<u8>, purpose: Purpose) -> Ticket {
        let (entry, ticket) = PendingCommand::new(record, purpose);
        let mut records = self.0.lock();
        records.push(entry.record);
        let _ = entry.saved.send(Ok(self.1.receipt(records.len() as u64)));
        ticket
    }

    fn health(&self) -> Result<()> {
        Ok(())
    }
}

/// Whatever a test does, a replay of its log must give the same state.
struct Fixture {
    clock: TestClock,
    registry: Arc<Registry>,
    log: Arc<MemoryLog>,
    runtime: tokio::runtime::Runtime,
}

impl Fixture {
    fn new() -> Self {
        let clock = TestClock::default();
        let log = Arc::new(MemoryLog::default());
        let registry = clock.registry();
        registry.attach(log.clone());
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        Self { clock, registry, log, runtime }
    }

    fn write(&self, write: Write, key: Option<&str>) -> Result<Outcome> {
        let written = self.registry.write("s", self.registry.request(write, key));
        self.runtime.block_on(written).map(|written| written.outcome)
    }

    fn top(&self) -> Result<Vec<(String, i64)>> {
        let read = Read::Answer(Question::TopK { k: 10, rank: Rank::Count }, Range::default());
        let answer: Answer =
            self.runtime.block_on(self.registry.read("s", &read))?.value.try_into()?;
        Ok(answer.items.into_iter().map(|row| (row.item, row.count)).collect())
    }

    fn sweep_at(&self, seconds: i64) {
        self.clock.set_seconds(seconds);
        self.runtime.block_on(self.registry.sweep(false));
    }

    fn holds_nothing(&self) -> bool {
        let pools = [Pool::Stored, Pool::Sketches, Pool::Series, Pool::TopSeries, Pool::Requests];
        pools.iter().all(|&pool| self.registry.budget().used(pool) == 0)
            && self.registry.slots.is_empty()
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        let replayed = TestClock::default().registry();
        for (record, sequence) in self.log.0.lock().iter().zip(1..) {
            replayed.replay(sequence, record.clone().into()).unwrap();
        }
        assert!(std::thread::panicking() || replayed.states() == self.registry.states());
    }
}

#[test]
fn a_ttl_runs_from_the_last_write_and_leaves_nothing_behind() {
    let fixture = Fixture::new();
    let spec = spec(r#"{"ttl": "10s", "metrics": {}}"#);
    fixture.write(events(&spec, &[("a", 1)]), Some("k")).unwrap();
    fixture.clock.set_seconds(9);
    fixture.write(events(&spec, &[("a", 1)]), None).unwrap();
    fixture.sweep_at(18);
    assert_eq!(fixture.top().unwrap(), [("a".into(), 2)]);
    fixture.clock.set_seconds(19);
    assert_eq!(fixture.top().unwrap_err().code, Code::SketchNotFound);
    fixture.sweep_at(19);
    assert!(fixture.holds_nothing());
}

#[test]
fn a_write_after_the_ttl_starts_afresh_even_before_the_sweep() {
    let fixture = Fixture::new();
    let spec = spec(r#"{"ttl": "10s"}"#);
    fixture.write(events(&spec, &[("a", 1)]), Some("k")).unwrap();
    fixture.clock.set_seconds(10);
    assert!(!fixture.write(events(&spec, &[("a", 1)]), Some("k")).unwrap().duplicate);
    assert_eq!(fixture.top().unwrap(), [("a".into(), 1)]);
}

#[test]
fn panes_are_freed_without_writes_and_a_clock_that_steps_back_revives_none() {
    let fixture = Fixture::new();
    let spec = spec(r#"{"window": {"span": "1m", "step": "10s"}}"#);
    fixture.write(events(&spec, &[("old", 1)]), None).unwrap();
    let one_pane = fixture.registry.budget().used(Pool::Stored);
    fixture.clock.set_seconds(50);
    fixture.write(events(&spec, &[("new", 1)]), None).unwrap();
    let two_panes = fixture.registry.budget().used(Pool::Stored);
    fixture.sweep_at(80);
    assert!(one_pane < two_panes && fixture.registry.budget().used(Pool::Stored) < two_panes);
    fixture.sweep_at(5);
    assert_eq!(fixture.write(events(&spec, &[("new", 1)]), None).unwrap().accepted, 1);
    assert_eq!(fixture.top().unwrap(), [("new".into(), 2)]);
}

#[test]
fn keys_outlive_a_reset_and_a_retried_drop_spares_the_next_sketch() {
    let fixture = Fixture::new();
    let spec = spec("{}");
    let insert = || fixture.write(events(&spec, &[("a", 1)]), Some("insert")).unwrap().duplicate;
    assert!(!insert());
    fixture.write(Write::Reset, None).unwrap();
    assert!(insert());
    assert!(!fixture.write(Write::Drop, Some("drop")).unwrap().duplicate);
    assert!(!insert());
    assert!(fixture.write(Write::Drop, Some("drop")).unwrap().duplicate);
    assert_eq!(fixture.top().unwrap(), [("a".into(), 1)]);

    fixture.write(Write::Drop, None).unwrap();
    fixture.sweep_at(DEFAULT_KEY_RETENTION_MS / 1000);
    assert!(fixture.holds_nothing());
}

#[test]
fn of_two_batches_in_one_sync_the_one_that_overflows_is_rejected() {
    let fixture = Fixture::new();
    let spec = spec("{}");
    let write = |item| {
        let request = fixture.registry.request(events(&spec, &[(item, i64::MAX)]), Some(item));
        fixture.registry.write("s", request)
    };
    let (first, second) = fixture.runtime.block_on(async { tokio::join!(write("a"), write("b")) });
    assert!(first.is_ok());
    assert_eq!(second.unwrap_err().code, Code::Overflow);
    assert_eq!(fixture.log.0.lock().len(), 2);
    assert_eq!(fixture.top().unwrap(), [("a".into(), i64::MAX)]);
}

#[test]
fn a_write_is_finished_when_its_client_hangs_up() {
    let fixture = Fixture::new();
    let spec = spec("{}");
    let request = fixture.registry.request(events(&spec, &[("a", 1)]), Some("k"));
    let abandoned =
        async { futures_util::FutureExt::now_or_never(fixture.registry.write("s", request)) };
    assert!(fixture.runtime.block_on(abandoned).is_none());
    assert!(fixture.write(events(&spec, &[("a", 1)]), Some("k")).unwrap().duplicate);
    assert_eq!(fixture.top().unwrap(), [("a".into(), 1)]);
}

#[test]
fn a_replay_and_a_reset_keep_sizes_that_differ_from_the_formulas() {
    let fixture = Fixture::new();
    let mut spec = spec(r#"{"target_bytes": 25000}"#);
    spec.capacity = Some(77);
    fixture.write(events(&spec, &[("a", 1)]), None).unwrap();
    let reset = fixture.registry.write("s", fixture.registry.request(Write::Reset, None));
    assert_eq!(fixture.runtime.block_on(reset).unwrap().description.unwrap().spec, spec);
}

#[test]
fn a_logged_spec_that_cannot_be_used_stops_the_replay() {
    use crate::proto::storage::{Events, Record, record};
    let create = Some(crate::proto::Spec { capacity: Some(0), ..spec("{}").to_proto() });
    let change = Some(record::Change::Events(Events { create, ..Events::default() }));
    let record = prost::Message::encode_to_vec(&Record { change, ..Record::default() });
    let rejection = TestClock::default().registry().replay(1, record.into()).unwrap_err();
    assert!(rejection.detail.contains("capacity"), "{rejection}");
}

#[test]
fn a_rejected_first_write_leaves_nothing() {
    let fixture = Fixture::new();
    let spec = spec(r#"{"algorithm": "space-saving"}"#);
    assert!(fixture.write(events(&spec, &[("a", -1)]), Some("k")).is_err());
    assert!(fixture.holds_nothing());
}

#[test]
fn a_window_that_is_ahead_of_the_clock_restores_and_comes_back_at_its_next_write() {
    let fixture = Fixture::new();
    let spec = spec(r#"{"window": {"span": "1m", "step": "10s"}}"#);
    fixture.clock.set_seconds(7200);
    fixture.write(events(&spec, &[("a", 1)]), None).unwrap();
    fixture.clock.set_seconds(0);
    let saved = fixture.registry.states().remove("s").unwrap().into();
    fixture.write(Write::Restore { saved, replace: true }, None).unwrap();
    fixture.write(events(&spec, &[("a", 1)]), None).unwrap();
    assert_eq!(fixture.top().unwrap(), [("a".into(), 2)]);
    assert_eq!(
        fixture.registry.budget().incidents.count(crate::limits::Incident::WindowRewound),
        1
    );
    fixture.sweep_at(80);
    assert_eq!(fixture.top().unwrap(), []);
}

#[test]
fn a_ttl_does_not_run_out_while_its_producer_is_rejected() {
    let fixture = Fixture::new();
    let spec = spec(r#"{"ttl": "10s"}"#);
    fixture.write(events(&spec, &[("a", 1)]), None).unwrap();
    let budget = fixture.registry.budget();
    let mut all = budget.empty_reservation(Pool::Stored);
    all.force(budget.limit(Pool::Stored));
    for second in [8, 16, 24] {
        fixture.sweep_at(second);
        let rejection = fixture.write(events(&spec, &[(&"b".repeat(4000), 1)]), None).unwrap_err();
        assert_eq!((rejection.code, fixture.top().unwrap().len()), (Code::MemoryFull, 1));
    }
    fixture.sweep_at(34);
    assert_eq!(fixture.top().unwrap_err().code, Code::SketchNotFound);
}
