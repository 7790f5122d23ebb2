//! The library's speed on one thread: `cargo bench --no-default-features --bench sketch [-- FILE]`.
//!
//! The stream is a file of one item a line, or else Zipf 1.0 over a million items like
//! `user:123456`. Each figure is the best of seven runs, since noise only ever slows one.

use std::error::Error;
use std::hint::black_box;
use std::time::Instant;

use datasketches::frequencies::FrequentItemsSketch;
use fastrand::Rng;
use heavykeeper::{BucketedTopK, CuckooTopK};
use topkd::sketch::{Algorithm, Batch, Clock, Digest, Question, Range, Sketch, Spec, WindowSpec};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const EVENTS: usize = 5_000_000;
const UNIVERSE: usize = 1_000_000;
const START_MS: i64 = 1_800_000_000_000;

fn zipf_items() -> Vec<String> {
    let mut rng = Rng::with_seed(1);
    let sums = (1..=UNIVERSE).scan(0.0, |sum, rank| {
        *sum += 1.0 / rank as f64;
        Some(*sum)
    });
    let (sums, mut names): (Vec<f64>, Vec<usize>) = (sums.collect(), (0..UNIVERSE).collect());
    rng.shuffle(&mut names);
    let mut draw = |_| {
        let point = rng.f64() * sums[UNIVERSE - 1];
        format!("user:{}", names[sums.partition_point(|&sum| sum < point)])
    };
    (0..EVENTS).map(&mut draw).collect()
}

/// Batches of 1,000, with a weight for each event's position.
fn batches(items: impl Iterator<Item = String>, weight: fn(usize) -> i64) -> Outcome<Vec<Batch>> {
    let mut batches = Vec::new();
    for (at, item) in items.enumerate() {
        if at % 1000 == 0 {
            batches.push(Batch::new());
        }
        batches[at / 1000].push(&item, weight(at))?;
    }
    Ok(batches)
}

fn best_seconds(mut work: impl FnMut() -> Outcome) -> Outcome<f64> {
    (0..7).try_fold(f64::MAX, |best, _| {
        let started = Instant::now();
        work()?;
        Ok(best.min(started.elapsed().as_secs_f64()))
    })
}

/// The batches arrive evenly over `during_ms`.
fn filled(spec: &Spec, batches: &[Batch], during_ms: i64) -> Outcome<Sketch> {
    let mut sketch = Sketch::new(spec)?;
    for (batch, at) in batches.iter().zip(0..) {
        sketch.apply(batch, START_MS + during_ms * at / batches.len() as i64)?;
    }
    Ok(sketch)
}

fn ingest(name: &str, spec: &Spec, batches: &[Batch], during_ms: i64) -> Outcome {
    let seconds = best_seconds(|| filled(spec, batches, during_ms).map(|it| drop(black_box(it))))?;
    let events: usize = batches.iter().map(Batch::len).sum();
    println!("| {name} | {:.1} |", events as f64 / seconds / 1e6);
    Ok(())
}

fn ingest_table(items: &[String], plain: &[Batch], windowed: &Spec) -> Outcome {
    println!("| ingest | million events a second |\n|---|--:|");
    for &algorithm in Algorithm::ALL {
        ingest(&format!("`{algorithm}`"), &Spec::new(algorithm), plain, 0)?;
    }
    let text = items.concat();
    let seconds = best_seconds(|| {
        // Its map is at most three quarters full, so this is the smallest size that tracks 1,024
        // items.
        let (mut sketch, mut rest) = (FrequentItemsSketch::<String>::new(2048)?, &text[..]);
        for item in items {
            let (item, after) = rest.split_at(item.len());
            sketch.update_ref(item);
            rest = after;
        }
        assert_eq!(sketch.total_weight(), items.len() as u64);
        Ok(())
    })?;
    println!("| DataSketches crate, map of 2,048 | {:.1} |", items.len() as f64 / seconds / 1e6);

    let default = Spec::default();
    ingest("`filtered`, window, into one pane", windowed, plain, 0)?;
    ingest("`filtered`, window, spread over 60 panes", windowed, plain, 3_600_000)?;
    for capacity in [100, 10_000, 100_000, 1_000_000] {
        let spec = Spec::default().with_capacity(capacity);
        ingest(&format!("`filtered`, capacity {capacity}"), &spec, plain, 0)?;
    }
    let same = || items.iter().cloned();
    let weighted = batches(same(), |at| 1 + (at * at % 1499) as i64)?;
    ingest("`filtered`, weights to 1,500", &default, &weighted, 0)?;
    let mixed = batches(same(), |at| if at * at % 1499 < 375 { -1 } else { 1 })?;
    ingest("`filtered`, a quarter deletes", &default, &mixed, 0)?;
    let mut rng = Rng::with_seed(2);
    let uniform = batches(same().map(|_| format!("user:{}", rng.usize(..UNIVERSE))), |_| 1)?;
    ingest("`filtered`, uniform", &default, &uniform, 0)?;
    let distinct = batches((0..items.len()).map(|at| format!("user:{at}")), |_| 1)?;
    ingest("`filtered`, all distinct", &default, &distinct, 0)?;
    for length in [32, 200] {
        let long = batches(same().take(1_000_000).map(|item| format!("{item:/>length$}")), |_| 1)?;
        ingest(&format!("`filtered`, {length}-byte items"), &default, &long, 0)?;
    }
    Ok(())
}

