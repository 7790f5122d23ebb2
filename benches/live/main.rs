//! Error against age, on streams of things that open and close. `scripts/bench/run --only live`
//! starts Redis and runs this with: its port, the SVG file to draw, and any recorded streams.

mod contenders;
mod plot;
mod streams;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io::Read;

use topkd::sketch::Algorithm;

use self::contenders::{Contender, Events, Listing, Local, RedisPair, SortedSet};
use self::streams::{Closing, OPEN, Settings, Stream, name};

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;
type Counts = HashMap<String, u64>;

const BYTES: u64 = 58_000;
const ITEM_BYTES: u64 = 12;
const TOP: usize = 100;
const BATCH_STEPS: usize = 500;
const COLUMNS: &str = "true top 100 found | rows `guaranteed` | mean error of their counts | \
                       `max_error` / total | bytes | million events a second |";
const RULE: &str = "--:|--:|--:|--:|--:|--:|";

/// Returns a contender's row of the results table, and its mean error.
fn score(contender: &mut dyn Contender, truth: &Counts) -> Outcome<(String, f64)> {
    let mut top: Vec<_> = truth.iter().filter(|(_, count)| **count > 0).collect();
    top.sort_by_key(|&(item, count)| (Reverse(count), item));
    top.truncate(TOP);
    let asked: Vec<_> = top.iter().map(|(item, _)| item.as_str()).collect();
    let Listing { listed, counts, bounds, bytes, events_per_second } = contender.list(&asked)?;
    let kth_count = top.last().map(|&(_, count)| count);
    let found = listed.iter().filter(|item| truth.get(*item) >= kth_count).count();
    let errors =
        counts.iter().zip(&top).map(|(&guess, (_, count))| guess as f64 / **count as f64 - 1.0);
    let error = errors.map(f64::abs).sum::<f64>() / top.len() as f64;
    let total = truth.values().sum::<u64>() as f64;
    let [guaranteed, widest] = bounds.map_or([String::new(), String::new()], |(rows, widest)| {
        [rows.to_string(), format!("{:.3}%", 100.0 * widest as f64 / total)]
    });
    let (name, speed) = (contender.name(), events_per_second / 1e6);
    let row = format!(
        "{name} | {found} | {guaranteed} | {:.2}% | {widest} | {bytes} | {speed:.1} |",
        100.0 * error
    );
    Ok((row, error))
}

fn turn_over(
    stream: &mut Stream,
    turnovers: usize,
    contenders: &mut [Box<dyn Contender>],
) -> Outcome {
    let (mut numbered, mut buffer) = (Vec::new(), String::new());
    for _ in 0..turnovers * OPEN / BATCH_STEPS {
        (0..BATCH_STEPS).for_each(|_| stream.step(&mut numbered));
        let mut events = Events::default();
        for (item, weight) in numbered.drain(..) {
            events.push(name(item, &mut buffer), weight)?;
        }
        contenders.iter_mut().try_for_each(|contender| contender.apply(&events))?;
    }
    Ok(())
}

fn local(algorithms: &[Algorithm], item_bytes: u64) -> Outcome<Vec<Box<dyn Contender>>> {
    let fitted = |&algorithm| {
        Outcome::<Box<dyn Contender>>::Ok(Box::new(Local::new(algorithm, item_bytes)?))
    };
    algorithms.iter().map(fitted).collect()
}

fn by_age(redis_port: u16, svg: &str) -> Outcome {
    println!("\n### By age\n\n| turnovers | | {COLUMNS}\n|--:|---|{RULE}");
    let mut contenders =
        local(&[Algorithm::Live, Algorithm::Filtered, Algorithm::CountMin], ITEM_BYTES)?;
    contenders.push(Box::new(RedisPair::new(redis_port)?));
    contenders.push(Box::new(SortedSet::new(redis_port)?));
    let (mut stream, mut age) = (Stream::new(Settings::USUAL, 1), 0);
    let mut curves: Vec<_> = contenders.iter().map(|it| (it.name(), Vec::new())).collect();
    for next in [2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000] {
        // The slower contenders stop once their trend is plain. The sorted set stays exact.
        contenders.truncate(match next {
            ..=10 => 5,
            11..=1000 => 4,
            _ => 2,
        });
        turn_over(&mut stream, next - age, &mut contenders)?;
        age = next;
        let truth = stream.counts();
        for (contender, (_, points)) in contenders.iter_mut().zip(&mut curves) {
            let (row, error) = score(&mut **contender, &truth)?;
            points.push((age as f64, 100.0 * error));
            if [10, 1000, 10_000].contains(&age) {
                println!("| {age} | {row}");
            }
        }
    }
    plot::draw(svg, &curves[..4])
}

