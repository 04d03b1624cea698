//! nginx and Squid as caches on a lab router, each in front of the next cache or the origin.

use std::net::SocketAddr;

use cache_lab::{Lab, Mesh, Node, Process, Program, StaticFile, Topology};

use super::load;

/// Where each listens, on all addresses.
pub const PORT: u16 = 8080;

fn start(node: &Node, program: &Program, args: &str) -> Process {
    load::listener(node, program, args, SocketAddr::from(([127, 0, 0, 1], PORT)))
}

/// The bytes that the store of a daemon with so many megabytes may take once it is full of pieces.
pub fn room_of_daemon(memory: u8) -> u64 {
    let mesh = Mesh::start(Topology::chain(2).build(), &format!("--memory {memory}M"));
    mesh.fetch(2, &mesh.origin.host("/image", StaticFile::new(u64::from(memory) << 22)).item());
    std::thread::sleep(std::time::Duration::from_secs(3));
    mesh.daemon(2).status().number("store", "limit")
}

/// The next router towards router 1.
pub fn parent<'a>(lab: &'a Lab, of: &Node) -> Option<&'a Node> {
    lab.first_hops(of.number()).into_iter().find(|&(to, _)| to == 1).map(|(_, via)| lab.node(via))
}

pub fn address(node: &Node) -> SocketAddr {
    (node.addr(), PORT).into()
}

/// An nginx on each of `nodes`, in front of its parent's, or else of the `origin`.
pub fn nginx_tree(lab: &Lab, nodes: &[Node], origin: SocketAddr, room: u64) -> Vec<Process> {
    let has_cache = |node: &&Node| nodes.iter().any(|it| it.number() == node.number());
    let upstream = |node| parent(lab, node).filter(has_cache).map_or(origin, address);
    nodes.iter().map(|node| nginx(node, upstream(node), room, Some("256k"))).collect()
}

/// One worker, which keeps `room` bytes on disk. With `slice`, it keeps and fetches files in parts
/// of that size.
pub fn nginx(node: &Node, parent: SocketAddr, room: u64, slice: Option<&str>) -> Process {
    let dir = node.dir().display();
    let slicing = slice.map(|size| {
        format!(
            "slice {size}; proxy_cache_key $uri$slice_range; proxy_set_header Range $slice_range;"
        )
    });
    // Only with a master is there a cache manager, which enforces max_size.
    let config = format!(
        "daemon off; user root; worker_processes 1; pid {dir}/nginx.pid;
         events {{ }}
         http {{
             access_log off; server_tokens off; sendfile on; tcp_nopush on;
             proxy_cache_path {dir}/nginx keys_zone=items:1m use_temp_path=off max_size={room};
             proxy_temp_path {dir}/nginx-temp;
             upstream parent {{ server {parent} max_fails=0; keepalive 8; }}
             server {{
                 listen {PORT};
                 location / {{
                     proxy_pass http://parent; proxy_http_version 1.1; proxy_set_header Connection '';
                     proxy_cache items; proxy_cache_valid 200 206 1h; proxy_read_timeout 10m;
                     proxy_cache_lock on; proxy_cache_lock_timeout 10m; proxy_cache_lock_age 10m;
                     proxy_buffers 16 64k; proxy_buffer_size 64k;
                     {}
                 }}
             }}
         }}",
        slicing.unwrap_or_default()
    );
    _ = std::fs::remove_dir_all(node.dir().join("nginx"));
    let args = format!("-e stderr -c {}", node.write("nginx.conf", config).display());
    start(node, &Program::at("nginx"), &args)
}

/// It keeps `room` bytes in memory. With no `parent`, it goes to the origin itself.
pub fn squid(node: &Node, parent: Option<SocketAddr>, room: u64) -> Process {
    let parent = parent.map(|parent| {
        format!(
            "cache_peer {} parent {PORT} 0 no-query no-digest no-netdb-exchange connect-fail-limit=1000
             never_direct allow all",
            parent.ip()
        )
    });
    let (name, room) = (node.number(), room / 1024);
    let config = format!(
        "http_port 0.0.0.0:{PORT}
         {SQUID}
         visible_hostname squid{name}
         cache_mem {room} KB
         maximum_object_size {room} KB
         maximum_object_size_in_memory {room} KB
         collapsed_forwarding on
         read_ahead_gap 1 MB
         {}",
        parent.unwrap_or_default()
    );
    let config = node.write("squid.conf", config);
    let args = format!("-N -n bench{}n{name} -f {}", std::process::id(), config.display());
    start(node, &Program::at("squid"), &args)
}

/// The settings that every Squid here has.
pub const SQUID: &str = "http_access allow all
    access_log none
    cache_log /dev/null
    pid_filename none
    client_db off
    pinger_enable off
    netdb_filename none";

/// The bytes that a router's nginx has on disk. Its own manager looks only every ten seconds, in
/// which a whole image arrives, so with `room` the least recently used files beyond that are deleted.
pub fn nginx_bytes(node: &Node, room: Option<u64>) -> u64 {
    let entries = std::fs::read_dir(node.dir().join("nginx")).into_iter().flatten().flatten();
    // A file that is being written has a dot in its name.
    let whole = entries.filter(|entry| !entry.file_name().to_string_lossy().contains('.'));
    let describe = |entry: std::fs::DirEntry| {
        let file = entry.metadata().ok()?;
        Some((file.accessed().ok()?.max(file.modified().ok()?), file.len(), entry.path()))
    };
    let mut files: Vec<_> = whole.filter_map(describe).collect();
    files.sort();
    let mut kept = 0;
    for (_, len, path) in files.into_iter().rev() {
        match room.is_some_and(|room| kept + len > room) {
            true => _ = std::fs::remove_file(path),
            false => kept += len,
        }
    }
    kept
}
