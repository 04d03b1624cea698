//! The daemon's flags. Their long names are the config file's keys too.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

use cache_common::wire::DEFAULT_PORT;
use cache_core::catalog::Replacement;
use cache_core::quantity::{Size, Span};
use cache_core::transfer::MAX_ORIGIN_WAIT;
use cache_core::{Addr, Delivery, SchemeName, Settings};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};
use ed25519_dalek::VerifyingKey;
use ipnet::IpNet;
use log::LevelFilter;

use super::keys;
use crate::pins::Hours;
use crate::rules::mirrors::{Mirror, Site};
use crate::rules::url::Url;
use crate::upstream::parent::ParentProxies;

pub(crate) const DEFAULT_LISTEN: &str = "127.0.0.1:3128";
pub(crate) const DEFAULT_ADMIN: &str = "127.0.0.1:7223";
pub(super) const DEFAULT_STORE_SIZE: u64 = 1 << 30;

/// The most bytes of all `--portal-text`, so that the front page stays small.
pub(super) const PORTAL_TEXT: usize = 4000;

const MESH: &str = "The mesh";
const SERVER: &str = "Being a server";
const APPLICATIONS: &str = "Applications";
const RESIDENTS: &str = "Residents";
const CACHE: &str = "The cache";
const PINS: &str = "Pins";
const TRUST: &str = "Trust";

