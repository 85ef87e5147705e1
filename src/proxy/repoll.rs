//! Polls a future again at once when it wakes itself.
//!
//! hyper hands each request body to its own task through a channel. The runtime takes such a wake-up for a
//! yield, and rouses a second thread that finds nothing to do.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;

/// After so many polls in a row, other tasks get their turn.
const MAX_POLLS: usize = 4;

const IDLE: u8 = 0;
const POLLING: u8 = 1;
const WOKEN: u8 = 2;

#[derive(Default)]
struct Signal {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        if self.state.swap(WOKEN, SeqCst) == IDLE {
            self.task.wake();
        }
    }
}

pub async fn repoll<T>(future: impl Future<Output = T>) -> T {
    let signal = Arc::new(Signal::default());
    let (mut future, waker) = (pin!(future), Waker::from(signal.clone()));
    poll_fn(|cx| {
        signal.task.register(cx.waker());
        for _ in 0..MAX_POLLS {
            signal.state.swap(POLLING, SeqCst);
            let poll = future.as_mut().poll(&mut Context::from_waker(&waker));
            if poll.is_ready() || signal.state.compare_exchange(POLLING, IDLE, SeqCst, SeqCst).is_ok() {
                return poll;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn loses_no_wake_up_from_another_thread() {
        let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
        std::thread::spawn(move || (0..20_000).try_for_each(|_| sender.blocking_send(1)));
        let count = repoll(async move {
            let mut count = 0;
            while let Some(one) = receiver.recv().await {
                count += one;
            }
            count
        });
        assert_eq!(tokio::spawn(count).await.unwrap(), 20_000);
    }
}
