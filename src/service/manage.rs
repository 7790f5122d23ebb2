//! The operations that make, replace or remove a whole sketch.

use bytes::Bytes;
use serde::Serialize;

use super::Caller;
use super::read::check_count;
use super::write::Target;
use crate::error::{Code, Result};
use crate::limits::{Reservation, blocking};
use crate::registry::{Description, Identity, Piece, Request, Write, Written};
use crate::sketch::{Patch, Sketch, Spec};

/// A sketch after a write.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub(crate) struct Changed {
    #[serde(flatten)]
    #[schema(value_type = Description)]
    pub(crate) sketch: Box<Description>,
    /// Whether this write created the sketch.
    pub(crate) created: bool,
    /// Whether this key or sequence was seen before, so that nothing was applied now.
    pub(crate) duplicate: bool,
}

impl TryFrom<Written> for Changed {
    type Error = crate::error::Error;

    fn try_from(Written { outcome, created, description, .. }: Written) -> Result<Self> {
        let gone = || {
            Code::SketchNotFound
                .because("this write was applied before, and the sketch has since been dropped")
        };
        Ok(Self { sketch: description.ok_or_else(gone)?, created, duplicate: outcome.duplicate })
    }
}

impl Caller {
    /// Without a spec, the sketch is what a first write would make it.
    pub(crate) async fn create(&self, target: Target<'_>, spec: Option<Spec>) -> Result<Changed> {
        let memory = self.begin_write(target)?;
        let spec = match spec {
            Some(spec) => spec.resolve()?,
            None => Spec::clone(self.rules.templates.spec_for(target.name)),
        };
        self.permit_spec(target.name, &spec)?;
        let identity = target.identity("create", &prost::Message::encode_to_vec(&spec.to_proto()));
        self.send(target, Write::Create(Box::new(spec)), identity, memory).await?.try_into()
    }

    pub(crate) async fn patch(&self, target: Target<'_>, patch: Patch) -> Result<Changed> {
        let memory = self.begin_write(target)?;
        // Here, as JSON cannot carry a NaN to another node.
        patch.check()?;
        let identity = target.identity("patch", &serde_json::to_vec(&patch).unwrap_or_default());
        self.send(target, Write::Patch(Box::new(patch)), identity, memory).await?.try_into()
    }

    pub(crate) async fn reset(&self, target: Target<'_>) -> Result<Changed> {
        let memory = self.begin_write(target)?;
        self.send(target, Write::Reset, target.identity("reset", &[]), memory).await?.try_into()
    }

    /// Says whether it was a repeat.
    pub(crate) async fn drop_sketch(&self, target: Target<'_>) -> Result<bool> {
        let memory = self.begin_write(target)?;
        Ok(self
            .send(target, Write::Drop, target.identity("drop", &[]), memory)
            .await?
            .outcome
            .duplicate)
    }

    /// Copies each source in turn and never holds two locks, so merges cannot deadlock.
    pub(crate) async fn merge(&self, target: Target<'_>, sources: Vec<String>) -> Result<Changed> {
        let memory = self.begin_write(target)?;
        check_count(sources.len())?;
        for (index, source) in sources.iter().enumerate() {
            self.permit(source)?;
            if source == target.name || sources[..index].contains(source) {
                return Err(Code::InvalidBody.because(format!(
                    "\"{source}\" would be counted twice; name each source once, and not the target"
                )));
            }
        }
        let identity = target.identity("merge", sources.join(" ").as_bytes());
        let (mut exports, mut held_bytes) = (Vec::new(), 0);
        for source in sources {
            match self.export(&source).await {
                Ok(export) => {
                    if exports.is_empty() {
                        self.permit_export(target.name, &export).await?;
                    }
                    held_bytes += export.len();
                    exports.push((Some(source), export));
                }
                // A source may be gone because the first attempt succeeded.
                Err(missing) if missing.code == Code::SketchNotFound && identity.is_given() => {
                    let recalled = self.send(target, Write::Recall, identity, memory).await;
                    return recalled
                        .map_err(|error| if error.code == missing.code { missing } else { error })?
                        .try_into();
                }
                Err(error) => return Err(self.service.budget.blame(error, held_bytes)),
            }
        }
        self.send(target, Write::Merge(exports), identity, memory).await?.try_into()
    }

    pub(crate) async fn import(&self, target: Target<'_>, export: Bytes) -> Result<Changed> {
        let memory = self.begin_write(target)?;
        self.permit_export(target.name, &export).await?;
        let identity = blocking::run(export.len(), || target.identity("import", &export)).await;
        self.send(target, Write::Merge(vec![(None, export)]), identity, memory).await?.try_into()
    }

    /// Given a `piece`, the bytes are only that, and there is no sketch until the last one.
    pub(crate) async fn restore(
        &self,
        target: Target<'_>,
        bytes: Bytes,
        piece: Option<Piece>,
        replace: bool,
    ) -> Result<Option<Changed>> {
        let memory = self.begin_write(target)?;
        let is_last =
            piece.is_none_or(|piece| piece.offset.saturating_add(bytes.len()) >= piece.total);
        let identity = blocking::run(bytes.len(), || target.identity("restore", &bytes)).await;
        let write = match piece {
            Some(piece) => Write::RestorePiece { piece, bytes, replace },
            None => Write::Restore { saved: bytes, replace },
        };
        let written = self
            .send(target, write, if is_last { identity } else { Identity::default() }, memory)
            .await?;
        is_last.then(|| written.try_into()).transpose()
    }

    fn permit_spec(&self, name: &str, spec: &Spec) -> Result<()> {
        if !self.grant.templates_only || spec == &**self.rules.templates.spec_for(name) {
            return Ok(());
        }
        Err(Code::Forbidden.because(format!(
            "this token may create \"{name}\" only with its template's spec; create it with no spec"
        )))
    }

    /// A target that does not exist would take the export's spec.
    async fn permit_export(&self, name: &str, export: &Bytes) -> Result<()> {
        if !self.grant.templates_only {
            return Ok(());
        }
        match self.describe(name).await {
            Err(error) if error.code == Code::SketchNotFound => self.permit_spec(
                name,
                blocking::run(export.len(), || Sketch::empty_like(export)).await?.spec(),
            ),
            described => described.map(drop),
        }
    }

    async fn send(
        &self,
        target: Target<'_>,
        write: Write,
        identity: Identity,
        memory: Reservation,
    ) -> Result<Written> {
        self.service.backend.write(target.name, Request { write, identity, memory }).await
    }
}
