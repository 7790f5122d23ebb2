//! How far each file has been sent, kept in a file so that a later run can go on from there.
//!
//! A batch is noted before it is sent, under a `Topkd-Sequence`. After a stop, the server says
//! whether that number was applied, so no batch is lost and none is counted twice.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::error::Error;
use crate::ingest;

/// Past this many, the bookmarks of files that are gone are dropped.
const MOST_KEPT: usize = 1000;

/// A file is known by its first bytes, which a rename or a compression keeps.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Fingerprint {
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

#[derive(Serialize, Deserialize)]
struct Bookmark {
    path: String,
    fingerprint: Fingerprint,
    /// The line or index to go on from.
    next: usize,
    /// What `next` is if the batch of the latest sequence was applied.
    pending: Option<usize>,
    #[serde(skip)]
    is_claimed: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Bookmarks {
    sketch: String,
    producer: String,
    sequence: u64,
    files: Vec<Bookmark>,
    #[serde(skip)]
    path: PathBuf,
    /// Two runs would give different batches the same number, and one would pass for a repeat.
    #[serde(skip)]
    lock: Option<File>,
}

fn first_bytes(path: &Path) -> Vec<u8> {
    File::open(path).and_then(ingest::first_bytes).unwrap_or_default()
}

fn hidden_beside(path: &Path, extension: &str) -> PathBuf {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    path.with_file_name(format!(".{name}.{extension}"))
}

impl Bookmarks {
    pub(super) fn open(path: &Path, sketch: &str) -> Result<Self, Error> {
        let fault = |cause: &dyn std::fmt::Display| {
            Error::other(format!("cannot use --resume {}: {cause}", path.display()))
        };
        // The file itself is replaced by each save, so it cannot carry the lock.
        let lock = File::create(hidden_beside(path, "lock")).map_err(|error| fault(&error))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(fault(&"another run is using it"));
        }
        let mut bookmarks: Self = match fs::read(path) {
            Ok(json) if !json.is_empty() => serde_json::from_slice(&json)
                .map_err(|_| fault(&"it is some other file; name a new one"))?,
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(fault(&error)),
            _ => Self {
                sketch: sketch.into(),
                producer: format!("load-{}", super::connection::random_id()?),
                sequence: 0,
                files: Vec::new(),
                path: path.into(),
                lock: None,
            },
        };
        if bookmarks.sketch != sketch {
            return Err(fault(&format!("it is about the sketch {}", bookmarks.sketch)));
        }
        (bookmarks.path, bookmarks.lock) = (path.into(), Some(lock));
        let mut spare = bookmarks.files.len().saturating_sub(MOST_KEPT);
        bookmarks.files.retain(|it| {
            let goes = spare > 0 && !it.fingerprint.matches(&first_bytes(it.path.as_ref()));
            spare -= usize::from(goes);
            !goes
        });
        Ok(bookmarks)
    }

    /// The index of a file's bookmark, and where to go on from.
    pub(super) fn claim(&mut self, path: &Path) -> (usize, usize) {
        let (head, name) = (first_bytes(path), std::path::absolute(path).unwrap_or_default());
        let name = name.to_string_lossy();
        // A file that is still under its old name is another with the same start.
        let has_moved = |it: &Bookmark| !it.fingerprint.matches(&first_bytes(it.path.as_ref()));
        let fits = |it: &Bookmark| {
            !it.is_claimed && it.fingerprint.matches(&head) && (it.path == name || has_moved(it))
        };
        let best = self.files.iter().enumerate().filter(|(_, it)| fits(it));
        let best = best
            .max_by_key(|(_, it)| (it.fingerprint.bytes, it.path == name))
            .map(|(index, _)| index);
        let index = best.unwrap_or_else(|| {
            let (path, fingerprint) = Default::default();
            self.files.push(Bookmark {
                path,
                fingerprint,
                next: 0,
                pending: None,
                is_claimed: true,
            });
            self.files.len() - 1
        });
        let bookmark = &mut self.files[index];
        (bookmark.path, bookmark.is_claimed) = (name.into(), true);
        (index, bookmark.next)
    }

    /// The `Topkd-Sequence` of a batch whose fate is not known.
    pub(super) fn pending(&self) -> Option<String> {
        self.files
            .iter()
            .any(|it| it.pending.is_some())
            .then(|| format!("{}:{}", self.producer, self.sequence))
    }

    /// Notes a batch that is about to be sent.
    pub(super) fn begin(
        &mut self,
        file: usize,
        fingerprint: Fingerprint,
        next: usize,
    ) -> Result<(), Error> {
        self.sequence += 1;
        (self.files[file].fingerprint, self.files[file].pending) = (fingerprint, Some(next));
        self.save()
    }

    pub(super) fn settle(&mut self, was_applied: bool) {
        for file in &mut self.files {
            file.next = file.pending.take().filter(|_| was_applied).unwrap_or(file.next);
        }
    }

    pub(super) fn save(&self) -> Result<(), Error> {
        let json = serde_json::to_vec(self).map_err(Error::other)?;
        let draft = hidden_beside(&self.path, "new");
        let write = || {
            let mut file = File::create(&draft)?;
            file.write_all(&json)?;
            file.sync_all()?;
            fs::rename(&draft, &self.path)?;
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
