//! Many clients at once: a burst of downloads, and readers that dawdle.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{Builder, Scope, ScopedJoinHandle, scope, sleep};
use std::time::Duration;

use crate::{Request, wait_until};

/// What a slow reader takes at a time, and how long it then rests: 10 KB a second.
const SIP: (u64, Duration) = (1000, Duration::from_millis(100));

fn spawn<'s, T: Send + 's>(
    scope: &'s Scope<'s, '_>,
    work: impl FnOnce() -> T + Send + 's,
) -> ScopedJoinHandle<'s, T> {
    Builder::new().stack_size(256 << 10).spawn_scoped(scope, work).expect("cannot start a thread")
}

/// Sends all the requests at once, and says what went wrong with each that did not get its body.
pub fn burst<B: AsRef<[u8]> + Sync>(requests: &[(Request, B)]) -> Vec<String> {
    let get = |(request, body): &(Request, B)| match request.send() {
        Ok(response) if response.status == 200 && response.body == body.as_ref() => None,
        Ok(response) => Some(format!("{response:?}")),
        Err(error) => Some(error.to_string()),
    };
    scope(|scope| {
        let clients: Vec<_> = requests.iter().map(|it| spawn(scope, move || get(it))).collect();
        clients.into_iter().filter_map(|client| client.join().unwrap()).collect()
    })
}

/// Runs `work` once a client has begun to read the response to each request, slowly. Also says what
/// went wrong with any of those.
pub fn beside_slow_readers<T>(requests: &[Request], work: impl FnOnce() -> T) -> (T, Vec<String>) {
    struct SetOnDrop<'a>(&'a AtomicBool);
    impl Drop for SetOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let (is_over, begun) = (AtomicBool::new(false), AtomicUsize::new(0));
    let read = |request: &Request| {
        let opened = request.open();
        begun.fetch_add(1, Ordering::Relaxed);
        let mut download = opened?;
        if download.response.status != 200 {
            return Err(std::io::Error::other(format!("{:?}", download.finish()?)));
        }
        while !is_over.load(Ordering::Relaxed) && download.advance(SIP.0)? > 0 {
            sleep(SIP.1);
        }
        Ok(())
    };
    scope(|scope| {
        let end = SetOnDrop(&is_over);
        let clients: Vec<_> = requests.iter().map(|it| spawn(scope, move || read(it))).collect();
        wait_until("the slow readers", || begun.load(Ordering::Relaxed) == requests.len());
        let done = work();
        drop(end);
        let failures = clients.into_iter().filter_map(|client| client.join().unwrap().err());
        (done, failures.map(|error| error.to_string()).collect())
    })
}
