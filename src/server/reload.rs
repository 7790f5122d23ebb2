//! Reloads the configuration on SIGHUP. Either all of the new configuration takes effect, or none.

use std::sync::Arc;

use super::config::Config;
use super::connection::Listener;
use super::settings::Settings;
use super::signals::ReloadSignal;
use super::tls;

pub(super) struct Reloader {
    pub(super) listener: Arc<Listener>,
    pub(super) flags: Settings,
    pub(super) restart_only_settings: String,
}

impl Reloader {
    pub(super) async fn run(self, mut hangups: ReloadSignal) {
        loop {
            hangups.next().await;
            let reloaded = self.reload().await;
            self.listener.service.metrics.last_reload_succeeded.set(reloaded.is_ok().into());
            match reloaded {
                Ok(()) => tracing::info!("reloaded the configuration"),
                Err(cause) => {
                    tracing::error!(cause, "cannot reload the configuration; nothing was changed")
                }
            }
        }
    }

    async fn reload(&self) -> Result<(), String> {
        let (config, acceptor) = tokio::task::block_in_place(|| {
            let config = Config::new(self.flags.clone())?;
            let acceptor =
                config.tls.as_ref().map(|(chain, key)| tls::acceptor(chain, key)).transpose()?;
            Ok::<_, String>((config, acceptor))
        })?;
        // A file that is read while it is being written is often empty, and so has no tokens.
        if config.rules.is_open() && !self.listener.service.is_open() {
            return Err(
                "it has no token, which would open the server to anyone; restart to do that".into(),
            );
        }
        if config.restart_only_settings != self.restart_only_settings {
            tracing::warn!("some settings have changed that only a restart applies");
        }
        if let Some((current, acceptor)) = self.listener.tls.as_ref().zip(acceptor) {
            *current.write() = acceptor;
        }
        self.listener.service.replace_rules(config.rules).await;
        Ok(())
    }
}
