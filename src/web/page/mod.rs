//! The web pages: server-rendered HTML that also works without JavaScript.

mod acknowledge;
mod cookie;
mod deliveries;
mod frame;
mod overview;
mod parts;
mod request;
mod session;
mod silences;
mod sparklines;
mod trigger;
mod workbench;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::Response;
use axum::routing::{MethodFilter, MethodRouter, get, on, post};

pub use sparklines::Sparklines;

use super::access::Role;
use super::{App, HttpError, Shared};
use request::PageRequest;

type PageResult = Result<Response, HttpError>;

const GET: MethodFilter = MethodFilter::GET;
const POST: MethodFilter = MethodFilter::POST;

pub fn routes() -> Router<Arc<App>> {
    Router::new()
        .route("/", page(GET, Role::Read, overview::show))
        .route("/triggers/{*name}", page(GET, Role::Read, trigger::show))
        .route("/workbench", page(GET, Role::Read, workbench::open).merge(page(POST, Role::Read, workbench::submit)))
        .route(
            "/acknowledge",
            page(GET, Role::Read, acknowledge::show).merge(page(POST, Role::Admin, acknowledge::submit)),
        )
        .route("/silences", page(GET, Role::Read, silences::list))
        .route("/silences/new", page(GET, Role::Admin, silences::form).merge(page(POST, Role::Admin, silences::add)))
        .route("/silences/end", page(POST, Role::Admin, silences::end))
        .route("/deliveries", page(GET, Role::Read, deliveries::list))
        .route("/deliveries/retry", page(POST, Role::Admin, deliveries::retry))
        .route("/sign-in", get(session::form).post(session::sign_in))
        .route("/sign-out", post(session::sign_out))
        .route("/assets/{name}", get(frame::asset))
}

/// Wraps `handler` with a check for the `needed` role, and renders its errors as a page.
fn page<F>(method: MethodFilter, needed: Role, handler: fn(Arc<PageRequest>) -> F) -> MethodRouter<Arc<App>>
where
    F: Future<Output = PageResult> + Send + 'static,
{
    on(method, move |State(app): Shared, http: Request| async move {
        let mut request = PageRequest::new(app, &http);
        if !request.may(needed) {
            return session::refusal(&request, needed);
        }
        if let Err(error) = request.read_form(http).await {
            return frame::error_page(&request, error);
        }
        let request = Arc::new(request);
        handler(request.clone()).await.unwrap_or_else(|error| frame::error_page(&request, error))
    })
}
