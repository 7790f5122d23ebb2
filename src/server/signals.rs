//! The signals that stop the server and that reload its settings.

use std::io;

#[cfg(unix)]
use tokio::signal::unix::{Signal, SignalKind, signal};

pub(crate) struct Stops(#[cfg(unix)] [Signal; 2]);
pub(super) struct Hangups(#[cfg(unix)] Signal);

#[cfg(unix)]
pub(super) fn watch() -> io::Result<(Stops, Hangups)> {
    // With a handler, a write past `ulimit -f` fails like any other and does not kill us.
    let _ = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    Ok((Stops::watch()?, Hangups(signal(SignalKind::hangup())?)))
}

#[cfg(not(unix))]
pub(super) fn watch() -> io::Result<(Stops, Hangups)> {
    Ok((Stops::watch()?, Hangups()))
}

impl Stops {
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

impl Hangups {
    pub(super) async fn next(&mut self) {
        #[cfg(unix)]
        self.0.recv().await;
        #[cfg(not(unix))]
        std::future::pending::<()>().await;
    }
}
