//! Reloads the configuration and the triggers, all or nothing.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::SystemTime;

use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::clock::Clock;
use crate::config::{Config, LiveSetup, Setup};
use crate::health::Health;
use crate::model::Duration;
use crate::yaml::{Diagnostic, Report};

const POLL: Duration = Duration::seconds(1);
/// Files must be unchanged for this long, so that a series of edits is loaded together.
const DEBOUNCE: std::time::Duration = std::time::Duration::from_secs(2);

/// A reload that failed is tried again, since its cause may lie outside the files that are watched.
const RETRY_AFTER: std::time::Duration = std::time::Duration::from_secs(30);

/// Each file with its size and modification time, if it exists.
type Fingerprint = Vec<(PathBuf, Option<(u64, Option<SystemTime>)>)>;

enum Due {
    Reload,
    /// After a reload that failed, although no file has changed.
    Retry,
}

pub struct Reloader {
    path: PathBuf,
    clock: Clock,
    setup: LiveSetup,
    health: Arc<Health>,
    /// The files' fingerprint at the last load. The lock also serializes reloads.
    read: Mutex<Fingerprint>,
    /// Whether the running setup came from a configuration file. The default one need not exist.
    had_file: AtomicBool,
}

impl Reloader {
    pub fn new(path: &Path, clock: Clock, setup: LiveSetup, health: Arc<Health>) -> Reloader {
        Reloader {
            read: Mutex::new(fingerprint(path, &setup.get().config)),
            had_file: path.exists().into(),
            path: path.to_owned(),
            clock,
            setup,
            health,
        }
    }

    /// Returns the number of triggers. On errors, the current setup keeps running.
    pub async fn reload(&self) -> Result<usize, Report> {
        self.try_reload().await.inspect_err(|_| _ = self.health.metrics.failed_reloads.inc())
    }

    async fn try_reload(&self) -> Result<usize, Report> {
        let mut read = self.read.lock().await;
        let (path, running, had_file) = (self.path.clone(), self.setup.get(), self.had_file.load(Ordering::Relaxed));
        let loading = tokio::task::spawn_blocking(move || {
            let (before, has_file) = (fingerprint(&path, &running.config), path.exists());
            let mut report = Report::default();
            let setup = Setup::load(&path, &mut report).with_local(running.local.clone());
            let missing = vanished(&running, &setup.config).or((had_file && !has_file).then(|| path.clone()));
            if let Some(missing) = missing {
                let text =
                    format!("{} is missing; put it back, or an empty one if that is what you mean", missing.display());
                report = Diagnostic::plain(text).into();
            }
            refuse_fixed_keys(&running.config, &setup.config, &mut report);
            let after = fingerprint(&path, &setup.config);
            if report.errors() == 0 && fingerprint(&path, &running.config) != before {
                report.push(Diagnostic::plain("the files changed while they were being read; they will be read again"));
            }
            (if report.errors() == 0 { after } else { before }, has_file, setup, report)
        });
        let loaded = self.health.conditions.watch("reading the configuration", loading).await;
        let errors = match &loaded {
            Ok((.., report)) => {
                report.0.iter().filter(|found| found.is_error).take(20).map(Diagnostic::brief).collect()
            }
            Err(crash) => vec![crash.to_string()],
        };
        self.health.reload.record("reload", &if errors.is_empty() { Ok(()) } else { Err(errors.join(" | ")) });
        let (files, has_file, setup, report) = loaded.map_err(|crash| Diagnostic::plain(crash.to_string()))?;
        *read = files;
        if !errors.is_empty() {
            return Err(report);
        }
        report.0.iter().for_each(|warning| tracing::warn!("{}", warning.brief()));
        let triggers = setup.triggers.len();
        self.had_file.store(has_file, Ordering::Relaxed);
        self.setup.replace(setup);
        tracing::info!(triggers, "reloaded");
        Ok(triggers)
    }

