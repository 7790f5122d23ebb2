//! Reads a file as it grows, until it is rotated or truncated.

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const POLL_EVERY: Duration = Duration::from_millis(100);
/// Writers may go on with a rotated file for a moment after one of them has begun the new one.
const ROTATION_GRACE: Duration = Duration::from_secs(1);
const COMPARED_BYTES: usize = 256;

pub(super) struct Followed {
    path: PathBuf,
    file: File,
    offset: u64,
    /// The first bytes and the latest. If they change, the file was truncated and has grown again.
    first: Vec<u8>,
    latest: Vec<u8>,
    replaced_at: Option<Instant>,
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

impl Followed {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let (first, latest) = Default::default();
        Ok(Self {
            path: path.into(),
            file: File::open(path)?,
            offset: 0,
            first,
            latest,
            replaced_at: None,
        })
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        (&self.file).seek(SeekFrom::Start(offset))?;
        (&self.file).read(buffer)
    }

    fn is_truncated(&self) -> io::Result<bool> {
        let still_holds = |offset, bytes: &[u8]| {
            let now = &mut [0; COMPARED_BYTES][..bytes.len()];
            Ok::<_, io::Error>(self.read_at(offset, now)? == bytes.len() && now == bytes)
        };
        Ok(!still_holds(0, &self.first)?
            || !still_holds(self.offset - self.latest.len() as u64, &self.latest)?)
    }

    /// Whether another file has had our name, and some content, for a while.
    fn is_replaced(&mut self) -> io::Result<bool> {
        let ours = identity(&self.file.metadata()?);
        let is_other =
            fs::metadata(&self.path).is_ok_and(|it| identity(&it) != ours && it.len() > 0);
        self.replaced_at = is_other.then(|| self.replaced_at.unwrap_or_else(Instant::now));
        Ok(self.replaced_at.is_some_and(|since| since.elapsed() > ROTATION_GRACE))
    }
}

impl Read for Followed {
    /// Gives whole lines, so that a truncation never leaves half of one.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let is_replaced = self.is_replaced()?;
            let read = self.read_at(self.offset, buffer)?;
            if self.is_truncated()? {
                return Ok(0);
            }
            let whole = match memchr::memrchr(b'\n', &buffer[..read]) {
                Some(end) => end + 1,
                None if is_replaced || read == buffer.len() => read,
                None => {
                    std::thread::sleep(POLL_EVERY);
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
