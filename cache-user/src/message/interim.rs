//! Interim (1xx) responses, on their way from an origin to the client whose request it is answering.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::{Arc, Mutex};

use http::{HeaderMap, StatusCode, header};
use tokio::sync::Notify;

use crate::rules::fields;

/// More than so many that wait for a slow client are dropped.
const MAX_WAITING: usize = 4;

/// Those of one request. hyper wants what it calls back to be `Send`.
#[derive(Clone, Default)]
pub(crate) struct Interim(Arc<(Mutex<Heads>, Notify)>);

type Heads = VecDeque<(StatusCode, HeaderMap)>;

impl Interim {
    pub(crate) fn push(&self, status: StatusCode, mut headers: HeaderMap) {
        let (waiting, added) = &*self.0;
        if status != StatusCode::SWITCHING_PROTOCOLS
            && let Ok(mut waiting) = waiting.lock()
            && waiting.len() < MAX_WAITING
        {
            fields::strip_hop_by_hop(&mut headers);
            headers.remove(header::CONTENT_LENGTH);
            waiting.push_back((status, headers));
            added.notify_one();
        }
    }

    /// Waits for `work`, and has `send` send each that comes before its result.
    pub(crate) async fn during<T>(
        &self,
        work: impl Future<Output = T>,
        send: impl AsyncFn(StatusCode, HeaderMap),
    ) -> T {
        let ((waiting, added), mut work) = (&*self.0, pin!(work));
        loop {
            let done = tokio::select! {
                biased;
                done = &mut work => Some(done),
                () = added.notified() => None,
            };
            while let Some((status, headers)) =
                waiting.lock().ok().and_then(|mut it| it.pop_front())
            {
                send(status, headers).await;
            }
            if let Some(done) = done {
                return done;
            }
        }
    }
}
