//! `topkd list`: lists every sketch, a page at a time.

use std::io::{self, Write};

use indicatif::{HumanBytes, HumanCount};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::cli::connection::{Connection, ConnectionArgs, parse_reply};
use crate::cli::error::Error;
use crate::cli::output::terminal::{self, Align, printable};
use crate::transport::query_string;

#[derive(clap::Args)]
pub(crate) struct ListArgs {
    /// Only the sketches whose names start with this
    #[arg(long)]
    prefix: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: ConnectionArgs,
}

#[derive(Default, Serialize, Deserialize)]
struct Page {
    sketches: Vec<Box<RawValue>>,
    #[serde(skip_serializing)]
    next: Option<String>,
}

#[derive(Deserialize)]
struct Description {
    name: String,
    spec: Spec,
    total: u64,
    tracked: u64,
    max_error: u64,
    memory_bytes: u64,
}

#[derive(Deserialize)]
struct Spec {
    algorithm: String,
    window: Option<Window>,
}

#[derive(Deserialize)]
struct Window {
    span: String,
}

/// The descriptions of every sketch under `prefix`.
fn fetch(connection: &Connection, prefix: &str) -> Result<Vec<Box<RawValue>>, Error> {
    let mut all = Page::default();
    loop {
        let mut query = vec![("prefix", prefix), ("limit", "1000")];
        query.extend(all.next.as_deref().map(|after| ("after", after)));
        let page: Page =
            parse_reply(&connection.get(&format!("/v1/sketches?{}", query_string(&query)))?)?;
        all.sketches.extend(page.sketches);
        all.next = page.next;
        if all.next.is_none() {
            return Ok(all.sketches);
        }
    }
}

pub(super) fn names(connection: &Connection) -> Result<Vec<String>, Error> {
    #[derive(Deserialize)]
    struct Named {
        name: String,
    }
    let sketches = fetch(connection, "")?;
    sketches.iter().map(|sketch| Ok(parse_reply::<Named>(sketch.get().as_bytes())?.name)).collect()
}

pub(crate) fn run(args: ListArgs) -> Result<(), Error> {
    let sketches = fetch(&Connection::new(&args.connection)?, &args.prefix.unwrap_or_default())?;
    let all = Page { sketches, next: None };
    let text = if args.json {
        terminal::json_line(&serde_json::to_vec(&all).map_err(Error::other)?)
    } else {
        table(&all.sketches)?
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

fn table(sketches: &[Box<RawValue>]) -> Result<String, Error> {
    let columns = [
        ("NAME", Align::Left),
        ("ALGORITHM", Align::Left),
        ("WINDOW", Align::Left),
        ("TOTAL", Align::Right),
        ("TRACKED", Align::Right),
        ("MAX ERROR", Align::Right),
        ("MEMORY", Align::Right),
    ];
    let mut rows = Vec::new();
    for sketch in sketches {
        let sketch: Description = parse_reply(sketch.get().as_bytes())?;
        rows.push(vec![
            printable(&sketch.name),
            printable(&sketch.spec.algorithm),
            sketch.spec.window.map_or("-".to_owned(), |window| printable(&window.span)),
            HumanCount(sketch.total).to_string(),
            HumanCount(sketch.tracked).to_string(),
            HumanCount(sketch.max_error).to_string(),
            HumanBytes(sketch.memory_bytes).to_string(),
        ]);
    }
    Ok(terminal::table(&columns, rows.into_iter()))
}
