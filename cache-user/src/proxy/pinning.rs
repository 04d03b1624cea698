//! What the pins need of HTTP: the items that stand for a URL, and what their fields allow.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::SystemTime;

use cache_core::pieces::{File, SegmentRanges};
use cache_core::replication::{ContentId, StoredCopy};
use cache_core::{Failure, ItemId, Refusal};
use http::{HeaderMap, Method, StatusCode, header};

use super::clients::offered_mirrors;
use super::error::ProxyError;
use super::fill::pieces::LargeFiles;
use super::items::{manifest, url_alias};
use super::lookup::Lookup;
use super::state::ProxyState;
use super::target::Target;
use crate::engine::Item;
use crate::rules::kinds::FileKind;
use crate::rules::mirrors::Mirror;
use crate::rules::packages::registries::Resource;
use crate::rules::url::Url;
use crate::rules::{fields, redirects};

/// The most requests for one URL: markers, aliases and redirects each take one.
const MAX_STEPS: usize = 12;

/// The stored 200 of a URL, or its 404.
pub(crate) struct ItemSummary {
    /// What it is stored under, after redirects and rules.
    pub url: Url,
    pub item: Item,
    pub content: ContentId,
    /// Set if `item` is only the manifest.
    pub file: Option<File>,
    pub must_revalidate: bool,
    pub status: StatusCode,
    /// The earliest and the latest that it can be now. A router's clock may be years off, so it is
    /// the origin's word that counts.
    pub time: [SystemTime; 2],
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ObtainError {
    #[error("{0}")]
    Failed(String),
    #[error("the origin answered {0}")]
    Status(StatusCode),
    #[error(
        "its origin or a rule forbids storing it; a [[rule]] with a `lifetime` can overrule the origin"
    )]
    Unstored,
    #[error(
        "it redirects to {0} in a way that may not be stored: pin that URL, or add a [[rule]] with follow-redirects = true"
    )]
    Redirected(Url),
    #[error("it redirects too often")]
    Loop,
}

impl From<ProxyError> for ObtainError {
    fn from(error: ProxyError) -> Self {
        match error {
            ProxyError::Everywhere(Failure::Refused(Refusal::NotShareable), _) => Self::Unstored,
            other => Self::Failed(other.to_string()),
        }
    }
}

/// Gets the item of `url`, and those that lead to it. `pin` is called for each before it is fetched.
pub(crate) async fn obtain<E: From<ObtainError>>(
    (state, files): (&Rc<ProxyState>, &LargeFiles),
    url: &Url,
    reload: bool,
    mut pin: impl FnMut(ItemId) -> Result<(), E>,
) -> Result<ItemSummary, E> {
    // The range spares the uplink the start of a large file.
    let mut request = HeaderMap::from_iter([(header::RANGE, fields::value("bytes=0-0"))]);
    request.extend(reload.then(|| (header::CACHE_CONTROL, fields::value("no-cache"))));
    let mut target = Target::new(state, behind_mirror((state, files), url).await);
    request.extend(target.resource.and_then(Resource::usual_accept).map(|it| (header::ACCEPT, it)));
    let mut id = target.key("").id();
    for _ in 0..MAX_STEPS {
        if target.treatment.kind == FileKind::Direct {
            return Err(ObtainError::Unstored.into());
        }
        pin(id)?;
        let was_stored = state.cache.stored_len(&id).is_some();
        let mut lookup = Lookup::new(&target, files, Method::GET, request.clone()).for_nobody();
        let answered = Box::pin(lookup.answer()).await;
        let (response, body) = answered.map_err(ObtainError::from)?.into_parts();
        body.drain_at_most(cache_core::pieces::MAX_WHOLE_BODY).await;
        let (key, held) = lookup.into_held();
        if let Some(variant) = key.map(|key| key.id()).filter(|other| *other != id) {
            id = variant;
            if held.is_none() {
                continue;
            }
            pin(id)?;
        }
        let location = response.headers.get(header::LOCATION).and_then(|it| it.to_str().ok());
        let location = location.filter(|_| redirects::is_redirect(response.status.as_u16()));
        let next = location.and_then(|location| target.as_asked().join(location).ok());
        let is_there =
            response.status.is_success() || response.status == StatusCode::RANGE_NOT_SATISFIABLE;
        target = match (held, next) {
            (Some(_), Some(next)) => match url_alias::read(&response.headers) {
                Some(stored) => target.stored_as(stored),
                None => Target::new(state, next),
            },
            (None, Some(next)) => return Err(ObtainError::Redirected(next).into()),
            // Reading it has shown that its file was damaged.
            (None, None) if was_stored && state.cache.stored_len(&id).is_none() => target,
            (held, None) => {
                let (status, error) = match is_there {
                    true => (StatusCode::OK, ObtainError::Unstored),
                    false => (response.status, ObtainError::Status(response.status)),
                };
                let obtained = held.and_then(|item| describe(&target, item));
                return obtained.filter(|it| it.status == status).ok_or(error.into());
            }
        };
        id = target.key("").id();
    }
    Err(ObtainError::Loop.into())
}

