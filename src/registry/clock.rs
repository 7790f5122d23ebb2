//! The server's time of day. A wrong time expires windows, keys and sketches for good, so a jump
//! of the system's clock is accepted only after it has lasted for a while.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;

use crate::limits::{Budget, Incident};

/// A step up to this large is an ordinary correction, and is followed at once.
const SMALL_STEP_MS: i64 = 5_000;
/// A larger jump is followed once it has lasted this long.
const CONFIRM_MS: i64 = 30_000;

/// Tells the time in Unix milliseconds.
pub(crate) type WallClock = Arc<dyn Fn() -> i64 + Send + Sync>;

pub(crate) fn system_clock(budget: &Arc<Budget>) -> WallClock {
    let wall_ms = || jiff::Timestamp::now().as_millisecond();
    let started = Instant::now();
    let steady = SteadyClock::new(wall_ms());
    let budget = budget.clone();
    Arc::new(move || {
        let report = || budget.incidents.report(Incident::ClockJump, None);
        steady.read(started.elapsed().as_millis() as i64, wall_ms(), report)
    })
}

struct SteadyClock {
    /// The accepted time of day, minus the uptime.
    offset_ms: AtomicI64,
    unconfirmed: Mutex<Option<Jump>>,
}

/// A new offset, and the uptimes at which it was first and last seen.
#[derive(Clone, Copy)]
struct Jump {
    offset_ms: i64,
    first_ms: i64,
    last_ms: i64,
}

impl SteadyClock {
    fn new(wall_ms: i64) -> Self {
        Self { offset_ms: AtomicI64::new(wall_ms), unconfirmed: Mutex::default() }
    }

    fn read(&self, uptime_ms: i64, wall_ms: i64, report_jump: impl FnOnce()) -> i64 {
        let accepted = self.offset_ms.load(Relaxed);
        let seen = wall_ms - uptime_ms;
        if (seen - accepted).abs() > SMALL_STEP_MS {
            let mut unconfirmed = self.unconfirmed.lock();
            // The sweep reads the clock several times a second, so a gap means that the jump had ended.
            let is_same = |jump: &Jump| {
                (seen - jump.offset_ms).abs().max(uptime_ms - jump.last_ms) <= SMALL_STEP_MS
            };
            let first_ms =
                unconfirmed.filter(is_same).map(|jump| jump.first_ms).unwrap_or_else(|| {
                    report_jump();
                    uptime_ms
                });
            *unconfirmed = Some(Jump { offset_ms: seen, first_ms, last_ms: uptime_ms });
            if uptime_ms - first_ms < CONFIRM_MS {
                return accepted + uptime_ms;
            }
            *unconfirmed = None;
        }
        // Rounding moves the offset by a millisecond all the time, which is not worth a store.
        if (seen - accepted).abs() > 10 {
            self.offset_ms.store(seen, Relaxed);
        }
        wall_ms
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_is_reported_once_and_accepted_only_if_it_lasts() {
        const JUMP: i64 = 7_200_000;
        let clock = SteadyClock::new(0);
        let mut reports = 0;
        for second in 0..200 {
            let is_ahead = (10..13).contains(&second) || second >= 100;
            let uptime = second * 1000;
            let wall = uptime + if is_ahead { JUMP } else { 0 };
            let expected = if second >= 130 { wall } else { uptime };
            assert_eq!(clock.read(uptime, wall, || reports += 1), expected, "{second}");
        }
        assert_eq!(reports, 2);
    }
}
