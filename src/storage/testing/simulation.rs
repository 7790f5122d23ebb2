//! Crashes the real registry and store over a faulty disk, from a seed, and
//! compares what survives with a registry that never touches a disk.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::faulty_disk::FaultyDisk;
use crate::error::Code;
use crate::registry::testing::{TestClock, events, spec};
use crate::registry::{Log, PendingCommand, Purpose, Registry, StoredState, Ticket, Write};
use crate::sketch::Sketch;
use crate::storage::recovery::OpenError;
use crate::storage::segment;
use crate::storage::store::{Durability, Health, Store};

const NAMES: [&str; 3] = ["a", "b", "c"];
const SPECS: [&str; 3] = [
    r#"{"capacity": 2}"#,
    r#"{"algorithm": "integrated", "capacity": 3}"#,
    r#"{"algorithm": "unbiased-double", "capacity": 2}"#,
];

/// A log whose commands wait until the test hands them to the store.
struct ManualLog(Mutex<Vec<PendingCommand>>, Arc<Health>);

impl Log for ManualLog {
    fn append(&self, record: Vec<u8>, purpose: Purpose) -> Ticket {
        let (entry, ticket) = PendingCommand::new(record, purpose);
        self.0.lock().push(entry);
        ticket
    }

    fn health(&self) -> crate::error::Result<()> {
        self.1.check()
    }
}

/// One run of the server.
struct Process {
    store: Store,
    registry: Arc<Registry>,
    queue: Arc<ManualLog>,
    runtime: Runtime,
}

impl Process {
    fn start(disk: &FaultyDisk, durability: Durability) -> Result<Self, OpenError> {
        let registry = TestClock::default().registry();
        let store = Store::open(Box::new(disk.clone()), registry.clone(), durability)?;
        let queue = Arc::new(ManualLog(Mutex::default(), store.health.clone()));
        registry.attach(queue.clone());
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        Ok(Self { store, registry, queue, runtime })
    }

    /// Sends the writes at once, and says of each whether the disk rejected it.
    fn write_together(&self, writes: Vec<(&'static str, Write, Option<String>)>) -> Vec<bool> {
        let writes = writes.into_iter().map(|(name, write, key)| {
            self.registry.write(name, self.registry.request(write, key.as_deref()))
        });
        let log = async {
            loop {
                tokio::task::yield_now().await;
                let group = std::mem::take(&mut *self.queue.0.lock());
                if !group.is_empty() {
                    self.store.append(group);
                }
            }
        };
        let answers = self.runtime.block_on(async {
            tokio::select! {
                biased;
                answers = futures_util::future::join_all(writes) => answers,
                never = log => never,
            }
        });
        let by_disk = |code| matches!(code, Code::DiskFull | Code::Unavailable);
        answers.into_iter().map(|answer| answer.is_err_and(|error| by_disk(error.code))).collect()
    }
}

fn random_write(sketch: usize, seed: u64) -> (&'static str, Write, Option<String>) {
    let mut random = fastrand::Rng::with_seed(seed);
    let spec = spec(SPECS[sketch]);
    let entries: Vec<_> = (0..random.usize(..5))
        .map(|_| {
            (["", "p", "q", "r\0", "a rather longer item"][random.usize(..5)], random.i64(-2..6))
        })
        .collect();
    let write = match random.u8(..16) {
        0 => Write::Create(Box::new(spec)),
        1 => Write::Reset,
        2 => Write::Drop,
        3 => {
            let mut part = Sketch::new(&spec).unwrap();
            let mut batch = crate::sketch::Batch::new();
            entries.iter().for_each(|&(item, weight)| batch.push(item, weight).unwrap());
            part.apply(&batch, 0).unwrap();
            Write::Merge(vec![(None, part.export().into())])
        }
        _ => events(&spec, &entries),
    };
    (NAMES[sketch], write, random.bool().then(|| seed.to_string()))
}

/// The states that one sketch went through, or may have.
struct History {
    model: Arc<Registry>,
    states: Vec<Option<Vec<u8>>>,
    /// Indices into `states`: the last acknowledged, and the last that must survive power loss.
    acknowledged: usize,
    durable: usize,
}

impl History {
    fn at(state: Option<Vec<u8>>) -> Self {
        let model = TestClock::default().registry();
        if let Some(saved) = &state {
            assert_eq!(model.load(saved.clone().into()), Ok(0));
        }
        Self { model, states: vec![state], acknowledged: 0, durable: 0 }
    }
}

struct World {
    random: fastrand::Rng,
    durability: Durability,
    histories: [History; 3],
}

impl World {
    fn write(&mut self, process: &Process) {
        let picks: Vec<_> = (0..self.random.usize(1..4))
            .map(|_| (self.random.usize(..3), self.random.u64(..)))
            .collect();
        let writes = picks.iter().map(|&(sketch, seed)| random_write(sketch, seed));
        let rejections = process.write_together(writes.collect());
        for (&(sketch, seed), rejected) in picks.iter().zip(rejections) {
            let history = &mut self.histories[sketch];
            let (name, write, key) = random_write(sketch, seed);
            // A full disk takes drops. Whatever it rejected before them is then void.
            let acknowledged = history.states[history.acknowledged].clone();
            let has_sketch = |saved: &Vec<u8>| {
                !StoredState::open(saved.clone().into()).unwrap().sketch.is_empty()
            };
            if matches!(write, Write::Drop)
                && !rejected
                && acknowledged.as_ref().is_some_and(has_sketch)
            {
                history.states.truncate(history.acknowledged + 1);
                history.model = History::at(acknowledged).model;
            }
            let request = history.model.request(write, key.as_deref());
            let _ = process.runtime.block_on(history.model.write(name, request));
            // After one rejection, later answers rest on a state that the model has left.
            if !rejected && history.acknowledged + 1 == history.states.len() {
                history.acknowledged += 1;
                if self.durability == Durability::Fsync {
                    history.durable = history.acknowledged;
                }
            }
            history.states.push(history.model.states().remove(name));
        }
        let mut live = process.registry.states();
        for (name, history) in NAMES.iter().zip(&self.histories) {
            assert_eq!(
                live.remove(*name),
                history.states[history.acknowledged],
                "{name} in memory"
            );
        }
    }

