//! One request for a target, to a folder, a list of mirrors or an origin, with the fields that rules add.

use std::net::IpAddr;
use std::time::SystemTime;

use http::{HeaderMap, HeaderValue, Method, header};

use super::items::mirror_list;
use super::target::Target;
use crate::message::payload::Payload;
use crate::net::guard::Reach;
use crate::rules::kinds::FileKind;
use crate::rules::url::Url;
use crate::rules::{fields, treatment};
use crate::upstream::client::OriginRequest;
use crate::upstream::connector::Dialled;
use crate::upstream::error::{OriginError, Sent};
use crate::upstream::folder;

impl Target {
    /// The address that the client chose, if `url` is at the host that it chose that for.
    fn dialled_for(&self, url: &Url, reach: Reach<'_>) -> Option<Dialled> {
        let is_own = url.origin() == self.as_asked().origin() && !url.is_tls();
        let is_direct = self.options().parent_proxy.is_none();
        let address = self.dialled.filter(|&it| is_own && is_direct && reach.permits(it))?;
        // A CDN gives each resolver other addresses, and a repository's files are the same at all.
        let is_anywhere = self.treatment.is_static()
            || self.treatment.kind == FileKind::Index && self.treatment.same_for_all;
        Some(Dialled { address, exactly: !is_anywhere && url.host().parse::<IpAddr>().is_err() })
    }

    /// One exchange, under the address guard for `url` itself.
    pub(super) async fn send_once(
        &self,
        url: &Url,
        method: &Method,
        mut headers: HeaderMap,
        body: Payload,
    ) -> Sent {
        let options = self.options();
        let mut response = if let Some(site) = options.site(url) {
            folder::respond(site, method, url, &headers).await
        } else if mirror_list::is_list(url) {
            let elsewhere =
                || OriginError::Connect(std::io::Error::other("only its server has it"));
            mirror_list::respond(options, url).ok_or_else(elsewhere)?
        } else {
            let is_mirrored = options.mirrors.iter().any(|mirror| mirror.covers(url));
            let reach =
                if is_mirrored { Reach::Anywhere } else { Reach::PublicAnd(&options.allow_origin) };
            let reads = matches!(*method, Method::GET | Method::HEAD);
            let (mut has_added, mut authorized) = (false, false);
            for rule in [&self.url, url]
                .into_iter()
                .filter_map(|it| treatment::adding_fields(&options.rules, it))
            {
                for (name, value) in rule.fields_for(url, reads) {
                    authorized |= fields::is_secret(name) && !rule.share;
                    has_added |= !treatment::is_harmless(name);
                    headers.insert(name, value.clone());
                }
            }
            headers.remove(fields::STORY);
            fields::strip_internal(&mut headers);
            // Released daemons, which may be the parent, look for loops in Via alone.
            if headers.contains_key(header::ACCEPT_ENCODING) && options.parent_proxy.is_none() {
                headers.append(fields::CDN_LOOP, self.state.hop_field());
            } else {
                headers.append(header::VIA, self.state.via.clone());
            }
            if !self.for_client {
                headers
                    .entry(header::USER_AGENT)
                    .or_insert(HeaderValue::from_static(fields::USER_AGENT));
            }
            // What the operator has named, or lent a field to, is reached only by its normal URL.
            let is_named = is_mirrored || has_added;
            let url = &if is_named { url.clone().without_dot_segments() } else { url.clone() };
            let dialled = self.dialled_for(url, reach).filter(|_| !is_named);
            let (interim, logins) = (self.interim.as_ref(), self.logins.as_ref());
            let (cache, is_patient) = (&self.state.cache, self.is_patient);
            let request = OriginRequest {
                method,
                url,
                headers: &headers,
                interim,
                logins,
                dialled,
                cache,
                is_patient,
            };
            let sent = self.settings.origins.send(request, body, reach).await;
            let mut response =
                sent.inspect_err(|error| log::debug!("{:?}: {error}", url.as_str()))?;
            response.headers_mut().extend(authorized.then(|| (fields::AUTHORIZED, 1.into())));
            response
        };
        if !response.headers().contains_key(header::DATE) {
            let now = fields::date_value(SystemTime::now());
            response.headers_mut().extend(now.map(|date| (header::DATE, date)));
        }
        Ok(response)
    }
}
