//! The gRPC listener: HTTP/2, with TLS if configured, for ext_authz and health.

use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::server::NamedService;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::server::HealthReporter;
use tower::ServiceExt;

use super::ext_authz::{self, Service};
use super::lanes::Lanes;
use crate::app::App;

const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(10);

pub async fn serve(
    listener: TcpListener,
    app: Arc<App>,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let (reporter, health) = tonic_health::server::health_reporter();
    let (connections, lanes) = (TaskTracker::new(), Lanes::start()?);
    let accept = async {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => {
                    let connection =
                        connect(stream.into_std(), app.clone(), health.clone(), stop.clone());
                    lanes.spawn(connections.track_future(connection));
                }
                Err(error) => {
                    tracing::error!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    };
    tokio::select! {
        biased;
        () = report_health(&app, reporter) => {}
        () = stop.cancelled() => {}
        () = accept => {}
    }
    drop(listener);
    connections.close();
    connections.wait().await;
    Ok(())
}

async fn report_health(app: &App, reporter: HealthReporter) {
    let mut reported = None;
    loop {
        let ready = app.waiting_for().is_empty();
        if reported.replace(ready) != Some(ready) {
            let status = if ready { ServingStatus::Serving } else { ServingStatus::NotServing };
            for service in ["", Service::NAME] {
                reporter.set_service_status(service, status).await;
            }
        }
        app.readiness_may_have_changed().await;
    }
}

async fn connect(
    stream: std::io::Result<std::net::TcpStream>,
    app: Arc<App>,
    health: HealthServer<impl Health>,
    stop: CancellationToken,
) {
    let Ok(stream) = stream.and_then(TcpStream::from_std) else { return };
    let _ = stream.set_nodelay(true);
    // A client whose CA is no longer trusted must not stay connected.
    let mut certificates = app.certificates.subscribe();
    let mut leave = std::pin::pin!(async {
        tokio::select! {
            () = stop.cancelled() => {}
            _ = certificates.changed() => {}
        }
        app.closing_patience()
    });
    let acceptor =
        app.engine().config.listen.tls.as_ref().map(|tls| TlsAcceptor::from(tls.server.clone()));
    let stream = match acceptor {
        None => Either::Left(stream),
        Some(acceptor) => tokio::select! {
            biased;
            _ = &mut leave => return,
            shaken = timeout(HANDSHAKE_PATIENCE, acceptor.accept(stream)) => match shaken {
                Ok(Ok(stream)) => Either::Right(stream),
                Ok(Err(error)) => return tracing::warn!(%error, "a TLS handshake failed"),
                Err(_) => return,
            },
        },
    };
    converse(stream, ext_authz::service(app.clone()), health, leave).await;
}

/// Answers calls until the client leaves, or until `leave` says how long it has left to do so.
async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    checks: Service,
    health: HealthServer<impl Health>,
    leave: impl Future<Output = Duration>,
) {
    let route = hyper::service::service_fn(move |call: hyper::Request<Incoming>| {
        if call.uri().path().starts_with("/grpc.health.") {
            Either::Left(health.clone().oneshot(call))
        } else {
            Either::Right(checks.clone().oneshot(call))
        }
    });
    let mut settings = http2::Builder::new(TokioExecutor::new());
    // The proxy bounds its own calls, and cancels them in great numbers when clients give up.
    settings.max_concurrent_streams(None).max_pending_accept_reset_streams(10_000);
    settings
        .timer(TokioTimer::new())
        .keep_alive_interval(Duration::from_secs(60))
        .auto_date_header(false);
    let mut connection = std::pin::pin!(settings.serve_connection(TokioIo::new(stream), route));
    let patience = tokio::select! {
        biased;
        _ = &mut connection => return,
        patience = leave => patience,
    };
    connection.as_mut().graceful_shutdown();
    let _ = timeout(patience, connection).await;
}
