//! The signals that stop the server and that reload its settings.

use std::io;

#[cfg(unix)]
use tokio::signal::unix::{Signal, SignalKind, signal};

/// SIGTERM and SIGINT, or Ctrl-C where there are no Unix signals.
pub(crate) struct StopSignals(#[cfg(unix)] [Signal; 2]);
/// SIGHUP.
pub(super) struct ReloadSignal(#[cfg(unix)] Signal);

#[cfg(unix)]
pub(super) fn watch() -> io::Result<(StopSignals, ReloadSignal)> {
    // With a handler installed, a write beyond `ulimit -f` returns an error and does not kill the
    // process.
    let _ = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    Ok((StopSignals::watch()?, ReloadSignal(signal(SignalKind::hangup())?)))
}

#[cfg(not(unix))]
pub(super) fn watch() -> io::Result<(StopSignals, ReloadSignal)> {
    Ok((StopSignals::watch()?, ReloadSignal()))
}

impl StopSignals {
    pub(crate) fn watch() -> io::Result<Self> {
        Ok(Self(
            #[cfg(unix)]
            [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?],
        ))
    }

    pub(crate) async fn next(&mut self) {
        #[cfg(unix)]
        {
            let [terminate, interrupt] = &mut self.0;
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        }
        #[cfg(not(unix))]
        drop(tokio::signal::ctrl_c().await);
    }
}

impl ReloadSignal {
    pub(super) async fn next(&mut self) {
        #[cfg(unix)]
        self.0.recv().await;
        #[cfg(not(unix))]
        std::future::pending::<()>().await;
    }
}
