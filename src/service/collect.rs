//! Rows that the service fetches by itself.

use std::sync::Arc;

use super::Context;
use crate::ingest::host::HostCollector;
use crate::model::{Duration, Samples, Time};
use crate::store::{Rows, Store};

const HOST_DATASET: &str = "host";
const HOST_INTERVAL: Duration = Duration::seconds(5);

pub async fn host(context: Arc<Context>, store: Arc<Store>) {
    let mut collector = None;
    let mut last = None;
    loop {
        // Samples are dated on the grid, so that every window of one length holds equally many.
        let time = context.clock.now().floor(HOST_INTERVAL);
        if context.setup().config.collect_host && last.replace(time) != Some(time) {
            let reading = tokio::task::spawn_blocking(move || {
                let mut collector: HostCollector = collector.unwrap_or_else(HostCollector::new);
                (collector.collect(time), collector)
            });
            let Some(Ok((samples, used))) = context.stop.run_until_cancelled(reading).await else { return };
            collector = Some(used);
            keep(&context, &store, HOST_DATASET, samples, context.clock.now()).await;
        }
        if !context.pause((time + HOST_INTERVAL - context.clock.now()).min(HOST_INTERVAL)).await {
            return;
        }
    }
}

pub async fn keep(context: &Context, store: &Store, dataset: &str, samples: Samples, now: Time) {
    let offered = samples.len();
    match store.append(dataset, Rows::Samples(samples), now).await {
        Ok(refusals) => {
            context.metrics.rows_ingested.inc_by((offered - refusals.count) as u64);
            context.metrics.rows_refused.inc_by(refusals.count as u64);
            refusals.cause.inspect(|cause| tracing::warn!(dataset, refused = refusals.count, "{cause}"));
        }
        Err(error) => tracing::error!(dataset, %error, "cannot store collected samples"),
    }
}
