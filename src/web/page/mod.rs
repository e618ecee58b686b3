//! The web page: HTML made on the server, which works without its script.

mod deliveries;
mod frame;
mod overview;
mod parts;
mod session;
mod silences;
mod sparklines;
mod trigger;
mod visit;
mod workbench;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::Response;
use axum::routing::{MethodFilter, MethodRouter, get, on, post};

pub use sparklines::Sparklines;

use super::access::Role;
use super::{App, Problem, Shared};
use visit::Visit;

type Answer = Result<Response, Problem>;

const GET: MethodFilter = MethodFilter::GET;
const POST: MethodFilter = MethodFilter::POST;

pub fn routes() -> Router<Arc<App>> {
    Router::new()
        .route("/", page(GET, Role::Read, overview::show))
        .route("/triggers/{*name}", page(GET, Role::Read, trigger::show))
        .route("/workbench", page(GET, Role::Read, workbench::open).merge(page(POST, Role::Read, workbench::submit)))
        .route("/silences", page(GET, Role::Read, silences::list))
        .route("/silences/new", page(GET, Role::Admin, silences::form).merge(page(POST, Role::Admin, silences::add)))
        .route("/silences/end", page(POST, Role::Admin, silences::end))
        .route("/deliveries", page(GET, Role::Read, deliveries::list))
        .route("/deliveries/retry", page(POST, Role::Admin, deliveries::retry))
        .route("/sign-in", get(session::form).post(session::sign_in))
        .route("/sign-out", post(session::sign_out))
        .route("/assets/{name}", get(frame::asset))
}

/// Lets only those with the `needed` role reach `answer`, and shows its failure as a page.
fn page<F>(method: MethodFilter, needed: Role, answer: fn(Arc<Visit>) -> F) -> MethodRouter<Arc<App>>
where
    F: Future<Output = Answer> + Send + 'static,
{
    on(method, move |State(app): Shared, request: Request| async move {
        let mut visit = Visit::new(app, &request);
        if !visit.may(needed) {
            return session::refusal(&visit, needed);
        }
        if let Err(problem) = visit.read_form(request).await {
            return frame::failure(&visit, problem);
        }
        let visit = Arc::new(visit);
        answer(visit.clone()).await.unwrap_or_else(|problem| frame::failure(&visit, problem))
    })
}
