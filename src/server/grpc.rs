//! The gRPC listener: HTTP/2, with TLS if configured, for ext_authz and health.

use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::server::HealthReporter;
use tower::ServiceExt;

use super::Shared;
use super::calls::Calls;
use super::connections::{Connection, Listener, Phase};
use super::cork::cork;
use super::ext_authz;
use super::workers::Workers;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A client that stalls in the middle of a frame cannot answer a ping, so these end it too.
const PING_INTERVAL: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(15);

pub async fn serve(
    listener: TcpListener,
    shared: Arc<Shared>,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let (reporter, health) = tonic_health::server::health_reporter();
    let (connections, workers) = (TaskTracker::new(), Workers::start()?);
    let mut listener = Listener::new(listener);
    let accept = async {
        loop {
            let (stream, connection) = listener.accept().await;
            let serving = connect(
                stream.into_std(),
                connection,
                shared.clone(),
                health.clone(),
                stop.clone(),
            );
            workers.spawn(connections.track_future(serving));
        }
    };
    tokio::select! {
        biased;
        () = report_health(&shared, reporter) => {}
        () = stop.cancelled() => {}
        () = accept => {}
    }
    drop(listener);
    connections.close();
    connections.wait().await;
    Ok(())
}

async fn report_health(shared: &Shared, reporter: HealthReporter) {
    let mut reported = None;
    loop {
        let ready = shared.waiting_for().is_empty();
        if reported.replace(ready) != Some(ready) {
            let status = if ready { ServingStatus::Serving } else { ServingStatus::NotServing };
            for service in ["", ext_authz::SERVICE] {
                reporter.set_service_status(service, status).await;
            }
        }
        shared.readiness_may_have_changed().await;
    }
}

async fn connect(
    stream: std::io::Result<std::net::TcpStream>,
    connection: Arc<Connection>,
    shared: Arc<Shared>,
    health: HealthServer<impl Health>,
    stop: CancellationToken,
) {
    let Ok(stream) = stream.and_then(TcpStream::from_std) else { return };
    // A client whose CA is no longer trusted must not stay connected.
    let mut certificates = shared.certificates.subscribe();
    let mut leave = std::pin::pin!(async {
        tokio::select! {
            () = stop.cancelled() => {}
            _ = certificates.changed() => {}
            () = connection.evicted.cancelled() => if connection.phase() == Phase::Head {
                return Duration::ZERO;
            },
        }
        shared.closing_timeout()
    });
    let acceptor =
        shared.settings().listen.tls.as_ref().map(|tls| TlsAcceptor::from(tls.server.clone()));
    let stream = match acceptor {
        None => Either::Left(stream),
        Some(acceptor) => tokio::select! {
            biased;
            _ = &mut leave => return,
            shaken = timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)) => match shaken {
                Ok(Ok(stream)) => Either::Right(stream),
                Ok(Err(error)) => return tracing::warn!(%error, "a TLS handshake failed"),
                Err(_) => return,
            },
        },
    };
    converse(stream, connection.clone(), shared.clone(), health, leave).await;
}

/// Answers calls until the client leaves, or until `leave` says how long it has left to do so.
async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    connection: Arc<Connection>,
    shared: Arc<Shared>,
    health: HealthServer<impl Health>,
    leave: impl Future<Output = Duration>,
) {
    let route = hyper::service::service_fn(move |call: hyper::Request<Incoming>| {
        connection.enter(Phase::Streaming);
        if call.uri().path().starts_with("/grpc.health.") {
            Either::Left(Box::pin(health.clone().oneshot(call)))
        } else {
            Either::Right(ext_authz::answer(shared.clone(), call))
        }
    });
    let calls = Calls::default();
    let mut settings = http2::Builder::new(calls.clone());
    // The proxy bounds its own calls, and cancels them in great numbers when clients give up.
    settings.max_concurrent_streams(None).max_pending_accept_reset_streams(10_000);
    settings
        .timer(TokioTimer::new())
        .keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .auto_date_header(false);
    let (stream, cork) = cork(stream);
    let mut serving = std::pin::pin!(settings.serve_connection(TokioIo::new(stream), route));
    let grace = tokio::select! {
        biased;
        () = cork.run(calls.run(serving.as_mut())) => return,
        grace = leave => grace,
    };
    serving.as_mut().graceful_shutdown();
    let _ = timeout(grace, cork.run(calls.run(serving))).await;
}
