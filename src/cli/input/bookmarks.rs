//! How far each file has been sent, kept in a state file so that a later run can go on from there.
//!
//! Each batch is recorded as pending before it is sent under a `Topkd-Sequence`. The next run
//! repeats that sequence, so no batch is lost and none is counted twice.

use std::fmt;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::files::first_bytes;
use super::piece::Piece;
use crate::cli::connection::random_id;
use crate::cli::error::Error;

/// Beyond this many bookmarks, those of files that are gone are dropped.
const MAX_BOOKMARKS: usize = 1000;

pub(crate) type SharedBookmarks = Arc<Mutex<Bookmarks>>;

/// Identifies a file by its first bytes, which stay the same when it is renamed or compressed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    bytes: usize,
    hash: u64,
}

impl Fingerprint {
    pub(super) fn of(first_bytes: &[u8]) -> Self {
        Self { bytes: first_bytes.len(), hash: xxh3_64(first_bytes) }
    }

    fn matches(self, first_bytes: &[u8]) -> bool {
        self.bytes > 0 && first_bytes.get(..self.bytes).map(Self::of) == Some(self)
    }
}

/// What the files are sent to.
#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ResumeTarget {
    Sketch(String),
    Feed(String),
}

impl fmt::Display for ResumeTarget {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sketch(name) => write!(formatter, "the sketch {name}"),
            Self::Feed(name) => write!(formatter, "the feed {name}"),
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Bookmark {
    path: String,
    fingerprint: Fingerprint,
    /// The line or index to go on from.
    next: usize,
    /// What `next` becomes once the batch of the latest sequence is acknowledged.
    pending: Option<usize>,
    /// The bodies that a feed has yet to acknowledge, in reverse order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pieces: Vec<Piece>,
    /// Whether this run has matched a file to it.
    #[serde(skip)]
    is_claimed: bool,
}

impl Bookmark {
    /// Whether its path names another file by now, or none.
    fn has_moved(&self) -> bool {
        !self.fingerprint.matches(&first_bytes(self.path.as_ref()))
    }
}

/// The contents of the state file. Files that a release has written must stay readable.
#[derive(Serialize, Deserialize)]
struct State {
    #[serde(flatten)]
    target: ResumeTarget,
    producer: String,
    sequence: u64,
    files: Vec<Bookmark>,
}

pub(crate) struct Bookmarks {
    state: State,
    path: PathBuf,
    /// Two runs would give different batches the same number, and one would be taken for a repeat.
    _lock: File,
}

fn hidden_beside(path: &Path, extension: &str) -> PathBuf {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    path.with_file_name(format!(".{name}.{extension}"))
}

impl Bookmarks {
    pub(super) fn open(path: &Path, target: ResumeTarget) -> Result<Self, Error> {
        let unusable = |cause: &dyn fmt::Display| {
            Error::other(format!("cannot use --resume {}: {cause}", path.display()))
        };
        // The state file is replaced by each save, so it cannot carry the lock.
        let lock = File::create(hidden_beside(path, "lock")).map_err(|error| unusable(&error))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(unusable(&"another run is using it"));
        }
        let mut state = match fs::read(path) {
            Ok(json) if !json.is_empty() => match serde_json::from_slice::<State>(&json) {
                Ok(state) if state.target == target => state,
                Ok(state) => return Err(unusable(&format!("it is about {}", state.target))),
                Err(_) => return Err(unusable(&"it is some other file; name a new one")),
            },
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(unusable(&error)),
            _ => {
                let producer = format!("load-{}", random_id()?);
                State { target, producer, sequence: 0, files: Vec::new() }
            }
        };
        let mut excess = state.files.len().saturating_sub(MAX_BOOKMARKS);
        state.files.retain(|file| {
            let is_dropped = excess > 0 && file.pieces.is_empty() && file.has_moved();
            excess -= usize::from(is_dropped);
            !is_dropped
        });
        Ok(Self { state, path: path.into(), _lock: lock })
    }

