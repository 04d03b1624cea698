//! The portal's own pages, and which path leads where.

use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode, header};

use super::Portal;
use super::catalog::{Collection, CollectionKind, Question, UplinkNews};
use super::content::{self, path_of, url_at};
use super::directory::RouterOffer;
use crate::files::html::{self, Page, Text, name_of};
use crate::files::{Listing, PAGE, Words};
use crate::message::payload::Payload;
use crate::rules::fields;
use crate::rules::url::{Url, decode};
use crate::timers::{PORTAL_FRESH, PORTAL_RECENT};

/// The most bytes of the front page's list. The rest is on further pages.
const LIST_LEN: usize = 16 << 10;

const POLICY: &str = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; \
    form-action 'self'; base-uri 'none'";

type PageReply = Response<Payload>;

pub(super) async fn respond(portal: &Portal, request: &Parts) -> PageReply {
    if !matches!(request.method, Method::GET | Method::HEAD) || request.uri.authority().is_some() {
        let mut reply =
            notice(portal, StatusCode::METHOD_NOT_ALLOWED, "These pages are only to be read.");
        reply.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
        return reply;
    }
    let parameter = |name: &str| {
        let mut all = request.uri.query().unwrap_or_default().split('&');
        all.find_map(|it| it.strip_prefix(name)?.strip_prefix('=')).unwrap_or_default()
    };
    let path = request.uri.path();
    portal.directory.refresh(if path == "/" { PORTAL_FRESH } else { PORTAL_RECENT }).await;
    let whole = request.uri.path_and_query().map_or(path, |it| it.as_str());
    if path == "/" {
        front(portal, parameter("after").parse().unwrap_or(0))
    } else if path == "/search" {
        let text = decode(&parameter("q").replace('+', " "));
        search(portal, &String::from_iter(String::from_utf8_lossy(&text).chars().take(100))).await
    } else if let Some(url) = path.strip_prefix("/list").and_then(url_at) {
        let offers = portal.directory.offers();
        let is_its =
            |it: &&RouterOffer| has(it, &url) || it.collection.url.without_query() == url.as_str();
        match offers.iter().find(is_its) {
            Some(offer) => {
                let url = if has(offer, &url) { &url } else { &offer.collection.url };
                let listing = list(portal, offer, url, parameter("after")).await;
                listing.map_or_else(|| unavailable(portal), |it| folder(portal, offer, url, &it))
            }
            None => not_offered(portal, &url),
        }
    } else if let Some(url) = url_at(whole) {
        Box::pin(file(portal, request, &url, parameter("after"))).await
    } else {
        // A script has made a link from the root of its site.
        let from = request.headers.get(header::REFERER).and_then(|it| it.to_str().ok());
        let from = from.and_then(|it| url_at(it.parse::<Url>().ok()?.path_and_query()));
        match from.and_then(|it| it.join(whole).ok()) {
            Some(url) => redirect(&url),
            None => notice(portal, StatusCode::NOT_FOUND, "There is no such page."),
        }
    }
}

/// Whether `url` lies in the folder that is offered.
fn has(offer: &RouterOffer, url: &Url) -> bool {
    offer.collection.kind == CollectionKind::Folder && url.is_under(&offer.collection.url)
}

async fn list(portal: &Portal, offer: &RouterOffer, url: &Url, after: &str) -> Option<Listing> {
    portal
        .directory
        .ask(offer.router, &Question::List { url: url.clone(), after: after.into() })
        .await
}

async fn file(portal: &Portal, request: &Parts, url: &Url, after: &str) -> PageReply {
    let Portal { directory, catalog, .. } = portal;
    let mut holder = None;
    for is_last_try in [false, true] {
        let offers = directory.offers();
        if let Some(offer) = offers.iter().find(|it| has(it, url)) {
            if url.path().ends_with('/')
                && let Some(listing) = list(portal, offer, url, after).await
                && !listing.has_index
            {
                return folder(portal, offer, url, &listing);
            }
            break;
        }
        match directory.find(offers, url).await {
            Some((_, stored)) if stored != *url => return redirect(&stored),
            Some((router, _)) => {
                holder = Some(router.unwrap_or(catalog.cache.address()));
                break;
            }
            None if is_last_try => return not_offered(portal, url),
            None => directory.refresh(PORTAL_FRESH).await,
        }
    }
    match content::respond(&catalog.proxy, request, url, holder).await {
        Some(reply) if reply.status() == StatusCode::NOT_FOUND => {
            notice(portal, StatusCode::NOT_FOUND, "There is no such file.")
        }
        Some(reply) if !reply.status().is_server_error() => reply,
        _ => unavailable(portal),
    }
}

