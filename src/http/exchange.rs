//! What every route does around its handler: the token, the name, the query,
//! the body within its limits, and the metrics.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderName, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use bytesize::ByteSize;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::query::{Pairs, Parameters, unescape};
use crate::error::{Code, Error, Result};
use crate::limits::{CountedBuffer, Pool};
use crate::service::{Caller, Operation, Service, Target};

pub(super) const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
pub(super) const SEQUENCE: HeaderName = HeaderName::from_static("topkd-sequence");
/// A spec, or a list of sources.
const MAX_DOCUMENT_BYTES: usize = 256 << 10;
/// How long the rest of a refused body is read and thrown away. Closing on it
/// would reset the connection, and many clients would never see the refusal.
const LINGER: Duration = Duration::from_secs(2);

pub(super) struct Exchange<'a> {
    pub(super) caller: Caller,
    /// Empty on a route without a name.
    pub(super) name: &'a str,
    pub(super) path: &'a str,
    pub(super) headers: &'a HeaderMap,
    body: &'a mut Body,
    /// Whether a client that sent `Expect` has been told to send its body.
    has_invited: &'a mut bool,
}

pub(super) async fn serve<P: Parameters>(
    service: Arc<Service>,
    operation: Operation,
    request: Request,
    handler: impl AsyncFnOnce(Exchange<'_>, P) -> Result<Response>,
) -> Response {
    let started = Instant::now();
    let (head, mut body) = request.into_parts();
    let name =
        head.uri.path().strip_prefix("/v1/sketches/").and_then(|rest| rest.split('/').next());
    let name = name.map(|name| unescape(name).unwrap_or(name.into()));
    let mut has_invited = false;
    let answer = async {
        let authorization = head.headers.get(header::AUTHORIZATION).map(|value| value.as_bytes());
        let caller = service.authorize(operation, authorization)?;
        name.iter().try_for_each(|name| caller.permit(name))?;
        let parameters = Pairs::read(head.uri.query())?;
        let (name, headers) = (name.as_deref().unwrap_or_default(), &head.headers);
        handler(
            Exchange {
                caller,
                name,
                path: head.uri.path(),
                headers,
                body: &mut body,
                has_invited: &mut has_invited,
            },
            parameters,
        )
        .await
    };
    let answer = answer.await;
    let subject = (operation, name.as_deref().unwrap_or_default());
    service.metrics.answered("http", subject, started, answer.as_ref().err());
    match answer {
        Ok(response) => response,
        Err(error) if operation == Operation::Otlp => super::otlp::restate(
            refuse(error.clone(), &head.headers, body, has_invited).await,
            error,
            &head.headers,
        ),
        Err(error) => refuse(error, &head.headers, body, has_invited).await,
    }
}

pub(crate) async fn refuse(
    error: Error,
    headers: &HeaderMap,
    mut body: Body,
    has_invited: bool,
) -> Response {
    // A client that sent `Expect` waits for the answer, and a first read would invite the body.
    if error.code != Code::Timeout && (has_invited || !headers.contains_key(header::EXPECT)) {
        let _ = timeout(LINGER, async { while let Some(Ok(_)) = body.frame().await {} }).await;
    }
    error.into_response()
}

impl<'a> Exchange<'a> {
    pub(super) fn target(&self) -> Result<Target<'a>> {
        Target::new(self.name, self.only(&IDEMPOTENCY_KEY)?, self.only(&SEQUENCE)?)
    }

    pub(super) fn text_header(&self, name: &HeaderName) -> Result<Option<&'a str>> {
        let text = self.only(name)?.map(str::from_utf8).transpose();
        text.map_err(|_| Code::Unsupported.because(format!("the {name} header is not text")))
    }

    fn only(&self, name: &HeaderName) -> Result<Option<&'a [u8]>> {
        let mut values = self.headers.get_all(name).iter();
        match (values.next(), values.next()) {
            (first, None) => Ok(first.map(|value| value.as_bytes())),
            _ => Err(Code::InvalidParameter.because(format!("send the {name} header only once"))),
        }
    }

    pub(super) async fn batch_body(&mut self) -> Result<Bytes> {
        self.body(self.caller.service.policy.max_body_bytes, "split it or raise --max-body").await
    }

    /// Decompresses a body that is compressed and does not say so, as some shippers' are.
    pub(super) async fn unpack_unlabelled(&mut self, body: Bytes) -> Result<Bytes> {
        let Some(encoding) = crate::ingest::encoding_of(&body) else { return Ok(body) };
        self.caller.decompress(body, encoding, self.caller.service.policy.max_body_bytes).await
    }

    pub(super) async fn export_body(&mut self) -> Result<Bytes> {
        self.body(self.caller.service.policy.max_import_bytes, "raise --max-import").await
    }

    pub(super) async fn backup_body(&mut self) -> Result<Bytes> {
        self.body(
            self.caller.service.policy.max_restore_bytes,
            "send it in pieces, or raise --max-import",
        )
        .await
    }

    /// A JSON object; `None` for an empty one or no body.
    pub(super) async fn document<T: DeserializeOwned>(&mut self, code: Code) -> Result<Option<T>> {
        let body = self.body(MAX_DOCUMENT_BYTES, "shorten it").await?;
        let _memory = self.caller.service.budget.reserve(Pool::Requests, 16 * body.len())?;
        let text = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body).trim_ascii();
        match text {
            [] => return Ok(None),
            [b'{', inside @ .., b'}'] if inside.trim_ascii().is_empty() => return Ok(None),
            [b'{', ..] => {}
            _ => return Err(code.because("the body must be a JSON object")),
        }
        let mut json = serde_json::Deserializer::from_slice(text);
        let document =
            serde_path_to_error::deserialize(&mut json).map_err(|error| error.to_string());
        let document = document
            .and_then(|document| json.end().map(|()| document).map_err(|error| error.to_string()));
        document
            .map(Some)
            .map_err(|detail| code.because(detail.chars().take(600).collect::<String>()))
    }

    /// The whole body, decompressed.
    async fn body(&mut self, limit: usize, remedy: &str) -> Result<Bytes> {
        let encoding = self.text_header(&header::CONTENT_ENCODING)?;
        let time_limit = self.caller.service.policy.client_timeout;
        let body = timeout(time_limit, self.receive(limit, remedy)).await.map_err(|_| {
            Code::Timeout.because(format!(
                "the body did not arrive within {time_limit:?}; send less at a time or raise --client-timeout"
            ))
        })??;
        match encoding.filter(|encoding| !encoding.eq_ignore_ascii_case("identity")) {
            Some(encoding) => self.caller.decompress(body, encoding, limit).await,
            None => Ok(body),
        }
    }

    /// Memory is reserved as bytes come, so declaring a length claims nothing.
    async fn receive(&mut self, limit: usize, remedy: &str) -> Result<Bytes> {
        let too_large = || {
            Code::BodyTooLarge
                .because(format!("the body is larger than {}; {remedy}", ByteSize(limit as u64)))
        };
        let declared = self.body.size_hint().exact().unwrap_or(limit as u64);
        if declared > limit as u64 {
            return Err(too_large());
        }
        let mut buffer = None;
        *self.has_invited = true;
        while let Some(frame) = self.body.frame().await {
            let cut =
                |_| Code::InvalidBody.because("the body was cut off or its framing is broken");
            let Ok(data) = frame.map_err(cut)?.into_data() else { continue };
            // Most bodies come in one piece, and need no copy.
            if buffer.is_none() && self.body.is_end_stream() && data.len() <= limit {
                return Ok(data);
            }
            let buffer =
                buffer.get_or_insert_with(|| CountedBuffer::new(&self.caller.service.budget));
            if buffer.len() + data.len() > limit {
                return Err(too_large());
            }
            buffer.push(&data, declared as usize)?;
        }
        Ok(buffer.map(CountedBuffer::finish).unwrap_or_default())
    }
}
