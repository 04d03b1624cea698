//! What came of a gateway's latest fetches that gave no item. The router that asked comes back with
//! a pass, and an origin that is slow or in trouble should not be asked a second time for it.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use http::{HeaderMap, Response, header};

use super::payload::Payload;
use super::policy::fields;
use super::policy::vary::Selecting;
use super::url::Url;

/// That router first tries the origin itself, which can take ten seconds to fail.
const LIFE: Duration = Duration::from_secs(15);
const MAX_FETCHES: usize = 16;

struct Fetch {
    url: blake3::Hash,
    request: HeaderMap,
    /// `None` if the origin gave none.
    response: Option<Response<Payload>>,
    timer: tokio::task::JoinHandle<()>,
}

impl Drop for Fetch {
    fn drop(&mut self) {
        self.timer.abort();
    }
}

#[derive(Default)]
pub(super) struct RefusedFetches(Rc<RefCell<Vec<Fetch>>>);

pub(super) enum Outcome {
    Unknown,
    NoResponse,
    /// It has not been read, and nobody else will get it.
    Response(Response<Payload>),
}

impl RefusedFetches {
    pub(super) fn insert(
        &self,
        url: &Url,
        request: HeaderMap,
        response: Option<Response<Payload>>,
    ) {
        self.remove(url);
        let (list, url) = (Rc::clone(&self.0), url.hash());
        let timer = tokio::task::spawn_local(async move {
            tokio::time::sleep(LIFE).await;
            list.borrow_mut().retain(|fetch| fetch.url != url);
        });
        let fetches = &mut *self.0.borrow_mut();
        fetches.insert(0, Fetch { url, request, response, timer });
        fetches.truncate(MAX_FETCHES);
    }

    pub(super) fn remove(&self, url: &Url) {
        self.0.borrow_mut().retain(|fetch| fetch.url != url.hash());
    }

    /// What `request`, a GET, would get from the origin now.
    pub(super) fn take(&self, url: &Url, request: &HeaderMap) -> Outcome {
        let (fetches, url) = (&mut *self.0.borrow_mut(), url.hash());
        let Some(at) = fetches.iter().position(|it| it.url == url) else { return Outcome::Unknown };
        let Some(response) = fetches[at].response.take() else { return Outcome::NoResponse };
        let fetch = fetches.remove(at);
        let is_narrow = fields::NARROWING.iter().any(|name| request.contains_key(name));
        let fits = Selecting::of(response.headers()).is_some_and(|mut selecting| {
            selecting.add(header::ORIGIN);
            selecting.mind_encoding(&fetch.request, response.headers());
            selecting.variant(request) == selecting.variant(&fetch.request)
        });
        let fits = fits && !(is_narrow && response.status().is_success());
        if fits { Outcome::Response(response) } else { Outcome::Unknown }
    }
}
