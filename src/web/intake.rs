//! The ingest pipeline: read the body, decompress, parse, store. Each step uses a bounded amount of memory.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode, header};
use futures_util::FutureExt;
use http_body_util::BodyExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use super::{App, HttpError};
use crate::collect::{report_refused_request, report_refused_rows};
use crate::ingest::encoding::{DecodeError, decompress, plain_size};
use crate::model::wording::panic_message;
use crate::model::{Limits, Refusals, Time, dataset_key};
use crate::store::{Rows, StoreError};

/// After this grace period a body must average `MIN_BYTES_PER_SECOND`. It is also the longest pause allowed.
const BODY_GRACE: Duration = Duration::from_secs(20);
const MIN_BYTES_PER_SECOND: f64 = 65_536.0;

/// A body up to this size is decoded where it was read, since waking another thread and back would cost about as much.
/// Snappy stands for remote write, which is far quicker to read than the other formats.
const QUICK_BYTES: usize = 64 << 10;
const QUICK_SNAPPY_BYTES: usize = 1 << 20;

/// Bounds the memory and threads used by ingest. A permit of `received` or `decoded` stands for one KiB.
pub struct Intake {
    limits: Limits,
    /// Budget for raw bodies. When it is used up, senders get a 429.
    received: Arc<Semaphore>,
    /// Budget for decompressed bodies, held until their rows are stored.
    decoded: Arc<Semaphore>,
    decoders: Arc<Semaphore>,
}

/// A parser's input.
pub struct Received<'a> {
    pub headers: &'a HeaderMap,
    /// Decompressed.
    pub body: &'a [u8],
    pub now: Time,
    pub limits: &'a Limits,
}

impl Received<'_> {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).and_then(|value| value.to_str().ok())
    }

    pub fn content_type(&self) -> String {
        content_type(self.headers)
    }
}

/// The media type, in lower case and without parameters.
pub fn content_type(headers: &HeaderMap) -> String {
    let value = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    value.and_then(|value| value.split(';').next()).unwrap_or_default().trim().to_lowercase()
}

/// A parser's output.
pub struct Parsed<T> {
    /// By dataset.
    pub rows: Vec<(String, Rows)>,
    /// The rows that the parser rejected.
    pub refusals: Refusals,
    /// Anything else that the handler needs for its response.
    pub extra: T,
}

fn kibibytes(bytes: usize) -> u32 {
    bytes.div_ceil(1_024).try_into().unwrap_or(u32::MAX)
}

fn too_large(limit: usize) -> HttpError {
    HttpError::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        format!("the body is larger than {limit} bytes (limits.request_bytes)"),
    )
}

impl Intake {
    pub fn new(limits: &Limits) -> Intake {
        let largest = kibibytes(limits.request_bytes) as usize;
        Intake {
            limits: *limits,
            received: Arc::new(Semaphore::new(4 * largest.max(8_192))),
            decoded: Arc::new(Semaphore::new(largest.max(8_192))),
            decoders: Arc::new(Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from).min(8))),
        }
    }

    /// Reads a body of at most `limit` bytes. Hold the returned permit for as long as the bytes are in memory.
    pub async fn read_body(&self, mut body: Body, limit: usize) -> Result<(Vec<u8>, OwnedSemaphorePermit), HttpError> {
        let reserve = |bytes: usize| {
            let permit = self.received.clone().try_acquire_many_owned(kibibytes(bytes));
            permit.map_err(|_| {
                HttpError::new(
                    StatusCode::TOO_MANY_REQUESTS,
                    "more data is arriving than can be stored; send it again shortly",
                )
            })
        };
        if hyper::body::Body::size_hint(&body).lower() > limit as u64 {
            return Err(too_large(limit));
        }
        let (mut bytes, mut permit) = (Vec::new(), reserve(1)?);
        let started = Instant::now();
        loop {
            let deadline = started + BODY_GRACE + Duration::from_secs_f64(bytes.len() as f64 / MIN_BYTES_PER_SECOND);
            let frame = timeout_at(deadline.min(Instant::now() + BODY_GRACE), body.frame()).await;
            let Some(frame) =
                frame.map_err(|_| HttpError::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly"))?
            else {
                return Ok((bytes, permit));
            };
            let chunk = frame
                .map_err(|error| HttpError::bad_request(format!("the body broke off: {error}")))?
                .into_data()
                .unwrap_or_default();
            if bytes.len() + chunk.len() > limit {
                return Err(too_large(limit));
            }
            bytes.extend_from_slice(&chunk);
            permit.merge(reserve(bytes.len().saturating_sub(permit.num_permits() * 1_024))?);
        }
    }
}

