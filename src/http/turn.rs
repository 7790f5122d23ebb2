//! A yield that lasts until the other tasks have had their turn.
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

struct Turn {
    has_come: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Turn {
    fn wake(self: Arc<Self>) {
        self.has_come.store(true, Release);
        self.task.wake();
    }
}

pub(super) async fn after_other_tasks() {
    let turn = Arc::new(Turn { has_come: AtomicBool::new(true), task: AtomicWaker::new() });
    let (waker, mut yielding) = (Waker::from(turn.clone()), pin!(tokio::task::yield_now()));
    poll_fn(|context| {
        turn.task.register(context.waker());
        if turn.has_come.swap(false, AcqRel) {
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
