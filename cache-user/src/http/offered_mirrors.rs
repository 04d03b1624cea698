//! Every router offers its gateway's mirrors. Their list is an ordinary item, so it is signed,
//! shared and outlasts the gateway like any other. It is fetched only once a client needs it.

use std::rc::Rc;
use std::time::{Duration, Instant};

use http::{HeaderMap, Method, StatusCode, header};
use http_body_util::{BodyExt, Limited};

use super::fill::LargeFiles;
use super::lookup::Lookup;
use super::options::{MIRROR_LIST, Mirror};
use super::policy::fields;
use super::shared::{OfferedMirrors, Shared};
use super::target::Target;

/// The oldest that the list may be for a path that is on it, and for one that is not.
const MAX_AGE: Duration = Duration::from_secs(60);
const MAX_AGE_TO_REFUSE: Duration = Duration::from_secs(5);

const MAX_LEN: usize = 32 << 10;

/// The gateway's mirrors, as fresh as a request for `path` needs them.
pub(super) async fn for_path(shared: &Rc<Shared>, files: &LargeFiles, path: &str) -> Rc<[Mirror]> {
    let OfferedMirrors { list, asked } = &shared.offered_mirrors;
    let is_older = |age| asked.get().is_none_or(|asked| asked.elapsed() >= age);
    let is_listed = Mirror::resolve(&list.borrow(), path, None).is_some();
    if is_listed && is_older(MAX_AGE) {
        asked.set(Some(Instant::now()));
        let (shared, files) = (Rc::clone(shared), files.clone());
        tokio::task::spawn_local(async move { refresh(&shared, &files, MAX_AGE).await });
    } else if !is_listed && is_older(MAX_AGE_TO_REFUSE) && !shared.settings().options.gateway {
        // With no list yet, a neighbour's is good enough.
        let max_age = if asked.get().is_some() { MAX_AGE_TO_REFUSE } else { MAX_AGE };
        Box::pin(refresh(shared, files, max_age)).await;
        asked.set(Some(Instant::now()));
    }
    Rc::clone(&list.borrow())
}

async fn refresh(shared: &Rc<Shared>, files: &LargeFiles, max_age: Duration) -> Option<()> {
    let target = Target::new(shared, MIRROR_LIST.parse().ok()?);
    let limit = fields::value(format!("max-age={}", max_age.as_secs()));
    let request = HeaderMap::from_iter([(header::CACHE_CONTROL, limit)]);
    let response = Lookup::new(&target, files, Method::GET, request).answer().await;
    let body = response.ok().filter(|it| it.status() == StatusCode::OK)?.into_body();
    let body = Limited::new(body, MAX_LEN).collect().await.ok()?.to_bytes();
    let mirrors = str::from_utf8(&body).ok()?.lines().filter_map(|line| line.parse().ok());
    shared.offered_mirrors.list.replace(mirrors.collect());
    Some(())
}
