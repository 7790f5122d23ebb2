//! Reads a file as it grows, through rotations and truncations.
//!
//! A writer may go on with a renamed file long after another has begun the new one. So each file
//! that has had the log's name is followed until it is deleted.

use std::fs::{File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use super::files;

pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The last line of a renamed file counts as whole once it has not grown for this long.
const LAST_LINE_TIMEOUT: Duration = Duration::from_secs(5);
/// A deleted file keeps its space while it is open, so it is closed once it is quiet for this long.
const DELETED_TIMEOUT: Duration = Duration::from_secs(60);
/// The most renamed files of one log that are followed at once.
pub(super) const MAX_RENAMED: usize = 16;
/// How much of the start of a file, and of what was last read, is kept to detect a truncation.
const COMPARED_BYTES: usize = 256;

/// One of the files that have had the log's name.
pub(super) struct LogFile {
    file: File,
    /// The files that were open when this one appeared. Their lines come first.
    earlier: Vec<Weak<LogFile>>,
    is_renamed: AtomicBool,
    is_closing: AtomicBool,
    /// When a read last found new bytes, and when the last read that found none began.
    grew_at: Mutex<Instant>,
    caught_up_at: Mutex<Option<Instant>>,
    /// How many of the bytes that were read are sure to be the file's own. A line end may be added
    /// after them.
    own_bytes: AtomicUsize,
}

impl LogFile {
    pub(super) fn is_closing(&self) -> bool {
        self.is_closing.load(Relaxed)
    }

    /// The part of the first bytes that were read by which a later run can recognise the file.
    pub(super) fn own_part<'a>(&self, first_bytes: &'a [u8]) -> &'a [u8] {
        first_bytes.get(..self.own_bytes.load(Relaxed)).unwrap_or(first_bytes)
    }
}

pub(super) struct LogFiles {
    /// The files of one log that are being followed, oldest first.
    followed: Vec<Weak<LogFile>>,
    /// The rotated files that lay beside the log when its name last passed to another file.
    rotated: Vec<Identity>,
}

impl LogFiles {
    pub(super) fn of(log: &Path) -> Self {
        let rotated = files::plain_rotations(log).iter().filter_map(|it| identity_at(it)).collect();
        Self { followed: Vec::new(), rotated }
    }

    /// The files that have had the log's name and are not followed yet, oldest first. There are
    /// several if the log was rotated twice while this process was paused.
    pub(super) fn unseen(&mut self, log: &Path) -> Vec<PathBuf> {
        if identity_at(log).is_none_or(|found| self.follows(found)) {
            return Vec::new();
        }
        let known = std::mem::take(&mut self.rotated);
        let mut unseen = files::plain_rotations(log);
        unseen.retain(|path| {
            let found = identity_at(path);
            self.rotated.extend(found);
            found.is_some_and(|found| !known.contains(&found))
        });
        unseen.push(log.into());
        unseen
    }

    fn follows(&self, wanted: Identity) -> bool {
        self.open().any(|known| known.file.metadata().is_ok_and(|it| identity(&it) == wanted))
    }

    /// Opens the file at `path`, unless it is being followed. All the others count as renamed.
    pub(super) fn open_if_new(&mut self, path: &Path) -> io::Result<Option<Arc<LogFile>>> {
        let file = File::open(path)?;
        self.followed.retain(|log_file| log_file.strong_count() > 0);
        if self.follows(identity(&file.metadata()?)) {
            return Ok(None);
        }
        self.open().for_each(|known| known.is_renamed.store(true, Relaxed));
        let log_file = Arc::new(LogFile {
            file,
            earlier: self.followed.clone(),
            is_renamed: false.into(),
            is_closing: false.into(),
            grew_at: Instant::now().into(),
            caught_up_at: None.into(),
            own_bytes: usize::MAX.into(),
        });
        self.followed.push(Arc::downgrade(&log_file));
        Ok(Some(log_file))
    }

    /// If there are too many, closes the one that has been quiet the longest, and returns a warning.
    pub(super) fn close_excess(&self) -> Option<String> {
        let renamed = || self.open().filter(|it| it.is_renamed.load(Relaxed) && !it.is_closing());
        let quietest = renamed().min_by_key(|it| *it.grew_at.lock());
        quietest.filter(|_| renamed().count() > MAX_RENAMED)?.is_closing.store(true, Relaxed);
        Some(format!(
            "only {MAX_RENAMED} of the log's renamed files are followed; \
             lines that are still added to the others are not read"
        ))
    }

    fn open(&self) -> impl Iterator<Item = Arc<LogFile>> {
        self.followed.iter().filter_map(Weak::upgrade)
    }
}

#[cfg(unix)]
type Identity = (u64, u64, Option<SystemTime>);
#[cfg(not(unix))]
type Identity = Option<SystemTime>;

fn identity_at(path: &Path) -> Option<Identity> {
    Some(identity(&path.metadata().ok()?))
}

