//! Polls a future again at once when it wakes itself.
//!
//! hyper passes each request's body through a channel within one task. tokio treats the resulting
//! wake-up as a yield, and wakes an idle thread to take over the task. With few connections, that
//! costs as much as a batch of a thousand events.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::AcqRel;
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;

/// After this many polls in a row, the task yields to others.
const MAX_POLLS: usize = 4;

const POLLING: u8 = 1;
const WOKEN: u8 = 2;

/// A waker that records a wake-up during a poll, and passes on any other to the task.
#[derive(Default)]
struct WakeRelay {
    flags: AtomicU8,
    task: AtomicWaker,
}

impl Wake for WakeRelay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.flags.fetch_or(WOKEN, AcqRel) & POLLING == 0 {
            self.task.wake();
        }
    }
}

pub(super) async fn eagerly<F: Future>(mut future: Pin<&mut F>) -> F::Output {
    let relay = Arc::new(WakeRelay::default());
    let waker = Waker::from(relay.clone());
    poll_fn(|context| {
        relay.task.register(context.waker());
        for _ in 0..MAX_POLLS {
            relay.flags.swap(POLLING, AcqRel);
            let polled = future.as_mut().poll(&mut Context::from_waker(&waker));
            if relay.flags.swap(0, AcqRel) & WOKEN == 0 || polled.is_ready() {
                return polled;
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    #[derive(Default)]
    struct Count(AtomicUsize);

    impl Wake for Count {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    #[test]
    fn a_wake_up_reaches_the_task_only_from_outside_or_after_a_few_polls() {
        for (own_wakes, polls, task_wakes) in [(1, 2, 0), (usize::MAX, MAX_POLLS, 1)] {
            let (task, mut wakers) = (Arc::new(Count::default()), Vec::new());
            {
                let inner = pin!(poll_fn(|context| {
                    if wakers.len() < own_wakes {
                        context.waker().wake_by_ref();
                    }
                    wakers.push(context.waker().clone());
                    Poll::<()>::Pending
                }));
                let waker = Waker::from(task.clone());
                assert!(pin!(eagerly(inner)).poll(&mut Context::from_waker(&waker)).is_pending());
            }
            assert_eq!((wakers.len(), task.0.load(Relaxed)), (polls, task_wakes));
            wakers[0].wake_by_ref();
            assert_eq!(task.0.load(Relaxed), task_wakes + 1);
        }
    }
}