/// One item at a time from one buffer. Each contender takes about 58 KB when the items are short.
fn heavykeeper_table(items: &[String]) -> Outcome {
    println!("\n| items | `insert` | `BucketedTopK` | `CuckooTopK` |\n|---|--:|--:|--:|");
    let long = items.iter().map(|item| format!("{item:/>36}")).collect::<Vec<_>>();
    for (name, items) in [("short", items), ("36 bytes", &long)] {
        let text = items.concat();
        let slices = items.iter().scan(&text[..], |rest, item| {
            let slice;
            (slice, *rest) = rest.split_at(item.len());
            Some(slice)
        });
        let slices = slices.collect::<Vec<_>>();
        let insert = best_seconds(|| {
            let mut sketch = Sketch::new(&Spec::default())?;
            slices.iter().try_for_each(|item| sketch.insert(item, 1).map(drop))?;
            black_box(sketch);
            Ok(())
        })?;
        let bucketed = best_seconds(|| {
            let mut sketch = BucketedTopK::<String>::new(100, 768, 4, 0.9);
            slices.iter().for_each(|&item| sketch.add(item, 1));
            black_box(sketch);
            Ok(())
        })?;
        let cuckoo = best_seconds(|| {
            let mut sketch = CuckooTopK::<String>::new(100, 512, 4, 0.9);
            slices.iter().for_each(|&item| sketch.add(item, 1));
            black_box(sketch);
            Ok(())
        })?;
        let speeds =
            [insert, bucketed, cuckoo].map(|it| format!("{:.1}", items.len() as f64 / it / 1e6));
        println!("| {name} | {} |", speeds.join(" | "));
    }
    Ok(())
}

fn operation_table(items: &[String], plain: &[Batch], windowed: &Spec) -> Outcome {
    println!("\n| operation | milliseconds |\n|---|--:|");
    let time = |name: &str, work: &dyn Fn() -> Outcome| -> Outcome {
        println!("| {name} | {:.3} |", best_seconds(work)? * 1e3);
        Ok(())
    };
    let top = |sketch: &Sketch, k| Ok(sketch.top_k(k).map(|answer| drop(black_box(answer)))?);
    let full = filled(&Spec::default(), plain, 0)?;
    time("top 100 of a full default sketch", &|| top(&full, 100))?;
    let panes = filled(windowed, plain, 3_600_000)?;
    time("top 10 over 60 full panes", &|| top(&panes, 10))?;
    let mixed = batches(items.iter().cloned(), |at| if at % 4 == 0 { -1 } else { 1 })?;
    let both_sides = filled(windowed, &mixed, 3_600_000)?;
    time("the same with deletes in every pane", &|| top(&both_sides, 10))?;
    let distinct = batches((0..items.len()).map(|at| format!("user:{at}")), |_| 1)?;
    let unshared = filled(windowed, &distinct, 3_600_000)?;
    time("the same with no item in two panes", &|| top(&unshared, 10))?;

    let export = full.export();
    let thousand = |work: &dyn Fn() -> Outcome| (0..1000).try_for_each(|_| work());
    time("export 1,000 full default sketches", &|| {
        thousand(&|| {
            black_box(full.export());
            Ok(())
        })
    })?;
    time("import them", &|| {
        thousand(&|| {
            black_box(Sketch::import(&export)?);
            Ok(())
        })
    })?;

    let small = |ten: &[String]| filled(&Spec::default(), &batches(ten.iter().cloned(), |_| 1)?, 0);
    let small = items.chunks(10).take(100_000).map(small).collect::<Outcome<Vec<_>>>()?;
    time("top 10 across 100,000 sketches of ten events", &|| {
        let (question, mut sum) = (Question::top(10), Digest::default());
        for sketch in &small {
            sum.add(sketch.digest(&question, Range::default(), 0)?)?;
        }
        black_box(sum.answer(&question)?);
        Ok(())
    })
}

fn main() -> Outcome {
    let (flags, files): (Vec<_>, Vec<_>) =
        std::env::args().skip(1).partition(|a| a.starts_with('-'));
    // `cargo test --all-targets` runs this too, without the flag.
    if !flags.iter().any(|flag| flag == "--bench") {
        return Ok(());
    }
    let items = match files.first() {
        Some(path) => std::fs::read_to_string(path)?.lines().map(str::to_owned).collect(),
        None => zipf_items(),
    };
    let plain = batches(items.iter().cloned(), |_| 1)?;
    let windowed = Spec::default().with_window(WindowSpec::new("1h", "1m", Clock::Server)?);
    ingest_table(&items, &plain, &windowed)?;
    heavykeeper_table(&items)?;
    operation_table(&items, &plain, &windowed)
}
