//! Runs the calls of one HTTP/2 connection.
//!
//! Most checks never wait, and a task for each would cost a tenth of their time. So a call first
//! runs in the connection's task, and gets its own only if it has to wait.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use hyper::rt::Executor;

use crate::util::lock;

type Call = Pin<Box<dyn Future<Output = ()> + Send>>;

#[derive(Clone, Default)]
pub struct Calls(Arc<Mutex<Vec<Call>>>);

impl<F: Future<Output = ()> + Send + 'static> Executor<F> for Calls {
    /// Calls wait until all that have arrived are read, so that their replies leave in one write.
    fn execute(&self, call: F) {
        lock(&self.0).push(Box::pin(call));
    }
}

impl Calls {
    /// Runs a connection whose executor this is.
    pub async fn run<F: Future>(&self, mut connection: Pin<&mut F>) -> F::Output {
        let mut arrived = Vec::new();
        poll_fn(|cx| {
            let ended = connection.as_mut().poll(cx);
            std::mem::swap(&mut arrived, &mut lock(&self.0));
            arrived.drain(..).for_each(start);
            ended
        })
        .await
    }
}

/// As in a task, a panic ends this call alone.
fn start(mut call: Call) {
    // No wake-up is lost, as a new task begins with a poll.
    let first = || call.as_mut().poll(&mut Context::from_waker(Waker::noop()));
    if let Ok(Poll::Pending) = catch_unwind(AssertUnwindSafe(first)) {
        tokio::spawn(call);
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use tokio::sync::{mpsc, oneshot};

    use super::*;

    #[tokio::test]
    async fn a_call_that_waits_or_panics_holds_up_no_other() {
        let (calls, (done, mut finished)) = (Calls::default(), mpsc::unbounded_channel());
        let ((release, released), waiter) = (oneshot::channel(), done.clone());
        let connection = async {
            calls.execute(async move { waiter.send(released.await.unwrap()).unwrap() });
            calls.execute(async { panic!("a fault in one call") });
            calls.execute(async move { done.send("at once").unwrap() });
            let first = finished.recv().await;
            release.send("later").unwrap();
            [first, finished.recv().await]
        };
        assert_eq!(calls.run(pin!(connection)).await, [Some("at once"), Some("later")]);
    }
}
