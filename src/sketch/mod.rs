//! The algorithms, windows, sizing and merging. No I/O, no clock, no async.
//!
//! Describe a sketch with a [`Spec`], make a [`Sketch`] of it, feed it single
//! events or a [`Batch`], and ask it a [`Question`].

// A few conversions are there for the server alone.
#![cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]

mod answer;
mod batch;
mod ceilings;
pub mod classic;
mod counter;
mod digest;
mod error;
mod export;
#[cfg(test)]
mod export_tests;
mod filtered;
mod index;
mod item;
mod linear;
mod load;
mod part;
mod period;
mod plan;
mod question;
mod read;
mod resolve;
mod side;
mod sizing;
mod slot;
mod space_saving;
mod spec;
mod spec_proto;
mod stats;
mod summary;
mod table;
mod tally;
mod trending;
mod window;
mod wire;
mod write;

pub use answer::{Answer, Row};
pub(crate) use batch::{ARRIVAL, Weights};
pub use batch::{Batch, BatchError, MAX_ITEM_BYTES};
pub use digest::Digest;
pub use error::{Error, ErrorKind};
pub use load::Load;
pub use period::{Period, parse_duration_ms};
pub use plan::Plan;
pub use question::{Mode, Question, Range, Rank, Threshold};
pub use resolve::{MAX_CAPACITY, MAX_PANES};
pub use spec::{Algorithm, Clock, Guarantee, MetricsSpec, Spec, WindowSpec};
pub use stats::Stats;
pub use trending::{TrendRow, Trending};
pub(crate) use wire::unzigzag;
pub use write::Applied;

/// The most weight that a sketch takes, of inserts and of deletes each.
pub const MAX_TOTAL: u64 = i64::MAX as u64;

/// A summary of a stream of inserts and deletes that bounds every item's count.
///
/// ```
/// use topkd::sketch::{Sketch, Spec};
///
/// let mut sketch = Sketch::new(&Spec::default())?;
/// sketch.insert("/home", 5)?;
/// sketch.insert("/cart", 4)?;
/// sketch.delete("/home", 2)?;
///
/// let top = sketch.top_k(1)?;
/// assert_eq!((top.items[0].item.as_str(), top.items[0].count), ("/cart", 4));
/// assert_eq!(sketch.estimate("/home").upper, 3);
/// # Ok::<(), topkd::sketch::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Sketch {
    spec: Spec,
    shape: summary::Shape,
    state: State,
}

#[derive(Debug, Clone)]
enum State {
    Plain(Box<part::Part>),
    Windowed(window::Window),
}

impl Sketch {
    /// An empty sketch. It allocates as items arrive.
    pub fn new(spec: &Spec) -> Result<Self, Error> {
        Ok(Self::empty(spec.resolve()?))
    }

    fn empty(spec: Spec) -> Self {
        let shape = summary::Shape::of(&spec);
        let state = match &spec.window {
            Some(window) => State::Windowed(window::Window::new(window)),
            None => State::Plain(Box::new(part::Part::new(&shape))),
        };
        Self { spec, shape, state }
    }

    /// Its spec, resolved.
    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    /// The heap that it holds, items included.
    pub fn memory_bytes(&self) -> usize {
        self.spec.memory_bytes()
            + match &self.state {
                State::Plain(part) => part.memory_bytes(),
                State::Windowed(window) => window.memory_bytes(),
            }
    }
}
