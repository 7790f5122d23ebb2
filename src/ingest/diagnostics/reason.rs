//! The reasons for which a record is skipped.

macro_rules! reasons {
    ($($variant:ident $label:literal $phrase:literal,)+) => {
        /// Why a record could not be counted.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Reason { $($variant,)+ }

        impl Reason {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),+];

            /// The value of the `reason` label on the metrics page.
            pub(crate) fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)+ }
            }

            /// The words that follow a count of such records, as in "2 with a bad time".
            pub(super) fn phrase(self) -> &'static str {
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
    Rejected    "refused"       "that the sketch refused",
    Forbidden   "forbidden"     "for a sketch that the token does not cover",
    NoCapacity  "no_room"       "for a sketch that has no room",
}