impl App {
    /// Reads a request, and stores the rows that `parse` finds in it. Success means that they are on disk.
    /// `dataset` is where they all go, unless the body says so for each.
    pub async fn ingest<T: Send + 'static>(
        &self,
        dataset: Option<&str>,
        request: Request,
        parse: impl FnOnce(Received) -> Result<Parsed<T>, HttpError> + Send + 'static,
    ) -> Result<(T, Refusals), HttpError> {
        let (health, now, dataset) = (&self.service.health, self.service.clock.now(), dataset.map(dataset_key));
        let (Parsed { rows, mut refusals, extra }, _permit) =
            self.decode(request, now, parse).await.inspect_err(|error| {
                report_refused_request(health, dataset.as_deref(), &error.cause);
            })?;
        let mut with_rows = rows.iter().filter(|(_, rows)| rows.len() > 0).map(|(dataset, _)| dataset_key(dataset));
        let only_dataset = with_rows.next().filter(|_| with_rows.next().is_none());
        let (is_only_dataset, dataset) = (only_dataset.is_some(), dataset.or(only_dataset));
        report_refused_rows(health, dataset.as_deref(), &refusals);

        let appends = rows.into_iter().map(async |(dataset, rows)| {
            (dataset_key(&dataset), rows.len(), self.store.append(&dataset, rows, now).await)
        });
        for (dataset, offered, outcome) in futures_util::future::join_all(appends).await {
            let (refused, is_whole) = match outcome {
                Ok(refused) => (refused, false),
                Err(StoreError::Refused(cause)) => (Refusals { count: offered, cause: Some(cause) }, is_only_dataset),
                Err(error) => {
                    health.store.record("write rows", &Err::<(), _>(&error));
                    return Err(error.into());
                }
            };
            health.metrics.rows_ingested.inc_by((offered - refused.count) as u64);
            report_refused_rows(health, Some(&dataset), &refused);
            match refused.cause {
                Some(cause) if is_whole => return Err(HttpError::bad_request(cause)),
                Some(cause) => refusals.add(refused.count, || cause),
                None => {}
            }
        }
        Ok((extra, refusals))
    }

    /// Hold the returned permit for as long as the rows are in memory.
    async fn decode<T: Send + 'static>(
        &self,
        request: Request,
        now: Time,
        parse: impl FnOnce(Received) -> Result<Parsed<T>, HttpError> + Send + 'static,
    ) -> Result<(Parsed<T>, Option<OwnedSemaphorePermit>), HttpError> {
        let (intake, limits, (head, body)) = (&self.intake, self.intake.limits, request.into_parts());
        let (body, received) = intake.read_body(body, limits.request_bytes).await?;

        let encoding = head.headers.get(header::CONTENT_ENCODING).map(|value| value.to_str().unwrap_or("?").to_owned());
        let quick_bytes = if encoding.is_some() { QUICK_SNAPPY_BYTES } else { QUICK_BYTES };
        let is_quick = plain_size(encoding.as_deref(), &body).is_some_and(|size| size <= quick_bytes);
        let (decoder, decoded) = (intake.decoders.clone().acquire_owned().await, intake.decoded.clone());
        let decoding = async move {
            let _held = (received, decoder);
            let body = decompress(encoding.as_deref(), &body, limits.request_bytes).map_err(|error| match error {
                DecodeError::TooLarge => too_large(limits.request_bytes),
                DecodeError::Unsupported(_) => HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, error.to_string()),
                DecodeError::Corrupt(_) => HttpError::bad_request(error.to_string()),
            })?;
            let permit = decoded.acquire_many_owned(kibibytes(body.len())).await.ok();
            parse(Received { headers: &head.headers, body: &body, now, limits: &limits }).map(|parsed| (parsed, permit))
        };
        if is_quick {
            let crashed = |panic: Box<dyn Any + Send>| {
                HttpError::new(
                    StatusCode::INTERNAL_SERVER_ERROR,
                    format!("reading it crashed: {}", panic_message(&*panic)),
                )
            };
            return AssertUnwindSafe(decoding).catch_unwind().await.map_err(crashed)?;
        }
        let runtime = tokio::runtime::Handle::current();
        tokio::task::spawn_blocking(move || runtime.block_on(decoding)).await?
    }
}
