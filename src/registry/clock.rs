//! The server's time of day. A wrong time expires windows, keys and sketches for good, so a jump
//! of the system's clock is believed only once it has lasted.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;

use crate::limits::{Budget, Incident};

/// A step up to this large is an ordinary correction, and is followed at once.
const SMALL_STEP_MS: i64 = 5_000;
const TRIAL_MS: i64 = 30_000;

/// Tells the time in Unix milliseconds.
pub(crate) type Clock = Arc<dyn Fn() -> i64 + Send + Sync>;

pub(crate) fn system_clock(budget: &Arc<Budget>) -> Clock {
    let wall_ms = || jiff::Timestamp::now().as_millisecond();
    let (started, steady, budget) = (Instant::now(), SteadyClock::new(wall_ms()), budget.clone());
    Arc::new(move || {
        let report = || budget.incidents.report(Incident::ClockJump, None);
        steady.read(started.elapsed().as_millis() as i64, wall_ms(), report)
    })
}

struct SteadyClock {
    /// The believed time of day, less the time since the start.
    offset_ms: AtomicI64,
    /// Another offset: what it is, and when it was first and last seen.
    on_trial: Mutex<Option<(i64, i64, i64)>>,
}

impl SteadyClock {
    fn new(wall_ms: i64) -> Self {
        Self { offset_ms: AtomicI64::new(wall_ms), on_trial: Mutex::default() }
    }

    fn read(&self, uptime_ms: i64, wall_ms: i64, report_jump: impl FnOnce()) -> i64 {
        let (believed, seen) = (self.offset_ms.load(Relaxed), wall_ms - uptime_ms);
        if (seen - believed).abs() > SMALL_STEP_MS {
            let mut on_trial = self.on_trial.lock();
            // The sweep reads the clock several times a second, so a gap means that the jump had ended.
            let is_same = |&(offset, _, last): &(i64, i64, i64)| {
                (seen - offset).abs().max(uptime_ms - last) <= SMALL_STEP_MS
            };
            let first = on_trial.filter(is_same).map(|(_, first, _)| first).unwrap_or_else(|| {
                report_jump();
                uptime_ms
            });
            *on_trial = Some((seen, first, uptime_ms));
            if uptime_ms - first < TRIAL_MS {
                return believed + uptime_ms;
            }
            *on_trial = None;
        }
        // Rounding moves the offset by a millisecond all the time, which is not worth a store.
        if (seen - believed).abs() > 10 {
            self.offset_ms.store(seen, Relaxed);
        }
        wall_ms
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_is_reported_once_and_believed_only_if_it_lasts() {
        const JUMP: i64 = 7_200_000;
        let (clock, mut reports) = (SteadyClock::new(0), 0);
        for second in 0..200 {
            let is_ahead = (10..13).contains(&second) || second >= 100;
            let (uptime, wall) = (second * 1000, second * 1000 + if is_ahead { JUMP } else { 0 });
            let expected = if second >= 130 { wall } else { uptime };
            assert_eq!(clock.read(uptime, wall, || reports += 1), expected, "{second}");
        }
        assert_eq!(reports, 2);
    }
}