fn print_rows(label: &str, contenders: &mut [Box<dyn Contender>], truth: &Counts) -> Outcome {
    for contender in contenders {
        println!("| {label} | {}", score(&mut **contender, truth)?.0);
    }
    Ok(())
}

fn other_streams(files: &[String]) -> Outcome {
    const PAIR: [Algorithm; 2] = [Algorithm::Live, Algorithm::Filtered];
    println!("\n### Other streams\n\n| stream | | {COLUMNS}\n|---|---|{RULE}");
    let usual = Settings::USUAL;
    for (label, settings) in [
        ("oldest first", Settings { closing: Closing::OldestFirst, ..usual }),
        ("long-tailed lifetimes", Settings { closing: Closing::LongTailed, ..usual }),
        ("Zipf 0.8", Settings { skew: 0.8, ..usual }),
        ("Zipf 1.2", Settings { skew: 1.2, ..usual }),
        ("weights to 1,000", Settings { max_weight: 1000, ..usual }),
        ("weights to 10^9", Settings { max_weight: 1_000_000_000, ..usual }),
    ] {
        let (mut stream, mut contenders) = (Stream::new(settings, 1), local(&PAIR, ITEM_BYTES)?);
        turn_over(&mut stream, 300, &mut contenders)?;
        print_rows(label, &mut contenders, &stream.counts())?;
    }
    let (mut stream, mut contenders) = (Stream::new(usual, 1), local(&PAIR, ITEM_BYTES)?);
    turn_over(&mut stream, 10, &mut contenders)?;
    for (label, target, turnovers) in [
        ("swollen twentyfold", 20 * OPEN, 40),
        ("drained again", OPEN, 20),
        ("100 turnovers later", OPEN, 100),
    ] {
        stream.target = target;
        turn_over(&mut stream, turnovers, &mut contenders)?;
        print_rows(label, &mut contenders, &stream.counts())?;
    }
    files.iter().try_for_each(|path| recorded(path, &PAIR))
}

/// A file of `item<TAB>signed weight` lines, plain or gzip.
fn recorded(path: &str, algorithms: &[Algorithm]) -> Outcome {
    let (mut file, mut text) = (std::fs::File::open(path)?, String::new());
    match path.ends_with(".gz") {
        true => flate2::read::MultiGzDecoder::new(file).read_to_string(&mut text)?,
        false => file.read_to_string(&mut text)?,
    };
    let (mut events, mut truth) = (Events::default(), Counts::new());
    for line in text.lines() {
        let mut cells = line.split('\t');
        let (item, weight) =
            (cells.next().unwrap_or_default(), cells.next().ok_or("no weight")?.parse()?);
        events.push(item, weight)?;
        let count = truth.entry(item.to_owned()).or_default();
        *count = count.saturating_add_signed(weight);
    }
    let item_bytes = truth.keys().map(String::len).sum::<usize>() / truth.len().max(1);
    let mut contenders = local(algorithms, item_bytes as u64)?;
    contenders.iter_mut().try_for_each(|contender| contender.apply(&events))?;
    let label = path.rsplit('/').next().and_then(|name| name.split('.').next()).unwrap_or(path);
    print_rows(label, &mut contenders, &truth)
}

fn main() -> Outcome {
    let args: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    // `cargo test --all-targets` runs this too, with no arguments.
    let [port, svg, files @ ..] = &args[..] else { return Ok(()) };
    by_age(port.parse()?, svg)?;
    other_streams(files)
}