fn title(portal: &Portal) -> String {
    portal.greeting.borrow().title.clone().unwrap_or("In this network".into())
}

fn name(collection: &Collection) -> String {
    match (&*collection.title, collection.kind) {
        ("", CollectionKind::File) if !collection.url.file_name().is_empty() => {
            name_of(collection.url.file_name())
        }
        ("", _) => name_of(collection.url.as_str().trim_end_matches('/')),
        (title, _) => title.into(),
    }
}

fn with_search(page: Page, text: &str) -> Page {
    page.with(format_args!(
        "<form action=/search><input name=q type=search dir=auto required value=\"{}\" \
         aria-label=Name placeholder=Name><button>Search</button></form>",
        Text(text)
    ))
}

fn front(portal: &Portal, after: usize) -> PageReply {
    let mut page = Page::new(&title(portal));
    for text in &portal.greeting.borrow().text {
        page = page.with(format_args!("<p dir=auto>{}", Text(text)));
    }
    let (class, state) = match portal.directory.uplink() {
        Some(UplinkNews::Up) => ("up", "&#10003; The internet works."),
        Some(UplinkNews::Down) => {
            ("down", "&#10007; The internet is down. What is listed here still works.")
        }
        Some(UplinkNews::Checking) => {
            ("down", "The internet is slow or down. What is listed here still works.")
        }
        None => ("", "It is not known whether the internet works. What is listed here needs none."),
    };
    page = with_search(
        page.with(format_args!("<p class='state {class}' role=status>{state}</p>")),
        "",
    );

    let mut all = Vec::from_iter(portal.directory.offers().into_iter().map(|it| it.collection));
    all.sort_by(|a, b| a.url.as_str().cmp(b.url.as_str()));
    all.dedup_by(|a, b| a.url == b.url);
    all.sort_by_cached_key(|it| name(it).to_lowercase());
    let (mut rows, mut end) = (String::new(), after);
    for collection in all.iter().skip(after) {
        let Collection { url, kind, bytes, .. } = collection;
        let (path, name) = (path_of(url), name(collection));
        let listing = format!("/list{}", path.split('?').next().unwrap_or_default());
        let size = bytes.map(|it| cache_core::quantity::Size(it).to_string());
        let (size, href) =
            (size.as_deref(), if *kind == CollectionKind::Index { &listing } else { &path });
        let note = match kind {
            CollectionKind::Folder | CollectionKind::Site => {
                format!("<a href=\"{}\">{}</a>", Text(&listing), size.unwrap_or("Files"))
            }
            CollectionKind::Index | CollectionKind::File => size.unwrap_or_default().into(),
        };
        let (href, name) = (Text(href), Text(&name));
        let row = format!("<li><a href=\"{href}\" dir=auto>{name}</a><small>{note}</small>");
        if !rows.is_empty() && rows.len() + row.len() > LIST_LEN {
            break;
        }
        (rows, end) = (rows + &row, end + 1);
    }
    reply(
        StatusCode::OK,
        match all.len() {
            0 => page.with(format_args!("<p>Nothing is listed yet.")),
            count if end < count => page
                .with(format_args!("<ul>{rows}</ul><p><a href=\"/?after={end}\">More &rarr;</a>")),
            _ => page.with(format_args!("<ul>{rows}</ul>")),
        },
    )
}

/// A page that leads back to the front page.
fn inner_page(portal: &Portal, heading: &str) -> Page {
    Page::below(&format!("<a href=/ dir=auto>&larr; {}</a>", Text(&title(portal))), heading)
}

