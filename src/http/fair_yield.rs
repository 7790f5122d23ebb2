//! A yield that lasts until the other tasks have run.
//!
//! tokio's own yield ends at the next poll, whatever caused it. A connection is polled again at
//! once when it wakes itself, which would cut that yield short.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Release};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;

/// Tells the wake-up that ends the yield from any other.
struct YieldWaker {
    is_woken: AtomicBool,
    task: AtomicWaker,
}

impl Wake for YieldWaker {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, Release);
        self.task.wake();
    }
}

pub(super) async fn after_other_tasks() {
    let state = Arc::new(YieldWaker { is_woken: AtomicBool::new(true), task: AtomicWaker::new() });
    let waker = Waker::from(state.clone());
    let mut yielding = pin!(tokio::task::yield_now());
    poll_fn(|context| {
        state.task.register(context.waker());
        if state.is_woken.swap(false, AcqRel) {
            yielding.as_mut().poll(&mut Context::from_waker(&waker))
        } else {
            Poll::Pending
        }
    })
    .await
}

#[cfg(test)]
mod tests {
    use futures_util::poll;

    use super::*;

    #[tokio::test]
    async fn another_poll_does_not_end_the_yield() {
        let other = tokio::spawn(async {});
        let mut waiting = pin!(after_other_tasks());
        for _ in 0..3 {
            assert!(poll!(&mut waiting).is_pending());
        }
        waiting.await;
        assert!(other.is_finished());
    }
}
