//! Each gRPC method as one call of the service.

use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use super::messages;
use super::meter::STREAM_PATIENCE;
use crate::error::{Code, Result};
use crate::ingest::{Direction, Format, Options};
use crate::proto::topkd_server::Topkd;
use crate::proto::{self, ChangeResponse, DataResponse, WriteRequest, WriteResponse};
use crate::registry::Reservation;
use crate::service::{Call, DEFAULT_K, DEFAULT_PAGE, Operation, Selection, Target, threshold};
use crate::sketch::Question;

const UNREAD_ANSWERS: usize = 16;

type Reply<T> = Result<Response<T>, Status>;

/// What the door learned of a request before tonic decoded it.
#[derive(Clone)]
pub(super) struct Context {
    pub(super) call: Call,
    pub(super) operation: Operation,
    /// The connection and the message's memory, until the method is done.
    pub(super) _held: (Arc<dyn Any + Send + Sync>, Arc<Mutex<Reservation>>),
}

impl Context {
    fn of<M>(request: Request<M>) -> Result<(Self, M), Status> {
        let (_, mut extensions, message) = request.into_parts();
        Ok((
            extensions.remove().ok_or_else(|| Status::internal("the method has no operation"))?,
            message,
        ))
    }

    async fn measure<T: Into<R>, R>(
        &self,
        work: impl Future<Output = Result<T>>,
    ) -> Result<R, Status> {
        let started = Instant::now();
        let answer = work.await;
        self.call.service.metrics.answered("grpc", self.operation, started, answer.as_ref().err());
        Ok(answer?.into())
    }
}

async fn unary<M, T: Into<R>, R, F>(
    request: Request<M>,
    method: impl FnOnce(Call, M) -> F,
) -> Reply<R>
where
    F: Future<Output = Result<T>>,
{
    let (context, message) = Context::of(request)?;
    context.measure(method(context.call.clone(), message)).await.map(Response::new)
}

fn target<'a>(name: &'a str, key: &'a Option<String>) -> Target<'a> {
    Target { name, key: key.as_deref().map(str::as_bytes) }
}

fn rows(k: Option<u64>) -> usize {
    k.map_or(DEFAULT_K, |k| k.try_into().unwrap_or(usize::MAX))
}

async fn write(
    call: Call,
    WriteRequest { name, idempotency_key, batch }: WriteRequest,
) -> Result<WriteResponse> {
    let options = Options::new(Direction::Both, Some(Format::Protobuf));
    call.write_events(target(&name, &idempotency_key), batch, &options).await.map(Into::into)
}

/// A task of its own, since nothing polls a stream whose client has stopped reading.
async fn ingest(
    context: Context,
    mut batches: Streaming<WriteRequest>,
    stopping: CancellationToken,
    answers: mpsc::Sender<Result<WriteResponse, Status>>,
) {
    let patience = context.call.service.policy.client_timeout * STREAM_PATIENCE;
    // The last place is kept for a refusal, so that a cut stream never looks complete.
    let Ok(last_word) = answers.reserve().await else { return };
    let run = async {
        loop {
            let place = timeout(patience, answers.reserve()).await.map_err(|_| {
                Code::Timeout.because("the answers were not read in time; read them as you send")
            })?;
            let Ok(place) = place else { return Ok(()) };
            let batch = stopping.run_until_cancelled(batches.message()).await;
            let batch = batch.ok_or_else(|| {
                Code::Unavailable.because("the server is shutting down; reconnect")
            })??;
            let Some(batch) = batch else { return Ok(()) };
            place.send(Ok(context.measure(write(context.call.clone(), batch)).await?));
        }
    };
    if let Err(refusal) = run.await {
        last_word.send(Err(refusal));
    }
}

pub(super) struct Methods {
    pub(super) stopping: CancellationToken,
}

#[tonic::async_trait]
impl Topkd for Methods {
    async fn create(&self, request: Request<proto::CreateRequest>) -> Reply<ChangeResponse> {
        unary(request, |call, m| async move {
            call.create(target(&m.name, &m.idempotency_key), messages::spec(m.spec)?).await
        })
        .await
    }

    async fn describe(&self, request: Request<proto::SketchRequest>) -> Reply<proto::Description> {
        unary(request, |call, m| async move { Ok(*call.describe(&m.name).await?) }).await
    }

    async fn list(&self, request: Request<proto::ListRequest>) -> Reply<proto::ListResponse> {
        unary(request, |call, m| async move {
            call.list(m.prefix, m.after, m.limit.map_or(DEFAULT_PAGE, |limit| limit as usize)).await
        })
        .await
    }