fn describe(target: &Target, item: Item) -> Option<ItemSummary> {
    let stored =
        Some(target.read(&item)).filter(|it| matches!(it.status.as_u16(), 200 | 404 | 410))?;
    let file = manifest::read(&item).map(|file| target.state.cache.measure(&file));
    let (url, must_revalidate) = (target.url.clone(), stored.must_revalidate());
    let (date, now) = (|name| fields::date(&stored.headers, name), SystemTime::now());
    let earliest = date(header::DATE).and_then(|it| it.checked_add(stored.age)).unwrap_or(now);
    let time = [earliest, earliest.max(now).max(date(header::LAST_MODIFIED).unwrap_or(now))];
    let (content, status) = (item.content()?, stored.status);
    Some(ItemSummary { url, content, item, file, must_revalidate, status, time })
}

/// The stored item `id`, if it is a 200 or a 404.
pub(crate) fn stored(state: &Rc<ProxyState>, id: &ItemId) -> Option<ItemSummary> {
    let item = state.cache.stored(id)?;
    describe(&Target::new(state, item.head().key().url().parse().ok()?), item)
}

/// What is here of the URL whose id is `bare`. Of a redirect or a 404, only a pinned one counts.
pub(crate) fn copies(state: &Rc<ProxyState>, bare: ItemId) -> Vec<StoredCopy> {
    let cache = &state.cache;
    let mut copies = Vec::new();
    for id in cache.ids_of(bare) {
        let (found, pinned) = (stored(state, &id), cache.is_pinned(&id));
        let is_absent = found.as_ref().is_some_and(|it| it.status != StatusCode::OK);
        let found = found.filter(|_| !is_absent);
        let blank = |content| StoredCopy {
            item: id,
            content,
            len: None,
            has_item: false,
            pinned: false,
            fresh: false,
            must_revalidate: false,
            held: SegmentRanges::default(),
        };
        // A relay has pieces and no manifest.
        let loose = cache
            .latest_version(&id)
            .filter(|&it| found.as_ref().is_none_or(|found| found.content != it.into()));
        copies.extend(loose.map(|file| StoredCopy {
            pinned: cache.has_pinned_segments(file),
            held: cache.segments_of(&id, file),
            ..blank(file.into())
        }));
        let Some(ItemSummary { item, content, file, must_revalidate, .. }) = found else {
            // With no length and no segments, it counts for nothing in any release's `where`.
            let counts = |it: &Item| is_absent || redirects::is_redirect(it.head().status());
            let item = cache.stored(&id).filter(|it| pinned && counts(it));
            let content = item.and_then(|item| item.content());
            copies.extend(content.map(|content| StoredCopy {
                has_item: true,
                pinned,
                ..blank(content)
            }));
            continue;
        };
        let (len, held) = match file {
            Some(file) => (file.body_len(), cache.segments_of(&id, file.id())),
            None => (item.body_len(), SegmentRanges::all_of(item.body_len().unwrap_or(0))),
        };
        let fresh = item.remaining().is_fresh();
        copies.push(StoredCopy {
            len,
            has_item: true,
            pinned,
            fresh,
            must_revalidate,
            held,
            ..blank(content)
        });
    }
    copies
}

/// The origin's URL, if `url` is a mirror's as users see it: at any router, on the proxy's port.
pub(crate) async fn behind_mirror(
    (state, files): (&Rc<ProxyState>, &LargeFiles),
    url: &Url,
) -> Url {
    let options = &state.settings().options;
    let is_proxy = |own: &SocketAddr| {
        // Any web server has port 80.
        own.port() == url.port() && (own.port() != 80 || url.host().parse() == Ok(own.ip()))
    };
    if url.is_tls() || !options.own.iter().any(is_proxy) {
        return url.clone();
    }
    let under = |mirrors: &[Mirror]| {
        let (mirror, found) = Mirror::resolve(mirrors, url.path(), url.query())?;
        found.ok().filter(|found| mirror.covers(found))
    };
    match under(&options.mirrors) {
        Some(found) => found,
        None => {
            under(&offered_mirrors::for_path(state, files, url.path()).await).unwrap_or(url.clone())
        }
    }
}

/// The URL that `url` is stored under, as far as the rules and the stored redirects here tell.
pub(crate) fn resolve(state: &Rc<ProxyState>, url: &Url) -> Url {
    let mut url = Target::new(state, url.clone()).url;
    for _ in 0..MAX_STEPS {
        let target = Target::new(state, url.clone());
        let item = state.cache.stored(&target.key("").id());
        let Some(item) = item.filter(|item| redirects::is_redirect(item.head().status())) else {
            break;
        };
        let headers = target.read(&item).headers;
        let next = headers.get(header::LOCATION).and_then(|it| url.join(it.to_str().ok()?).ok());
        let Some(next) = next else { break };
        url = Target::new(state, next).url;
    }
    url
}
