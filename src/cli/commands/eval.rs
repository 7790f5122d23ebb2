//! `topkd eval`: compares the algorithms on a file or a generated stream.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::{ValueEnum, value_parser};

use crate::cli::error::Error;
use crate::cli::input::driver::{Destination, Driver};
use crate::cli::input::reader::{FileChunk, InputFile};
use crate::cli::input_flags::InputArgs;
use crate::cli::output::summary::Summary;
use crate::cli::output::terminal::{self, Align};
use crate::eval::{Contender, Measure, SizeUnit, Trial, TrialResult, Workload, ZipfSettings, plot};
use crate::ingest::Direction;

const PAPER_COUNTERS: [u64; 6] = [512, 1024, 2048, 4096, 8192, 16_384];
/// These limits exist because the stream and its exact counts are held in memory.
const MAX_EVENTS: i64 = 50_000_000;
const MAX_TEXT_BYTES: usize = 2 << 30;

#[derive(clap::Args)]
pub(crate) struct EvalArgs {
    /// A file in any format that `load` reads; - is standard input [default: the paper's two streams]
    file: Option<PathBuf>,
    /// Generate this stream
    #[arg(long, conflicts_with = "file")]
    stream: Option<Stream>,
    /// The algorithms [default: all that can take the stream]
    #[arg(long, value_delimiter = ',', value_name = "NAME,...")]
    algorithms: Vec<Contender>,
    /// Sizes in the paper's counters [default: 512 to 16384, doubling]
    #[arg(long, value_delimiter = ',', value_name = "N,...", value_parser = value_parser!(u64).range(1..))]
    counters: Vec<u64>,
    /// Sizes in real memory instead, such as 10KB,25KB
    #[arg(long, value_delimiter = ',', value_name = "SIZE,...", conflicts_with = "counters")]
    bytes: Vec<bytesize::ByteSize>,
    /// How many top items F1 is about
    #[arg(short, long, default_value_t = 100, value_parser = value_parser!(u32).range(1..))]
    k: u32,
    /// The seed of generated streams, hashes and random choices
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Write results.csv and two SVG plots a stream into this directory
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print CSV in place of tables
    #[arg(long)]
    csv: bool,
    #[command(flatten)]
    zipf: ZipfArgs,
    #[command(flatten)]
    input: InputArgs,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Stream {
    Zipf,
    Ycsb,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The Zipf stream")]
#[group(conflicts_with = "file", multiple = true)]
struct ZipfArgs {
    /// The number of inserts
    #[arg(long, default_value_t = ZipfSettings::PAPER.inserts, value_parser = value_parser!(u32).range(1..=MAX_EVENTS / 2))]
    inserts: u32,
    /// The number of deletes, drawn evenly from the inserts [default: half as many]
    #[arg(long)]
    deletes: Option<u32>,
    /// The number of items to draw from
    #[arg(long, default_value_t = ZipfSettings::PAPER.items, value_parser = value_parser!(u32).range(1..=MAX_EVENTS))]
    items: u32,
    /// Zipf's exponent; 0 is uniform
    #[arg(long, default_value_t = ZipfSettings::PAPER.skew)]
    skew: f64,
    /// Mix the deletes among the inserts
    #[arg(long)]
    interleaved: bool,
}

impl ZipfArgs {
    fn settings(&self) -> Result<ZipfSettings, Error> {
        let Self { inserts, deletes, items, skew, interleaved } = *self;
        let deletes = deletes.unwrap_or(inserts / 2);
        if deletes > inserts {
            return Err(Error::other("--deletes is more than --inserts; lower it"));
        }
        if !(0.0..=10.0).contains(&skew) {
            return Err(Error::other("--skew is out of range; give one from 0 to 10"));
        }
        Ok(ZipfSettings { inserts, deletes, items, skew, interleaved })
    }
}

const COLUMNS: [(&str, Align); 7] = [
    ("algorithm", Align::Left),
    ("size", Align::Right),
    ("relative_error", Align::Right),
    ("f1", Align::Right),
    ("widest_interval", Align::Right),
    ("bytes", Align::Right),
    ("events_per_second", Align::Right),
];

fn cells(outcome: &TrialResult) -> Vec<String> {
    vec![
        outcome.trial.contender.name().to_owned(),
        outcome.trial.size.to_string(),
        format!("{:.4}", outcome.relative_error),
        format!("{:.2}", outcome.f1),
        outcome.widest_interval.map(|width| width.to_string()).unwrap_or_default(),
        outcome.memory_bytes.to_string(),
        format!("{:.0}", outcome.events_per_second),
    ]
}

pub(crate) fn run(args: EvalArgs) -> Result<(), Error> {
    let mut csv = format!("stream,unit,{}\n", COLUMNS.map(|(heading, _)| heading).join(","));
    // Only these fixed names reach the CSV and the files' names, so neither needs quoting.
    for (label, workload) in workloads(&args)? {
        let outcomes = measure(&args, &workload)?;
        for outcome in &outcomes {
            csv += &format!("{label},{},{}\n", outcome.trial.unit.name(), cells(outcome).join(","));
        }
        let name = terminal::printable(&workload.name);
        if !args.csv {
            let Workload { inserted, deleted, .. } = workload;
            let items = workload.distinct();
            let unit = args.sizes().1.name();
            let table = terminal::table(&COLUMNS, outcomes.iter().map(cells));
            let totals = format!("{inserted} inserted, {deleted} deleted, {items} items");
            writeln!(io::stdout(), "{name}: {totals}; sizes in {unit}\n\n{table}")?;
        }
        if let Some(directory) = &args.out {
            for (suffix, measure) in [("error", Measure::RelativeError), ("f1", Measure::F1)] {
                let svg = plot(&name, measure, &outcomes).map_err(Error::other)?;
                save(directory, &format!("{label}-{suffix}.svg"), &svg)?;
            }
            save(directory, "results.csv", &csv)?;
        }
    }
    if args.csv {
        io::stdout().write_all(csv.as_bytes())?;
    }
    Ok(())
}

impl EvalArgs {
    fn sizes(&self) -> (Vec<u64>, SizeUnit) {
        let (mut sizes, unit) = match (&self.bytes[..], &self.counters[..]) {
            ([], []) => (PAPER_COUNTERS.to_vec(), SizeUnit::Counters),
            ([], counters) => (counters.to_vec(), SizeUnit::Counters),
            (bytes, _) => (bytes.iter().map(|size| size.as_u64()).collect(), SizeUnit::Bytes),
        };
        sizes.sort_unstable();
        (sizes, unit)
    }
}

fn workloads(args: &EvalArgs) -> Result<Vec<(&'static str, Workload)>, Error> {
    if let Some(path) = &args.file {
        return Ok(vec![("file", read(path, &args.input)?)]);
    }
    let mut workloads = Vec::new();
    if args.stream != Some(Stream::Ycsb) {
        let zipf = Workload::zipf(args.zipf.settings()?, args.seed);
        workloads.push(("zipf", zipf.map_err(Error::other)?));
    }
    if args.stream != Some(Stream::Zipf) {
        workloads.push(("ycsb", Workload::ycsb(args.seed).map_err(Error::other)?));
    }
    Ok(workloads)
}

fn read(path: &Path, input: &InputArgs) -> Result<Workload, Error> {
    let workload = Workload::new(path.file_name().unwrap_or_default().to_string_lossy());
    let mut file = FileWorkload { workload, text_bytes: 0 };
    Driver::new(&[path.into()], input.options(Direction::Both)?)?.run(&mut file)?;
    if file.workload.inserted == 0 {
        return Err(Error::other("the file has no inserts, so there is nothing to measure"));
    }
    Ok(file.workload)
}

/// Collects the events of a file in memory.
struct FileWorkload {
    workload: Workload,
    text_bytes: usize,
}

impl Destination for FileWorkload {
    fn write(
        &mut self,
        _: &InputFile,
        chunk: &FileChunk,
        summary: &mut Summary,
    ) -> Result<(), Error> {
        let batch = &chunk.decoded.batch;
        summary.counts.events += batch.len() as u64;
        self.text_bytes += batch.text().len();
        if summary.counts.events > MAX_EVENTS as u64 || self.text_bytes > MAX_TEXT_BYTES {
            return Err(Error::other(
                "eval holds the stream in memory, up to 50 million events and 2 GiB of items; \
                 give it the first part of the file",
            ));
        }
        for index in 0..batch.len() {
            let item = String::from_utf8_lossy(batch.item(index));
            self.workload.push(&item, batch.weight(index)).map_err(Error::other)?;
        }
        Ok(())
    }
}

fn measure(args: &EvalArgs, workload: &Workload) -> Result<Vec<TrialResult>, Error> {
    if let Some(unable) = args.algorithms.iter().find(|contender| !contender.can_run(workload)) {
        let name = unable.name();
        return Err(Error::other(format!("{name} takes no deletes, and the stream has some")));
    }
    let chosen = |contender: &Contender| match &args.algorithms[..] {
        [] => contender.can_run(workload),
        named => named.contains(contender),
    };
    let (sizes, unit) = args.sizes();
    let mut outcomes = Vec::new();
    for size in sizes {
        for contender in Contender::all().filter(chosen) {
            let trial = Trial { contender, size, unit, k: args.k as usize, seed: args.seed };
            let failed =
                |error| Error::other(format!("{} at size {size}: {error}", contender.name()));
            outcomes.push(trial.run(workload).map_err(failed)?);
        }
    }
    Ok(outcomes)
}

fn save(directory: &Path, name: &str, text: &str) -> Result<(), Error> {
    let path = directory.join(name);
    let written = fs::create_dir_all(directory).and_then(|()| fs::write(&path, text));
    written.map_err(|error| Error::other(format!("cannot write {}: {error}", path.display())))
}
