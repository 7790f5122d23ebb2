//! `topkd top`: the hottest items of a sketch or of some files, with their intervals.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::slice;
use std::time::Duration;

use super::read_flags::ReadArgs;
use crate::cli::connection::Connection;
use crate::cli::destinations::local::LocalSketch;
use crate::cli::error::Error;
use crate::cli::input::driver::Driver;
use crate::cli::input_flags::InputArgs;
use crate::cli::output::summary::{Summary, SurveyedFile};
use crate::cli::output::survey;
use crate::cli::output::terminal::{self, printable};
use crate::ingest::Direction;
use crate::sketch::{Question, Range, Sketch, Spec};
use crate::transport::sketch_path;

/// Most files have fewer distinct items than this, and are then counted exactly.
const FILE_CAPACITY: u64 = 65_536;

#[derive(clap::Args)]
pub(crate) struct TopArgs {
    /// The sketch
    #[arg(required_unless_present = "file", conflicts_with = "InputArgs")]
    sketch: Option<String>,
    /// Count these files or directories here, with no server; - is standard input
    #[arg(long, num_args = 1.., conflicts_with_all = ["sketch", "prefix", "watch"])]
    file: Vec<PathBuf>,
    /// With --file: the spec of the sketch that counts [default: {"capacity": 65536}]
    #[arg(long, value_name = "JSON", conflicts_with = "sketch")]
    spec: Option<String>,
    /// How many items to show
    #[arg(short, long, default_value_t = 10)]
    k: u32,
    /// What to rank by
    #[arg(long, default_value = "count", value_parser = ["count", "lower", "upper"])]
    rank: String,
    /// Add up every sketch whose name starts with SKETCH
    #[arg(long)]
    prefix: bool,
    /// Refresh until interrupted
    #[arg(short, long)]
    watch: bool,
    /// Seconds between refreshes
    #[arg(long, default_value = "1", value_name = "SECONDS", value_parser = parse_interval)]
    interval: Duration,
    #[command(flatten)]
    read: ReadArgs,
    #[command(flatten)]
    input: InputArgs,
}

pub(crate) fn run(args: TopArgs) -> Result<(), Error> {
    let Some(sketch) = &args.sketch else { return top_of_files(&args) };
    let connection = Connection::new(&args.read.connection)?;
    let k = args.k.to_string();
    let mut parameters = vec![("k", k.as_str()), ("rank", &args.rank)];
    let base = if args.prefix {
        parameters.push(("prefix", sketch));
        "/v1".to_owned()
    } else {
        sketch_path(sketch)
    };
    let path = format!("{base}/topk?{}", args.read.query_string(&parameters));
    let redraws = args.watch && !args.read.json && io::stdout().is_terminal();
    loop {
        let text = args.read.render(&connection.get(&path)?, true)?;
        let text = if redraws { terminal::frame(&printable(sketch), &text) } else { text };
        let mut stdout = io::stdout().lock();
        stdout.write_all(text.as_bytes())?;
        stdout.flush()?;
        if !args.watch {
            return Ok(());
        }
        std::thread::sleep(args.interval);
    }
}

fn top_of_files(args: &TopArgs) -> Result<(), Error> {
    let spec = match &args.spec {
        Some(json) => serde_json::from_str(json).map_err(Error::invalid_spec)?,
        None => Spec::default().with_capacity(FILE_CAPACITY),
    };
    let mut sketch = Sketch::new(&spec).map_err(Error::other)?;
    let mut options = args.input.options(Direction::Both)?;
    options.surveys = !options.records.names_fields();
    options.records.ignores_default_time = spec.window.is_none();
    let range = args.read.range(&options.records.time_style)?;
    if spec.window.is_none() && (Range { strict: false, ..range }) != Range::default() {
        return Err(Error::other(r#"a range needs a window; add --spec '{"window": "30d"}'"#));
    }
    let rank = serde_json::from_value(args.rank.clone().into()).map_err(Error::other)?;
    let question = Question::TopK { k: args.k as usize, rank };
    let now_ms = jiff::Timestamp::now().as_millisecond();
    // A question that cannot be answered is rejected before the files are read.
    sketch.answer(&question, range, now_ms).map_err(Error::other)?;

    let skip_invalid = options.records.skip_invalid;
    let mut destination = LocalSketch { sketch: &mut sketch, now_ms, skip_invalid };
    let summary = Driver::new(&args.file, options)?.run(&mut destination)?;
    writeln!(
        io::stderr(),
        "Read {} ({}){}",
        summary.events(),
        summary.formats(),
        summary.remarks()
    )?;
    let answer = sketch.answer(&question, range, now_ms).map_err(Error::other)?;
    let text = args.read.render(&serde_json::to_vec(&answer).map_err(Error::other)?, true)?;
    io::stdout().write_all(text.as_bytes())?;
    Ok(io::stderr().write_all(survey_text(args, &summary).as_bytes())?)
}

/// What was found in the files for which an item had to be chosen, and a command to try next.
fn survey_text(args: &TopArgs, summary: &Summary) -> String {
    let describe = |source: &SurveyedFile| {
        let found = source.survey.as_ref()?;
        // The next command must suit every file that it names.
        let files =
            if summary.kinds.len() == 1 { &args.file } else { slice::from_ref(&source.path) };
        let next = survey::next_command(found, files, &args.input.0).unwrap_or_default();
        Some(format!("\n{}{next}", survey::describe(&source.prefix, found)))
    };
    summary.kinds.iter().filter_map(describe).collect()
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give 0.01 to 86400 seconds")
}
