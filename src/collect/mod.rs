//! Samples that the service collects itself: from scrape targets, and from this machine.

mod download;
mod filesystems;
mod host;
mod listed;
mod refusals;
mod request;
pub mod scrape;

use std::sync::Arc;

pub use refusals::{report_refused_request, report_refused_rows, report_unauthorized};

use crate::clock::Clock;
use crate::config::LiveSetup;
use crate::health::Health;
use crate::model::{Duration, Refusals, Samples};
use crate::store::{Rows, Store, StoreError};
use host::HostCollector;

const HOST_DATASET: &str = "host";
const HOST_INTERVAL: Duration = Duration::seconds(5);

#[derive(Clone)]
pub struct Collection {
    pub clock: Clock,
    pub setup: LiveSetup,
    pub store: Arc<Store>,
    pub health: Arc<Health>,
}

impl Collection {
    pub async fn collect_host(self) {
        let (clock, mut collector, mut last) = (&self.clock, None, None);
        let mut reloads = self.setup.subscribe();
        loop {
            // Align timestamps to the interval, so that windows of the same length hold the same number of samples.
            let time = clock.now().floor(HOST_INTERVAL);
            let is_wanted = reloads.borrow_and_update().config.collect_host;
            if is_wanted && last.replace(time) != Some(time) {
                let reading = read_host(&self.health, move || {
                    let mut collector: HostCollector = collector.unwrap_or_else(HostCollector::new);
                    (collector.collect(time), collector)
                });
                let Some((samples, used)) = clock.stop.run_until_cancelled(reading).await else { return };
                collector = Some(used);
                self.store(HOST_DATASET, samples).await;
            }
            let wait =
                if is_wanted { (time + HOST_INTERVAL - clock.now()).min(HOST_INTERVAL) } else { Duration::LONGEST };
            if !clock.sleep_until_change(wait, &mut reloads).await {
                return;
            }
        }
    }

    async fn store(&self, dataset: &str, samples: Samples) {
        let offered = samples.len();
        let refusals = match self.store.append(dataset, Rows::Samples(samples), self.clock.now()).await {
            Ok(refusals) => refusals,
            Err(StoreError::Refused(cause)) => Refusals { count: offered, cause: Some(cause) },
            Err(error) => return self.health.store.record("write rows", &Err::<(), _>(error)),
        };
        self.health.metrics.rows_ingested.inc_by((offered - refusals.count) as u64);
        report_refused_rows(&self.health, Some(dataset), &refusals);
    }
}

/// Runs `read`, whose system calls block. Its panic is passed on to the supervisor.
async fn read_host<T: Send + 'static>(health: &Health, read: impl FnOnce() -> T + Send + 'static) -> T {
    let reading = health.conditions.watch("collecting this machine's metrics", tokio::task::spawn_blocking(read));
    reading.await.unwrap_or_else(|error| pass_on_panic(error))
}

fn pass_on_panic(error: tokio::task::JoinError) -> ! {
    std::panic::resume_unwind(error.try_into_panic().unwrap_or_else(|error| Box::new(error.to_string())))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::health::Problem;
    use crate::model::Time;

    #[tokio::test(start_paused = true)]
    async fn a_hung_reading_is_a_problem_until_it_ends() {
        let (health, (release, released)) = (Health::new(Time(0)), std::sync::mpsc::channel::<()>());
        let mut reading = std::pin::pin!(read_host(&health, move || released.recv()));
        for _ in 0..2 {
            assert!(futures_util::FutureExt::now_or_never(&mut reading).is_none());
            tokio::time::advance(Duration::seconds(61).to_std()).await;
        }
        assert!(matches!(health.conditions.problems()[..], [Problem::Stalled { .. }]));
        release.send(()).unwrap();
        reading.await.unwrap();
        assert_eq!(health.conditions.problems(), []);
    }

    #[tokio::test]
    #[should_panic = "no such device"]
    async fn a_panic_in_a_reading_reaches_the_supervisor() {
        read_host::<()>(&Health::new(Time(0)), || panic!("no such device")).await;
    }
}
