//! Answers the client of a package registry, on a mirror's path.

use http::{HeaderMap, Method, Response, StatusCode, header};

use super::Dispatcher;
use crate::message::payload::Payload;
use crate::proxy::error::ProxyError;
use crate::proxy::lookup::uncached::forward;
use crate::proxy::registry::scan;
use crate::proxy::target::Target;
use crate::rules::packages::registries::{self, Nature, Registry, Resource};
use crate::rules::{fields, vary};

/// A relayed 401 would send the client to the token's host, which it may not reach.
pub(crate) fn pong() -> Response<Payload> {
    let mut response = Response::new(Payload::Whole("{}".into()));
    response.headers_mut().insert(header::CONTENT_TYPE, fields::value("application/json"));
    response.headers_mut().insert("docker-distribution-api-version", fields::value("registry/2.0"));
    response
}

/// The target of `request`, as a registry's if it is one.
pub(crate) fn sort(target: Target, request: &HeaderMap) -> Target {
    let plain = target.resource.and_then(|_| registries::without_hints(target.as_asked()));
    let target = match plain {
        Some(url) => {
            Target { interim: target.interim, for_client: true, ..Target::new(&target.state, url) }
        }
        None => target,
    };
    target.sorted_by(request)
}

/// Answers a GET or a HEAD.
pub(crate) async fn answer(
    dispatcher: &Dispatcher,
    target: &mut Target,
    method: &Method,
    mut request: HeaderMap,
) -> Result<Response<Payload>, ProxyError> {
    let mut unreached = None;
    if registries::has_credential(&request) {
        // Links can be rewritten in no other coding.
        vary::reduce_codings(&mut request);
        match forward(target, method, request.clone(), Payload::EMPTY).await {
            Ok(response) => return Ok(response),
            // A client that is logged in sends its token for public files too.
            Err(error) => unreached = Some(error),
        }
    }
    target.resource.iter().for_each(|it| it.normalise(&target.url, &mut request));
    let is_branch =
        target.resource == Some(Resource { registry: Registry::Models, nature: Nature::Pointer });
    let mut answered = dispatcher.look_up(target, method.clone(), request.clone()).await;
    if answered.as_ref().is_ok_and(|it| is_replaced(target, it.headers())) {
        drop(answered);
        request.insert(header::CACHE_CONTROL, fields::value("no-cache"));
        answered = dispatcher.look_up(target, method.clone(), request).await;
    } else if is_branch
        && answered.is_err()
        && let Some(found) = Box::pin(by_commit(dispatcher, target, method, request)).await
    {
        answered = Ok(found);
    }
    let is_there =
        |it: &Response<_>| it.status().is_success() || it.status() == StatusCode::NOT_MODIFIED;
    match unreached {
        // What a guest is told says nothing of what the user would get.
        Some(error) if !answered.as_ref().is_ok_and(is_there) => Err(error),
        _ => answered,
    }
}

/// Whether the file's index now gives it another digest. A private registry may replace a file.
fn is_replaced(target: &Target, response: &HeaderMap) -> bool {
    let listed = |it: Resource| target.state.digests.borrow().get(it.registry, target.as_asked());
    let listed = target.resource.filter(|it| it.nature == Nature::Listed).and_then(listed);
    listed.zip(response.get(fields::DIGEST)).is_some_and(|(now, then)| now.to_field() != then)
}

/// A snapshot of a model asks for its files by commit. In an outage they do for its branch too.
async fn by_commit(
    dispatcher: &Dispatcher,
    target: &Target,
    method: &Method,
    request: HeaderMap,
) -> Option<Response<Payload>> {
    let Target { state, url, .. } = target;
    let other = |url| Target { for_client: true, by_path: true, ..Target::new(state, url) };
    let description = state.mirror_of(url, |mirror| registries::description(url, mirror))?;
    let packed = HeaderMap::from_iter([(header::ACCEPT_ENCODING, fields::value("gzip"))]);
    let description =
        dispatcher.look_up(&mut other(description), Method::GET, packed).await.ok()?;
    let file = registries::at_commit(url, &scan::find(description, "sha").await?)?;
    dispatcher.look_up(&mut other(file), method.clone(), request).await.ok()
}
