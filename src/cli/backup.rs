//! `topkd backup` and `topkd restore`, a sketch at a time against a live server.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use serde::Deserialize;

use super::client::{self, Client, ClientArgs, sketch_path};
use super::error::Error;
use crate::error::Code;
use crate::registry::Contents;
use crate::sketch::{Sketch, StoredFormat};
use crate::storage::{Flaw, archive, sync_directory};

#[derive(clap::Args)]
pub(super) struct BackupArgs {
    /// The file to write; it appears only when whole
    file: PathBuf,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Args)]
pub(super) struct RestoreArgs {
    /// A backup, or the snapshot file of a cleanly stopped server
    file: PathBuf,
    /// Overwrite sketches of the same name, which otherwise stop the restore
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    client: ClientArgs,
}

impl From<Flaw> for Error {
    fn from(flaw: Flaw) -> Self {
        Self::other(flaw)
    }
}

pub(super) fn backup(args: BackupArgs) -> Result<(), Error> {
    let client = Client::new(&args.client)?;
    // Renaming over a device or a pipe would replace it.
    if fs::metadata(&args.file).is_ok_and(|file| !file.is_file()) {
        return Err(Error::other(format!("{} is not a regular file", args.file.display())));
    }
    let partial = args.file.with_added_extension("partial");
    let saved = write(&client, &partial).and_then(|saved| {
        fs::rename(&partial, &args.file)?;
        sync_directory(args.file.canonicalize()?.parent().unwrap_or(Path::new("/")))?;
        Ok(saved)
    });
    let saved = saved.map_err(|error| {
        let _ = fs::remove_file(&partial);
        Error::other(format!("cannot back up to {}: {error}", args.file.display()))
    })?;
    Ok(writeln!(io::stdout(), "sketches saved: {saved}")?)
}

/// The file gets the oldest format that holds its sketches, so an older release can restore it
/// if they use nothing new.
fn write(client: &Client, path: &Path) -> Result<usize, Error> {
    let (mut format, cursor) = (StoredFormat::V1, archive::Cursor::default());
    let mut archive = archive::Writer::new(BufWriter::new(File::create(path)?), format, cursor)?;
    let mut saved = 0;
    for name in names(client)? {
        let record = match client.get(&format!("{}/backup", sketch_path(&name))) {
            Ok(record) => Bytes::from(record),
            // Dropped since it was listed.
            Err(Error::Refused(problem)) if problem.code == Code::SketchNotFound.name() => continue,
            Err(error) => return Err(error),
        };
        let export = Contents::open(record.clone()).map_err(Error::other)?.sketch;
        format = format.max(Sketch::format_of(&export).map_err(Error::other)?);
        archive.push(&record)?;
        saved += 1;
    }
    let mut file = archive.finish()?.into_inner().map_err(io::Error::from)?;
    file.rewind()?;
    file.write_all(&archive::encode_header(format, cursor))?;
    file.sync_all()?;
    Ok(saved)
}

pub(super) fn restore(args: RestoreArgs) -> Result<(), Error> {
    let client = Client::new(&args.client)?;
    let taken: HashSet<_> =
        if args.replace { HashSet::new() } else { names(&client)?.into_iter().collect() };
    // A first pass finds damage and clashes before anything is changed.
    each_sketch(&args.file, |name, _| match taken.contains(name) {
        true => Err(Error::other(format!("sketch {name:?} exists; drop it or pass --replace"))),
        false => Ok(()),
    })
    .map_err(|error| {
        Error::other(format!("nothing was restored from {}: {error}", args.file.display()))
    })?;

    let mut restored = 0;
    each_sketch(&args.file, |name, record| {
        let path = format!("{}/restore?replace={}", sketch_path(name), args.replace);
        client.post(&path, "application/x-protobuf", &record).map_err(|error| {
            Error::other(format!("stopped at sketch {name:?}, after {restored}: {error}; rerun with --replace to finish"))
        })?;
        restored += 1;
        Ok(())
    })?;
    Ok(writeln!(io::stdout(), "sketches restored: {restored}")?)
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

fn names(client: &Client) -> Result<Vec<String>, Error> {
    #[derive(Deserialize)]
    struct Named {
        name: String,
    }
    let sketches = super::list::fetch(client, "")?;
    sketches
        .iter()
        .map(|sketch| Ok(client::parse::<Named>(sketch.get().as_bytes())?.name))
        .collect()
}
