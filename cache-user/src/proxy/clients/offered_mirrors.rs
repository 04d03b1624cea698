//! Every router offers its gateway's mirrors, and then those of published folders. Each list is an
//! ordinary item, so it is signed, shared and outlasts its server like any other. It is fetched only
//! once a client needs it.

use std::rc::Rc;
use std::time::{Duration, Instant};

use cache_core::Addr;
use http::{HeaderMap, Method, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use tokio::time::timeout;

use crate::proxy::fill::pieces::LargeFiles;
use crate::proxy::items::mirror_list;
use crate::proxy::lookup::Lookup;
use crate::proxy::state::{FolderMirrors, OfferedMirrors, ProxyState};
use crate::proxy::target::Target;
use crate::rules::fields;
use crate::rules::mirrors::Mirror;
use crate::runtime::task;
use crate::timers::{MIRRORS_MAX_AGE, MIRRORS_MAX_AGE_TO_REFUSE, MIRRORS_PATIENCE};

const MAX_LEN: usize = 32 << 10;
const MAX_FOLDER_LEN: usize = 2 << 10;
const MAX_FOLDER_LISTS: usize = 32;

/// Other routers' mirrors, as fresh as a request for `path` needs them.
pub(crate) async fn for_path(
    state: &Rc<ProxyState>,
    files: &LargeFiles,
    path: &str,
) -> Rc<[Mirror]> {
    let OfferedMirrors { list, asked, learnt, .. } = &state.offered_mirrors;
    let is_older = |age| asked.get().is_none_or(|asked| asked.elapsed() >= age);
    let has_path = |mirrors: &[Mirror]| Mirror::resolve(mirrors, path, None).is_some();
    let refresh = |max_age| Box::pin(refresh(Rc::clone(state), files.clone(), max_age));
    if has_path(&list.borrow()) {
        if is_older(MIRRORS_MAX_AGE) {
            asked.set(Some(Instant::now()));
            task::spawn(refresh(MIRRORS_MAX_AGE));
        }
        return Rc::clone(&list.borrow());
    }
    follow_announcements(state, files);
    _ = timeout(MIRRORS_PATIENCE, async {
        while !has_path(&of_folders(state)) && is_learning(state) {
            learnt.notified().await;
        }
    })
    .await;
    let of_folders = of_folders(state);
    let is_of_folder = has_path(&of_folders);
    let is_due = is_older(if is_of_folder { MIRRORS_MAX_AGE } else { MIRRORS_MAX_AGE_TO_REFUSE });
    if is_due && !state.settings().options.gateway {
        // With no list yet, a neighbour's is good enough.
        let is_first = asked.get().is_none();
        let refreshing =
            refresh(if is_first { MIRRORS_MAX_AGE } else { MIRRORS_MAX_AGE_TO_REFUSE });
        if is_of_folder {
            // The gateway's come first, but it may be down.
            asked.set(Some(Instant::now()));
            let wait = if is_first { MIRRORS_PATIENCE } else { Duration::ZERO };
            _ = timeout(wait, task::spawn(refreshing)).await;
        } else {
            refreshing.await;
            asked.set(Some(Instant::now()));
        }
    }
    Some(Rc::clone(&list.borrow())).filter(|it| has_path(it)).unwrap_or(of_folders)
}

async fn refresh(state: Rc<ProxyState>, files: LargeFiles, max_age: Duration) {
    if let Some(list) = fetch(&state, &files, mirror_list::OF_GATEWAY, max_age, MAX_LEN).await {
        state.offered_mirrors.list.replace(list.into());
    }
}

/// Of two with the same prefix the later is used, and those of servers that have gone are first.
fn of_folders(state: &ProxyState) -> Rc<[Mirror]> {
    let lists = state.offered_mirrors.of_folders.borrow();
    lists.iter().flat_map(|it| it.list.iter().flatten().cloned()).collect()
}

fn is_learning(state: &ProxyState) -> bool {
    state.offered_mirrors.of_folders.borrow().iter().any(|it| it.ended.is_none())
}

/// Begins to fetch the lists that are new. A server that has gone keeps its mirrors until its place
/// is needed, since the mesh may hold their files.
fn follow_announcements(state: &Rc<ProxyState>, files: &LargeFiles) {
    let announced = state.cache.announced_hosts();
    let mut lists = state.offered_mirrors.of_folders.borrow_mut();
    for (server, hosts) in announced {
        let host = hosts.into_iter().find(|it| mirror_list::is_of_folders(it));
        let is_due = |it: &FolderMirrors| {
            it.ended.is_some_and(|ended| {
                Some(&it.host) != host.as_ref()
                    || it.list.is_none() && ended.elapsed() >= MIRRORS_MAX_AGE_TO_REFUSE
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
            task::spawn(learn(Rc::clone(state), files.clone(), server, host));
        }
    }
}

async fn learn(state: Rc<ProxyState>, files: LargeFiles, server: Addr, host: String) {
    let list = fetch(&state, &files, &host, MIRRORS_MAX_AGE, MAX_FOLDER_LEN).await;
    let OfferedMirrors { of_folders, learnt, .. } = &state.offered_mirrors;
    if let Some(known) = of_folders.borrow_mut().iter_mut().find(|it| it.server == server) {
        (known.list, known.ended) = (list, Some(Instant::now()));
    }
    learnt.notify_waiters();
}

async fn fetch(
    state: &Rc<ProxyState>,
    files: &LargeFiles,
    host: &str,
    max_age: Duration,
    max_len: usize,
) -> Option<Vec<Mirror>> {
    let url = format!("http://{host}/").parse().ok().filter(mirror_list::is_list)?;
    let target = Target::new(state, url);
    let limit = fields::value(format!("max-age={}", max_age.as_secs()));
    let request = HeaderMap::from_iter([(header::CACHE_CONTROL, limit)]);
    let response = Lookup::new(&target, files, Method::GET, request).answer().await;
    let body = response.ok().filter(|it| it.status() == StatusCode::OK)?.into_body();
    let body = Limited::new(body, max_len).collect().await.ok()?.to_bytes();
    Some(str::from_utf8(&body).ok()?.lines().filter_map(|line| line.parse().ok()).collect())
}
