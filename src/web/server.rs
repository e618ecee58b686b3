//! The accept loop, with TLS and a cap on connections.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures_util::future::join_all;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::task::TaskTracker;

use super::connection::answer;
use crate::service::{GRACE, Service};

/// Leaves file descriptors for the store and for deliveries under the usual limit of 1,024.
const MAX_CONNECTIONS: usize = 768;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// Serves until the service stops, and then lets the requests in flight finish.
pub async fn serve(listeners: Vec<(TcpListener, Router)>, service: Arc<Service>) -> io::Result<()> {
    let (permits, connections) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), TaskTracker::new());
    let mut loops = Vec::new();
    for (listener, router) in listeners {
        // This moves it to the current runtime.
        let listener = TcpListener::from_std(listener.into_std()?)?;
        loops.push(accept(listener, router, &service, (&permits, &connections)));
    }
    join_all(loops).await;
    connections.close();
    _ = tokio::time::timeout(GRACE, connections.wait()).await;
    Ok(())
}

async fn accept(
    listener: TcpListener,
    router: Router,
    service: &Service,
    (permits, connections): (&Arc<Semaphore>, &TaskTracker),
) {
    let stop = &service.clock.stop;
    while let Some((permit, accepted)) =
        stop.run_until_cancelled(async { (permits.clone().acquire_owned().await, listener.accept().await) }).await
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
        let acceptor = service.setup.get().config.tls.as_ref().map(|tls| tls.acceptor.clone());
        let (router, stop) = (router.clone(), stop.clone());
        connections.spawn(async move {
            let _permit = permit;
            let Some(acceptor) = acceptor else { return answer(stream, router, stop).await };
            let handshake = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake(stream, acceptor));
            match stop.run_until_cancelled(handshake).await {
                Some(Ok(Ok(stream))) => answer(stream, router, stop).await,
                Some(Ok(Err(error))) => tracing::debug!(%error, "a TLS handshake failed"),
                Some(Err(_)) | None => {}
            }
        });
    }
}

/// A client that speaks plain HTTP is told so in words that it can read.
async fn handshake(mut stream: TcpStream, acceptor: TlsAcceptor) -> io::Result<TlsStream<TcpStream>> {
    const REPLY: &str = "HTTP/1.1 400 Bad Request\r\ncontent-type: application/json\r\nconnection: close\r\n\r\n\
                         {\"error\":\"this port serves HTTPS; use https:// in the URL\"}\n";
    let mut first = [0];
    stream.peek(&mut first).await?;
    if !first[0].is_ascii_uppercase() {
        return acceptor.accept(stream).await;
    }
    stream.write_all(REPLY.as_bytes()).await?;
    stream.shutdown().await?;
    // Closing with unread bytes would reset the connection, and the client could lose the reply.
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
    Err(io::Error::other("the client speaks plain HTTP"))
}
