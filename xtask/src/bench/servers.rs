//! The contenders, each on the first of two routers, with an origin behind it.

use std::net::SocketAddr;

use anyhow::Result;
use cache_lab::{Daemon, Lab, Node, Process, Program, Topology};

use super::load::{self, GATEWAY, ORIGIN, Report};
use super::peers::SQUID;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Tc,
    Xdp,
    Socket,
    /// The daemon's proxy.
    Proxy,
    Memcached,
    Nginx,
    Squid,
}

enum Running {
    Daemon(Daemon),
    Peer(Process),
}

pub struct Server {
    pub name: &'static str,
    /// How a client reaches it.
    way: String,
    /// What the client calls it.
    role: &'static str,
    running: Running,
    _origin: Process,
    pub lab: Lab,
}

impl Server {
    pub fn start(kind: Kind, core: usize) -> Self {
        let lab = Topology::chain(2).build();
        let node = lab.node(1);
        let origin = load::origin(node, ORIGIN);
        let addr = SocketAddr::new(node.addr(), 8080);
        let daemon = |flags: &str| {
            let args = format!("{} {GATEWAY} --memory 256M {flags}", node.interface_flags());
            Running::Daemon(Daemon::start(node, &load::pinned(Program::under_test(), core), &args))
        };
        let peer = |program: &str, args: String| {
            let program = load::pinned(&Program::at(program), core);
            Running::Peer(load::listener(node, &program, &args, addr))
        };
        let (name, role, running) = match kind {
            Kind::Tc => ("TC", "kernel", daemon("--datapath tc")),
            Kind::Xdp => ("XDP", "kernel", daemon("--datapath xdp")),
            Kind::Socket => ("socket datapath", "daemon", daemon("--datapath socket")),
            Kind::Proxy => ("proxy", "local", daemon(&format!("--listen {addr}"))),
            Kind::Memcached => ("memcached", "memcached", peer("memcached", memcached(addr))),
            Kind::Nginx => ("nginx", "proxy", peer("nginx", nginx(node, addr))),
            Kind::Squid => ("Squid", "proxy", peer("squid", squid(node, addr))),
        };
        let way = match kind {
            Kind::Tc | Kind::Xdp | Kind::Socket => format!("--mesh {}", addr.ip()),
            Kind::Memcached => format!("--memcached {addr}"),
            Kind::Proxy | Kind::Nginx | Kind::Squid => format!("--proxy {addr}"),
        };
        Self { name, way, role, running, _origin: origin, lab }
    }

    pub fn process(&self) -> &Process {
        match &self.running {
            Running::Daemon(daemon) => daemon,
            Running::Peer(process) => process,
        }
    }

    /// Fetches the items that a client with `args` would ask for.
    pub fn warm(&self, args: &str) -> Result<()> {
        Report::of(self.lab.node(2), &format!("{} {args} --warm --requests 1", self.way)).map(drop)
    }

    /// Runs a client on router `from`. Every request must be a hit here.
    pub fn hit(&self, from: usize, args: &str) -> Result<Report> {
        Report::of(self.lab.node(from), &format!("{} {args}", self.way))?.answered_by(self.role)
    }
}

/// One thread, since it has one core.
fn memcached(addr: SocketAddr) -> String {
    let (ip, port) = (addr.ip(), addr.port());
    format!("--user=nobody --listen={ip} --port={port} --udp-port={port} --threads=1 -m 256")
}

fn nginx(node: &Node, addr: SocketAddr) -> String {
    let dir = node.dir().display();
    let config = format!(
        "daemon off; master_process off; worker_rlimit_nofile 20000; pid {dir}/nginx.pid;
         events {{ worker_connections 1024; }}
         http {{
             access_log off; server_tokens off;
             keepalive_requests 1000000000;
             open_file_cache max=10000; open_file_cache_valid 1h;
             proxy_cache_path {dir}/nginx keys_zone=items:8m use_temp_path=off;
             proxy_cache items; proxy_http_version 1.1;
             add_header X-Cache $upstream_cache_status;
             server {{
                 listen {addr};
                 location / {{ proxy_pass http://{ORIGIN}; sendfile on; tcp_nopush on; }}
                 # A small body is quicker in one write with its headers.
                 location /1024/ {{ proxy_pass http://{ORIGIN}; }}
             }}
         }}"
    );
    format!("-e stderr -c {}", node.write("nginx.conf", config).display())
}

fn squid(node: &Node, addr: SocketAddr) -> String {
    let config = format!(
        "http_port {addr}
         {SQUID}
         cache_mem 256 MB
         maximum_object_size_in_memory 4 MB
         visible_hostname squid"
    );
    format!("-N -n bench{} -f {}", std::process::id(), node.write("squid.conf", config).display())
}
