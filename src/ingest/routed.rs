//! Events that go to several sketches, gathered by name.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use super::count_options::CountOptions;
use super::error::{Error, ErrorKind};
use super::rules::{NameTemplate, check_name};
use crate::sketch::Batch;

/// Memory is asked for in steps of at least this.
const GRANT_BYTES: usize = 32 << 10;
/// An event's places in the columns of its batch.
const EVENT_BYTES: usize = 20;

/// One thing to count in each record, and where.
#[derive(Debug, Clone)]
pub(crate) struct Route {
    pub(crate) sketch: NameTemplate,
    pub(crate) count: CountOptions,
}

/// Asked for each further number of bytes. A record can make many events, so no bound that is
/// known beforehand would be of use.
#[derive(Clone)]
pub(crate) struct Grant(pub(crate) Arc<dyn Fn(usize) -> bool + Send + Sync>);

impl fmt::Debug for Grant {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Grant")
    }
}

#[derive(Debug)]
pub(crate) struct Group {
    pub(crate) sketch: String,
    /// The first route that led to it.
    pub(crate) route: usize,
    pub(crate) batch: Batch,
}

#[derive(Debug, Default)]
pub(crate) struct Routed {
    pub(crate) groups: Vec<Group>,
    /// The records that nothing was wrong with.
    pub(crate) sound_records: u64,
    by_name: HashMap<String, usize, foldhash::fast::RandomState>,
    /// The group that each route led to last.
    latest: Vec<Option<usize>>,
    grant: Option<Grant>,
    granted_bytes: usize,
    /// Room in which to make a name and an item.
    pub(super) name: String,
    pub(super) item: Vec<u8>,
}

impl Routed {
    pub(super) fn new(routes: usize, grant: Option<Grant>) -> Self {
        Self { latest: vec![None; routes], grant, ..Self::default() }
    }

    pub(crate) fn events(&self) -> usize {
        self.groups.iter().map(|group| group.batch.len()).sum()
    }

    pub(super) fn reserve(&mut self, bytes: usize) -> Result<(), Error> {
        if bytes > self.granted_bytes {
            let more = bytes.max(GRANT_BYTES);
            if self.grant.as_ref().is_some_and(|grant| !grant.0(more)) {
                return Err(Error::new(
                    ErrorKind::OverBudget,
                    "there is no memory free for the events; retry, or send less at once",
                ));
            }
            self.granted_bytes += more;
        }
        self.granted_bytes -= bytes;
        Ok(())
    }

    /// Adds `item` to the sketch `name`.
    #[inline]
    pub(super) fn push(&mut self, route: usize, weight: i64, time_ms: i64) -> Result<(), Error> {
        let latest = self.latest[route].filter(|&group| self.groups[group].sketch == self.name);
        let group = match latest.or_else(|| self.by_name.get(&self.name).copied()) {
            Some(group) => group,
            None => self.add_group(route)?,
        };
        self.latest[route] = Some(group);
        // A column doubles as it grows.
        self.reserve(2 * (self.item.len() + EVENT_BYTES))?;
        Ok(self.groups[group].batch.push_text(&self.item, weight, time_ms)?)
    }

    #[cold]
    fn add_group(&mut self, route: usize) -> Result<usize, Error> {
        check_name(&self.name)?;
        self.reserve(4 * size_of::<Group>() + 2 * self.name.len())?;
        self.by_name.insert(self.name.clone(), self.groups.len());
        self.groups.push(Group { sketch: self.name.clone(), route, batch: Batch::new() });
        Ok(self.groups.len() - 1)
    }
}
