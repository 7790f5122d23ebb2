//! Holds a feed's count to its number of sketches.
//!
//! The sketches themselves are the record, so the limit lasts through restarts and follows drops.
//! Nodes of a cluster look apart, and may together pass it by what they make between two looks.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

use super::Backend;
use crate::error::Result;
use crate::ingest::NameTemplate;
use crate::registry::{Description, Scan};

const LOOK_LASTS: Duration = Duration::from_secs(2);
/// However many sketches there are, looking takes at most one part in this many of the time.
const LOOK_SHARE: u32 = 50;
const PAGE: usize = 1000;

#[derive(Default)]
pub(super) struct MadeSketches(Mutex<Known>);

#[derive(Default)]
struct Known {
    /// Each with whether it is still being made, which a look would not show.
    names: HashMap<String, bool>,
    stale_at: Option<Instant>,
}

pub(super) struct Admission {
    /// For each name, whether it may have a sketch of its own.
    pub(super) is_admitted: Vec<bool>,
    pub(super) new_names: Vec<String>,
}

impl MadeSketches {
    pub(super) async fn admit(
        &self,
        backend: &Backend,
        template: &NameTemplate,
        limit: usize,
        names: &[&str],
    ) -> Result<Admission> {
        let mut known = self.0.lock().await;
        if names.iter().any(|name| !known.names.contains_key(*name))
            && known.stale_at.is_none_or(|at| at <= Instant::now())
        {
            let started = Instant::now();
            let existing = look(backend, template).await?;
            // A request that was cut off never settles its names, so they count for one more look only.
            known.names.retain(|_, is_pending| std::mem::take(is_pending));
            known.names.extend(existing.into_iter().map(|name| (name, false)));
            known.stale_at = Some(Instant::now() + LOOK_LASTS.max(started.elapsed() * LOOK_SHARE));
        }
        let mut new_names = Vec::new();
        let admit = |name: &&str| {
            if !known.names.contains_key(*name) && known.names.len() < limit {
                known.names.insert((*name).into(), true);
                new_names.push((*name).into());
            }
            known.names.contains_key(*name)
        };
        let is_admitted = names.iter().map(admit).collect();
        Ok(Admission { is_admitted, new_names })
    }

    pub(super) async fn settle(&self, new_names: Vec<String>, was_made: impl Fn(&str) -> bool) {
        for name in new_names {
            let names = &mut self.0.lock().await.names;
            if was_made(&name) {
                names.insert(name, false)
            } else {
                names.remove(&name)
            };
        }
    }
}

async fn look(backend: &Backend, template: &NameTemplate) -> Result<Vec<String>> {
    let (mut names, mut after, overflow) = (Vec::new(), String::new(), template.overflow());
    loop {
        let scan = Scan::List { prefixes: vec![template.prefix().into()], after, limit: PAGE };
        let page = backend.scan::<Vec<Description>>(&scan).await?.value;
        let is_ours = |name: &&String| {
            template.matches(name) && **name != overflow && !template.reserved.contains(name)
        };
        names.extend(page.iter().map(|it| &it.name).filter(is_ours).cloned());
        match page.get(PAGE - 1) {
            Some(last) => after = last.name.clone(),
            None => return Ok(names),
        }
    }
}
