//! Wiring only: builds the parts, starts their tasks, reloads, and stops.

mod heartbeat;
mod maintenance;
mod monitor;
mod reload;
mod startup;
mod store_upkeep;
mod supervisor;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use futures_util::future::BoxFuture;

pub use reload::Reloader;
pub use startup::{DataFolder, GRACE, StartedService};

use crate::clock::Clock;
use crate::cluster::{Identity, Membership};
use crate::config::{LiveSetup, Setup};
use crate::delivery::Dispatcher;
use crate::health::Health;
use crate::scheduler::Scheduler;
use crate::state::State;
use crate::status::StatusReader;

/// The parts that turn ticks into delivered notifications. They touch no file or socket by themselves, so tests run
/// them on a virtual clock.
pub struct Service {
    pub clock: Clock,
    pub state: State,
    pub setup: LiveSetup,
    pub health: Arc<Health>,
    pub membership: Arc<Membership>,
    pub status: StatusReader,
}

impl Service {
    /// `identity` is absent if the state is not shared.
    fn new(clock: Clock, mut state: State, identity: Option<Identity>, setup: Setup) -> Service {
        let (setup, health) = (LiveSetup::new(setup), Arc::new(Health::new(clock.now())));
        let shared = health.clone();
        state.on_damage = Arc::new(move |what, text| shared.conditions.warn(what, text));
        let membership = Arc::new(Membership::new(identity, clock.clone(), state.clone(), setup.clone()));
        let status = StatusReader { clock, state, setup, health, membership };
        let StatusReader { clock, state, setup, health, membership } = status.clone();
        Service { clock, state, setup, health, membership, status }
    }

    fn tasks(&self) -> Vec<BoxFuture<'static, ()>> {
        let StatusReader { clock, state, setup, health, membership } = self.status.clone();
        let scheduler = Scheduler { clock, state, setup, health, membership };
        let Scheduler { clock, state, setup, health, membership } = scheduler.clone();
        let dispatcher = Dispatcher { clock, state, setup, health: health.clone(), membership: membership.clone() };
        let mut tasks = vec![
            self.supervise("the scheduler", scheduler.clone(), Scheduler::run),
            self.supervise("the reporting of failing triggers", scheduler, Scheduler::report_failures),
            self.supervise("delivery", dispatcher.clone(), Dispatcher::run),
            self.supervise("the refreshing of forwarded alerts", dispatcher.clone(), Dispatcher::refresh_forwarded),
            self.supervise("the sending of batches", dispatcher.clone(), Dispatcher::flush_batches),
            self.supervise("delivery to fallbacks", dispatcher, Dispatcher::serve_fallbacks),
            self.supervise("the monitor", self.status.clone(), monitor::run),
        ];
        if membership.is_shared() {
            tasks.push(self.supervise("the lease", (membership, health), |(membership, health)| async move {
                membership.keep_lease(&health.lease).await
            }));
        }
        tasks
    }
}
