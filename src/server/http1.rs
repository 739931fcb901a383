//! Serves a router over HTTP/1, with bounds on what a client can hold.
//!
//! hyper's own timeout for a request head also runs between requests, so it would close the
//! connections that a proxy keeps. Here it starts with a head's first byte.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use axum::Router;
use hyper::body::{Body, Incoming};
use hyper::header::{CONNECTION, HeaderValue};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower::ServiceExt;

use super::connections::{Connection, HEAD_TIMEOUT, Listener, Phase};

/// Room for a token of the greatest size in a header, in a cookie and in the query.
const HEAD_LIMIT: usize = 128 * 1024;

/// Serves until `stop`, and then until the requests under way are answered.
pub async fn serve(
    listener: TcpListener,
    router: Router,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    // This turns the handlers into services once, instead of for each request.
    let router: Router = router.with_state(());
    let (mut listener, tasks) = (Listener::new(listener), TaskTracker::new());
    while let Some((stream, connection)) = stop.run_until_cancelled(listener.accept()).await {
        tasks.spawn(answer(stream, connection, router.clone(), stop.child_token()));
    }
    drop(listener);
    tasks.close();
    tasks.wait().await;
    Ok(())
}

async fn answer(
    stream: TcpStream,
    connection: Arc<Connection>,
    router: Router,
    stop: CancellationToken,
) {
    let mid_head = Arc::new(AtomicBool::new(false));
    let stream = Watched {
        stream,
        connection: connection.clone(),
        tail: [0; 3],
        mid_head: mid_head.clone(),
    };
    let shared = connection.clone();
    let service = hyper::service::service_fn(move |request: hyper::Request<Incoming>| {
        let (connection, mid_head, router) = (shared.clone(), mid_head.clone(), router.clone());
        let has_body = !request.body().is_end_stream();
        connection.enter(if has_body { Phase::Streaming } else { Phase::Busy });
        async move {
            let mut response = router.oneshot(request).await?;
            // The end of a body cannot be told from an unfinished head that follows it.
            let last = has_body || connection.retiring.load(Relaxed);
            if last {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            connection.enter(if last || mid_head.load(Relaxed) {
                Phase::Head
            } else {
                Phase::Idle
            });
            Ok::<_, Infallible>(response)
        }
    });
    let mut settings = http1::Builder::new();
    settings.header_read_timeout(None).max_buf_size(HEAD_LIMIT);
    let mut serving = pin!(settings.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        biased;
        _ = &mut serving => return,
        () = connection.evicted.cancelled() => {}
        () = stop.cancelled() => {}
    }
    // A request may have arrived since the listener chose this connection.
    if !connection.evicted.is_cancelled() || connection.phase() == Phase::Busy {
        serving.as_mut().graceful_shutdown();
        let _ = tokio::time::timeout(HEAD_TIMEOUT, serving).await;
    }
}

/// A stream that notices when a request head begins.
struct Watched {
    stream: TcpStream,
    connection: Arc<Connection>,
    /// The last bytes read.
    tail: [u8; 3],
    /// They are not the empty line that ends a head, so another follows the one being answered.
    mid_head: Arc<AtomicBool>,
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        let read = &buffer.filled()[before..];
        for &byte in &read[read.len().saturating_sub(3)..] {
            self.tail = [self.tail[1], self.tail[2], byte];
        }
        let ended = matches!(self.tail, [b'\n', b'\r', b'\n'] | [_, b'\n', b'\n']);
        self.mid_head.store(!ended, Relaxed);
        if !read.is_empty() && self.connection.phase() == Phase::Idle {
            self.connection.enter(Phase::Head);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
