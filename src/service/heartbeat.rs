//! Pinging a URL while all is well, so that someone else notices when it is not.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::Context;
use super::board::Trouble;
use crate::model::{Duration, Secret};
use crate::net;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Heartbeat")]
pub struct RawHeartbeat {
    /// Gets a GET while evaluation and delivery are healthy. It is treated as a secret.
    url: Secret,
    /// Default: `1m`.
    every: Option<Duration>,
}

pub struct Heartbeat {
    url: Url,
    every: Duration,
    client: reqwest::Client,
}

impl Heartbeat {
    pub fn new(raw: RawHeartbeat) -> Result<Heartbeat, String> {
        let every = Some(raw.every.unwrap_or(Duration::minutes(1))).filter(|&every| every >= Duration::seconds(1));
        let every = every.ok_or("pings cannot be less than a second apart; write `every: 1m`")?;
        Ok(Heartbeat { url: net::parse_url(&raw.url)?, every, client: net::http_client(None, Duration::seconds(10))? })
    }

    async fn ping(&self, context: &Context) -> Result<(), String> {
        if !context.health().await.problems.is_empty() {
            return Err("it is held back while `ratewatch status` shows problems".to_owned());
        }
        let status = self.client.get(self.url.clone()).send().await.map_err(net::describe)?.status();
        if status.is_success() { Ok(()) } else { Err(format!("HTTP {status}")) }
    }
}

pub async fn run(context: Arc<Context>) {
    let (trouble, mut reloads) = (Trouble::default(), context.setup.subscribe());
    // The scheduler needs a moment to become ready.
    while context.pause(Duration::seconds(1)).await {
        let setup = reloads.borrow_and_update().clone();
        let mut rest = Duration::LONGEST;
        if let Some(heartbeat) = &setup.config.heartbeat {
            trouble.note("send the heartbeat", &heartbeat.ping(&context).await);
            rest = heartbeat.every - Duration::seconds(1);
        }
        drop(setup);
        tokio::select! {
            _ = context.pause(rest) => {}
            _ = reloads.changed() => {}
        }
    }
}
