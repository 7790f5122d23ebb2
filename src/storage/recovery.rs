//! Reads a data directory into a registry, and tells a torn tail from damage.

use std::io;
use std::path::PathBuf;

use super::archive::{self, Cursor};
use super::disk::Disk;
use super::header::FileError;
use super::log_writer::LogWriter;
use super::segment::{self, HEADER_BYTES, Reader};
use crate::error::Code;
use crate::registry::Registry;
use crate::sketch::StoredFormat;

pub(super) const SNAPSHOT: &str = "snapshot";

/// Why the server will not start on a data directory.
#[derive(Debug, thiserror::Error)]
#[error("cannot open {}: {cause}; {}", path.display(), remedy(cause))]
pub(crate) struct OpenError {
    pub(super) path: PathBuf,
    pub(super) cause: FileError,
}

fn remedy(cause: &FileError) -> &'static str {
    match cause {
        FileError::Newer(_) => "nothing was changed; run the newer topkd that wrote it",
        FileError::Io(_) => "fix that, or choose another --data-dir",
        FileError::Rejected(error) if error.code == Code::MemoryFull => "nothing was changed",
        FileError::Damaged(_) | FileError::Rejected(_) => {
            "nothing was changed. Put back a good copy of the directory, or move it aside, \
             start empty and run `topkd restore` on a backup. `topkd check --salvage` makes one \
             of what is whole"
        }
    }
}

/// Returns the writer to go on with. If it is closed, a snapshot must be taken
/// first, because what was replayed may be only in the page cache.
pub(super) fn recover(disk: &dyn Disk, registry: &Registry) -> Result<LogWriter, OpenError> {
    let about = |name: &str| {
        let path = disk.path(name);
        move |cause: FileError| OpenError { path, cause }
    };
    let names = disk.list().map_err(FileError::Io).map_err(about(""))?;
    let has_snapshot = names.iter().any(|name| name == SNAPSHOT);
    let (start, mut durable) = match has_snapshot {
        true => load_snapshot(disk, registry).map_err(about(SNAPSHOT))?,
        false => (Cursor { generation: 1, next_sequence: 1 }, 0),
    };
    let generations = names.iter().filter_map(|name| segment::generation_of(name));
    let Some(last) = generations.max().or(has_snapshot.then_some(0)) else {
        return Ok(LogWriter::closed(Cursor { generation: 0, ..start }, 0));
    };

    let mut logs = Vec::new();
    for generation in start.generation..=last.max(start.generation) {
        let name = segment::file_name(generation);
        if !names.contains(&name) {
            let missing = if logs.is_empty() && !has_snapshot { SNAPSHOT } else { &name };
            return Err(about(missing)(FileError::Damaged("it is missing".into())));
        }
        let open = || match Reader::new(disk.open(&name)?)? {
            log if log.header.generation == generation && log.header.first_sequence > 0 => Ok(log),
            _ => Err(FileError::Damaged("its header belongs to another file".into())),
        };
        logs.push(open().map_err(about(&name))?);
    }

    let first_sequences: Vec<u64> = logs.iter().map(|log| log.header.first_sequence).collect();
    let mut next = start.next_sequence;
    // The file and offset at which the run of whole commands stops.
    let mut stop = (segment::file_name(start.generation), HEADER_BYTES);
    let mut tail_bytes = 0;
    for (position, log) in logs.iter_mut().enumerate() {
        let name = segment::file_name(log.header.generation);
        // A later file voids the commands of earlier ones from its first number on.
        let void_from = first_sequences[position + 1..].iter().copied().min().unwrap_or(u64::MAX);
        let mut read = || {
            if log.header.first_sequence == next {
                while next < void_from
                    && let Some(record) = log.next(next)?
                {
                    registry.replay(next, record)?;
                    next += 1;
                }
                stop = (name.clone(), log.end);
            } else if log.header.first_sequence < next {
                return Err(FileError::Damaged("it does not follow from the snapshot".into()));
            }
            if next < void_from {
                tail_bytes += log.search_tail()?;
            }
            Ok(())
        };
        read().map_err(about(&name))?;
        durable = durable.max(log.durable);
    }

    let (name, offset) = stop;
    if durable >= next {
        let lost = format!(
            "commands {next} to {durable} were saved, but none can be read at byte {offset}"
        );
        return Err(about(&name)(FileError::Damaged(lost)));
    }
    if tail_bytes > 0 {
        let file = disk.path(&name);
        tracing::warn!(
            ?file,
            offset,
            bytes = tail_bytes,
            "repaired a torn tail of the log: dropped what follows the last whole command, \
             which is half a write or left from the file's earlier use"
        );
    }
    // A log of an older format is never appended to: an older release would misread it.
    if let [log] = &logs[..]
        && log.header.format == StoredFormat::NEWEST
        && (log.header.first_sequence, log.end, tail_bytes) == (next, HEADER_BYTES, 0)
        && let Ok(writer) = LogWriter::resume(disk, log.header)
    {
        return Ok(writer);
    }
    Ok(LogWriter::closed(Cursor { generation: last, next_sequence: next }, durable))
}

/// Also returns the last command that the snapshot reflects, which the log must reach.
fn load_snapshot(disk: &dyn Disk, registry: &Registry) -> Result<(Cursor, u64), FileError> {
    let mut latest = 0;
    let (_, cursor) = archive::read(disk.open(SNAPSHOT)?, |saved| {
        latest = latest.max(registry.load(saved)?);
        Ok::<_, FileError>(())
    })?;
    if cursor.generation == 0 || cursor.next_sequence == 0 {
        return Err(FileError::Io(io::Error::other("it is a backup, which `topkd restore` reads")));
    }
    Ok((cursor, latest))
}
