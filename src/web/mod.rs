//! The HTTP server: API routes and web pages. Handlers only parse the request, call the library and format the result.

mod access;
mod acknowledgements;
mod api;
mod atsd;
mod certificate;
mod connection;
mod data;
mod error;
mod grpc;
mod honeycomb;
mod intake;
mod metrics;
mod otlp;
mod page;
mod prometheus;
mod readers;
mod runtime;
mod server;

use std::io;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use axum::routing::{delete, get, post};
use tokio::net::TcpListener;
use tokio::runtime::Handle;

use crate::service::{Reloader, Service, StartedService};
use crate::store::Store;
use access::Role;
use error::HttpError;
use intake::Intake;
use readers::ReadLimiter;

/// State shared by all handlers.
pub struct App {
    service: Arc<Service>,
    store: Arc<Store>,
    reloader: Arc<Reloader>,
    intake: Intake,
    read_limiter: ReadLimiter,
    sparklines: page::Sparklines,
}

type Shared = State<Arc<App>>;

/// Serves until the service stops, and then lets the requests in flight finish. `grpc` serves nothing but OTLP.
pub async fn serve(started: &StartedService, listener: TcpListener, grpc: Option<TcpListener>) -> io::Result<()> {
    let intake = Intake::new(&started.service.setup.get().config.limits);
    let StartedService { service, store, reloader, .. } = started;
    let app = App {
        service: service.clone(),
        store: store.clone(),
        reloader: reloader.clone(),
        intake,
        read_limiter: ReadLimiter::new(),
        sparklines: page::Sparklines::new(),
    };
    let app = Arc::new(app);
    let with_role =
        |role, routes: Router<Arc<App>>| routes.layer(from_fn_with_state((app.clone(), role), access::require));
    let unknown = async || HttpError::new(StatusCode::NOT_FOUND, "there is no such route");
    let others = page::routes()
        .merge(with_role(Role::Read, read_routes()))
        .merge(with_role(Role::Admin, admin_routes()))
        .route_layer(from_fn_with_state(Handle::current(), runtime::on_service_runtime));
    let all = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .merge(others)
        .merge(grpc::routes())
        .merge(with_role(Role::Ingest, ingest_routes()))
        .merge(with_role(Role::Any, Router::new().route("/api/v1/version", get(atsd::version)).fallback(unknown)));
    let guarded =
        |routes: Router<Arc<App>>| routes.layer(from_fn_with_state(app.clone(), access::guard)).with_state(app.clone());
    let listeners = [(listener, guarded(all))].into_iter().chain(grpc.map(|grpc| (grpc, guarded(grpc::routes()))));
    let serving = async {
        let outcome = runtime::on_connection_runtime(server::serve(listeners.collect(), service.clone())).await;
        // Without its server the service takes no rows, and must not carry on as if it were well.
        service.clock.stop.cancel();
        outcome
    };
    tokio::join!(serving, certificate::watch(service)).0
}

fn admin_routes() -> Router<Arc<App>> {
    Router::new()
        .route("/api/silences", post(api::add_silence))
        .route("/api/silences/{id}", delete(api::remove_silence))
        .route("/api/acknowledgements", post(acknowledgements::change).delete(acknowledgements::change))
        .route("/api/deliveries/{id}/retry", post(api::retry))
        .route("/api/deliveries/retry", post(api::retry_open))
        .route("/api/recipients/{name}/tested", post(api::tested))
        .route("/-/reload", post(api::reload))
}

fn ingest_routes() -> Router<Arc<App>> {
    Router::new()
        .route("/1/events/{dataset}", post(honeycomb::event))
        .route("/1/batch/{dataset}", post(honeycomb::batch))
        .route("/1/markers/{dataset}", post(honeycomb::marker))
        .route("/1/auth", get(honeycomb::auth))
        .route("/api/v1/series/insert", post(atsd::insert))
        .route("/api/v1/command", post(atsd::command))
        .route("/api/v1/write", post(prometheus::write))
        .route("/v1/metrics", post(otlp::metrics))
        .route("/v1/logs", post(otlp::logs))
        .route("/v1/traces", post(otlp::traces))
}

fn read_routes() -> Router<Arc<App>> {
    Router::new()
        .route("/api/query/{dataset}", post(data::query))
        .route("/api/v1/series/query", post(atsd::query))
        .route("/api/status", get(api::status))
        .route("/api/triggers", get(api::triggers))
        .route("/api/alerts", get(api::alerts))
        .route("/api/history", get(api::history))
        .route("/api/deliveries", get(api::deliveries))
        .route("/api/silences", get(api::silences))
        .route("/metrics", get(metrics::metrics))
        .route("/api/datasets", get(data::datasets))
        .route("/api/datasets/{name}", get(data::dataset))
}

async fn readiness(State(app): Shared) -> (StatusCode, String) {
    match app.service.health.readiness_problem() {
        None => (StatusCode::OK, "ready\n".to_owned()),
        Some(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {cause}\n")),
    }
}