/// A new file may get the inode of one that was deleted, but not its time of creation.
#[cfg(unix)]
fn identity(file: &Metadata) -> Identity {
    use std::os::unix::fs::MetadataExt;
    (file.dev(), file.ino(), file.created().ok())
}

#[cfg(not(unix))]
fn identity(file: &Metadata) -> Identity {
    file.created().ok()
}

#[cfg(unix)]
fn is_deleted(file: &Metadata) -> bool {
    std::os::unix::fs::MetadataExt::nlink(file) == 0
}

/// Elsewhere an open file cannot tell, so only the limit on their number closes renamed files.
#[cfg(not(unix))]
fn is_deleted(_: &Metadata) -> bool {
    false
}

/// The bytes of a log file from its start. It ends when the file is truncated or closed.
pub(super) struct FollowedFile<W> {
    log_file: Arc<LogFile>,
    offset: u64,
    /// The size of the file as far as it has been seen.
    seen_bytes: u64,
    /// The first bytes and the latest. If they change, the file was truncated and has grown again.
    first: Vec<u8>,
    latest: Vec<u8>,
    /// Whether the last line was given a line end that the file does not have.
    has_cut_line: bool,
    warn: W,
}

impl<W: Fn(&str)> FollowedFile<W> {
    pub(super) fn new(log_file: Arc<LogFile>, warn: W) -> Self {
        let (first, latest) = Default::default();
        Self { log_file, offset: 0, seen_bytes: 0, first, latest, has_cut_line: false, warn }
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut file = &self.log_file.file;
        file.seek(SeekFrom::Start(offset))?;
        file.read(buffer)
    }

    fn is_truncated(&self) -> io::Result<bool> {
        let still_holds = |offset, bytes: &[u8]| {
            let now = &mut [0; COMPARED_BYTES][..bytes.len()];
            Ok::<_, io::Error>(self.read_at(offset, now)? == bytes.len() && now == bytes)
        };
        Ok(!still_holds(0, &self.first)?
            || !still_holds(self.offset - self.latest.len() as u64, &self.latest)?)
    }

    /// Waits until what the earlier files hold by now has been read.
    fn wait_for_earlier(&self) {
        let now = Some(Instant::now());
        for earlier in &self.log_file.earlier {
            while earlier.upgrade().is_some_and(|it| *it.caught_up_at.lock() < now) {
                std::thread::sleep(POLL_INTERVAL / 4);
            }
        }
    }

    fn advance(&mut self, bytes: &[u8]) {
        if self.offset == 0 {
            self.wait_for_earlier();
        }
        self.first.extend(bytes.iter().take(COMPARED_BYTES - self.first.len()));
        self.latest = bytes[bytes.len().saturating_sub(COMPARED_BYTES)..].into();
        self.offset += bytes.len() as u64;
    }

    /// Passes over what was added to a line after it had been counted as whole.
    fn skip_rest_of_cut_line(&mut self, bytes: &[u8]) {
        let end = memchr::memchr(b'\n', bytes);
        let rest = &bytes[..end.map_or(bytes.len(), |end| end + 1)];
        if !rest.trim_ascii().is_empty() {
            (self.warn)(
                "the last line of a renamed file was read without its end, which was written later",
            );
        }
        self.advance(rest);
        self.has_cut_line = end.is_none();
    }
}

impl<W: Fn(&str)> Read for FollowedFile<W> {
    /// Returns only whole lines, so that a truncation never leaves half of one.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let log_file = self.log_file.clone();
        loop {
            let (began, is_closing) = (Instant::now(), log_file.is_closing());
            let read = self.read_at(self.offset, buffer)?;
            if self.is_truncated()? {
                return Ok(0);
            }
            if self.offset + read as u64 > self.seen_bytes {
                self.seen_bytes = self.offset + read as u64;
                *log_file.grew_at.lock() = began;
            }
            if self.has_cut_line && read > 0 {
                self.skip_rest_of_cut_line(&buffer[..read]);
                continue;
            }
            let whole = memchr::memrchr(b'\n', &buffer[..read]).map(|end| end + 1);
            if let Some(whole) = whole.or((read == buffer.len() || is_closing).then_some(read)) {
                self.advance(&buffer[..whole]);
                return Ok(whole);
            }
            let is_renamed = log_file.is_renamed.load(Relaxed);
            let quiet = if is_renamed { log_file.grew_at.lock().elapsed() } else { Duration::ZERO };
            if read > 0 && quiet > LAST_LINE_TIMEOUT {
                self.advance(&buffer[..read]);
                self.has_cut_line = true;
                log_file.own_bytes.fetch_min(self.offset as usize, Relaxed);
                buffer[read] = b'\n';
                return Ok(read + 1);
            }
            if quiet > DELETED_TIMEOUT && is_deleted(&log_file.file.metadata()?) {
                log_file.is_closing.store(true, Relaxed);
            }
            *log_file.caught_up_at.lock() = Some(began);
            std::thread::sleep(POLL_INTERVAL);
        }
    }
}
