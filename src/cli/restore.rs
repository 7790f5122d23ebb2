//! `topkd restore`, a sketch at a time against a live server.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use ureq::http::Method;

use super::backup::names;
use super::connection::{Connection, ConnectionArgs, PROTOBUF};
use super::error::Error;
use super::terminal::printable;
use crate::error::Code;
use crate::registry::Contents;
use crate::storage::archive;
use crate::transport::sketch_path;

/// Half of what proxies commonly allow a body.
const PIECE_BYTES: usize = 512 << 10;
const UPLOAD_ATTEMPTS: u32 = 4;

#[derive(clap::Args)]
pub(super) struct RestoreArgs {
    /// A backup, or the snapshot file of a cleanly stopped server
    file: PathBuf,
    /// Overwrite sketches of the same name, which otherwise stop the restore
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    connection: ConnectionArgs,
}

pub(super) fn run(args: RestoreArgs) -> Result<(), Error> {
    let connection = Connection::new(&args.connection)?;
    let taken: HashSet<_> =
        if args.replace { HashSet::new() } else { names(&connection)?.into_iter().collect() };
    // A first pass finds damage and clashes before anything is changed.
    each_sketch(&args.file, |name, _| match taken.contains(name) {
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

    let (mut restored, mut refused) = (0, 0);
    each_sketch(&args.file, |name, record| {
        match send(
            &connection,
            &format!("{}/restore?replace={}", sketch_path(name), args.replace),
            &record,
        ) {
            Ok(()) => restored += 1,
            // An earlier attempt went through, and its answer was lost.
            Err(Error::Rejected(problem))
                if problem.code == Code::SketchExists.name()
                    && is_there(&connection, name, record) =>
            {
                restored += 1
            }
            // These concern one sketch, and the next may well pass.
            Err(Error::Rejected(problem))
                if matches!(problem.status, 400 | 403 | 409 | 413 | 507) =>
            {
                refused += 1;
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
    match refused {
        0 => Ok(()),
        _ => Err(Error::other(format!(
            "sketches refused: {refused}; mend that, and rerun with --replace"
        ))),
    }
}

fn is_there(connection: &Connection, name: &str, record: Bytes) -> bool {
    let sketch = |record| Contents::open(record).ok().map(|saved| saved.sketch);
    connection
        .get(&format!("{}/backup", sketch_path(name)))
        .is_ok_and(|found| sketch(found.into()) == sketch(record))
}

/// It uses no idempotency key, which would stay in the sketch and make it unlike its original.
fn send(connection: &Connection, path: &str, record: &[u8]) -> Result<(), Error> {
    let post = |path: &str, body| connection.send(Method::POST, path, &[PROTOBUF], body).map(drop);
    let whole = || post(path, record);
    if record.len() <= PIECE_BYTES {
        return whole();
    }
    let mut attempts = 0;
    loop {
        attempts += 1;
        let (upload, total) = (fastrand::u64(..), record.len());
        let sent = record.chunks(PIECE_BYTES).zip((0..).step_by(PIECE_BYTES)).try_for_each(
            |(piece, offset)| {
                post(&format!("{path}&upload={upload}&offset={offset}&total={total}"), piece)
            },
        );
        match sent {
            // The first release takes no pieces.
            Err(Error::Rejected(problem)) if problem.code == Code::InvalidParameter.name() => {
                return whole();
            }
            Err(Error::Rejected(problem))
                if problem.code == Code::UploadLost.name() && attempts < UPLOAD_ATTEMPTS =>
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
        let saved = Contents::open(record.clone()).map_err(Error::other)?;
        if saved.sketch.is_empty() { Ok(()) } else { each(&saved.name, record) }
    })
    .map(drop)
}
