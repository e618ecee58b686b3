//! `ratewatch run`.

use std::io::IsTerminal;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use futures_util::future::OptionFuture;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::{ConfigOption, output};
use crate::config::{DEFAULT_PATH, Setup};
use crate::service::{DataFolder, Reloader};
use crate::web;
use crate::yaml::Report;

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    config: ConfigOption,
    #[arg(long, value_enum, default_value = "text", env = "RATEWATCH_LOG_FORMAT")]
    log_format: LogFormat,
    /// error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info", env = "RATEWATCH_LOG_LEVEL")]
    log_level: Level,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

/// The configuration is optional, but if there are no triggers either, the user is probably in the wrong folder.
pub fn require_setup(path: &Path) -> Result<()> {
    if path == Path::new(DEFAULT_PATH) && !path.exists() && !Path::new("triggers").exists() {
        bail!("there is no {DEFAULT_PATH} here; write one with `ratewatch init`, or name one with --config");
    }
    Ok(())
}

impl Run {
    pub async fn run(self) -> Result<()> {
        self.start_logging();
        let path = &self.config.config_path;
        require_setup(path)?;
        let mut report = Report::default();
        let setup = Setup::load(path, &mut report);
        if report.errors() > 0 {
            return output::check_report(report);
        }
        report.0.iter().for_each(|warning| tracing::warn!("{}", warning.brief()));

        let (scheme, address, triggers) = (setup.config.scheme(), setup.config.listen, setup.enabled().count());
        let signals = Signals::new()?;
        // Lock the data folder before binding, so that a second instance reports the lock and not a busy port.
        let folder = DataFolder::open(&setup.config).await?;
        let bind =
            async |address| TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"));
        let listener = bind(address).await?;
        let grpc = OptionFuture::from(setup.config.grpc_listen.map(bind)).await.transpose()?;
        let started = folder.start(path, setup).await?;
        let stop = started.service.clock.stop.clone();
        tokio::spawn(signals.handle(started.reloader.clone(), stop));
        if let Some(grpc) = &grpc {
            tracing::info!("also taking OTLP over gRPC at {scheme}://{}", grpc.local_addr()?);
        }
        tracing::info!(triggers, "listening on {scheme}://{}", listener.local_addr()?);
        let (served, outcome) = tokio::join!(web::serve(&started, listener, grpc), started.finished());
        tracing::info!("stopped");
        outcome.and(served.context("cannot serve HTTP"))
    }

    fn start_logging(&self) {
        // Log only this crate: libraries log URLs and SMTP dialogues, which can contain secrets.
        let registry =
            tracing_subscriber::registry().with(Targets::new().with_target(env!("CARGO_CRATE_NAME"), self.log_level));
        let layer =
            tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
        match self.log_format {
            LogFormat::Text => registry.with(layer.with_ansi(std::io::stderr().is_terminal())).init(),
            LogFormat::Json => registry.with(layer.json().flatten_event(true)).init(),
        }
    }
}

/// Registered before the service starts, so that an early signal does not kill the process.
#[cfg(unix)]
struct Signals([tokio::signal::unix::Signal; 4]);

#[cfg(unix)]
impl Signals {
    fn new() -> Result<Signals> {
        use tokio::signal::unix::{SignalKind, signal};
        // With SIGXFSZ handled, exceeding the file size limit is a write error, like a full disk, and not fatal.
        let file_too_large = SignalKind::from_raw(libc::SIGXFSZ);
        Ok(Signals([
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::hangup())?,
            signal(file_too_large)?,
        ]))
    }

    async fn handle(self, reloader: Arc<Reloader>, stop: CancellationToken) {
        let [mut terminate, mut interrupt, mut hangup, _file_too_large] = self.0;
        loop {
            tokio::select! {
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hangup.recv() => drop(reloader.reload().await),
            }
        }
        stop.cancel();
    }
}

#[cfg(not(unix))]
struct Signals;

#[cfg(not(unix))]
impl Signals {
    fn new() -> Result<Signals> {
        Ok(Signals)
    }

    async fn handle(self, _: Arc<Reloader>, stop: CancellationToken) {
        if tokio::signal::ctrl_c().await.is_ok() {
            stop.cancel();
        }
    }
}
