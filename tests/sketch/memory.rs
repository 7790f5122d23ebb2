//! Compares the memory that the library reports with an allocator that counts bytes.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use fastrand::Rng;
use serde_json::json;
use topkd::sketch::{Algorithm, Batch, Load, Sketch};

use crate::exports::any_sketch;
use crate::support::*;

thread_local! {
    /// This thread's heap now, and at its highest.
    static HEAP: Cell<(isize, isize)> = const { Cell::new((0, 0)) };
}

fn record(change: isize) {
    let (now, peak) = HEAP.get();
    HEAP.set((now + change, peak.max(now + change)));
}

struct Counting;

// SAFETY: every call is passed to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        record(layout.size() as isize);
        // SAFETY: the caller keeps this method's contract, which is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        record(-(layout.size() as isize));
        // SAFETY: the pointer came from `System.alloc` with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The result of `work`, the heap that it left allocated, and the most that it had at once.
fn measured<T>(work: impl FnOnce() -> T) -> (T, isize, usize) {
    let (before, _) = HEAP.get();
    HEAP.set((before, before));
    let result = work();
    let (after, peak) = HEAP.get();
    (result, after - before, (peak - before) as usize)
}

fn real_bytes(sketch: Sketch) -> usize {
    -measured(|| drop(sketch)).1 as usize
}

/// A batch whose events may have their own times.
fn any_batch(rng: &mut Rng, sketch: &Sketch, now_ms: i64) -> Batch {
    let (len, timed) = (skewed(rng, 300) as usize, rng.bool());
    let mut batch = Batch::new();
    for (item, weight) in stream(rng, len, Deletes::Excessive.allowed_by(sketch.spec().algorithm)) {
        match timed {
            true => batch.push_at(&item, weight, now_ms + rng.i64(-6000..3000)).unwrap(),
            false => batch.push(&item, weight).unwrap(),
        }
    }
    batch
}

#[test]
fn memory_bytes_is_the_heap_and_grows_within_its_bound() {
    for seed in 0..280 {
        let mut rng = Rng::with_seed(seed);
        let mut sketch = any_sketch(seed, &mut rng);
        for now_ms in (0..6).map(|round| round * 1500) {
            let batches: Vec<_> =
                (0..1 + seed % 3).map(|_| any_batch(&mut rng, &sketch, now_ms)).collect();
            let mut load = Load::default();
            batches.iter().for_each(|batch| load.add(Load::of(batch)));
            let max_bytes = sketch.memory_bytes() + sketch.growth_bound(load);
            for (batch, delay_ms) in batches.iter().zip([0, 600, 1200]) {
                sketch.apply(batch, now_ms + delay_ms).unwrap();
                assert!(sketch.memory_bytes() <= max_bytes, "seed {seed}");
            }
        }
        if rng.bool() {
            sketch.merge(&sketch.clone()).unwrap();
        }
        let export = sketch.export();
        let (reloaded, _, peak) = measured(|| Sketch::import(&export).unwrap());
        assert!(peak <= Sketch::import_bound(&export).unwrap(), "seed {seed}");
        let claimed = sketch.memory_bytes();
        assert_eq!([sketch.clone(), reloaded, sketch].map(real_bytes), [claimed; 3], "seed {seed}");
    }
}

#[test]
fn a_full_sketch_of_short_items_reserves_nothing_and_a_hit_allocates_nothing() {
    let fill: Vec<Event> = (0..500).map(|number| (number.to_string(), 1 + number % 9)).collect();
    for &algorithm in Algorithm::ALL {
        let mut sketch = fed(fed(sized(algorithm, 64), &fill), &[("hot", 9999)]);
        assert_eq!(sketch.growth_bound(Load::of(&batch(&fill))), 0, "{algorithm}");
        let hits = batch(&[("hot", 1); 100]);
        assert_eq!(measured(|| sketch.apply(&hits, 0).unwrap()).2, 0, "{algorithm}");
    }
}

#[test]
fn a_sketch_of_ten_items_is_small_whatever_its_capacity() {
    let ten: Vec<Event> = (0..10).map(|number| (format!("/api/v1/orders/{number}"), 1)).collect();
    for spec in [json!({}), json!({"capacity": 4_000_000}), json!({"window": {"span": "1h"}})] {
        let bytes = real_bytes(fed(sketch(spec.clone()), &ten)) + size_of::<Sketch>();
        assert!(bytes < 2048, "{spec}: {bytes}");
    }
}

#[test]
fn a_full_sketch_fits_its_target_and_uses_most_of_it() {
    for (&algorithm, item_bytes) in Algorithm::ALL.iter().flat_map(|a| [(a, 8), (a, 32)]) {
        let spec =
            json!({"algorithm": algorithm, "target_bytes": 25_000, "item_bytes": item_bytes});
        let mut sketch = sketch(spec.clone());
        let planned = sketch.spec().plan().unwrap().bytes as usize;
        for number in 0..3000 {
            let item = format!("{number:0item_bytes$}");
            sketch.insert(&item, 2).unwrap();
            if algorithm != Algorithm::SpaceSaving {
                sketch.delete(&item, 1).unwrap();
            }
            assert!(sketch.memory_bytes() <= planned, "{spec}");
        }
        assert!(planned <= 25_000 && sketch.memory_bytes() > 22_500, "{spec}");
    }
}
