//! What may have gone wrong with the records that were not skipped: a named field that none had, a
//! value that a condition could not read, a guess, or weight that was lost to rounding.

use super::error::Position;
use super::text::{Diagnostic, diagnostic};

/// Rounding is worth a warning once it moves this share of the weight,
const MAX_MOVED_SHARE: f64 = 0.05;
/// or turns this share of the weights to 0.
const MAX_ZEROED_SHARE: f64 = 0.1;
/// An advised scale keeps each weight below this, so that thousands of them still fit in a count.
const MAX_ADVISED_WEIGHT: f64 = 1e15;

/// One of two possible readings of a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Guess {
    /// A local time fell where the zone's clocks change, and was read by the earlier offset.
    ClockChange,
    /// A time with no year and no zone lay some hours ahead, and was taken for last year's.
    LastYear,
    /// A condition read a table's `1.500` as one and a half.
    DecimalPoint,
    /// A value without quotes had more words after it.
    FirstWord,
    /// A web log had columns beyond the combined format, and the field may be in another of them.
    Column,
    /// A weight had no unit, whereas others were durations.
    NoUnit,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Doubt {
    /// A condition could not read the value, so the record was passed over.
    Unreadable,
    Guessed(Guess),
    /// No record had the field.
    Absent,
    /// Rounding lost much of the weight.
    Rounded,
}

impl Doubt {
    /// The values of the `reason` label on the metrics page.
    pub(crate) const LABELS: [&str; 4] = ["unreadable", "guessed", "absent_field", "rounded"];

    pub(crate) fn label(self) -> &'static str {
        let [unreadable, guessed, absent, rounded] = Self::LABELS;
        match self {
            Self::Unreadable => unreadable,
            Self::Guessed(_) => guessed,
            Self::Absent => absent,
            Self::Rounded => rounded,
        }
    }
}

/// The values of one field that raised the same doubt.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct DoubtfulValues {
    pub(crate) field: String,
    /// Without a guess, they are values that a condition could not read.
    pub(crate) guess: Option<Guess>,
    pub(crate) count: u64,
    /// The first of them, after its position.
    pub(crate) example: Diagnostic,
    latest: Position,
}

/// What rounding did to the weights of one count.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Rounding {
    pub(crate) weights: u64,
    pub(crate) rounded: u64,
    /// The weights that became 0.
    pub(crate) zeroed: u64,
    /// The sizes of the weights after rounding, and of the changes, each added up.
    pub(crate) total: f64,
    pub(crate) moved: f64,
    /// Of the values before scaling: the most decimal places worth keeping, and the largest size.
    pub(crate) places: u32,
    pub(crate) largest: f64,
    /// The first weight that was rounded, after its position.
    pub(crate) example: Option<String>,
}

impl Rounding {
    pub(crate) fn moved_share(&self) -> f64 {
        self.moved / self.total.max(self.moved)
    }

    pub(crate) fn loses_much(&self) -> bool {
        let is_much = self.moved_share() > MAX_MOVED_SHARE
            || self.zeroed as f64 > MAX_ZEROED_SHARE * self.weights as f64;
        self.rounded > 0 && is_much
    }

    /// The `weight_scale` at which these weights would lose nothing that matters.
    pub(crate) fn advised_scale(&self) -> u64 {
        let mut scales = (0..=self.places).rev().map(|places| 10_u64.pow(places));
        scales.find(|&scale| self.largest * (scale as f64) < MAX_ADVISED_WEIGHT).unwrap_or(1)
    }

    fn absorb(&mut self, later: &Self) {
        self.weights += later.weights;
        self.rounded += later.rounded;
        self.zeroed += later.zeroed;
        self.total += later.total;
        self.moved += later.moved;
        self.places = self.places.max(later.places);
        self.largest = self.largest.max(later.largest);
        self.example = self.example.take().or_else(|| later.example.clone());
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Doubts {
    /// The records whose fields were looked for.
    pub(crate) records: u64,
    /// A bit for each field that some record had, by the field's index.
    pub(crate) seen_fields: u64,
    /// There is at most one for each field and guess.
    pub(crate) values: Vec<DoubtfulValues>,
    /// By the index of the count.
    pub(crate) roundings: Vec<Rounding>,
    /// A bit for each field in which a weight was a duration.
    pub(crate) duration_fields: u64,
}

impl Doubts {
    /// Counts a value once, however many of a feed's counts read it.
    #[cold]
    pub(crate) fn add(
        &mut self,
        field: &str,
        guess: Option<Guess>,
        position: Position,
        example: impl FnOnce() -> Diagnostic,
    ) {
        match self.find(field, guess) {
            Some(known) => {
                known.count += u64::from(known.latest != position);
                known.latest = position;
            }
            None => self.values.push(DoubtfulValues {
                field: field.into(),
                guess,
                count: 1,
                example: diagnostic!("{}: {}", position.to_string(), example()),
                latest: position,
            }),
        }
    }

    fn find(&mut self, field: &str, guess: Option<Guess>) -> Option<&mut DoubtfulValues> {
        self.values.iter_mut().find(|it| it.guess == guess && it.field == field)
    }

    #[inline]
    pub(crate) fn rounding(&mut self, count_index: usize) -> &mut Rounding {
        if self.roundings.len() <= count_index {
            self.roundings.resize(count_index + 1, Rounding::default());
        }
        &mut self.roundings[count_index]
    }

    pub(crate) fn absorb(&mut self, later: &Self) {
        self.records += later.records;
        self.seen_fields |= later.seen_fields;
        for values in &later.values {
            match self.find(&values.field, values.guess) {
                Some(known) => known.count += values.count,
                None => self.values.push(values.clone()),
            }
        }
        for (count_index, rounding) in later.roundings.iter().enumerate() {
            self.rounding(count_index).absorb(rounding);
        }
    }
}
