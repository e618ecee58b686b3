//! The service's own metrics, in OpenMetrics text.

use std::sync::atomic::AtomicU64;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::{HttpError, Shared};
use crate::health::Labelled;

type FloatGauge = Gauge<f64, AtomicU64>;

fn add_gauge(registry: &mut Registry, name: &str, help: &str, value: f64) {
    let gauge = FloatGauge::default();
    gauge.set(value);
    registry.register(name, help, gauge);
}

fn add_gauges<'a>(
    registry: &mut Registry,
    name: &str,
    help: &str,
    by: &'static str,
    values: impl Iterator<Item = (&'a str, f64)>,
) {
    let family = Labelled::<FloatGauge, 1>::default();
    values.for_each(|(text, value)| _ = family.get_or_create(&[(by, text.to_owned())]).set(value));
    registry.register(name, help, family);
}

pub async fn metrics(State(app): Shared) -> Result<impl IntoResponse, HttpError> {
    let (service, mut registry) = (&app.service, Registry::with_prefix("ratewatch"));
    let (counters, setup, now, health) =
        (&service.health.metrics, service.setup.get(), service.clock.now(), service.status.report().await);
    for (name, help, counter) in [
        ("evaluations", "Evaluations, one for each trigger and tick", &counters.evaluations),
        ("evaluation_failures", "Ticks that failed", &counters.failed_evaluations),
        ("skipped_ticks", "Ticks that were older than catch_up", &counters.skipped_ticks),
        ("notifications", "Notifications of alerts put in the outbox", &counters.notifications),
        ("ingested_rows", "Rows stored", &counters.rows_ingested),
        ("refused_rows", "Rows refused while the rest of their request was kept", &counters.rows_refused),
        ("reload_failures", "Reloads that were refused", &counters.failed_reloads),
    ] {
        registry.register(name, help, counter.clone());
    }
    registry.register("delivery_attempts", "Attempts at delivery", counters.delivery_attempts.clone());
    registry.register("refused_requests", "Requests answered with 4xx or 5xx", counters.requests_refused.clone());

    let registry = &mut registry;
    add_gauge(registry, "healthy", "1 while evaluation and delivery are healthy", health.problems.is_empty().into());
    add_gauge(
        registry,
        "last_reload_successful",
        "0 while the files are not the ones that run",
        health.reload_error.is_none().into(),
    );
    add_gauge(registry, "triggers", "Enabled triggers", health.triggers as f64);
    let mut statuses = indexmap::IndexMap::<&str, [f64; 3]>::new();
    for trigger in setup.enabled() {
        let values = service.health.read(&trigger.id, |status| {
            let firing = status.evaluations.front().map_or(0.0, |last| last.firing as f64);
            [status.lag(now).as_seconds(), status.failure.is_some().into(), firing]
        });
        // Prometheus rules that share a name share its series.
        let [lag, failing, firing] = statuses.entry(&trigger.name).or_default();
        (*lag, *failing, *firing) = (lag.max(values[0]), failing.max(values[1]), *firing + values[2]);
    }
    let by_trigger = [
        ("trigger_lag_seconds", "How far a trigger is behind its schedule"),
        ("trigger_failing", "1 while a trigger's evaluations fail"),
        ("alerts_firing", "Firing groups"),
    ];
    for (index, (name, help)) in by_trigger.into_iter().enumerate() {
        add_gauges(registry, name, help, "trigger", statuses.iter().map(|(trigger, values)| (*trigger, values[index])));
    }
    let by_recipient = [
        ("outbox_pending", "Notifications that wait"),
        ("outbox_failed", "Notifications that failed for good"),
        ("outbox_oldest_age_seconds", "How long the oldest has waited"),
    ];
    for (index, (name, help)) in by_recipient.into_iter().enumerate() {
        let idle = setup.config.recipients.keys().map(|recipient| (recipient.as_str(), 0.0));
        let busy = health.recipients.iter().map(|queue| {
            let age = queue.oldest.map_or(0.0, |oldest| (now - oldest).as_seconds());
            (queue.recipient.as_str(), [queue.pending as f64, queue.failed as f64, age][index])
        });
        add_gauges(registry, name, help, "recipient", idle.chain(busy));
    }

    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, registry).map_err(HttpError::unavailable)?;
    Ok(([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
}
