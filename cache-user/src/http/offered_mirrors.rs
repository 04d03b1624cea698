//! Every router offers its gateway's mirrors, and then those of published folders. Each list is an
//! ordinary item, so it is signed, shared and outlasts its server like any other. It is fetched only
//! once a client needs it.

use std::rc::Rc;
use std::time::{Duration, Instant};

use cache_core::Addr;
use http::{HeaderMap, Method, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use tokio::time::timeout;

use super::fill::LargeFiles;
use super::lookup::Lookup;
use super::mirror_list;
use super::options::Mirror;
use super::policy::fields;
use super::shared::{FolderMirrors, OfferedMirrors, Shared};
use super::target::Target;
use crate::task;

/// The oldest that the gateway's list may be for a path that is on it, and for one that is not.
const MAX_AGE: Duration = Duration::from_secs(60);
const MAX_AGE_TO_REFUSE: Duration = Duration::from_secs(5);

/// How long a client waits for a list that it may not need.
const PATIENCE: Duration = Duration::from_secs(2);

const MAX_LEN: usize = 32 << 10;
const MAX_FOLDER_LEN: usize = 2 << 10;
const MAX_FOLDER_LISTS: usize = 32;

/// Other routers' mirrors, as fresh as a request for `path` needs them.
pub(super) async fn for_path(shared: &Rc<Shared>, files: &LargeFiles, path: &str) -> Rc<[Mirror]> {
    let OfferedMirrors { list, asked, learnt, .. } = &shared.offered_mirrors;
    let is_older = |age| asked.get().is_none_or(|asked| asked.elapsed() >= age);
    let has_path = |mirrors: &[Mirror]| Mirror::resolve(mirrors, path, None).is_some();
    let refresh = |max_age| Box::pin(refresh(Rc::clone(shared), files.clone(), max_age));
    if has_path(&list.borrow()) {
        if is_older(MAX_AGE) {
            asked.set(Some(Instant::now()));
            task::spawn(refresh(MAX_AGE));
        }
        return Rc::clone(&list.borrow());
    }
    follow_announcements(shared, files);
    _ = timeout(PATIENCE, async {
        while !has_path(&of_folders(shared)) && is_learning(shared) {
            learnt.notified().await;
        }
    })
    .await;
    let of_folders = of_folders(shared);
    let is_of_folder = has_path(&of_folders);
    let is_due = is_older(if is_of_folder { MAX_AGE } else { MAX_AGE_TO_REFUSE });
    if is_due && !shared.settings().options.gateway {
        // With no list yet, a neighbour's is good enough.
        let is_first = asked.get().is_none();
        let refreshing = refresh(if is_first { MAX_AGE } else { MAX_AGE_TO_REFUSE });
        if is_of_folder {
            // The gateway's come first, but it may be down.
            asked.set(Some(Instant::now()));
            let wait = if is_first { PATIENCE } else { Duration::ZERO };
            _ = timeout(wait, task::spawn(refreshing)).await;
        } else {
            refreshing.await;
            asked.set(Some(Instant::now()));
        }
    }
    Some(Rc::clone(&list.borrow())).filter(|it| has_path(it)).unwrap_or(of_folders)
}

async fn refresh(shared: Rc<Shared>, files: LargeFiles, max_age: Duration) {
    if let Some(list) = fetch(&shared, &files, mirror_list::OF_GATEWAY, max_age, MAX_LEN).await {
        shared.offered_mirrors.list.replace(list.into());
    }
}

/// Of two with the same prefix the later is used, and those of servers that have gone are first.
fn of_folders(shared: &Shared) -> Rc<[Mirror]> {
    let lists = shared.offered_mirrors.of_folders.borrow();
    lists.iter().flat_map(|it| it.list.iter().flatten().cloned()).collect()
}

fn is_learning(shared: &Shared) -> bool {
    shared.offered_mirrors.of_folders.borrow().iter().any(|it| it.ended.is_none())
}

/// Begins to fetch the lists that are new. A server that has gone keeps its mirrors until its place
/// is needed, since the mesh may hold their files.
fn follow_announcements(shared: &Rc<Shared>, files: &LargeFiles) {
    let announced = shared.cache.announced_hosts();
    let mut lists = shared.offered_mirrors.of_folders.borrow_mut();
    for (server, hosts) in announced {
        let host = hosts.into_iter().find(|it| mirror_list::is_of_folders(it));
        let is_due = |it: &FolderMirrors| {
            it.ended.is_some_and(|ended| {
                Some(&it.host) != host.as_ref()
                    || it.list.is_none() && ended.elapsed() >= MAX_AGE_TO_REFUSE
            })
        };
        let known = lists.iter().position(|it| it.server == server).map(|at| lists.remove(at));
        if let Some(known) = known.filter(|it| !is_due(it)) {
            lists.push(known);
        } else if let Some(host) = host {
            if lists.len() == MAX_FOLDER_LISTS {
                let Some(at) = lists.iter().position(|it| it.ended.is_some()) else { continue };
                lists.remove(at);
            }
            lists.push(FolderMirrors { server, host: host.clone(), list: None, ended: None });
            task::spawn(learn(Rc::clone(shared), files.clone(), server, host));
        }
    }
}

async fn learn(shared: Rc<Shared>, files: LargeFiles, server: Addr, host: String) {
    let list = fetch(&shared, &files, &host, MAX_AGE, MAX_FOLDER_LEN).await;
    let OfferedMirrors { of_folders, learnt, .. } = &shared.offered_mirrors;
    if let Some(known) = of_folders.borrow_mut().iter_mut().find(|it| it.server == server) {
        (known.list, known.ended) = (list, Some(Instant::now()));
    }
    learnt.notify_waiters();
}

async fn fetch(
    shared: &Rc<Shared>,
    files: &LargeFiles,
    host: &str,
    max_age: Duration,
    max_len: usize,
) -> Option<Vec<Mirror>> {
    let url = format!("http://{host}/").parse().ok().filter(mirror_list::is_list)?;
    let target = Target::new(shared, url);
    let limit = fields::value(format!("max-age={}", max_age.as_secs()));
    let request = HeaderMap::from_iter([(header::CACHE_CONTROL, limit)]);
    let response = Lookup::new(&target, files, Method::GET, request).answer().await;
    let body = response.ok().filter(|it| it.status() == StatusCode::OK)?.into_body();
    let body = Limited::new(body, max_len).collect().await.ok()?.to_bytes();
    Some(str::from_utf8(&body).ok()?.lines().filter_map(|line| line.parse().ok()).collect())
}
