//! The operations that change nothing.

use bytes::Bytes;
use serde::Serialize;

use super::{Caller, ClusterStatus};
use crate::error::{Code, Error, Result};
use crate::limits::blocking;
use crate::registry::{Description, Read, Reply, Scan, Sum};
use crate::sketch::{
    Answer, Digest, MAX_ITEM_BYTES, Plan, Question, Range, Spec, Threshold, Trending,
};

pub(crate) const DEFAULT_K: usize = 10;
pub(crate) const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 10_000;
const MAX_QUERY_ITEMS: usize = 100_000;
/// In one merge, or one read across sketches.
const MAX_NAMES: usize = 1000;

/// The sketches that a read adds up. Exactly one list has entries.
#[derive(Debug, Default)]
pub(crate) struct Selection {
    pub(crate) names: Vec<String>,
    pub(crate) prefixes: Vec<String>,
}

/// Sketches in name order.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub(crate) struct Page {
    pub(crate) sketches: Vec<Description>,
    /// The `after` of the next page, or null on the last.
    pub(crate) next: Option<String>,
}

pub(crate) fn threshold(phi: Option<f64>, min_count: Option<u64>) -> Result<Threshold> {
    match (phi, min_count) {
        (Some(share), None) => Ok(Threshold::Share(share)),
        (None, Some(count)) => Ok(Threshold::Count(count)),
        _ => {
            Err(Code::InvalidParameter
                .because("give either phi, a share of the total, or min_count"))
        }
    }
}

impl Caller {
    pub(crate) fn plan(&self, spec: Option<Spec>) -> Result<Plan> {
        Ok(spec.as_ref().unwrap_or(&self.service.policy.templates.default).plan()?)
    }

    pub(crate) async fn describe(&self, name: &str) -> Result<Box<Description>> {
        self.read(name, &Read::Describe).await
    }

    pub(crate) async fn export(&self, name: &str) -> Result<Bytes> {
        self.read(name, &Read::Export).await
    }

    pub(crate) async fn backup(&self, name: &str) -> Result<Bytes> {
        self.read(name, &Read::Backup).await
    }

    pub(crate) async fn trending(&self, name: &str, k: usize, range: Range) -> Result<Trending> {
        self.read(name, &Read::Trending(k, range)).await
    }

    pub(crate) fn cluster(&self) -> ClusterStatus {
        self.service.backend.status()
    }

    pub(crate) async fn list(&self, prefix: String, after: String, limit: usize) -> Result<Page> {
        if !(1..=MAX_PAGE).contains(&limit) {
            return Err(Code::InvalidParameter.because(format!(
                "limit must be from 1 to {MAX_PAGE}; go on from \"next\" for more"
            )));
        }
        let _memory = self.service.budget.workspace(limit * Description::BYTES)?;
        let scan = Scan::List { prefixes: self.grant.narrow(&[prefix]), after, limit: limit + 1 };
        let mut sketches: Vec<Description> = self.service.backend.scan(&scan).await?;
        let next = (sketches.len() > limit).then(|| sketches[limit - 1].name.clone());
        sketches.truncate(limit);
        Ok(Page { sketches, next })
    }

    pub(crate) async fn answer(
        &self,
        selection: Selection,
        question: Question,
        range: Range,
    ) -> Result<Answer> {
        check_items(&question)?;
        // Here, as JSON cannot carry a NaN to another node.
        question.check()?;
        let Selection { mut names, prefixes } = selection;
        if names.is_empty() == prefixes.is_empty() {
            return Err(Code::InvalidParameter
                .because("choose the sketches either by name, with sketch, or with prefix"));
        }
        check_count(names.len() + prefixes.len())?;
        names.sort_unstable();
        names.dedup();
        let digest: Box<Digest> = match &names[..] {
            [name] => return self.read(name, &Read::Answer(question, range)).await,
            [] => {
                let prefixes = self.grant.narrow(&prefixes);
                if prefixes.is_empty() {
                    return Err(Code::Forbidden
                        .because("the token's prefixes cover nothing under this prefix"));
                }
                let question = question.clone();
                self.service.backend.scan(&Scan::Digest { prefixes, question, range }).await?
            }
            names => self.add_up(names, &Read::Digest(question.clone(), range)).await?,
        };
        let _memory = self.service.budget.workspace(2 * digest.memory_bytes())?;
        Ok(blocking::run(digest.memory_bytes(), || digest.answer(&question)).await?)
    }

    async fn add_up(&self, names: &[String], read: &Read) -> Result<Box<Digest>> {
        names.iter().try_for_each(|name| self.permit(name))?;
        let mut sum = Sum::new(&self.service.budget);
        for name in names {
            let digest = self.read(name, read).await.map_err(|error| match error.code {
                Code::InvalidParameter => error.about(name),
                _ => error,
            })?;
            sum.add(digest).await?;
        }
        Ok(sum.digest)
    }

    async fn read<T: TryFrom<Reply, Error = Error>>(&self, name: &str, read: &Read) -> Result<T> {
        self.permit(name)?;
        self.service.backend.read(name, read).await
    }
}

pub(super) fn check_count(names: usize) -> Result<()> {
    if names <= MAX_NAMES {
        return Ok(());
    }
    Err(Code::InvalidParameter
        .because(format!("one request may name {MAX_NAMES} sketches; split it")))
}

fn check_items(question: &Question) -> Result<()> {
    let Question::Query { items } = question else { return Ok(()) };
    if items.len() > MAX_QUERY_ITEMS {
        return Err(Code::BodyTooLarge
            .because(format!("one query may ask for {MAX_QUERY_ITEMS} items; split it")));
    }
    match items.iter().position(|item| item.len() > MAX_ITEM_BYTES) {
        None => Ok(()),
        Some(index) => {
            Err(crate::ingest::Error::from(crate::sketch::BatchError::ItemTooLong(index)).into())
        }
    }
}