#[derive(Args, Clone, Debug)]
#[command(about = None, long_about = None)]
pub(crate) struct Flags {
    /// A TOML file with the flags' names as keys; flags win
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Check the settings and the kernel, try the neighbours and servers, and exit
    #[arg(long)]
    pub check: bool,
    /// Check the settings alone, print those that change only with a restart, and exit
    #[arg(long)]
    pub print_settings: bool,
    /// Serve the status page, /status.json and /metrics here
    #[arg(long, value_name = "ADDR:PORT", default_value = DEFAULT_ADMIN, value_parser = socket)]
    pub admin: SocketAddr,
    /// How much to log
    #[arg(long, value_name = "LEVEL", default_value = "info", ignore_case = true,
          value_parser = named::<LevelFilter>(&["off", "error", "warn", "info", "debug", "trace"]))]
    pub log: LevelFilter,

    /// A mesh interface; repeatable [default: those with a mesh routing daemon's routes, and ad
    /// hoc or mesh-point radios, and batman-adv]
    #[arg(long, value_name = "NAME", help_heading = MESH)]
    pub interface: Vec<String>,
    /// The address that this router is known by; repeatable, for IPv4 and IPv6 [default: one that
    /// its neighbours can reach]
    #[arg(long, value_name = "ADDR", value_parser = own_address, help_heading = MESH)]
    pub address: Vec<Addr>,
    /// Where misses go, for HOST alone if given; repeatable [default: the nearest that announces
    /// itself]
    #[arg(long, value_name = "[HOST=]ADDR", value_parser = server, help_heading = MESH)]
    pub server: Vec<(Option<String>, Addr)>,
    /// The UDP and TCP port between routers
    #[arg(long, default_value_t = DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(1..), help_heading = MESH)]
    pub port: u16,
    /// What sees passing requests
    #[arg(long, value_enum, default_value_t = Datapath::Auto, ignore_case = true, help_heading = MESH)]
    pub datapath: Datapath,
    /// How replies travel
    #[arg(long, default_value = "cut-through", ignore_case = true,
          value_parser = named::<Delivery>(Delivery::LABELS), help_heading = MESH)]
    pub delivery: Delivery,

    /// Fetch from web origins for the mesh
    #[arg(long, help_heading = SERVER)]
    pub gateway: bool,
    /// Publish DIR as HOST/PATH, by http:// and https://; repeatable
    #[arg(long, value_name = "HOST[/PATH]=DIR", help_heading = SERVER)]
    pub serve: Vec<Site>,
    /// Trust these PEM certificates for HTTPS origins, in place of the system's
    #[arg(long, value_name = "FILE", help_heading = SERVER)]
    pub ca_file: Option<PathBuf>,
    /// Reach origins through this HTTP proxy; "env" reads http_proxy, https_proxy and no_proxy
    #[arg(long, value_name = "URL", help_heading = SERVER)]
    pub parent_proxy: Option<ParentProxies>,
    /// How long an origin may be silent, at most 4 minutes
    #[arg(long, value_name = "TIME", default_value = "120s", value_parser = origin_timeout, help_heading = SERVER)]
    pub origin_timeout: Span,

    /// The HTTP proxy
    #[arg(long, value_name = "ADDR:PORT", default_value = DEFAULT_LISTEN, value_parser = socket, help_heading = APPLICATIONS)]
    pub listen: SocketAddr,
    /// Also serve URL under PREFIX of --listen; "/" is allowed; every router offers those of a
    /// gateway, and those that lead to a --serve folder; repeatable
    #[arg(long, value_name = "/PREFIX=URL", help_heading = APPLICATIONS)]
    pub mirror: Vec<Mirror>,
    /// Redirect this LAN interface's connections to port 80 to the cache; "lo" means the router's
    /// own programs; repeatable
    #[arg(long, value_name = "NAME", value_parser = interface, help_heading = APPLICATIONS)]
    pub intercept: Vec<String>,
    /// The port that they are redirected to
    #[arg(long, value_name = "PORT", default_value_t = 3129, value_parser = clap::value_parser!(u16).range(81..), help_heading = APPLICATIONS)]
    pub intercept_port: u16,
    /// While DNS is gone, list the hosts that the mesh holds in this file, for dnsmasq to read, so
    /// that intercepted clients still connect
    #[arg(long, value_name = "FILE", help_heading = APPLICATIONS)]
    pub hosts_file: Option<PathBuf>,
    /// A shell command that makes the name server read that file again
    #[arg(long, value_name = "COMMAND", help_heading = APPLICATIONS)]
    pub hosts_reload: Option<String>,
    /// Also listen on port 3142, where auto-apt-proxy looks, and take apt-cacher-ng's URLs
    #[arg(long, help_heading = APPLICATIONS)]
    pub apt_cacher_ng: bool,
    /// A port that CONNECT may tunnel to; repeatable
    #[arg(long, value_name = "PORT", default_values = ["80", "443"], help_heading = APPLICATIONS)]
    pub connect_port: Vec<u16>,
    /// Serve stale copies, marked as such, also when their origin answers with an error
    #[arg(long, help_heading = APPLICATIONS)]
    pub offline: bool,

    /// Serve the residents' page here, with what the mesh offers
    #[arg(long, value_name = "ADDR:PORT", value_parser = socket, help_heading = RESIDENTS)]
    pub portal: Option<SocketAddr>,
    /// Its heading
    #[arg(long, value_name = "TEXT", value_parser = text::<200>, help_heading = RESIDENTS)]
    pub portal_title: Option<String>,
    /// A paragraph below that; repeatable
    #[arg(long, value_name = "TEXT", value_parser = text::<PORTAL_TEXT>, help_heading = RESIDENTS)]
    pub portal_text: Vec<String>,

    /// The caching scheme
    #[arg(long, default_value = "auto", ignore_case = true,
          value_parser = named::<SchemeName>(SchemeName::LABELS), help_heading = CACHE)]
    pub scheme: SchemeName,
    /// What goes when room is needed [default: the scheme's own rule]
    #[arg(long, value_name = "RULE", ignore_case = true,
          value_parser = named::<Replacement>(Replacement::LABELS), help_heading = CACHE)]
    pub replacement: Option<Replacement>,
    /// A parameter of a scheme or of the protocol, such as coop.radius=3; repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting, help_heading = CACHE)]
    pub set: Vec<(String, String)>,
    /// RAM for items, transfers and the kernel's maps [default: two fifths of what is available, from 4M to 256M]
    #[arg(long, value_name = "SIZE", help_heading = CACHE)]
    pub memory: Option<Size>,
    /// Keep items in this folder too, across restarts
    #[arg(long, value_name = "DIR", help_heading = CACHE)]
    pub store: Option<PathBuf>,
    /// The most that --store holds [default: 1G]
    #[arg(long, value_name = "SIZE", help_heading = CACHE)]
    pub store_size: Option<Size>,
    /// RAM in which a server finds what large files share; 0 also refuses recipes [default: 1/64 of --memory, at most 2M]
    #[arg(long, value_name = "SIZE", help_heading = CACHE)]
    pub chunk_index: Option<Size>,

    /// Keep this URL whatever else passes; repeatable
    #[arg(long, value_name = "URL", help_heading = PINS)]
    pub pin: Vec<Url>,
    /// The most bytes a second that are fetched for pins and shares; 0 lifts the limit
    #[arg(long, value_name = "SIZE", default_value = "4M", help_heading = PINS)]
    pub pin_rate: Size,
    /// The percentage of the time in which they may use the links
    #[arg(long, value_name = "PERCENT", default_value_t = 15, value_parser = clap::value_parser!(u8).range(1..=100), help_heading = PINS)]
    pub pin_duty: u8,
    /// Fetch them only in these hours of local time, such as 22-6
    #[arg(long, value_name = "START-END", help_heading = PINS)]
    pub pin_hours: Option<Hours>,
    /// How often a pin looks for a new release
    #[arg(long, value_name = "TIME", default_value = "15m", value_parser = pin_interval, help_heading = PINS)]
    pub pin_interval: Span,
    /// Room for shares of files that routers spread [default: half the store with --trust or
    /// --sign, and else none]
    #[arg(long, value_name = "SIZE", help_heading = PINS)]
    pub spread_size: Option<Size>,

    /// Who may ask; repeatable [default: private, ULA and link-local ranges, and the mesh
    /// interfaces' own]
    #[arg(long, value_name = "CIDR", value_parser = range, help_heading = TRUST)]
    pub allow: Vec<IpNet>,
    /// Non-public addresses that may be connected to as origins, for any client; repeatable
    #[arg(long, value_name = "CIDR", value_parser = range, help_heading = TRUST)]
    pub allow_origin: Vec<IpNet>,
    /// Sign what this server serves, with a secret key from `keygen`
    #[arg(long, value_name = "FILE", help_heading = TRUST)]
    pub sign: Option<PathBuf>,
    /// Take from the mesh only what this public key signed; repeatable
    #[arg(long, value_name = "KEY", value_parser = keys::parse_public, help_heading = TRUST)]
    pub trust: Vec<VerifyingKey>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Datapath {
    Auto,
    Xdp,
    Tc,
    Socket,
}