    fn mark_durable(&mut self) {
        self.histories.iter_mut().for_each(|history| history.durable = history.acknowledged);
    }

    /// After a snapshot, nothing rejected may ever come back.
    fn mark_snapshotted(&mut self) {
        for history in &mut self.histories {
            *history = History::at(history.states[history.acknowledged].clone());
        }
    }

    fn check_restart(&mut self, process: &Process, lost_power: bool) {
        let mut found = process.registry.states();
        for (name, history) in NAMES.iter().zip(&mut self.histories) {
            let found = found.remove(*name);
            let oldest = if lost_power { history.durable } else { history.acknowledged };
            let kept = history.states[oldest..].iter().rposition(|state| *state == found);
            history.acknowledged =
                oldest + kept.unwrap_or_else(|| panic!("{name} lost or gained a write"));
        }
        if process.store.health.check().is_ok() {
            self.mark_snapshotted();
        }
    }
}

/// Returns how many restarts and repairs it went through.
fn simulate(seed: u64) -> (usize, usize) {
    let disk = FaultyDisk::new(seed);
    let durability = if seed.is_multiple_of(3) { Durability::Interval } else { Durability::Fsync };
    let histories = NAMES.map(|_| History::at(None));
    let mut random = fastrand::Rng::with_seed(!seed);
    let world = Arc::new(Mutex::new(World { random: random.fork(), durability, histories }));
    let mut lost_power = false;
    let mut repairs = 0;
    let restarts = random.usize(3..7);
    for _ in 0..restarts {
        disk.medium.lock().steps_left = random.usize(..70);
        disk.medium.lock().fault_rate = [0.0, 0.02, 0.1][random.usize(..3)];
        let process =
            Arc::new(Process::start(&disk, durability).unwrap_or_else(|error| panic!("{error}")));
        world.lock().check_restart(&process, lost_power);
        let hook_world = world.clone();
        let hook_process = process.clone();
        let mut hook_random = random.fork();
        *disk.during_snapshot.lock() = Some(Box::new(move || {
            if hook_random.u8(..4) == 0 {
                hook_world.lock().write(&hook_process);
            }
        }));
        while disk.medium.lock().steps_left > 0 {
            let is_broken = process.store.health.check().is_err();
            match random.u8(..if is_broken { 2 } else { 8 }) {
                0 if process.store.take_snapshot(random.bool()).is_ok() => {
                    if is_broken {
                        repairs += 1;
                        world.lock().mark_snapshotted();
                    }
                }
                2 if process.store.sync().is_ok() => world.lock().mark_durable(),
                _ => world.lock().write(&process),
            }
        }
        *disk.during_snapshot.lock() = None;
        lost_power = random.u8(..4) > 0;
        if lost_power {
            disk.medium.lock().lose_power();
        }
    }
    (restarts, repairs)
}

#[test]
fn a_thousand_seeds_lose_nothing_acknowledged_and_repeat_nothing() {
    let (mut restarts, mut repairs) = (0, 0);
    for seed in 0..1000 {
        let counts = std::panic::catch_unwind(|| simulate(seed));
        let counts = counts.unwrap_or_else(|_| panic!("seed {seed} failed"));
        (restarts, repairs) = (restarts + counts.0, repairs + counts.1);
    }
    assert!(restarts > 3000 && repairs > 300, "{restarts} restarts, {repairs} repairs");
}

/// A killed server's directory: a snapshot, and a log of three groups and a mark.
fn killed_directory() -> (FaultyDisk, String) {
    let disk = FaultyDisk::new(0);
    let process = Process::start(&disk, Durability::Fsync).unwrap();
    let write = || process.write_together(vec![("a", events(&spec("{}"), &[("x", 1)]), None)]);
    write();
    process.store.take_snapshot(false).unwrap();
    assert_eq!([write(), write(), write()], [[false]; 3]);
    process.store.sync().unwrap();
    (disk, segment::file_name(2))
}

#[test]
fn damage_to_any_saved_byte_stops_the_start_and_names_the_file() {
    const MARK_BYTES: usize = 40;
    let (disk, log) = killed_directory();
    for (name, unchecked_bytes) in [("snapshot", 0), (&log, MARK_BYTES)] {
        let length = disk.medium.lock().contents(name).len();
        for offset in 0..length - unchecked_bytes {
            disk.medium.lock().contents(name)[offset] ^= 0x10;
            let error = Process::start(&disk, Durability::Fsync).err().expect("damage went unseen");
            assert!(error.to_string().starts_with(&format!("cannot open {name}: ")), "{error}");
            disk.medium.lock().contents(name)[offset] ^= 0x10;
        }
    }
    assert_eq!(Process::start(&disk, Durability::Fsync).unwrap().registry.states().len(), 1);
}

#[test]
fn a_missing_file_or_a_newer_format_stops_the_start() {
    use crate::storage::disk::Disk;
    for name in ["snapshot", &segment::file_name(2)] {
        let (disk, _) = killed_directory();
        disk.medium.lock().contents(name)[8] += 1;
        let error = Process::start(&disk, Durability::Fsync).err().unwrap().to_string();
        assert!(error.contains(name) && error.contains("run the newer topkd"), "{error}");
        disk.remove(name).unwrap();
        let error = Process::start(&disk, Durability::Fsync).err().unwrap().to_string();
        assert!(error.contains(name) && error.contains("missing"), "{error}");
    }
}

#[test]
fn a_small_disk_is_never_overfilled_and_a_drop_frees_space() {
    const SIZE: usize = 3 << 20;
    let disk = FaultyDisk::new(0);
    disk.medium.lock().size = Some(SIZE);
    let medium = disk.medium.clone();
    *disk.during_snapshot.lock() =
        Some(Box::new(move || assert!(medium.lock().used_bytes() <= SIZE)));
    let process = Process::start(&disk, Durability::Fsync).unwrap();
    let is_rejected = |name, write| {
        let is_rejected = process.write_together(vec![(name, write, None)])[0];
        if process.store.wants_snapshot() {
            process.store.take_snapshot(true).unwrap();
        }
        is_rejected
    };
    let long = |number: usize| events(&spec("{}"), &[(&format!("{number:4000}"), 1)]);
    assert!((0..2000).all(|_| !is_rejected("a", long(0))), "the log alone must not fill it");
    assert!((0..100).all(|number| !is_rejected("b", long(number))));
    let full =
        (0..1000).find(|&number| is_rejected("c", long(number)) && is_rejected("c", long(number)));
    assert!(full > Some(100), "{full:?}");
    assert!(!is_rejected("b", Write::Drop) && !is_rejected("c", long(1000)));
    assert_eq!(Process::start(&disk, Durability::Fsync).unwrap().registry.states().len(), 2);
}
