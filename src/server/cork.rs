//! Holds back what an HTTP/2 connection writes, until it has nothing more to do.
//!
//! h2 flushes after each large message, and an allow is often one. A system call for each would
//! cost a fifth of a check's time.

use std::future::poll_fn;
use std::io::Result;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, BufWriter, ReadBuf};

use crate::util::lock;

const CAPACITY: usize = 16 * 1024;

/// The stream to give to the connection. Only its [`Cork`] flushes it.
pub struct Corked<S>(Arc<Mutex<BufWriter<S>>>);

pub struct Cork<S>(Arc<Mutex<BufWriter<S>>>);

pub fn cork<S: AsyncWrite>(stream: S) -> (Corked<S>, Cork<S>) {
    let stream = Arc::new(Mutex::new(BufWriter::with_capacity(CAPACITY, stream)));
    (Corked(stream.clone()), Cork(stream))
}

impl<S: AsyncWrite + Unpin> Cork<S> {
    /// Runs the connection until it ends, or until its stream can take no more.
    pub async fn run(&self, connection: impl Future) {
        let mut connection = pin!(connection);
        poll_fn(|cx| {
            let has_ended = connection.as_mut().poll(cx).is_ready();
            let flushed = Pin::new(&mut *lock(&self.0)).poll_flush(cx);
            let is_broken = matches!(flushed, Poll::Ready(Err(_)));
            if has_ended || is_broken { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Corked<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<Result<()>> {
        Pin::new(&mut *lock(&self.0)).poll_read(cx, into)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Corked<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<Result<usize>> {
        Pin::new(&mut *lock(&self.0)).poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// This sends what was held back.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        Pin::new(&mut *lock(&self.0)).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn writes_leave_together_once_the_connection_waits() {
        let (mut stream, cork) = cork(Vec::new());
        let sent = || lock(&cork.0).get_ref().clone();
        let connection = async {
            for message in [b"a", b"b"] {
                stream.write_all(message).await.unwrap();
                stream.flush().await.unwrap();
            }
            assert_eq!(sent(), b"");
            tokio::task::yield_now().await;
            assert_eq!(sent(), b"ab");
            stream.write_all(b"c").await.unwrap();
        };
        cork.run(connection).await;
        assert_eq!(sent(), b"abc");
    }

    #[tokio::test]
    async fn a_slow_reader_gets_everything_and_one_who_leaves_ends_the_connection() {
        let (ours, mut theirs) = duplex(100);
        let (mut stream, cork) = cork(ours);
        let bytes = Vec::from_iter((0..=250).cycle().take(3 * CAPACITY));
        let connection = async {
            for message in bytes.chunks(700) {
                stream.write_all(message).await.unwrap();
            }
            pending::<()>().await;
        };
        let wanted = bytes.len() - 200;
        let reader = async move {
            let mut read = vec![0; wanted];
            theirs.read_exact(&mut read).await.map(|_| read).unwrap()
        };
        assert!(tokio::join!(cork.run(connection), reader).1 == bytes[..wanted]);
    }
}
