//! Pings a URL while the service is healthy, so that someone else notices when it is not.

use crate::config::Heartbeat;
use crate::health::LastError;
use crate::model::Duration;
use crate::net;
use crate::status::StatusReader;

pub async fn run(status: StatusReader) {
    let StatusReader { clock, setup, .. } = &status;
    let (last_error, mut reloads) = (LastError::default(), setup.subscribe());
    // The scheduler needs a moment to become ready.
    while clock.sleep(Duration::seconds(1)).await {
        let setup = reloads.borrow_and_update().clone();
        let mut rest = Duration::LONGEST;
        if let Some(heartbeat) = &setup.config.heartbeat {
            last_error.record("send the heartbeat", &ping(heartbeat, &status).await);
            rest = heartbeat.every - Duration::seconds(1);
        }
        drop(setup);
        clock.sleep_until_change(rest, &mut reloads).await;
    }
}

async fn ping(heartbeat: &Heartbeat, status: &StatusReader) -> Result<(), String> {
    if !status.report().await.problems.is_empty() {
        return Err("it is held back while `ratewatch status` shows problems".to_owned());
    }
    let answer = heartbeat.client.get(heartbeat.url.clone()).send().await.map_err(net::describe);
    let outcome =
        answer.and_then(
            |answer| if answer.status().is_success() { Ok(()) } else { Err(format!("HTTP {}", answer.status())) },
        );
    outcome.inspect_err(|error| {
        status.health.conditions.warn("heartbeat", &format!("a heartbeat was not received: {error}"))
    })
}
