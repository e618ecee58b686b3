//! What the service's loops share.

use std::sync::Arc;

use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::board::Board;
use super::team::{Identity, Team};
use super::{Metrics, Setup};
use crate::model::{Duration, Time};
use crate::source::Source;
use crate::state::State;

/// Wall-clock time, which may jump. Waiting is done on tokio's clock, which does not.
#[derive(Clone)]
pub struct Clock(pub Arc<dyn Fn() -> Time + Send + Sync>);

impl Clock {
    pub fn system() -> Clock {
        Clock(Arc::new(Time::now))
    }

    pub fn now(&self) -> Time {
        (self.0)()
    }
}

pub struct Context {
    pub clock: Clock,
    pub started: Time,
    pub state: State,
    pub team: Team,
    pub local: Arc<dyn Source>,
    /// Replaced whole by a reload.
    pub setup: watch::Sender<Arc<Setup>>,
    pub board: Board,
    pub metrics: Metrics,
    /// Something was put in the outbox.
    pub outbox_changed: Notify,
    /// A trigger started or stopped failing.
    pub health_changed: Notify,
    pub stop: CancellationToken,
}

impl Context {
    pub fn new(
        clock: Clock,
        state: State,
        identity: Option<Identity>,
        local: Arc<dyn Source>,
        setup: Setup,
        stop: CancellationToken,
    ) -> Context {
        Context {
            started: clock.now(),
            clock,
            state,
            team: Team::new(identity),
            local,
            setup: watch::Sender::new(Arc::new(setup)),
            board: Board::default(),
            metrics: Metrics::default(),
            outbox_changed: Notify::new(),
            health_changed: Notify::new(),
            stop,
        }
    }

    pub fn setup(&self) -> Arc<Setup> {
        self.setup.borrow().clone()
    }

    /// The source that a loaded trigger names.
    pub fn source(&self, setup: &Setup, name: &str) -> Arc<dyn Source> {
        setup.config.sources.get(name).unwrap_or(&self.local).clone()
    }

    /// Waits for `duration`. False if the service is stopping.
    pub async fn pause(&self, duration: Duration) -> bool {
        self.stop.run_until_cancelled(tokio::time::sleep(duration.to_std())).await.is_some()
    }
}
