//! Starting tasks. tokio compiles kilobytes of code for each type of task, so all have one type.
#![expect(clippy::disallowed_methods, reason = "these are what to call instead")]

use std::io;
use std::pin::Pin;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;

/// Runs `work` on this thread, beside the caller.
pub(crate) fn spawn(work: impl Future<Output = ()> + 'static) -> JoinHandle<()> {
    spawn_boxed(Box::pin(work))
}

#[inline(never)]
fn spawn_boxed(work: Pin<Box<dyn Future<Output = ()>>>) -> JoinHandle<()> {
    tokio::task::spawn_local(work)
}

/// Runs `work` on a thread that may block. It begins at once, and goes on if nobody waits for it.
pub(crate) fn blocking<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
    work: F,
) -> impl Future<Output = io::Result<T>> + use<T, F> {
    let (done, result) = oneshot::channel();
    blocking_boxed(Box::new(move || _ = done.send(work())));
    async { result.await.map_err(|_| io::ErrorKind::Interrupted.into()) }
}

#[inline(never)]
fn blocking_boxed(work: Box<dyn FnOnce() + Send>) {
    tokio::task::spawn_blocking(work);
}
