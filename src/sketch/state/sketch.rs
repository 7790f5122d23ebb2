//! A sketch: its spec and its parts.

use super::part::Part;
use super::window::Window;
use crate::sketch::algorithm::Shape;
use crate::sketch::error::Error;
use crate::sketch::spec::Spec;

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
    pub(in crate::sketch) spec: Spec,
    pub(in crate::sketch) shape: Shape,
    pub(in crate::sketch) parts: Parts,
}

#[derive(Debug, Clone)]
pub(crate) enum Parts {
    Plain(Box<Part>),
    Windowed(Window),
}

impl Sketch {
    /// An empty sketch. It allocates as items arrive.
    pub fn new(spec: &Spec) -> Result<Self, Error> {
        Ok(Self::empty(spec.resolve()?))
    }

    /// An empty sketch of a spec that was resolved earlier, perhaps by another release.
    /// Its sizes stand, even if today's formulas would give others.
    pub(crate) fn from_resolved(spec: Spec) -> Result<Self, Error> {
        spec.check_resolved()?;
        Ok(Self::empty(spec))
    }

    fn empty(spec: Spec) -> Self {
        let shape = spec.shape();
        let parts = match &spec.window {
            Some(window) => Parts::Windowed(Window::new(spec.algorithm, window)),
            None => Parts::Plain(Box::new(Part::new(spec.algorithm, &shape))),
        };
        Self { spec, shape, parts }
    }

    /// Its spec, resolved.
    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    /// The heap that it holds, items included.
    pub fn memory_bytes(&self) -> usize {
        self.spec.memory_bytes()
            + match &self.parts {
                Parts::Plain(part) => part.memory_bytes(),
                Parts::Windowed(window) => window.memory_bytes(),
            }
    }
}