    /// Reloads once the files have changed and then stopped changing.
    pub async fn watch_files(self: Arc<Self>) {
        let mut seen = (self.read.lock().await.clone(), Instant::now());
        loop {
            // A thread that polls by itself wakes no other. Dropping the sender stops it.
            let ((_waiting, stop), reloader) = (mpsc::channel(), self.clone());
            let polling = tokio::task::spawn_blocking(move || (reloader.wait_until_due(&mut seen, &stop), seen));
            let Some(Ok((Some(due), latest))) = self.clock.stop.run_until_cancelled(polling).await else { return };
            seen = latest;
            // Both log the outcome and record it in `health`.
            _ = match due {
                Due::Reload => self.reload().await,
                Due::Retry => self.try_reload().await,
            };
        }
    }

    /// `seen` is what the files last looked like, and since when. Returns `None` once `stop` is closed.
    fn wait_until_due(&self, seen: &mut (Fingerprint, Instant), stop: &mpsc::Receiver<()>) -> Option<Due> {
        // Poll less often when there are thousands of files, to limit the cost.
        let poll = |files: &Fingerprint| POLL.max(Duration::millis(3) * files.len() as i64).min(POLL * 10).to_std();
        while stop.recv_timeout(poll(&seen.0)) == Err(RecvTimeoutError::Timeout) {
            let files = fingerprint(&self.path, &self.setup.get().config);
            if files != seen.0 {
                *seen = (files, Instant::now());
            } else if seen.1.elapsed() >= DEBOUNCE && files != *self.read.blocking_lock() {
                return Some(Due::Reload);
            } else if seen.1.elapsed() >= RETRY_AFTER && self.health.reload.error().is_some() {
                seen.1 = Instant::now();
                return Some(Due::Retry);
            }
        }
        None
    }
}

fn fingerprint(path: &Path, config: &Config) -> Fingerprint {
    let files = Setup::trigger_files(path, config, &mut Report::default()).into_iter().chain([path.to_owned()]);
    let rule_files = config.rule_files.iter().flat_map(|entry| entry.find(&mut Report::default()));
    let files = files.chain(rule_files).chain(config.included.iter().cloned());
    // The default folder is watched while it is absent, too, so that creating it is noticed.
    let files = files.chain(config.missing_trigger_folder().cloned());
    files.map(|file| (file.clone(), file.metadata().ok().map(|found| (found.len(), found.modified().ok())))).collect()
}

/// A folder that running triggers came from, and that is missing now, as it is for a moment during a deploy. Other
/// missing paths are errors by themselves. These two would look as if their triggers had been deleted.
fn vanished(running: &Setup, new: &Config) -> Option<PathBuf> {
    let default = new.missing_trigger_folder().filter(|folder| running.config.triggers.contains(folder));
    let files: HashSet<&Path> = running.triggers.values().map(|trigger| Path::new(&trigger.origin.file.name)).collect();
    let searched = || new.triggers.iter().chain(new.rule_files.iter().flat_map(|entry| &entry.paths));
    let is_searched = |path: &&Path| searched().any(|folder| path.starts_with(folder));
    let mut folders = files.into_iter().filter(|file| !file.exists()).flat_map(Path::ancestors).filter(is_searched);
    default.cloned().or_else(|| folders.find(|link| link.is_symlink() && !link.exists()).map(Path::to_owned))
}

/// Rejects changes to keys that are read only at startup: applying the rest would leave the service half changed.
fn refuse_fixed_keys(running: &Config, new: &Config, report: &mut Report) {
    let changes = [
        ("listen", running.listen != new.listen),
        ("grpc_listen", running.grpc_listen != new.grpc_listen),
        ("data_dir", running.data_dir != new.data_dir),
        ("memory_mib", running.memory != new.memory),
        ("state", running.state != new.state),
        ("limits", running.limits != new.limits),
    ];
    if report.errors() == 0 {
        for (key, _) in changes.into_iter().filter(|(_, is_changed)| *is_changed) {
            report.push(Diagnostic::plain(format!(
                "`{key}` cannot change while the service runs; restart it, or put the old value back"
            )));
        }
    }
}
