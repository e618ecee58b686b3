//! The running service: its configuration, the scheduler, delivery, reload and shutdown.

mod board;
mod collect;
pub mod config;
mod context;
mod courier;
mod failures;
mod heartbeat;
mod job;
mod metrics;
mod news;
mod reload;
mod roster;
mod routing;
mod scheduler;
mod scrape;
mod setup;
mod status;
mod targets;
mod team;
#[cfg(test)]
mod tests;
mod upkeep;
mod variables;
mod watch;

use std::path::Path;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use board::{Evaluation, TriggerStatus};
pub use context::{Clock, Context};
pub use metrics::{Labelled, Metrics};
pub use reload::Reloader;
pub use setup::Setup;
pub use status::{AlertView, Health, TriggerView};
pub use team::Identity;

use crate::source::LocalSource;
use crate::state::{Sqlite, State};
use crate::store::Store;

/// How long work in flight may take to finish when the service stops.
pub const GRACE: std::time::Duration = std::time::Duration::from_secs(5);

pub struct Service {
    pub context: Arc<Context>,
    pub store: Arc<Store>,
    pub reloader: Arc<Reloader>,
    tasks: TaskTracker,
}

/// The data folder, taken and read, with nothing running yet.
pub struct Opened {
    store: Arc<Store>,
    state: State,
    /// Absent if the state is not shared.
    identity: Option<Identity>,
}

impl Opened {
    /// Starts every loop. `setup` was read from `config_path`.
    pub async fn start(self, config_path: &Path, setup: Setup, stop: CancellationToken) -> anyhow::Result<Service> {
        let Opened { store, state, identity } = self;
        let clock = Clock::system();
        store.maintain(clock.now(), setup.retention()).await?;

        let local = Arc::new(LocalSource::new(store.clone()));
        let context = Arc::new(Context::new(clock, state, identity, local, setup, stop));
        let reloader = Arc::new(Reloader::new(config_path, context.clone()));
        let tasks = TaskTracker::new();
        tasks.spawn(team::keep_lease(context.clone()));
        tasks.spawn(scheduler::run(context.clone()));
        tasks.spawn(courier::run(context.clone()));
        tasks.spawn(failures::run(context.clone()));
        tasks.spawn(heartbeat::run(context.clone()));
        tasks.spawn(upkeep::keep_store(context.clone(), store.clone()));
        tasks.spawn(upkeep::expire_history(context.clone()));
        tasks.spawn(upkeep::advise(context.clone()));
        tasks.spawn(collect::host(context.clone(), store.clone()));
        tasks.spawn(scrape::run(context.clone(), store.clone()));
        tasks.spawn(reloader.clone().watch_files());
        tasks.close();
        Ok(Service { context, store, reloader, tasks })
    }
}

impl Service {
    pub async fn open(setup: &Setup) -> anyhow::Result<Opened> {
        let folder = &setup.config.data_dir;
        Sqlite::check(folder)?;
        let store = Arc::new(Store::open(folder, setup.config.store_options())?);
        let own = || Sqlite::open(folder).map(|file| State::new(Arc::new(file)));
        let Some(shared) = &setup.config.state else { return Ok(Opened { store, state: own()?, identity: None }) };
        shared.check().await?;
        let file = Sqlite::path(folder);
        if file.exists() {
            let (file, hint) = (file.display(), "run `ratewatch move-state`, or delete the file");
            if own()?.owes_notifications().await? {
                anyhow::bail!("`state` is set, but {file} has open alerts or waiting notifications; {hint}");
            }
            tracing::warn!("`state` is set, so the history and silences in {file} are not used; {hint}");
        }
        Ok(Opened { store, state: State::new(shared.database()), identity: Some(Identity::of(folder)?) })
    }

    /// Waits until the service is told to stop, and then for the work in flight.
    pub async fn finished(&self) {
        self.context.stop.cancelled().await;
        if tokio::time::timeout(GRACE, self.tasks.wait()).await.is_err() {
            tracing::warn!("stopping with work in flight; it will be taken up again at the next start");
        } else if self.context.team.is_shared() && self.context.team.has_lease() {
            // If this fails, the lease lapses by itself.
            _ = tokio::time::timeout(GRACE / 5, self.context.state.leave(self.context.clock.now())).await;
        }
    }
}
