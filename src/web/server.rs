//! Accepting connections, with bounds on how many there are and how long they may dawdle.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_io_timeout::TimeoutStream;
use tokio_util::sync::CancellationToken;

use crate::service::GRACE;

/// Leaves descriptors for the store and for deliveries under the usual limit of 1,024.
const MOST_CONNECTIONS: usize = 768;
/// For a request's headers, which is also how long a connection may be idle, and for a client that stops reading.
const PATIENCE: Duration = Duration::from_secs(20);

/// Serves until `stop`, and then lets the requests in flight finish.
pub async fn serve(listener: TcpListener, router: Router, stop: CancellationToken) {
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    let graceful = GracefulShutdown::new();
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(128 << 10);
    while let Some((place, accepted)) =
        stop.run_until_cancelled(async { (places.clone().acquire_owned().await, listener.accept().await) }).await
    {
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        _ = stream.set_nodelay(true);
        let mut stream = TimeoutStream::new(stream);
        stream.set_write_timeout(Some(PATIENCE));
        let connection = graceful
            .watch(builder.serve_connection(TokioIo::new(Box::pin(stream)), TowerToHyperService::new(router.clone())));
        tokio::spawn(async move {
            // A client that goes away or speaks nonsense is its own affair.
            _ = connection.await;
            drop(place);
        });
    }
    drop(listener);
    _ = tokio::time::timeout(GRACE, graceful.shutdown()).await;
}