    async fn delete(&self, request: Request<proto::ChangeRequest>) -> Reply<proto::DeleteResponse> {
        unary(request, |call, m| async move {
            Ok(proto::DeleteResponse {
                duplicate: call.drop_sketch(target(&m.name, &m.idempotency_key)).await?,
            })
        })
        .await
    }

    async fn reset(&self, request: Request<proto::ChangeRequest>) -> Reply<ChangeResponse> {
        unary(
            request,
            |call, m| async move { call.reset(target(&m.name, &m.idempotency_key)).await },
        )
        .await
    }

    async fn plan(&self, request: Request<proto::PlanRequest>) -> Reply<proto::PlanResponse> {
        unary(request, |call, m| async move { call.plan(messages::spec(m.spec)?) }).await
    }

    async fn write(&self, request: Request<WriteRequest>) -> Reply<WriteResponse> {
        unary(request, write).await
    }

    type IngestStream = BoxStream<'static, Result<WriteResponse, Status>>;

    async fn ingest(&self, request: Request<Streaming<WriteRequest>>) -> Reply<Self::IngestStream> {
        let (context, batches) = Context::of(request)?;
        let (sender, mut answers) = mpsc::channel(UNREAD_ANSWERS);
        tokio::spawn(ingest(context, batches, self.stopping.clone(), sender));
        let answers = futures_util::stream::poll_fn(move |context| answers.poll_recv(context));
        Ok(Response::new(Box::pin(answers)))
    }

    async fn top_k(&self, request: Request<proto::TopKRequest>) -> Reply<proto::Answer> {
        unary(request, |call, m| async move {
            let question = Question::TopK { k: rows(m.k), rank: messages::rank(m.rank)? };
            call.answer(
                Selection { names: m.sketches, prefixes: m.prefixes },
                question,
                messages::range(m.range),
            )
            .await
        })
        .await
    }

    async fn query(&self, request: Request<proto::QueryRequest>) -> Reply<proto::Answer> {
        unary(request, |call, m| async move {
            let question = Question::Query { items: m.items };
            call.answer(
                Selection { names: m.sketches, prefixes: m.prefixes },
                question,
                messages::range(m.range),
            )
            .await
        })
        .await
    }

    async fn heavy_hitters(
        &self,
        request: Request<proto::HeavyHittersRequest>,
    ) -> Reply<proto::Answer> {
        unary(request, |call, m| async move {
            let question = Question::HeavyHitters {
                threshold: threshold(m.phi, m.min_count)?,
                mode: messages::mode(m.mode)?,
            };
            call.answer(
                Selection { names: m.sketches, prefixes: m.prefixes },
                question,
                messages::range(m.range),
            )
            .await
        })
        .await
    }

    async fn trending(
        &self,
        request: Request<proto::TrendingRequest>,
    ) -> Reply<proto::TrendingResponse> {
        unary(request, |call, m| async move {
            call.trending(&m.name, rows(m.k), messages::range(m.range)).await
        })
        .await
    }

    async fn merge(&self, request: Request<proto::MergeRequest>) -> Reply<ChangeResponse> {
        unary(request, |call, m| async move {
            call.merge(target(&m.name, &m.idempotency_key), m.sources).await
        })
        .await
    }

    async fn export(&self, request: Request<proto::SketchRequest>) -> Reply<DataResponse> {
        unary(
            request,
            |call, m| async move { Ok(DataResponse { data: call.export(&m.name).await? }) },
        )
        .await
    }

    async fn import(&self, request: Request<proto::ImportRequest>) -> Reply<ChangeResponse> {
        unary(request, |call, m| async move {
            call.import(target(&m.name, &m.idempotency_key), m.data).await
        })
        .await
    }

    async fn backup(&self, request: Request<proto::SketchRequest>) -> Reply<DataResponse> {
        unary(
            request,
            |call, m| async move { Ok(DataResponse { data: call.backup(&m.name).await? }) },
        )
        .await
    }

    async fn restore(&self, request: Request<proto::RestoreRequest>) -> Reply<ChangeResponse> {
        unary(request, |call, m| async move {
            call.restore(target(&m.name, &m.idempotency_key), m.data, m.replace).await
        })
        .await
    }

    async fn cluster(
        &self,
        request: Request<proto::ClusterRequest>,
    ) -> Reply<proto::ClusterResponse> {
        unary(request, |call, _| async move { Ok(call.cluster()) }).await
    }
}
