//! Racing attempts to connect, each with a head start on the next (RFC 8305).

use std::future::poll_fn;
use std::io;
use std::task::Poll;
use std::time::Duration;

use tokio::time::timeout;

/// What an attempt that fails means for the race.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnFailure {
    /// The attempts go to different addresses, so the next starts at once.
    TryNext,
    /// They all go to one address, and only make up for lost packets. The first one's error stands.
    FirstDecides,
}

/// The first of `attempts` to succeed. The others are dropped.
pub(crate) async fn race<T, F: Future<Output = io::Result<T>>>(
    attempts: impl IntoIterator<Item = F>,
    head_start: Duration,
    on_failure: OnFailure,
) -> io::Result<T> {
    let (mut waiting, mut running) = (attempts.into_iter().map(Box::pin).enumerate(), Vec::new());
    let mut failure = io::ErrorKind::AddrNotAvailable.into();
    loop {
        running.extend(waiting.next());
        if running.is_empty() {
            return Err(failure);
        }
        let first_to_end = poll_fn(|cx| {
            let ended = running.iter_mut().enumerate().find_map(|(at, (nth, attempt))| {
                let Poll::Ready(result) = attempt.as_mut().poll(cx) else { return None };
                Some((at, *nth, result))
            });
            ended.map_or(Poll::Pending, Poll::Ready)
        });
        match timeout(head_start, first_to_end).await {
            Ok((_, _, Ok(connected))) => return Ok(connected),
            Ok((_, 0, Err(error))) if on_failure == OnFailure::FirstDecides => return Err(error),
            Ok((at, _, Err(error))) => {
                running.remove(at);
                failure = error;
            }
            Err(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind::ConnectionRefused;

    use super::*;

    /// An attempt that succeeds, fails, or with `None` hangs.
    async fn run(outcomes: &[Option<bool>], on_failure: OnFailure) -> Result<usize, io::ErrorKind> {
        let attempts = outcomes.iter().enumerate().map(async |(nth, outcome)| match outcome {
            Some(true) => Ok(nth),
            Some(false) => Err(ConnectionRefused.into()),
            None => std::future::pending().await,
        });
        race(attempts, Duration::from_millis(1), on_failure).await.map_err(|error| error.kind())
    }

    #[tokio::test]
    async fn a_later_attempt_wins_over_one_that_hangs_or_fails() {
        use OnFailure::{FirstDecides, TryNext};
        assert_eq!(run(&[None, Some(false), Some(true)], TryNext).await, Ok(2));
        assert_eq!(run(&[None, Some(false), Some(true)], FirstDecides).await, Ok(2));
        assert_eq!(run(&[Some(false), Some(true)], TryNext).await, Ok(1));
        assert_eq!(run(&[Some(false), Some(true)], FirstDecides).await, Err(ConnectionRefused));
        assert_eq!(run(&[Some(false), Some(false)], TryNext).await, Err(ConnectionRefused));
    }
}