    /// Whether an earlier run read the start of this file, under this name or another.
    pub(super) fn knows(&self, path: &Path) -> bool {
        let head = first_bytes(path);
        let is_at = |file: &Bookmark| std::path::absolute(path).is_ok_and(|it| it == file.path);
        let mut alike = self.state.files.iter().filter(|file| file.fingerprint.matches(&head));
        alike.any(|file| is_at(file) || file.has_moved())
    }

    /// Finds or adds the bookmark of a file. Returns its index, and the line or index to go on from.
    pub(super) fn claim(&mut self, path: &Path) -> (usize, usize) {
        let head = first_bytes(path);
        let path = std::path::absolute(path).unwrap_or_default().to_string_lossy().into_owned();
        let files = &mut self.state.files;
        // If a bookmark's own file is still in its place, this is another file that starts alike.
        let fits = |file: &Bookmark| {
            !file.is_claimed
                && file.fingerprint.matches(&head)
                && (file.path == path || file.has_moved())
        };
        let candidates = (0..files.len()).filter(|&index| fits(&files[index]));
        let best = candidates
            .max_by_key(|&index| (files[index].fingerprint.bytes, files[index].path == path));
        let index = best.unwrap_or_else(|| {
            files.push(Bookmark::default());
            files.len() - 1
        });
        files[index].path = path;
        files[index].is_claimed = true;
        (index, files[index].next)
    }

    pub(crate) fn set_fingerprint(&mut self, index: usize, fingerprint: Fingerprint) {
        self.state.files[index].fingerprint = fingerprint;
    }

    /// The `Topkd-Sequence` of the batch that may or may not have been applied, if there is one.
    pub(crate) fn pending_sequence(&self) -> Option<String> {
        let State { producer, sequence, files, .. } = &self.state;
        files.iter().any(|file| file.pending.is_some()).then(|| format!("{producer}:{sequence}"))
    }

    /// The index of a bookmark, and the bodies that a feed has yet to acknowledge, in reverse order.
    pub(crate) fn pending_pieces(&self) -> Option<(usize, Vec<Piece>)> {
        let index = self.state.files.iter().position(|file| !file.pieces.is_empty())?;
        Some((index, self.state.files[index].pieces.clone()))
    }

    /// Saves that the batch which ends before the line or index `end` is about to be sent.
    ///
    /// The sequence advances by the lines or entries that the batch covers. So if a pending batch
    /// is split, no part gets a higher number than the whole had, and a sketch that has applied the
    /// whole takes every part for a repeat.
    pub(crate) fn begin(
        &mut self,
        index: usize,
        end: usize,
        pieces: Vec<Piece>,
    ) -> Result<(), Error> {
        let State { sequence, files, .. } = &mut self.state;
        let file = &mut files[index];
        let previous_end = file.pending.replace(end).unwrap_or(file.next);
        *sequence = sequence.wrapping_sub(previous_end as u64).wrapping_add(end as u64);
        file.pieces = pieces;
        self.save()
    }

    /// Ends the pending batch. The next save records that.
    pub(crate) fn resolve(&mut self, was_applied: bool) {
        for file in &mut self.state.files {
            if let Some(end) = file.pending.take().filter(|_| was_applied) {
                file.next = end;
                file.pieces.pop();
            }
        }
    }

    /// Gives up on a feed's pending bodies, so that the next run takes their records from the file.
    pub(crate) fn abandon_pieces(&mut self) {
        for file in self.state.files.iter_mut().filter(|file| !file.pieces.is_empty()) {
            file.pending = None;
            file.pieces.clear();
        }
    }

    pub(crate) fn save(&self) -> Result<(), Error> {
        let json = serde_json::to_vec(&self.state).map_err(Error::other)?;
        let temporary = hidden_beside(&self.path, "new");
        let write = || {
            let mut file = File::create(&temporary)?;
            file.write_all(&json)?;
            file.sync_all()?;
            fs::rename(&temporary, &self.path)?;
            // Some systems cannot open a directory, and do not need this.
            std::path::absolute(&self.path)?
                .parent()
                .and_then(|it| File::open(it).ok())
                .map_or(Ok(()), |it| it.sync_all())
        };
        write()
            .map_err(|error| Error::other(format!("cannot write {}: {error}", self.path.display())))
    }
}
