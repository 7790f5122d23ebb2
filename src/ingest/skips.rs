//! The records that were skipped, by reason.

use super::error::Error;

macro_rules! reasons {
    ($($variant:ident $label:literal $phrase:literal,)+) => {
        /// Why a record could not be counted.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Reason { $($variant,)+ }

        impl Reason {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),+];

            /// Its value on the metrics page.
            pub(crate) fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)+ }
            }

            /// What follows a number in a sentence.
            fn phrase(self) -> &'static str {
                match self { $(Self::$variant => $phrase,)+ }
            }
        }
    };
}

reasons! {
    Missing     "missing_field" "with a missing field",
    Malformed   "malformed"     "malformed",
    BadEncoding "bad_encoding"  "with bytes that are not text",
    ItemTooLong "item_too_long" "with too long an item",
    BadWeight   "bad_weight"    "with a bad weight",
    BadTime     "bad_time"      "with a bad time",
    BadOp       "bad_op"        "with a bad op",
    Refused     "refused"       "that the sketch refused",
    Forbidden   "forbidden"     "for a sketch that the token does not cover",
    NoRoom      "no_room"       "for a sketch that has no room",
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Skips {
    by_reason: [u64; Reason::ALL.len()],
    pub(crate) first: Option<Box<Error>>,
}

impl Skips {
    pub(crate) fn of(records: u64, cause: Error) -> Self {
        let mut skips = Self::default();
        skips.add(records, cause);
        skips
    }

    pub(crate) fn add(&mut self, records: u64, cause: Error) {
        self.by_reason[cause.reason.unwrap_or(Reason::Malformed) as usize] += records;
        self.first.get_or_insert_with(|| cause.into());
    }

    pub(crate) fn absorb(&mut self, later: Self) {
        self.by_reason.iter_mut().zip(later.by_reason).for_each(|(sum, more)| *sum += more);
        self.first = self.first.take().or(later.first);
    }

    pub(crate) fn total(&self) -> u64 {
        self.by_reason.iter().sum()
    }

    /// The reasons that occurred, with their counts.
    pub(crate) fn counts(&self) -> impl Iterator<Item = (Reason, u64)> {
        Reason::ALL.iter().copied().zip(self.by_reason).filter(|&(_, count)| count > 0)
    }

    /// As in "2 malformed, 1 with a bad time".
    pub(crate) fn breakdown(&self) -> String {
        let parts = self.counts().map(|(reason, count)| format!("{count} {}", reason.phrase()));
        parts.collect::<Vec<_>>().join(", ")
    }

    pub(crate) fn sentence(&self) -> Option<String> {
        Some(format!("Skipped {}. The first was {}.", self.breakdown(), self.first.as_ref()?))
    }

    /// The index and the cause in a [`Self::sentence`] about a batch.
    pub(crate) fn first_in(sentence: &str) -> Option<(usize, &str)> {
        let (index, cause) = sentence.split_once(". The first was index ")?.1.split_once(": ")?;
        Some((index.parse().ok()?, cause.strip_suffix('.')?))
    }
}