/// Parses one of `labels`, which help and errors then list.
fn named<T>(labels: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err: ToString> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(labels)
        .try_map(|label| label.parse().map_err(|error: T::Err| error.to_string()))
}

pub(crate) fn socket(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim().replacen("localhost:", "127.0.0.1:", 1);
    text.parse().map_err(|_| "write an address and a port, such as 127.0.0.1:3128 or [::]:3128")
}

fn server(text: &str) -> Result<(Option<String>, Addr), &'static str> {
    let (host, addr) = text.split_once('=').map_or((None, text), |(host, addr)| (Some(host), addr));
    let addr = addr
        .trim()
        .trim_matches(['[', ']'])
        .parse::<IpAddr>()
        .ok()
        .filter(|ip| !ip.is_unspecified());
    let addr =
        addr.ok_or("write an IP address with no port, such as 10.0.0.1 or files.mesh=fd00::1")?;
    if host.is_some_and(|host| host.trim().is_empty() || host.contains('/')) {
        return Err("write the host with no scheme or path, such as files.mesh=10.0.0.1");
    }
    Ok((host.map(|host| host.trim().to_ascii_lowercase()), addr.into()))
}

fn own_address(text: &str) -> Result<Addr, &'static str> {
    let ip = text.trim().trim_matches(['[', ']']).parse::<IpAddr>().map(|ip| ip.to_canonical());
    let ip =
        ip.map_err(|_| "write an IP address with no port or prefix, such as 10.0.0.1 or fd00::1")?;
    let local = match ip {
        IpAddr::V4(v4) => v4.is_broadcast(),
        IpAddr::V6(v6) => v6.is_unicast_link_local(),
    };
    if local || ip.is_unspecified() || ip.is_loopback() || ip.is_multicast() {
        return Err("other routers cannot route to that: give an address that the mesh announces");
    }
    Ok(ip.into())
}

fn range(text: &str) -> Result<IpNet, &'static str> {
    let net =
        text.trim().parse::<IpNet>().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    net.map(|net| net.trunc())
        .map_err(|_| "write an address or a range, such as 10.0.0.0/8 or fd00::/8")
}

pub(crate) fn text<const MOST: usize>(text: &str) -> Result<String, String> {
    (text.len() <= MOST).then(|| text.trim().to_owned()).ok_or(format!("it may have {MOST} bytes"))
}

fn interface(text: &str) -> Result<String, &'static str> {
    let is_name = (1..libc::IFNAMSIZ).contains(&text.len()) && !text.contains([' ', '/', ':', ',']);
    is_name.then(|| text.to_owned()).ok_or("write one interface's name, such as br-lan")
}

fn origin_timeout(text: &str) -> Result<Span, &'static str> {
    let allowed = |span: &Span| span.0.as_secs() > 0 && span.0 <= MAX_ORIGIN_WAIT;
    text.parse().ok().filter(allowed).ok_or("write a time from 1s to 240s")
}

fn pin_interval(text: &str) -> Result<Span, &'static str> {
    text.parse()
        .ok()
        .filter(|span| *span >= Span::secs(1))
        .ok_or("write a time of 1s or more, such as 15m")
}

fn setting(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE, such as coop.radius=3")?;
    Settings::default().set(key, value).map_err(|error| error.to_string())?;
    Ok((key.to_owned(), value.to_owned()))
}
