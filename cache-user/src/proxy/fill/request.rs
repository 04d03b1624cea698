//! What the origin is asked for an item. That is the client's own request, unless the file is known
//! to be the same for everybody: then it is a neutral one, which no client can have shaped.

use cache_core::Key;
use http::{HeaderMap, Response, header};

use crate::message::payload::Payload;
use crate::proxy::target::Target;
use crate::rules::fields;
use crate::rules::storing::Identity;
use crate::rules::unkeyed::{self, Class};
use crate::rules::vary::{self, Selecting};

pub(super) struct Request {
    /// As it came.
    pub client: HeaderMap,
    /// What is sent, but for ranges and conditions.
    pub whole: HeaderMap,
    pub is_neutral: bool,
    /// The fields that the key names.
    pub keyed: Selecting,
}

impl Request {
    /// With `is_new`, nothing is stored that would tell what the response varies on.
    pub(super) fn new(target: &Target, key: &Key, client: HeaderMap, is_new: bool) -> Self {
        let keyed = Selecting::of_variant(key.variant());
        let is_sure = target.treatment.same_for_all
            || target.treatment.pinned.is_some()
            || !target.unkeyed(&client, &keyed).has(Class::Unusual);
        let is_neutral = !target.for_client
            || target.site().is_some()
            || target.is_asked_neutrally()
                && is_sure
                && !target.as_asked().has_needless_escape()
                && Identity::of(&client) == Identity::Anonymous;
        let mut request = Self { whole: vary::whole_request(&client), client, is_neutral, keyed };
        if is_neutral {
            let expected = (is_new && key.variant().is_empty())
                .then(|| target.state.url_state.borrow().varying(&target.url));
            request.whole = request.neutral(&expected.unwrap_or_default());
        }
        request
    }

    /// With only those of the client's fields that the key or `named` names.
    fn neutral(&self, named: &Selecting) -> HeaderMap {
        let mut keyed = self.keyed.clone();
        keyed.extend(named);
        // Object stores allow another site to read a file only if the request names it.
        keyed.add(header::ORIGIN);
        let mut request = unkeyed::neutral(&vary::whole_request(&self.client), &keyed);
        vary::reduce_codings(&mut request);
        request
    }

    /// With the client's range and conditions.
    pub(super) fn as_it_came(&self) -> HeaderMap {
        let mut request = self.whole.clone();
        for (name, value) in self.client.iter().filter(|(name, _)| fields::NARROWING.contains(name))
        {
            request.append(name, value.clone());
        }
        request
    }

    /// Adds the fields that the answer to a neutral request turns out to depend on. Says whether the
    /// origin must be asked again for that.
    pub(super) fn amend(&mut self, target: &Target, response: &Response<Payload>) -> bool {
        let status = response.status();
        if !self.is_neutral || !target.for_client {
            return false;
        }
        let is_refused = status.is_client_error()
            && !matches!(status.as_u16(), 404 | 408 | 410 | 412 | 416 | 429);
        let url_state = &mut *target.state.url_state.borrow_mut();
        match Selecting::of(response.headers())
            .filter(|_| !is_refused && !response.headers().contains_key(fields::RAW))
        {
            Some(named) => {
                let fuller = self.neutral(&named);
                let differs = named.variant(&fuller) != named.variant(&self.whole);
                if status.is_success() {
                    url_state.set_varying(&target.url, named);
                }
                // Whatever the next Vary says, it can then name no field that was left out.
                if differs {
                    (self.whole, self.is_neutral) = (vary::whole_request(&self.client), false);
                }
                differs
            }
            None if self
                .client
                .keys()
                .all(|it| self.whole.contains_key(it) || Class::of(it) == Class::Neutral) =>
            {
                false
            }
            None => {
                url_state.found_personal(&target.url);
                (self.whole, self.is_neutral) = (vary::whole_request(&self.client), false);
                true
            }
        }
    }

    pub(super) fn has_range(&self) -> bool {
        self.client.contains_key(header::RANGE)
    }
}
