//! 100 MB through three routers that all store it, and then from the last one's store.

use std::fs::File;
use std::io::Write;
use std::net::SocketAddr;

use anyhow::{Result, ensure};
use cache_lab::{Daemon, Lab, Node, PROXY, Process, Program, Topology, content, wait_until};

use super::figures::Target::AtMost;
use super::figures::{heading, interleave, row};
use super::load::{self, ORIGIN};
use super::{Options, cost, hits, peers};

const LEN: usize = 100_000_000;
const ROOM: u64 = 2 << 30;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Cache,
    Nginx,
    Squid,
}

const MEASURES: [(&str, f64); 3] = [
    ("Through three routers", 1.0),
    ("… the relay's CPU time", 1.0),
    ("A hit from the store", 1.1),
];

pub fn run(options: &Options) -> Result<()> {
    let body = content("bulk", LEN);
    let chains = [Kind::Cache, Kind::Nginx, Kind::Squid].map(|kind| Chain::start(kind, &body));
    let mut number = 0;
    let [ours, nginx, squid] = interleave(options.rounds, &chains, |chain| {
        number += 1;
        chain.turn(number, &body)
    })?;
    heading(&["100 MB, ms", "This cache", "nginx", "Squid, from RAM", "Over nginx's", "Target"]);
    for (index, (name, target)) in MEASURES.into_iter().enumerate() {
        let ratio = ours[index].over(&nginx[index]);
        row(
            name,
            &[&ours[index], &nginx[index], &squid[index], &ratio, &AtMost(target).judge(&ratio)],
        );
    }
    drop(chains);
    hits::local_http(options)
}

/// The origin is on router 1, and the client on router 3.
struct Chain {
    daemons: Vec<Daemon>,
    peers: Vec<Process>,
    _origin: Process,
    lab: Lab,
}

impl Chain {
    fn start(kind: Kind, body: &[u8]) -> Self {
        let lab = Topology::chain(3).build();
        let (mut daemons, mut peers) = (Vec::new(), Vec::new());
        let origin = origin(lab.node(1), body);
        for node in lab.nodes() {
            let parent = (node.number() > 1)
                .then(|| (lab.node(node.number() - 1).addr(), peers::PORT).into());
            let role =
                parent.map_or(load::GATEWAY.into(), |_| format!("--server {}", lab.node(1).addr()));
            match kind {
                Kind::Cache => daemons.push(node.daemon(&format!(
                    "{role} --memory 64M --store store --store-size {ROOM} --set cache-list.always=true --set cache-list.spacing=1"
                ))),
                Kind::Nginx => peers.push(peers::nginx(node, parent.unwrap_or(ORIGIN), ROOM, None)),
                Kind::Squid => peers.push(peers::squid(node, parent, 256 << 20)),
            }
        }
        Self { daemons, peers, _origin: origin, lab }
    }

    /// Milliseconds, as [`MEASURES`] lists them.
    fn turn(&self, number: usize, body: &[u8]) -> Result<[f64; 3]> {
        // Earlier turns' files must not be written out meanwhile.
        self.lab.node(1).sh("sync --file-system .");
        let _held = warm_free_pages(self.lab.node(1))?;
        let url = format!("http://{ORIGIN}/{number}");
        let relay = self.peers.get(1).unwrap_or_else(|| &self.daemons[1]);
        let pieces = || self.daemons.iter().map(|daemon| daemon.status().pieces());
        let before: Vec<_> = pieces().collect();
        let (miss, relay_cpu) = cost::of_process(relay, || self.curl(&url, "/dev/null"))?;
        let all = LEN.div_ceil(32 << 10) as u64;
        wait_until("every router to have it", || {
            pieces().zip(&before).all(|(now, before)| now - before == all)
        });
        // Checked apart, so that the client takes little of the two cores while it is timed.
        self.curl(&url, "got")?;
        let got = self.lab.node(3).dir().join("got");
        ensure!(std::fs::read(&got)? == body, "{url} came with wrong bytes");
        std::fs::remove_file(got)?;
        Ok([miss, 1e3 * relay_cpu, self.curl(&url, "/dev/null")?])
    }

    fn curl(&self, url: &str, output: &str) -> Result<f64> {
        let proxy =
            if self.daemons.is_empty() { SocketAddr::new(PROXY.ip(), peers::PORT) } else { PROXY };
        let figures = "%{size_download} %{time_total}";
        let printed =
            self.lab.node(3).sh(&format!("curl -fsS -x {proxy} -o {output} -w '{figures}' {url}"));
        let seconds = printed.strip_prefix(&format!("{LEN} "));
        ensure!(seconds.is_some(), "{url} was cut short: {printed}");
        Ok(1e3 * seconds.unwrap_or_default().parse::<f64>()?)
    }
}

/// Leaves the kernel with free pages that have just been used, until the result is dropped.
///
/// A virtual machine gives large free blocks back to its host, and to touch one again takes longer
/// than all that a cache does with the bytes. The file that is kept lies between the free pages.
fn warm_free_pages(node: &Node) -> Result<File> {
    let unnamed = |name| {
        let (path, file) = (node.dir().join(name), File::create(node.dir().join(name))?);
        std::fs::remove_file(path).map(|()| file)
    };
    let (mut freed, mut kept, chunk) = (unnamed("freed")?, unnamed("kept")?, vec![1; 512 << 10]);
    for _ in 0..5 * LEN / chunk.len() {
        freed.write_all(&chunk)?;
        kept.write_all(&chunk)?;
    }
    Ok(kept)
}

/// nginx, which sends the same file for every path.
fn origin(node: &Node, body: &[u8]) -> Process {
    let file = node.write("file", body);
    // A validator from this very second would be weak.
    node.sh("touch --date=yesterday file");
    let config = format!(
        "daemon off; master_process off; pid origin.pid; events {{ }}
         http {{
             access_log off; sendfile on; expires 1h;
             server {{ listen {ORIGIN}; root /; location / {{ try_files {} =404; }} }}
         }}",
        file.display()
    );
    let args = format!("-e stderr -p . -c {}", node.write("origin.conf", config).display());
    load::listener(node, &Program::at("nginx"), &args, ORIGIN)
}
