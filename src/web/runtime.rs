//! The threads that read requests and write replies.
//!
//! A worker that gets work wakes an idle one in case there is more. With a sender that makes one request after another,
//! that took a sixth of ingest's CPU time. So connections have a runtime of their own, with one worker for every four
//! cores, and only ingest runs there.

use std::io;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tokio::runtime::{Builder, Handle};
use tokio_util::task::AbortOnDropHandle;

use super::HttpError;

const CORES_PER_WORKER: usize = 4;

/// Runs `serve` on a new runtime for connections.
pub async fn on_connection_runtime(serve: impl Future<Output = io::Result<()>> + Send + 'static) -> io::Result<()> {
    let workers = std::thread::available_parallelism().map_or(1, usize::from).div_ceil(CORES_PER_WORKER);
    let runtime = Builder::new_multi_thread().worker_threads(workers).thread_name("http").enable_all().build()?;
    let outcome = runtime.spawn(serve).await;
    // Dropping it would wait for its threads, which an async task must not do.
    runtime.shutdown_background();
    outcome?
}

/// Middleware that runs a handler on the service's runtime, so that a slow one holds up no sender.
pub async fn on_service_runtime(State(runtime): State<Handle>, request: Request, next: Next) -> Response {
    let handled = AbortOnDropHandle::new(runtime.spawn(next.run(request))).await;
    handled.unwrap_or_else(|error| HttpError::from(error).into_response())
}
