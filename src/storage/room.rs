//! Keeps room on the disk for the next snapshot. Without it, no drop could ever free anything.

use super::archive::ArchiveSize;

/// For drops, for a new log's header, and for what is written between two looks at the disk.
const MARGIN_BYTES: u64 = 512 << 10;

#[derive(Debug, Default)]
pub(super) struct Room {
    last_snapshot: ArchiveSize,
    /// What the disk had to spare at the last look, less what may have been used since.
    spare_bytes: Option<i64>,
}

impl Room {
    pub(super) fn snapshot_bytes(&self) -> u64 {
        self.last_snapshot.file_bytes
    }

    pub(super) fn note_snapshot(&mut self, file_bytes: u64, memory_bytes: u64) {
        self.last_snapshot = ArchiveSize { file_bytes, memory_bytes };
    }

    pub(super) fn look(&mut self, free_bytes: Option<u64>, memory_bytes: u64) {
        let needed = self.last_snapshot.next_file_bytes(memory_bytes) + MARGIN_BYTES;
        self.spare_bytes = free_bytes.map(|free| free.min(i64::MAX as u64) as i64 - needed as i64);
    }

    /// Logged bytes may come back in the snapshot. Returns whether it is time for another look.
    pub(super) fn spend(&mut self, logged_bytes: u64) -> bool {
        self.spare_bytes.iter_mut().for_each(|spare| *spare -= 4 * logged_bytes as i64);
        self.is_short_of(0)
    }

    pub(super) fn is_short_of(&self, bytes: u64) -> bool {
        self.spare_bytes.is_some_and(|spare| spare < bytes as i64)
    }
}
