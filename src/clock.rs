//! The time and the shutdown signal, as the service's tasks see them. Tests put a virtual clock here.

use std::sync::Arc;

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::model::{Duration, Time};

#[derive(Clone)]
pub struct Clock {
    /// Wall-clock time, which may jump. Waiting uses tokio's clock, which does not.
    pub read: Arc<dyn Fn() -> Time + Send + Sync>,
    /// Cancelled when the service is told to stop.
    pub stop: CancellationToken,
}

impl Clock {
    pub fn system() -> Clock {
        Clock { read: Arc::new(Time::now), stop: CancellationToken::new() }
    }

    pub fn now(&self) -> Time {
        (self.read)()
    }

    /// Waits for `duration`. Returns false, at once, if the service is stopping.
    pub async fn sleep(&self, duration: Duration) -> bool {
        self.stop.run_until_cancelled(tokio::time::sleep(duration.to_std())).await.is_some()
    }

    /// Like [`Clock::sleep`], but a change of `value` ends the wait early.
    pub async fn sleep_until_change<T>(&self, duration: Duration, value: &mut watch::Receiver<T>) -> bool {
        tokio::select! {
            is_running = self.sleep(duration) => is_running,
            Ok(()) = value.changed() => !self.stop.is_cancelled(),
        }
    }
}
