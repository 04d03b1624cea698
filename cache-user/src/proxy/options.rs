//! The proxy's settings.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use crate::rules::mirrors::{Mirror, Site};
use crate::rules::treatment::Rule;
use crate::rules::url::Url;
use crate::upstream::parent::ParentProxies;

#[derive(Clone)]
pub(crate) struct ProxyOptions {
    /// Where the proxy itself is reached.
    pub own: Vec<SocketAddr>,
    pub portal: Option<SocketAddr>,
    pub mirrors: Vec<Mirror>,
    /// The interfaces whose connections to port 80 are redirected here.
    pub intercept: Vec<String>,
    /// Understand URLs that were written for apt-cacher-ng.
    pub apt_cacher_ng: bool,
    pub serve: Vec<Site>,
    /// Fetch from web origins for other routers.
    pub gateway: bool,
    /// Clients that may ask, besides this host's own.
    pub allow: Vec<IpNet>,
    pub allow_origin: Vec<IpNet>,
    /// PEM certificates to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
    pub parent_proxy: Option<ParentProxies>,
    /// How long an origin may be silent.
    pub origin_timeout: Duration,
    pub connect_ports: Vec<u16>,
    pub rules: Vec<Rule>,
    /// Serve stale copies also when their origin answers with an error.
    pub offline: bool,
}

impl ProxyOptions {
    /// The folder that this node publishes `url` from, if it does.
    pub(crate) fn site(&self, url: &Url) -> Option<&Site> {
        let sites = self.serve.iter().filter(|site| site.path_of(url).is_some());
        sites.min_by_key(|site| std::cmp::Reverse(site.prefix.len()))
    }
}