/// Links come from other routers, and lead nowhere but into the portal.
fn target(base: Option<&Url>, link: &str) -> String {
    let url = base.map_or_else(|| link.parse(), |base| base.join(link));
    url.map(|it| path_of(&it)).unwrap_or("/".into())
}

fn folder(portal: &Portal, offer: &RouterOffer, url: &Url, listing: &Listing) -> PageReply {
    let is_top = url.without_query() == offer.collection.url.without_query();
    let heading = if is_top { name(&offer.collection) } else { name_of(url.without_query()) };
    let mut page = with_search(inner_page(portal, &heading), "");
    if !is_top {
        page = page.with(format_args!("<p><a href=../>&uarr; Up</a>"));
    }
    let target = |link: &str| match offer.collection.kind {
        // Or a folder that has a page of its own would hide its files.
        CollectionKind::Folder if link.ends_with('/') && listing.has_index => {
            format!("/list{}", target(Some(url), link))
        }
        _ => target(Some(url), link),
    };
    reply(StatusCode::OK, page.listing(listing, target))
}

async fn search(portal: &Portal, text: &str) -> PageReply {
    let (offers, words) = (portal.directory.offers(), Words::of(text));
    let (mut found, mut is_all) = (Listing::default(), true);
    let take = |_, listing: Listing| {
        is_all &= listing.next.is_none();
        found.entries.extend(listing.entries.into_iter().take(PAGE - found.entries.len()));
        found.entries.len() == PAGE
    };
    let silent = portal.directory.ask_all(&offers, Question::Search(text.into()), take).await;
    found.entries.sort_by(|a, b| a.link.cmp(&b.link));
    found.entries.dedup_by(|a, b| a.link == b.link);
    let mut page = with_search(inner_page(portal, "Search"), text);
    let titled = offers.iter().map(|it| &it.collection).filter(|it| !it.title.is_empty());
    let mut is_empty = found.entries.is_empty();
    for Collection { url, title, .. } in titled.filter(|it| words.fit(it.title.as_bytes())).take(20)
    {
        let path = path_of(url);
        page =
            page.with(format_args!("<p><a href=\"{}\" dir=auto>{}</a>", Text(&path), Text(title)));
        is_empty = false;
    }
    let note = match () {
        _ if !is_all || found.entries.len() == PAGE => "There may be more. Try more of the name.",
        _ if silent > 0 => "A part of the network could not be searched.",
        _ if is_empty => "Nothing has that name.",
        _ => "",
    };
    let page = page.listing(&found, |link| target(None, link));
    reply(StatusCode::OK, page.with(format_args!("<p>{note}")))
}

fn not_offered(portal: &Portal, url: &Url) -> PageReply {
    let (page, url) = (inner_page(portal, "Not in this network"), Text(url.as_str()));
    let link =
        format_args!("<p>With the internet, it is at <a href=\"{url}\" rel=noreferrer>{url}</a>");
    reply(StatusCode::NOT_FOUND, page.with(link))
}

fn unavailable(portal: &Portal) -> PageReply {
    notice(
        portal,
        StatusCode::BAD_GATEWAY,
        "The router that has this cannot be reached. Try again later.",
    )
}

fn notice(portal: &Portal, status: StatusCode, words: &str) -> PageReply {
    reply(status, inner_page(portal, words))
}

fn redirect(to: &Url) -> PageReply {
    let mut reply = reply(StatusCode::FOUND, Page::new("Moved"));
    reply.headers_mut().insert(header::LOCATION, fields::value(path_of(to)));
    reply
}

fn reply(status: StatusCode, page: Page) -> PageReply {
    let mut reply = Response::new(Payload::Whole(page.finish().into()));
    *reply.status_mut() = status;
    let fields = [
        (header::CONTENT_TYPE, html::CONTENT_TYPE),
        (header::CACHE_CONTROL, "no-cache"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
    ];
    reply.headers_mut().extend(fields.map(|(name, value)| (name, HeaderValue::from_static(value))));
    reply
}
