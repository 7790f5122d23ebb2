//! Writes a backup file, for `backup` and for `check --salvage`.

use std::fs::{self, File};
use std::io::{self, BufWriter, Seek, Write};
use std::path::Path;

use bytes::Bytes;

use super::error::Error;
use crate::registry::StoredState;
use crate::sketch::{Sketch, StoredFormat};
use crate::storage::{archive, sync_directory};

type Push<'a> = &'a mut dyn FnMut(Bytes) -> Result<(), Error>;

/// Writes the records that `fill` pushes, and returns their number. The file appears only once it
/// is complete.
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
    let mut format = StoredFormat::V1;
    let cursor = archive::Cursor::default();
    let mut archive = archive::Writer::new(BufWriter::new(File::create(path)?), format, cursor)?;
    let mut saved = 0;
    fill(&mut |record| {
        let export = StoredState::open(record.clone()).map_err(Error::other)?.sketch;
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
