//! Adding one sketch to another.

use super::part::Part;
use super::sketch::{Parts, Sketch};
use crate::sketch::algorithm::Summary;
use crate::sketch::error::{Error, ErrorKind};
use crate::sketch::spec::{PART_BYTES, SUMMARY_BYTES, Spec};

impl Sketch {
    /// An empty sketch in which to add up sources like `source` before they are merged into this
    /// one. It has the sources' cells, so that small sources never cost a pass over large ones.
    pub(crate) fn empty_sum_of(&self, source: &Self) -> Result<Self, Error> {
        let Spec { cells, seed, .. } = source.spec;
        Self::from_resolved(Spec { cells, seed, ..self.spec.clone() })
            .or_else(|_| Self::from_resolved(self.spec.clone()))
    }

    /// The same counts under a patched spec. Other sizes take a merge, whose bounds hold.
    pub(crate) fn with_spec(&self, spec: Spec) -> Result<Self, Error> {
        let mut sketch = Self::from_resolved(spec)?;
        if sketch.spec.capacity == self.spec.capacity {
            return Ok(Self { spec: sketch.spec, ..self.clone() });
        }
        match &self.parts {
            Parts::Plain(_) => sketch.merge(self)?,
            Parts::Windowed(window) => {
                sketch.parts = Parts::Windowed(window.resized(&sketch.shape))
            }
        }
        Ok(sketch)
    }

    /// The most that [`Self::memory_bytes`] grows by merging `other`.
    pub(crate) fn merge_growth_bound(&self, other: &Self) -> usize {
        let fresh = Part::new(self.spec.algorithm, &self.shape);
        let growth = |ours: &Summary, theirs: &Summary| {
            // A summary that has evicted brings cells, which only a full table is otherwise charged for.
            let items = if theirs.gate() > 0 { usize::MAX } else { theirs.tracked() };
            ours.growth_bound(items, theirs.text_bytes())
        };
        let of_part = |ours: Option<&Part>, theirs: &Part| {
            let boxes = if ours.is_some() { 0 } else { 2 * PART_BYTES };
            let ours = ours.unwrap_or(&fresh);
            let deletes = match (&ours.deletes, &theirs.deletes, self.shape.of_deletes()) {
                (Some(ours), Some(theirs), _) => growth(ours, theirs),
                (None, Some(theirs), Some(shape)) => {
                    SUMMARY_BYTES + growth(&Summary::new(self.spec.algorithm, &shape), theirs)
                }
                _ => 0,
            };
            boxes + growth(&ours.main, &theirs.main) + deletes
        };
        match (&self.parts, &other.parts) {
            (Parts::Plain(ours), Parts::Plain(theirs)) => of_part(Some(ours), theirs),
            (Parts::Windowed(ours), Parts::Windowed(theirs)) => {
                let ours_at =
                    |index| ours.panes_in(&(index..index + 1)).first().map(|it| &*it.part);
                theirs.panes().iter().map(|pane| of_part(ours_at(pane.index), &pane.part)).sum()
            }
            _ => 0,
        }
    }

    /// Whether [`Self::merge`] would take `other`.
    pub(crate) fn check_merge(&self, other: &Self) -> Result<(), Error> {
        let refuse = |why: String| Err(Error::new(ErrorKind::Incompatible, why));
        let (ours, theirs) = (&self.shape, &other.shape);
        if self.spec.algorithm != other.spec.algorithm {
            return refuse(format!(
                "the algorithms differ: {} does not merge into {}; read across both instead",
                other.spec.algorithm, self.spec.algorithm
            ));
        }
        if ours.properties.grid().is_some()
            && (ours.width, ours.depth, ours.seed) != (theirs.width, theirs.depth, theirs.seed)
        {
            return refuse(format!(
                "{} merges only at equal width, depth and seed",
                self.spec.algorithm
            ));
        }
        let timing = |sketch: &Self| {
            sketch.spec.window.as_ref().map(|w| (w.step_ms(), w.phase_ms(), w.clock))
        };
        if timing(self) != timing(other) {
            return refuse("a window merges only with a window of the same step and clock, and the same offset".into());
        }
        self.check_sums(self.held(i64::MIN).plus(other.held(i64::MIN)))
    }

    /// Adds another sketch of the same algorithm, of any capacity. The bounds then hold
    /// for both streams together.
    ///
    /// Without a window, `filtered` and `integrated` need each delete to have gone to
    /// the same sketch as its insert. Where they may be split, use `double`.
    pub fn merge(&mut self, other: &Self) -> Result<(), Error> {
        self.check_merge(other)?;
        match (&mut self.parts, &other.parts) {
            (Parts::Plain(ours), Parts::Plain(theirs)) => ours.merge(theirs, &self.shape),
            (Parts::Windowed(ours), Parts::Windowed(theirs)) => ours.merge(theirs, &self.shape),
            _ => unreachable!("checked: both have a window or neither has"),
        }
        Ok(())
    }
}
