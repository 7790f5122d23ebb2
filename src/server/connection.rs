//! Accepts connections, keeps them within their limits, and hands each request
//! to HTTP or gRPC.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderValue, Version, header};
use axum::response::Response;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use parking_lot::RwLock;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::socket::Socket;
use crate::error::Code;
use crate::grpc::{self, Grpc};
use crate::http::{self, OriginGuard, Router};
use crate::service::Service;

/// This many connections beyond the limit are accepted, so that they get an error reply and health
/// probes still work.
pub(super) const OVERFLOW_CONNECTIONS: usize = 64;
const OVERFLOW_TIMEOUT: Duration = Duration::from_secs(1);
/// The size of an HTTP/1 connection's buffer, which also limits a request's headers.
const BUFFER_BYTES: usize = 68 << 10;
const STREAMS_PER_CONNECTION: u32 = 128;
/// The HTTP/2 connection window, as a multiple of the stream window. h2 charges up to 256 bytes for
/// each unread frame, and closes the connection once those charges exceed half of the connection
/// window. At this ratio, a stream of the smallest batches runs out of its own window first, even
/// if that window splits each batch into two frames.
const CONNECTION_WINDOW_RATIO: u32 = 96;

pub(super) struct Listener {
    pub(super) service: Arc<Service>,
    pub(super) router: Router,
    pub(super) grpc: Grpc,
    /// Applied only while the server has no tokens.
    pub(super) guard: OriginGuard,
    pub(super) tls: Option<RwLock<TlsAcceptor>>,
    pub(super) max_connections: usize,
    pub(super) stopping: CancellationToken,
}

/// One connection. Each request in progress holds a clone of the `Arc`.
struct Connection {
    listener: Arc<Listener>,
    /// Whether it was accepted beyond `max_connections`.
    is_overflow: bool,
    was_active: AtomicBool,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.listener.service.metrics.connections.dec();
    }
}

impl Listener {
    /// Accepts connections until told to stop, and then returns those that are still open.
    pub(super) async fn accept(self: Arc<Self>, socket: TcpListener) -> TaskTracker {
        let connections = TaskTracker::new();
        while let Some(accepted) = self.stopping.run_until_cancelled(socket.accept()).await {
            match accepted {
                Ok((stream, _))
                    if connections.len()
                        < self.max_connections.saturating_add(OVERFLOW_CONNECTIONS) =>
                {
                    self.service.metrics.connections.inc();
                    let is_overflow = connections.len() >= self.max_connections;
                    let connection = Connection {
                        listener: self.clone(),
                        is_overflow,
                        was_active: AtomicBool::new(false),
                    };
                    connections.spawn(Arc::new(connection).serve(stream));
                }
                Ok(_) => self.service.metrics.count_rejection(&Code::Overloaded.because("")),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(50)).await;
                }
            }
        }
        connections.close();
        connections
    }
}

impl Connection {
    fn idle_timeout(&self) -> Duration {
        if self.is_overflow {
            OVERFLOW_TIMEOUT
        } else {
            self.listener.service.policy.client_timeout
        }
    }

    async fn serve(self: Arc<Self>, stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        let Some(tls) = self.listener.tls.as_ref().map(|tls| tls.read().clone()) else {
            return self.serve_requests(Socket(stream)).await;
        };
        // The future is boxed, so that plain connections do not pay for the size of the TLS state.
        let secured = async {
            if let Ok(Ok(stream)) = timeout(self.idle_timeout(), tls.accept(stream)).await {
                self.serve_requests(stream).await;
            }
        };
        Box::pin(secured).await;
    }

    /// A connection that has had no request in progress for the timeout is asked to close, and
    /// after half as long again it is dropped. That deals with slow headers, slow readers and idle
    /// clients alike, without a timer for each request.
    async fn serve_requests(
        self: &Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) {
        let stream_window = self.listener.service.budget.stream_window_bytes() as u32;
        let mut builder = Builder::new(TokioExecutor::new());
        // A client that has closed its sending side still gets its answer.
        builder.http1().max_buf_size(BUFFER_BYTES).half_close(true);
        builder
            .http2()
            .max_concurrent_streams(STREAMS_PER_CONNECTION)
            .initial_stream_window_size(stream_window)
            .initial_connection_window_size(CONNECTION_WINDOW_RATIO * stream_window)
            .max_header_list_size(BUFFER_BYTES as u32);
        let weak = Arc::downgrade(self);
        let respond = hyper::service::service_fn(move |request: Request<Incoming>| {
            let connection = weak.upgrade();
            async move {
                let Some(connection) = connection else { return Ok(Response::default()) };
                Ok::<_, Infallible>(connection.respond(request.map(Body::new)).await)
            }
        });
        let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), respond));
        let mut stopping = pin!(self.listener.stopping.cancelled());
        let mut idle_ticks = 0;
        let mut is_closing = false;
        while idle_ticks < 6 {
            tokio::select! {
                biased;
                _ = connection.as_mut() => return,
                () = &mut stopping, if !is_closing => is_closing = true,
                () = sleep(self.idle_timeout() / 4) => {
                    let is_active = self.was_active.swap(false, Relaxed) || Arc::strong_count(self) > 1;
                    idle_ticks = if is_active { 0 } else { idle_ticks + 1 };
                    is_closing |= idle_ticks >= 4 || self.is_overflow;
                }
            }
            if is_closing {
                connection.as_mut().graceful_shutdown();
            }
        }
    }

    async fn respond(self: Arc<Self>, request: Request) -> Response {
        let listener = &self.listener;
        let version = request.version();
        let is_probe = matches!(request.uri().path(), "/healthz" | "/readyz");
        let mut response = if grpc::is_grpc(&request) {
            Box::pin(listener.grpc.serve(request, self.check_connection_limit(), self.clone()))
                .await
        } else {
            let guarded = |()| {
                if listener.service.is_open() { listener.guard.check(&request) } else { Ok(()) }
            };
            let allowed =
                if is_probe { Ok(()) } else { self.check_connection_limit().and_then(guarded) };
            match allowed {
                Ok(()) => listener.router.serve(request).await,
                Err(error) => Box::pin(http::reject(&listener.service, error, request)).await,
            }
        };
        if self.is_overflow && version < Version::HTTP_2 {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        self.was_active.store(true, Relaxed);
        response
    }

    fn check_connection_limit(&self) -> crate::error::Result<()> {
        if !self.is_overflow {
            return Ok(());
        }
        let max = self.listener.max_connections;
        Err(Code::Overloaded
            .because(format!("{max} connections are open; reuse them or raise --max-connections")))
    }
}
