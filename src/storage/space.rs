//! Keeps disk space free for the next snapshot, because a drop frees no space until a snapshot.

use super::archive::ArchiveSize;

/// Kept free for drops, for a new log's header, and for what is written between two polls.
const MARGIN_BYTES: u64 = 512 << 10;

#[derive(Debug, Default)]
pub(super) struct DiskSpace {
    last_snapshot: ArchiveSize,
    /// The free bytes beyond the next snapshot's needs at the last poll, minus what may have been
    /// used since. It is `None` if the disk does not report its free space.
    spare_bytes: Option<i64>,
}

impl DiskSpace {
    pub(super) fn snapshot_bytes(&self) -> u64 {
        self.last_snapshot.file_bytes
    }

    pub(super) fn note_snapshot(&mut self, file_bytes: u64, memory_bytes: u64) {
        self.last_snapshot = ArchiveSize { file_bytes, memory_bytes };
    }

    pub(super) fn update(&mut self, free_bytes: Option<u64>, memory_bytes: u64) {
        let needed = self.last_snapshot.next_file_bytes(memory_bytes) + MARGIN_BYTES;
        self.spare_bytes = free_bytes.map(|free| free.min(i64::MAX as u64) as i64 - needed as i64);
    }

    /// Counts logged bytes several times over, because they may also enlarge the next snapshot.
    /// Returns whether the disk should be polled again.
    pub(super) fn spend(&mut self, logged_bytes: u64) -> bool {
        self.spare_bytes = self.spare_bytes.map(|spare| spare - 4 * logged_bytes as i64);
        self.is_short_of(0)
    }

    pub(super) fn is_short_of(&self, bytes: u64) -> bool {
        self.spare_bytes.is_some_and(|spare| spare < bytes as i64)
    }
}
