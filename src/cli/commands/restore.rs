//! `topkd restore`: puts the sketches of a backup into a live server, one at a time.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use ureq::http::Method;

use super::list::names;
use crate::cli::connection::{Connection, ConnectionArgs, PROTOBUF};
use crate::cli::error::Error;
use crate::cli::output::terminal::printable;
use crate::error::Code;
use crate::registry::StoredState;
use crate::storage::archive;
use crate::transport::sketch_path;

/// Half of the limit that proxies commonly put on a body.
const PIECE_BYTES: usize = 512 << 10;
const MAX_UPLOAD_ATTEMPTS: u32 = 4;

#[derive(clap::Args)]
pub(crate) struct RestoreArgs {
    /// A backup, or the snapshot file of a cleanly stopped server
    file: PathBuf,
    /// Overwrite sketches of the same name, which otherwise stop the restore
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    connection: ConnectionArgs,
}

pub(crate) fn run(args: RestoreArgs) -> Result<(), Error> {
    let connection = Connection::new(&args.connection)?;
    let existing: HashSet<_> =
        if args.replace { HashSet::new() } else { names(&connection)?.into_iter().collect() };
    // A first pass finds damage and clashes before anything is changed.
    each_sketch(&args.file, |name, _| match existing.contains(name) {
        true => Err(Error::other(format!("sketch {name:?} exists; drop it or pass --replace"))),
        false => Ok(()),
    })
    .map_err(|error| {
        let hint = if error.to_string().contains("is damaged") {
            "; `topkd check --salvage` saves what is whole"
        } else {
            ""
        };
        Error::other(format!("nothing was restored from {}: {error}{hint}", args.file.display()))
    })?;

    let mut restored = 0;
    let mut rejected = 0;
    each_sketch(&args.file, |name, record| {
        match send(
            &connection,
            &format!("{}/restore?replace={}", sketch_path(name), args.replace),
            &record,
        ) {
            Ok(()) => restored += 1,
            // An earlier attempt went through, and its reply was lost.
            Err(Error::Rejected(problem))
                if problem.code == Code::SketchExists.name()
                    && server_has(&connection, name, record) =>
            {
                restored += 1
            }
            // These concern one sketch, and the next may succeed.
            Err(Error::Rejected(problem))
                if matches!(problem.status, 400 | 403 | 409 | 413 | 507) =>
            {
                rejected += 1;
                writeln!(
                    io::stderr(),
                    "{}",
                    printable(&format!("sketch {name:?} was not restored: {problem}"))
                )?;
            }
            Err(error) => {
                return Err(Error::other(format!(
                    "stopped at sketch {name:?}, after {restored}: {error}; rerun with --replace to finish"
                )));
            }
        }
        Ok(())
    })?;
    writeln!(io::stdout(), "sketches restored: {restored}")?;
    match rejected {
        0 => Ok(()),
        _ => Err(Error::other(format!(
            "sketches rejected: {rejected}; fix the cause, and rerun with --replace"
        ))),
    }
}

fn server_has(connection: &Connection, name: &str, record: Bytes) -> bool {
    let sketch = |record| StoredState::open(record).ok().map(|saved| saved.sketch);
    connection
        .get(&format!("{}/backup", sketch_path(name)))
        .is_ok_and(|found| sketch(found.into()) == sketch(record))
}

/// Sends one sketch. It uses no idempotency key, because the key would stay in the sketch and make
/// it differ from its original.
fn send(connection: &Connection, path: &str, record: &[u8]) -> Result<(), Error> {
    let post = |path: &str, body| connection.send(Method::POST, path, &[PROTOBUF], body).map(drop);
    let whole = || post(path, record);
    if record.len() <= PIECE_BYTES {
        return whole();
    }
    let mut attempts = 0;
    loop {
        attempts += 1;
        let upload = fastrand::u64(..);
        let total = record.len();
        let sent = record.chunks(PIECE_BYTES).zip((0..).step_by(PIECE_BYTES)).try_for_each(
            |(piece, offset)| {
                post(&format!("{path}&upload={upload}&offset={offset}&total={total}"), piece)
            },
        );
        match sent {
            // A server of the first release does not accept a sketch in pieces.
            Err(Error::Rejected(problem)) if problem.code == Code::InvalidParameter.name() => {
                return whole();
            }
            Err(Error::Rejected(problem))
                if problem.code == Code::UploadLost.name() && attempts < MAX_UPLOAD_ATTEMPTS =>
            {
                std::thread::sleep(attempts * Duration::from_secs(1));
            }
            sent => return sent,
        }
    }
}

fn each_sketch(
    path: &Path,
    mut each: impl FnMut(&str, Bytes) -> Result<(), Error>,
) -> Result<(), Error> {
    archive::read(File::open(path)?, |record| {
        let saved = StoredState::open(record.clone()).map_err(Error::other)?;
        if saved.sketch.is_empty() { Ok(()) } else { each(&saved.name, record) }
    })
    .map(drop)
}
