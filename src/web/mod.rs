//! Routes and pages. Handlers parse, call and print.

mod data;
mod honeycomb;
mod intake;
mod problem;
mod readers;
mod server;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};

pub use server::serve;

use crate::service::{Context, Reloader, Service};
use crate::store::Store;
use intake::Intake;
use problem::Problem;
use readers::Readers;

/// What every handler may use.
pub struct App {
    context: Arc<Context>,
    store: Arc<Store>,
    reloader: Arc<Reloader>,
    intake: Intake,
    readers: Readers,
}

type Shared = State<Arc<App>>;

pub fn router(service: &Service) -> Router {
    let intake = Intake::new(&service.context.setup().config.limits);
    let Service { context, store, reloader, .. } = service;
    let app = App {
        context: context.clone(),
        store: store.clone(),
        reloader: reloader.clone(),
        intake,
        readers: Readers::new(),
    };
    let open = Router::new().route("/healthz", get(async || "ok\n")).route("/readyz", get(readiness));
    let unknown = async || Problem::new(StatusCode::NOT_FOUND, "there is no such route");
    open.merge(ingest_routes()).merge(read_routes()).fallback(unknown).with_state(Arc::new(app))
}

fn ingest_routes() -> Router<Arc<App>> {
    Router::new()
        .route("/1/events/{dataset}", post(honeycomb::event))
        .route("/1/batch/{dataset}", post(honeycomb::batch))
        .route("/1/auth", get(honeycomb::auth))
}

fn read_routes() -> Router<Arc<App>> {
    Router::new()
        .route("/api/query/{dataset}", post(data::query))
        .route("/api/datasets", get(data::datasets))
        .route("/api/datasets/{name}", get(data::dataset))
}

async fn readiness(State(app): Shared) -> (StatusCode, String) {
    match app.context.board.unreadiness() {
        None => (StatusCode::OK, "ready\n".to_owned()),
        Some(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {cause}\n")),
    }
}
