//! Reads a file as it grows, until it is rotated or truncated.

use std::collections::VecDeque;
use std::fs::{File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Writers may go on with a rotated file for a moment after one of them has begun the new one.
const ROTATION_GRACE: Duration = Duration::from_secs(1);
/// How much of the start of a file, and of what was last read, is kept to detect a truncation.
const COMPARED_BYTES: usize = 256;

/// The files that have had the log's name and are not yet read to their end, oldest first. Each is
/// opened when it appears, so none is missed while the reader is delayed.
pub(super) struct Generations(Mutex<VecDeque<Arc<File>>>);

impl Generations {
    pub(super) fn watch(path: &Path) -> io::Result<Arc<Self>> {
        let generations = Arc::new(Self(Mutex::new([File::open(path)?.into()].into())));
        let watched = Arc::downgrade(&generations);
        let path = path.to_owned();
        std::thread::Builder::new().spawn(move || {
            while let Some(generations) = watched.upgrade() {
                // During a rotation the name may be missing, or not yet readable.
                let _ = generations.poll(&path);
                std::thread::sleep(POLL_INTERVAL);
            }
        })?;
        Ok(generations)
    }

    fn poll(&self, path: &Path) -> io::Result<()> {
        let file = File::open(path)?;
        let mut files = self.0.lock();
        let found = identity(&file.metadata()?);
        if !files.iter().any(|known| known.metadata().is_ok_and(|it| identity(&it) == found)) {
            files.push_back(file.into());
        }
        Ok(())
    }
}

pub(super) struct FollowedFile {
    generations: Arc<Generations>,
    file: Arc<File>,
    offset: u64,
    /// The first bytes and the latest. If they change, the file was truncated and has grown again.
    first: Vec<u8>,
    latest: Vec<u8>,
    rotated_at: Option<Instant>,
}

#[cfg(unix)]
fn identity(file: &Metadata) -> (u64, u64) {
    use std::os::unix::fs::MetadataExt;
    (file.dev(), file.ino())
}

#[cfg(not(unix))]
fn identity(file: &Metadata) -> Option<std::time::SystemTime> {
    file.created().ok()
}

impl FollowedFile {
    pub(super) fn oldest_of(generations: &Arc<Generations>) -> Self {
        // The last file is never removed from the list.
        let file = generations.0.lock()[0].clone();
        Self {
            generations: generations.clone(),
            file,
            offset: 0,
            first: Vec::new(),
            latest: Vec::new(),
            rotated_at: None,
        }
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self.file).seek(SeekFrom::Start(offset))?;
        (&*self.file).read(buffer)
    }

    fn is_truncated(&self) -> io::Result<bool> {
        let still_holds = |offset, bytes: &[u8]| {
            let now = &mut [0; COMPARED_BYTES][..bytes.len()];
            Ok::<_, io::Error>(self.read_at(offset, now)? == bytes.len() && now == bytes)
        };
        Ok(!still_holds(0, &self.first)?
            || !still_holds(self.offset - self.latest.len() as u64, &self.latest)?)
    }

    /// True once the log has been rotated and the grace period is over. The period starts when the
    /// new file has some content.
    fn is_rotated(&mut self) -> bool {
        let has_content = |file: &Arc<File>| file.metadata().is_ok_and(|it| it.len() > 0);
        let has_successor = self.generations.0.lock().iter().skip(1).any(has_content);
        self.rotated_at = has_successor.then(|| self.rotated_at.unwrap_or_else(Instant::now));
        self.rotated_at.is_some_and(|since| since.elapsed() > ROTATION_GRACE)
    }
}

impl Read for FollowedFile {
    /// Returns only whole lines, so that a truncation never leaves half of one.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let is_rotated = self.is_rotated();
            let read = self.read_at(self.offset, buffer)?;
            if self.is_truncated()? {
                return Ok(0);
            }
            if is_rotated && read == 0 {
                let mut files = self.generations.0.lock();
                files.pop_front_if(|oldest| Arc::ptr_eq(oldest, &self.file));
                return Ok(0);
            }
            let whole = match memchr::memrchr(b'\n', &buffer[..read]) {
                Some(end) => end + 1,
                None if is_rotated || read == buffer.len() => read,
                None => {
                    std::thread::sleep(POLL_INTERVAL);
                    continue;
                }
            };
            let given = &buffer[..whole];
            self.first.extend(given.iter().take(COMPARED_BYTES - self.first.len()));
            self.latest = given[whole.saturating_sub(COMPARED_BYTES)..].into();
            self.offset += whole as u64;
            return Ok(whole);
        }
    }
}
