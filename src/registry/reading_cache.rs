//! A value that is slow to read. One reading runs at a time, so that slow ones do not pile up,
//! and a caller whose deadline passes gets the previous value.

use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

/// The channel notifies its receivers only when a reading ends.
pub(crate) struct ReadingCache<T>(watch::Sender<Latest<T>>);

struct Latest<T> {
    value: Option<T>,
    is_being_read: bool,
}

impl<T> Default for ReadingCache<T> {
    fn default() -> Self {
        Self(watch::Sender::new(Latest { value: None, is_being_read: false }))
    }
}

impl<T: Clone + Send + Sync + 'static> ReadingCache<T> {
    pub(crate) fn latest(&self) -> Option<T> {
        self.0.borrow().value.clone()
    }

    /// Runs `read` in a task, unless a reading is under way. Its output replaces the value.
    pub(crate) fn refresh(
        &self,
        read: impl Future<Output = Option<T>> + Send + 'static,
    ) -> Reading<T> {
        let (reading, permit) = self.begin();
        if let Some(permit) = permit {
            tokio::spawn(permit.run(read));
        }
        reading
    }

    /// Like [`Self::refresh`], for a reading that is too quick to be worth a task.
    pub(crate) async fn refresh_inline(&self, read: impl Future<Output = Option<T>>) -> Reading<T> {
        let (reading, permit) = self.begin();
        if let Some(permit) = permit {
            permit.run(read).await;
        }
        reading
    }

    fn begin(&self) -> (Reading<T>, Option<ReadPermit<T>>) {
        // Subscribing comes first, or the end of a running reading could be missed.
        let reading = Reading(self.0.subscribe());
        let mut was_idle = false;
        self.0.send_if_modified(|latest| {
            was_idle = !std::mem::replace(&mut latest.is_being_read, true);
            false
        });
        (reading, was_idle.then(|| ReadPermit(self.0.clone())))
    }
}

/// The right to read. Dropping it ends the reading, even one that was cancelled.
struct ReadPermit<T>(watch::Sender<Latest<T>>);

impl<T> ReadPermit<T> {
    async fn run(self, read: impl Future<Output = Option<T>>) {
        let value = read.await;
        self.0.send_if_modified(|latest| {
            latest.value = value;
            false
        });
    }
}

impl<T> Drop for ReadPermit<T> {
    fn drop(&mut self) {
        self.0.send_modify(|latest| latest.is_being_read = false);
    }
}

/// A reading that may still be under way.
pub(crate) struct Reading<T>(watch::Receiver<Latest<T>>);

impl<T: Clone> Reading<T> {
    /// Returns the new value, or else the previous one at `deadline`. If there is no previous
    /// value, it waits until `first_deadline` instead, and without that until the reading ends.
    pub(crate) async fn finish(
        mut self,
        deadline: Instant,
        first_deadline: Option<Instant>,
        report_timeout: impl FnOnce(),
    ) -> Option<T> {
        if matches!(self.0.has_changed(), Ok(false)) {
            let has_previous = self.0.borrow().value.is_some();
            let deadline = if has_previous { Some(deadline) } else { first_deadline };
            let ended = self.0.changed();
            if let Some(deadline) = deadline {
                if timeout_at(deadline, ended).await.is_err() {
                    report_timeout();
                }
            } else {
                let _ = ended.await;
            }
        }
        self.0.borrow().value.clone()
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    use super::*;

    /// The value and whether it timed out, under deadlines that have passed already.
    async fn finish(reading: Reading<u32>, has_first_deadline: bool) -> (Option<u32>, bool) {
        let now = Instant::now();
        let mut timed_out = false;
        let value =
            reading.finish(now, has_first_deadline.then_some(now), || timed_out = true).await;
        (value, timed_out)
    }

    #[tokio::test]
    async fn one_reading_runs_at_a_time_and_a_late_one_leaves_the_previous_value() {
        let cache = ReadingCache::default();
        assert_eq!(finish(cache.refresh(ready(Some(1))), false).await, (Some(1), false));

        let (send, receive) = oneshot::channel();
        let slow = cache.refresh(async { receive.await.ok() });
        assert_eq!(finish(slow, false).await, (Some(1), true));
        let joined = cache.refresh_inline(ready(Some(99))).await;
        send.send(2).unwrap();
        let distant = Instant::now() + std::time::Duration::from_secs(3600);
        assert_eq!(joined.finish(distant, None, || panic!("timed out")).await, Some(2));

        assert_eq!(finish(cache.refresh_inline(ready(None)).await, false).await, (None, false));
        assert_eq!(finish(cache.refresh(pending()), true).await, (None, true));
    }

    #[tokio::test]
    async fn a_cancelled_reading_lets_the_next_one_run() {
        let cache = ReadingCache::default();
        assert!(cache.refresh_inline(pending()).now_or_never().is_none());
        cache.refresh_inline(ready(Some(1))).await;
        assert_eq!(cache.latest(), Some(1));
    }
}
