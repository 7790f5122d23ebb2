//! Finds a range of time that several windows can all answer for.

use serde::{Deserialize, Serialize};

use crate::sketch::error::Error;
use crate::sketch::state::{Range, Window, clamp_time};

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Coverage {
    /// Every window has a pane boundary at each multiple of this, plus the phase.
    pub(super) step_ms: i64,
    #[serde(default)]
    phase_ms: i64,
    has_unlike_steps: bool,
    /// The latest "now" of any of the windows.
    now_ms: i64,
    /// From this time on, no window has forgotten anything.
    known_from_ms: i64,
    /// The end of the newest pane of any window.
    end_ms: i64,
}

/// The common step of windows whose pane boundaries never line up. It is longer than any span, so
/// that no range is shared, and short enough to add to a time without overflow.
const NEVER_MS: i64 = i64::MAX / 4;

fn least_common_multiple(a: i64, b: i64) -> i64 {
    let (mut divisor, mut rest) = (a, b);
    while rest != 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    (a / divisor).saturating_mul(b).min(NEVER_MS)
}

impl Coverage {
    pub fn of(window: &Window, now_ms: i64) -> Self {
        let whole = window.cover(Range::default(), now_ms);
        Self {
            step_ms: window.step_ms(),
            phase_ms: window.start_ms(0),
            has_unlike_steps: false,
            now_ms: window.now_ms(now_ms),
            known_from_ms: window.start_ms(whole.start),
            end_ms: window.start_ms(whole.end),
        }
    }

    pub fn with(self, other: Self) -> Self {
        let [short, long] =
            if self.step_ms < other.step_ms { [self, other] } else { [other, self] };
        let is_in_phase =
            long.phase_ms.wrapping_sub(short.phase_ms).rem_euclid(short.step_ms.max(1)) == 0;
        let step_ms = least_common_multiple(self.step_ms.max(1), other.step_ms.max(1));
        Self {
            step_ms: if is_in_phase { step_ms } else { NEVER_MS },
            phase_ms: long.phase_ms,
            has_unlike_steps: self.has_unlike_steps
                || other.has_unlike_steps
                || self.step_ms != other.step_ms,
            now_ms: self.now_ms.max(other.now_ms),
            known_from_ms: self.known_from_ms.max(other.known_from_ms),
            end_ms: self.end_ms.max(other.end_ms),
        }
    }

    /// The requested range, widened to pane boundaries that all the windows share, and cut to what
    /// they will all still hold `delay_ms` from now.
    pub fn common_range(self, asked: Range, delay_ms: i64) -> Result<Range, Error> {
        let step = self.step_ms.max(1);
        let round_down =
            |time: i64| (clamp_time(time) - self.phase_ms).div_euclid(step) * step + self.phase_ms;
        let round_up = |time: i64| round_down(clamp_time(time) - 1) + step;
        let earliest = round_up(self.known_from_ms.saturating_add(delay_ms));
        let from = asked.from_ms.or(asked.last_ms.map(|last| self.now_ms.saturating_sub(last)));
        let from = from.map_or(earliest, |from| round_down(from).max(earliest));
        let to = round_up(asked.to_ms.unwrap_or(self.end_ms));
        if from < to {
            return Ok(Range::between(from, to));
        }
        Err(Error::query(
            "these windows share no part of that range: one has forgotten it, or holds less than \
             another's step; read them apart, or give them the same step and span, and the same offset",
        ))
    }

    /// Whether a common range that starts at `from_ms` deserves a warning. `widest_from_ms` is the
    /// earliest start of any window's own range. Windows with the same spec differ only if a new
    /// pane began between their reads, which needs no warning.
    pub fn needs_warning(self, from_ms: i64, widest_from_ms: i64) -> bool {
        self.has_unlike_steps || from_ms.abs_diff(widest_from_ms) > 2 * self.step_ms.unsigned_abs()
    }
}
