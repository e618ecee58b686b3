//! The running service: its configuration, the scheduler, delivery, reload and shutdown.

mod board;
mod collect;
pub mod config;
mod context;
mod courier;
mod failures;
mod heartbeat;
mod metrics;
mod news;
mod reload;
mod routing;
mod scheduler;
mod scrape;
mod setup;
mod status;
mod targets;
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
}

impl Opened {
    /// Starts every loop. `setup` was read from `config_path`.
    pub async fn start(self, config_path: &Path, setup: Setup, stop: CancellationToken) -> anyhow::Result<Service> {
        let Opened { store, state } = self;
        let clock = Clock::system();
        store.maintain(clock.now(), setup.retention()).await?;

        let local = Arc::new(LocalSource::new(store.clone()));
        let context = Arc::new(Context::new(clock, state, local, setup, stop));
        let reloader = Arc::new(Reloader::new(config_path, context.clone()));
        let tasks = TaskTracker::new();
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
    pub fn open(setup: &Setup) -> anyhow::Result<Opened> {
        let folder = &setup.config.data_dir;
        Sqlite::check(folder)?;
        let store = Arc::new(Store::open(folder, setup.config.store_options())?);
        Ok(Opened { store, state: State::new(Arc::new(Sqlite::open(folder)?)) })
    }

    /// Waits until the service is told to stop, and then for the work in flight.
    pub async fn finished(&self) {
        self.context.stop.cancelled().await;
        if tokio::time::timeout(GRACE, self.tasks.wait()).await.is_err() {
            tracing::warn!("stopping with work in flight; it will be taken up again at the next start");
        }
    }
}
