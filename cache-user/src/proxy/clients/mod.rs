//! From a client's connection to a lookup.
//!
//! `listener` accepts it, `sniff` tells whether an intercepted one is HTTP, and `fast_path` answers
//! plain hits. Any other request goes to `route`, which has `locate` work out its URL.

mod connect;
pub(crate) mod fast_path;
mod installers;
pub(crate) mod listener;
pub(crate) mod locate;
pub(crate) mod offered_mirrors;
mod route;
mod sniff;
mod stream;

use std::rc::Rc;

use http::{HeaderMap, Method, Response};

use super::error::ProxyError;
use super::fill::pieces::LargeFiles;
use super::items::url_alias;
use super::lookup::Lookup;
use super::state::ProxyState;
use super::target::Target;
use crate::message::payload::Payload;

#[derive(Clone)]
pub(crate) struct Dispatcher {
    pub state: Rc<ProxyState>,
    pub files: LargeFiles,
}

impl Dispatcher {
    pub(crate) async fn look_up(
        &self,
        target: &mut Target,
        method: Method,
        request: HeaderMap,
    ) -> Result<Response<Payload>, ProxyError> {
        // Only a GET's answer is stored, and that of a pointer costs the origin a HEAD.
        let first = if target.is_pointer() { Method::GET } else { method.clone() };
        let mut lookup = Lookup::new(target, &self.files, first, request);
        let mut response = lookup.answer().await?;
        let Some(url) = url_alias::read(response.headers()) else { return Ok(response) };
        if method == Method::HEAD && url_alias::to_head(&mut response).is_some() {
            return Ok(response);
        }
        let request = lookup.into_request();
        *target = target.clone().stored_as(url);
        Box::pin(Lookup::new(target, &self.files, method, request).answer()).await
    }
}
