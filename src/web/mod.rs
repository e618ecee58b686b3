//! Routes and pages. Handlers parse, call and print.

mod honeycomb;
mod intake;
mod problem;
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

/// What every handler may use.
pub struct App {
    context: Arc<Context>,
    store: Arc<Store>,
    reloader: Arc<Reloader>,
    intake: Intake,
}

type Shared = State<Arc<App>>;

pub fn router(service: &Service) -> Router {
    let intake = Intake::new(&service.context.setup().config.limits);
    let app = Arc::new(App {
        context: service.context.clone(),
        store: service.store.clone(),
        reloader: service.reloader.clone(),
        intake,
    });
    let ingest = Router::new()
        .route("/1/events/{dataset}", post(honeycomb::event))
        .route("/1/batch/{dataset}", post(honeycomb::batch))
        .route("/1/auth", get(honeycomb::auth));
    let open = Router::new().route("/healthz", get(async || "ok\n")).route("/readyz", get(readiness));
    ingest.merge(open).fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is no such route")).with_state(app)
}

async fn readiness(State(app): Shared) -> (StatusCode, String) {
    match app.context.board.unreadiness() {
        None => (StatusCode::OK, "ready\n".to_owned()),
        Some(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {cause}\n")),
    }
}
