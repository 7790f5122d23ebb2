//! Starts the server, runs it, and stops it.

use std::sync::Arc;
use std::time::Instant;

use tokio::net::TcpListener;

use super::config::Config;
use super::connection::{Listener, OVERFLOW_CONNECTIONS};
use super::reload::Reloader;
use super::{allocator, host, logging, signals, tls, upkeep};
use crate::cluster::Cluster;
use crate::grpc::Grpc;
use crate::http::{self, OriginGuard};
use crate::limits::Pool;
use crate::registry::{Environment, Registry, system_clock};
use crate::service::{Backend, Service};
use crate::storage::{Durability, Storage};

/// File descriptors that connections may not take, so that the log can always open its next file.
const RESERVED_DESCRIPTORS: usize = 64;

/// Serves until SIGTERM or Ctrl-C. `on_ready` gets the base URL.
pub(crate) fn run(config: Config, on_ready: impl FnOnce(&str)) -> Result<(), String> {
    allocator::configure(config.budget.max_memory());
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
    let (mut stops, hangups) =
        signals::watch().map_err(|error| format!("cannot watch for signals: {error}"))?;

    let started = Instant::now();
    let clock = system_clock(&config.budget);
    let environment = Environment::new(config.budget.clone(), clock, config.key_retention_ms);
    let backend = tokio::select! {
        biased;
        backend = open_backend(&config, environment.clone(), address.port()) => backend?,
        () = stops.next() => return Ok(()),
    };
    let max_connections = within_descriptors(config.max_connections);
    // Waiting requests leave a quarter of the connections for writes.
    let max_waiting = max_connections - max_connections / 4;
    let service = Service::new(config.policy, max_waiting, config.rules, environment, backend)
        .await
        .map_err(|error| error.to_string())?;
    let is_loopback = address.ip().to_canonical().is_loopback();
    if service.is_open() && !is_loopback {
        tracing::warn!(
            "NO TOKEN IS SET: anyone who can reach {address} can read, change and drop every sketch. \
             Set --token, or listen on 127.0.0.1"
        );
    }
    let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
    let stopping = service.waiters.stopping.clone();
    let listener = Arc::new(Listener {
        router: http::Router::new(service.clone()),
        grpc: Grpc::new(service.clone(), stopping.clone())?,
        guard: OriginGuard { allowed_hosts: config.allowed_hosts, is_loopback },
        tls: tls.map(Into::into),
        max_connections,
        stopping: stopping.clone(),
        service: service.clone(),
    });
    let accepting = tokio::spawn(listener.clone().accept(socket));
    tokio::spawn(
        Reloader {
            listener,
            flags: config.flags,
            restart_only_settings: config.restart_only_settings,
        }
        .run(hangups),
    );
    let upkeep = upkeep::start(&service);
    let sketches = service.budget.used(Pool::Sketches);
    let startup_ms = started.elapsed().as_millis() as u64;
    tracing::info!(sketches, startup_ms, "listening on {url}");
    tell_systemd();
    on_ready(&url);

    stops.next().await;
    tracing::info!("draining");
    service.start_draining();
    // A load balancer needs time to notice that we are not ready. A second signal ends the wait.
    let _ = tokio::time::timeout(config.shutdown_delay, stops.next()).await;
    stopping.cancel();
    drop(upkeep);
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

/// `systemctl start` waits for this message, and so can report a start that fails.
fn tell_systemd() {
    #[cfg(target_os = "linux")]
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        tracing::warn!("cannot tell systemd that the server has started: {error}");
    }
}

async fn open_backend(
    config: &Config,
    environment: Environment,
    port: u16,
) -> Result<Backend, String> {
    if let Some(nats) = &config.nats {
        let label = format!("{}-{port}", host::name());
        return Cluster::join(nats, &label, environment, config.rules.summary())
            .await
            .map(Backend::Cluster);
    }
    let registry = Registry::new(environment);
    let open = || {
        Storage::open(&config.data_dir, config.durability, &registry)
            .map_err(|error| error.to_string())
    };
    let storage = (config.durability != Durability::Memory)
        .then(|| tokio::task::block_in_place(open))
        .transpose()?;
    Ok(Backend::Local { registry, storage })
}

fn within_descriptors(connections: usize) -> usize {
    let spare = OVERFLOW_CONNECTIONS + RESERVED_DESCRIPTORS;
    let wanted = connections.saturating_add(spare) as u64;
    let allowed = rlimit::increase_nofile_limit(wanted).unwrap_or(wanted).min(wanted);
    if allowed < wanted {
        tracing::info!(descriptors = allowed, "the limit on open files lowers --max-connections");
    }
    (allowed as usize).saturating_sub(spare).max(1)
}
