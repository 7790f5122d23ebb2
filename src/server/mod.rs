//! Puts the parts together: configuration, the listener, start and stop.

mod allocator;
mod config;
mod connection;
mod logging;
mod settings;
mod socket;
mod tls;

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

pub(crate) use self::config::Config;
use self::connection::{Listener, OVERFLOW_CONNECTIONS};
pub(crate) use self::settings::Settings;
use crate::cluster::Cluster;
use crate::grpc::Grpc;
use crate::http::{self, OriginGuard};
use crate::limits::Pool;
use crate::registry::{Registry, system_clock};
use crate::service::{Backend, Service};
use crate::storage::{Durability, Storage};

const SWEEP_EVERY: Duration = Duration::from_millis(250);
/// Descriptors kept from clients, so that they cannot keep the log from rotating.
const OWN_DESCRIPTORS: usize = 64;

/// Serves until SIGTERM or Ctrl-C. `on_ready` gets the base URL.
pub(crate) fn run(config: Config, on_ready: impl FnOnce(&str)) -> Result<(), String> {
    allocator::configure();
    logging::start(config.log_format, config.log_level);
    let runtime =
        tokio::runtime::Runtime::new().map_err(|error| format!("cannot start threads: {error}"))?;
    let served = runtime.block_on(serve(config, on_ready));
    runtime.shutdown_background();
    served
}

async fn serve(config: Config, on_ready: impl FnOnce(&str)) -> Result<(), String> {
    let tls = config.tls.as_ref().map(|(chain, key)| tls::acceptor(chain, key)).transpose()?;
    let unbound =
        |error| format!("cannot listen on {}: {error}; choose another --listen", config.listen);
    let socket = TcpListener::bind(&config.listen).await.map_err(unbound)?;
    let address = socket.local_addr().map_err(unbound)?;
    let mut stop =
        pin!(stop_signal().map_err(|error| format!("cannot watch for signals: {error}"))?);

    let started = Instant::now();
    let backend = tokio::select! {
        biased;
        backend = open_backend(&config, address.port()) => backend?,
        () = &mut stop => return Ok(()),
    };
    let service =
        Service::new(config.policy, config.budget, backend).map_err(|error| error.to_string())?;
    let (is_open, is_loopback) =
        (service.policy.tokens.is_empty(), address.ip().to_canonical().is_loopback());
    if is_open && !is_loopback {
        tracing::warn!(
            "NO TOKEN IS SET: anyone who can reach {address} can read, change and drop every sketch. \
             Set --token, or listen on 127.0.0.1"
        );
    }
    let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
    let stopping = CancellationToken::new();
    let listener = Listener {
        router: http::Router::new(service.clone()),
        grpc: Grpc::new(service.clone(), stopping.clone())?,
        guard: is_open.then_some(OriginGuard { allowed_hosts: config.allowed_hosts, is_loopback }),
        tls,
        max_connections: within_descriptors(config.max_connections),
        stopping: stopping.clone(),
        service: service.clone(),
    };
    let accepting = tokio::spawn(Arc::new(listener).accept(socket));
    let sweeping = tokio::spawn(sweep(service.clone()));
    let (sketches, startup_ms) =
        (service.budget.used(Pool::Sketches), started.elapsed().as_millis() as u64);
    tracing::info!(sketches, startup_ms, "listening on {url}");
    on_ready(&url);

    stop.await;
    tracing::info!("draining");
    service.start_draining();
    stopping.cancel();
    sweeping.abort();
    let connections = accepting.await.map_err(|error| error.to_string())?;
    if tokio::time::timeout(config.drain_timeout, connections.wait()).await.is_err() {
        tracing::warn!(
            connections = connections.len(),
            "cutting what is still open after --drain-timeout"
        );
    }
    service.close().await.map_err(|error| format!("stopped without a last snapshot: {error}"))?;
    tracing::info!("stopped");
    Ok(())
}

async fn open_backend(config: &Config, port: u16) -> Result<Backend, String> {
    if let Some(nats) = &config.nats {
        let label = format!("{}-{port}", sysinfo::System::host_name().unwrap_or_default());
        return Cluster::join(nats, &label, config.budget.clone(), system_clock())
            .await
            .map(Backend::Cluster);
    }
    let registry = Registry::new(config.budget.clone(), system_clock());
    let open = || {
        Storage::open(&config.data_dir, config.durability, &registry)
            .map_err(|error| error.to_string())
    };
    let storage = (config.durability != Durability::Memory)
        .then(|| tokio::task::block_in_place(open))
        .transpose()?;
    Ok(Backend::Local { registry, storage })
}

async fn sweep(service: Arc<Service>) {
    let mut trimmer = allocator::Trimmer::default();
    loop {
        service.sweep().await;
        trimmer.check(&service.budget);
        tokio::time::sleep(SWEEP_EVERY).await;
    }
}

fn within_descriptors(connections: usize) -> usize {
    let spare = OVERFLOW_CONNECTIONS + OWN_DESCRIPTORS;
    let wanted = connections.saturating_add(spare) as u64;
    let allowed = rlimit::increase_nofile_limit(wanted).unwrap_or(wanted).min(wanted);
    if allowed < wanted {
        tracing::info!(descriptors = allowed, "the limit on open files lowers --max-connections");
    }
    (allowed as usize).saturating_sub(spare).max(1)
}

#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    // With a handler, a write past `ulimit -f` fails like any other and does not kill us.
    let _ = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
