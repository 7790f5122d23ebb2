//! `topkd backup`, a sketch at a time against a live server.

use std::fs::{self, File};
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use serde::Deserialize;

use super::connection::{Connection, ConnectionArgs, parse_reply};
use super::error::Error;
use crate::error::Code;
use crate::registry::Contents;
use crate::sketch::{Sketch, StoredFormat};
use crate::storage::{archive, sync_directory};
use crate::transport::sketch_path;

#[derive(clap::Args)]
pub(super) struct BackupArgs {
    /// The file to write; it appears only when whole
    file: PathBuf,
    #[command(flatten)]
    connection: ConnectionArgs,
}

pub(super) fn run(args: BackupArgs) -> Result<(), Error> {
    let connection = Connection::new(&args.connection)?;
    let saved = write_archive(&args.file, |push| {
        names(&connection)?.iter().try_for_each(|name| {
            match connection.get(&format!("{}/backup", sketch_path(name))) {
                Ok(record) => push(record.into()),
                // Dropped since it was listed.
                Err(Error::Rejected(problem)) if problem.code == Code::SketchNotFound.name() => {
                    Ok(())
                }
                Err(error) => Err(error),
            }
        })
    })?;
    Ok(writeln!(io::stdout(), "sketches saved: {saved}")?)
}

type Push<'a> = &'a mut dyn FnMut(Bytes) -> Result<(), Error>;

/// Writes a backup of the records that `fill` pushes, and counts them. It appears only when whole.
pub(super) fn write_archive(
    path: &Path,
    fill: impl FnOnce(Push<'_>) -> Result<(), Error>,
) -> Result<usize, Error> {
    // Renaming over a device or a pipe would replace it.
    if fs::metadata(path).is_ok_and(|file| !file.is_file()) {
        return Err(Error::other(format!("{} is not a regular file", path.display())));
    }
    let partial = path.with_added_extension("partial");
    let saved = write(&partial, fill).and_then(|saved| {
        fs::rename(&partial, path)?;
        sync_directory(path.canonicalize()?.parent().unwrap_or(Path::new("/")))?;
        Ok(saved)
    });
    saved.map_err(|error| {
        let _ = fs::remove_file(&partial);
        Error::other(format!("cannot back up to {}: {error}", path.display()))
    })
}

/// The file gets the oldest format that holds its sketches, so an older release can restore it
/// if they use nothing new.
fn write(path: &Path, fill: impl FnOnce(Push<'_>) -> Result<(), Error>) -> Result<usize, Error> {
    let (mut format, cursor) = (StoredFormat::V1, archive::Cursor::default());
    let mut archive = archive::Writer::new(BufWriter::new(File::create(path)?), format, cursor)?;
    let mut saved = 0;
    fill(&mut |record| {
        let export = Contents::open(record.clone()).map_err(Error::other)?.sketch;
        if !export.is_empty() {
            format = format.max(Sketch::format_of(&export).map_err(Error::other)?);
            archive.push(&record)?;
            saved += 1;
        }
        Ok(())
    })?;
    let mut file = archive.finish()?.into_inner().map_err(io::Error::from)?;
    file.rewind()?;
    file.write_all(&archive::encode_header(format, cursor))?;
    file.sync_all()?;
    Ok(saved)
}

pub(super) fn names(connection: &Connection) -> Result<Vec<String>, Error> {
    #[derive(Deserialize)]
    struct Named {
        name: String,
    }
    let sketches = super::list::fetch(connection, "")?;
    sketches.iter().map(|sketch| Ok(parse_reply::<Named>(sketch.get().as_bytes())?.name)).collect()
}
