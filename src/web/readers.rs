//! Reading history for a request, which must never hold up evaluation or ingest.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::Request;
use axum::http::StatusCode;
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::{App, Problem};
use crate::model::text;

/// Queries and forms are small; this bounds what their parsed form can take.
const LARGEST_QUESTION: usize = 1 << 20;
const LONGEST_READ: Duration = Duration::from_secs(30);
const MOST_WAITING: usize = 64;

pub struct Readers {
    /// One fewer than there are cores, which leaves one for the triggers.
    running: Arc<Semaphore>,
    waiting: Semaphore,
}

impl Readers {
    pub fn new() -> Readers {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Readers { running: Arc::new(Semaphore::new((cores - 1).clamp(1, 4))), waiting: Semaphore::new(MOST_WAITING) }
    }
}

impl App {
    /// Runs `work` off the async threads. It is dropped, where it next yields, if the client leaves or time runs out.
    pub async fn read<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, Problem>> + Send + 'static,
    ) -> Result<T, Problem> {
        let busy = |_| Problem::new(StatusCode::TOO_MANY_REQUESTS, "too many queries are waiting; try again shortly");
        let _place = self.readers.waiting.try_acquire().map_err(busy)?;
        let abandoned = CancellationToken::new();
        let _abandon_on_leaving = abandoned.clone().drop_guard();
        let running = async {
            let (core, runtime) =
                (self.readers.running.clone().acquire_owned().await, tokio::runtime::Handle::current());
            let thread = tokio::task::spawn_blocking(move || {
                let _core = core;
                runtime.block_on(abandoned.run_until_cancelled_owned(work))
            });
            thread.await
        };
        match tokio::time::timeout(LONGEST_READ, running).await {
            Ok(finished) => finished?.unwrap_or_else(|| Err(Problem::unavailable("the query was abandoned"))),
            Err(_) => Err(Problem::unavailable(format!(
                "the query took longer than {} s; ask for less",
                LONGEST_READ.as_secs()
            ))),
        }
    }

    /// The body of a request that writes no rows.
    pub async fn read_text(&self, request: Request) -> Result<String, Problem> {
        let (body, _permit) =
            self.intake.read_body(request.into_body(), LARGEST_QUESTION).await.map_err(|problem| {
                match problem.status {
                    StatusCode::PAYLOAD_TOO_LARGE => Problem::new(
                        problem.status,
                        format!("the body of this route is at most {LARGEST_QUESTION} bytes"),
                    ),
                    _ => problem,
                }
            })?;
        text::decode(&body).map_err(Problem::bad_request)
    }

    pub async fn read_json<T: DeserializeOwned>(&self, request: Request) -> Result<T, Problem> {
        serde_json::from_str(&self.read_text(request).await?)
            .map_err(|error| Problem::bad_request(format!("cannot read the body: {error}")))
    }
}
