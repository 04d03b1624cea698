//! How long clients wait when the uplink or a gateway fails, and whether a slow one is taken for dead.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use anyhow::Result;
use cache_lab::{
    AptLayout, Daemon, Item, Mesh, Outage, Reply, StaticFile, Topology, Uplink, wait_until,
};

use super::Options;
use super::figures::Target::AtMost;
use super::figures::{Samples, heading, interleave, row};

const MB: u64 = 1_000_000;
const INDEX: &str = "/debian/dists/stable/InRelease";

pub fn run(options: &Options) -> Result<()> {
    let rounds = options.slow_rounds();
    let all: [[Samples; 4]; 4] = interleave(rounds, &Outage::ALL, |&it| Ok(waits(it)))?;
    heading(&["Seconds", "Silent", "Refusing", "No DNS", "Gateway cut off", "Target"]);
    let cases = [
        ("The first request for a held index", 3.0),
        ("The slowest later one, on any router", 0.2),
        ("An error for a URL that nobody holds", 1.0),
        ("Fresh content, once it is over", 10.0),
    ];
    for (at, (title, most)) in cases.into_iter().enumerate() {
        let [a, b, c, d] = all.each_ref().map(|it| &it[at]);
        row(title, &[a, b, c, d, &AtMost(most).judge(&worst([a, b, c, d]))]);
    }

    heading(&["Seconds for 10 MB", "No fault", "Fault", "Later by", "Target"]);
    for (title, fault) in Fault::ALL {
        let [[usual], [failed]] =
            interleave(rounds, &[false, true], |&strikes| Ok([download(fault, strikes)]))?;
        let later = failed.combine(&usual, |failed, usual| failed - usual);
        row(title, &[&usual, &failed, &later, &AtMost(5.0).judge(&later)]);
    }

    heading(&["Case", "Result", "Target"]);
    let [[slow]] = interleave(rounds, &[()], |()| Ok([past_slow_holder()]))?;
    row("Seconds for 3 MB, whose holder is behind 1 Mbit/s", &[&slow, &AtMost(4.0).judge(&slow)]);
    let [[apt]] = interleave(rounds, &[()], |()| Ok([apt_from_pin()]))?;
    row("Seconds for apt, from a pin, with a silent uplink", &[&apt, &AtMost(6.0).judge(&apt)]);
    for (title, trouble) in Trouble::ALL {
        let [[alarms]] = interleave(1, &[()], |()| Ok([false_alarms(trouble)]))?;
        row(format!("False alarms in 30 s: {title}"), &[&alarms, &AtMost(0.0).judge(&alarms)]);
    }
    Ok(())
}

fn worst(all: [&Samples; 4]) -> Samples {
    all.into_iter().fold(all[0].clone(), |worst, it| worst.combine(it, f64::max))
}

fn seconds(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64()
}

/// Router 2 has never asked for the index.
fn waits(outage: Outage) -> [f64; 4] {
    let (mesh, url) = (Outage::mesh("--memory 8M"), Outage::url(INDEX));
    let text = |number: usize| mesh.daemon(number).get(&url).text();
    mesh.origin.serve(INDEX, Reply::new(200, "old").header("ETag", "\"1\""));
    assert_eq!(text(3), "old");
    let lasting = outage.begin(&mesh);
    let held = |number| seconds(|| assert_eq!(text(number), "old"));
    let first = held(3);
    let later = [2, 3, 1, 2, 3].into_iter().filter(|&it| it > 1 || outage != Outage::CutOff);
    let later = later.map(held).fold(0.0, f64::max);
    // With only its DNS gone, the origin itself answers.
    let error = seconds(|| assert!(mesh.daemon(3).get(&Outage::url("/other")).status >= 404));
    sleep(Duration::from_secs(5));
    mesh.origin.serve(INDEX, Reply::new(200, "new").header("ETag", "\"2\""));
    drop(lasting);
    [first, later, error, seconds(|| wait_until("the new index", || text(3) == "new"))]
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    NearerUplink,
    NearerGateway,
    DaemonKilled,
    DaemonFrozen,
}

impl Fault {
    const ALL: [(&str, Self); 4] = [
        ("The nearer of two gateways loses its uplink", Self::NearerUplink),
        ("It is cut off", Self::NearerGateway),
        ("The only gateway's daemon is killed, and the route works", Self::DaemonKilled),
        ("It is frozen", Self::DaemonFrozen),
    ];
}

/// Router 3 is two hops behind router 1, and three behind router 6, on links of 20 Mbit/s.
fn download(fault: Fault, strikes: bool) -> f64 {
    let lab = Topology::chain(6).build();
    let has_two = matches!(fault, Fault::NearerUplink | Fault::NearerGateway);
    let (near, far) = (Uplink::new(lab.node(1)), Uplink::new(lab.node(6)));
    if !has_two {
        near.route_chain(&lab);
    }
    lab.links().for_each(|link| link.shape("20mbit"));
    let mesh = Mesh::start_behind(near, lab, |node| {
        let is_gateway = node.number() == 1 || has_two && node.number() == 6;
        let role = if is_gateway { "--gateway" } else { "" };
        Some(node.daemon(&format!("{role} --allow-origin 10.255.0.1/32 --memory 8M")))
    });
    let servers = 1 + usize::from(has_two);
    mesh.daemon(3).wait_for_status("the gateways", |it| it.list("servers").len() == servers);
    let (other, file) = (far.start_origin(), StaticFile::new(10 * MB));
    other.host("/file", file.clone());
    let item = mesh.origin.host("/file", file).item();
    seconds(|| {
        let mut download = mesh.daemon(3).request(&item.url).open().unwrap();
        download.advance(3 * MB).unwrap();
        match fault {
            _ if !strikes => {}
            Fault::NearerUplink => mesh.uplink().silence(),
            Fault::NearerGateway => mesh.lab.link(1, 2).lose(100),
            Fault::DaemonKilled => mesh.daemon(1).kill(),
            Fault::DaemonFrozen => mesh.daemon(1).freeze(),
        }
        item.check(&download.finish().unwrap());
    })
}

/// Router 3 has the only copy.
fn past_slow_holder() -> f64 {
    let mesh = Mesh::start(Topology::graph(3, &[(1, 2), (2, 3), (1, 3)]).build(), "--memory 8M");
    mesh.wait_for_neighbours();
    let item = mesh.origin.host("/file", StaticFile::new(3 * MB)).item();
    mesh.fetch(3, &item);
    mesh.node(1).cache_user(&format!("purge {}", item.url)).success();
    sleep(Duration::from_secs(2));
    mesh.lab.link(1, 2).shape("50mbit");
    mesh.lab.link(2, 3).shape("1mbit");
    seconds(|| _ = mesh.fetch(2, &item))
}

/// A new client with no lists updates and downloads, before any router knows of the outage.
fn apt_from_pin() -> f64 {
    let mesh = Outage::mesh("--memory 8M");
    let repository = AptLayout::debian().publish(mesh.node(1), &mesh.origin);
    mesh.node(2).cache_user(&format!("pin --from {}", repository.index)).success();
    // Only the pins are left.
    mesh.node(1).cache_user("free --for 0").success();
    let _lasting = Outage::Silent.begin(&mesh);
    seconds(|| assert!(repository.client(mesh.node(3)).download() == repository.package))
}

#[derive(Clone, Copy)]
enum Trouble {
    Thinking,
    Full(f32),
    Lossy,
}

impl Trouble {
    const ALL: [(&str, Self); 4] = [
        ("an origin that thinks that long", Self::Thinking),
        ("a full uplink of 256 kbit/s, with a queue of 0.2 s", Self::Full(0.2)),
        ("the same with a queue of 5 s", Self::Full(5.0)),
        ("20% loss each way", Self::Lossy),
    ];
}

/// The responses that are stale or errors, and the glances at which a router says "down".
fn false_alarms(trouble: Trouble) -> f64 {
    const SPELL: Duration = Duration::from_secs(30);
    let (mesh, url) = (Outage::mesh("--memory 8M"), Outage::url(INDEX));
    let reply = Reply::new(200, "index").header("ETag", "\"1\"");
    mesh.origin.serve(INDEX, reply.clone());
    mesh.daemon(3).get(&url);
    // It does not pass the cache, as HTTPS would not.
    let bulk = mesh.uplink().start_host(3);
    let Item { url: bulk_url, .. } = bulk.publish("/bulk", 4_000_000, 0);
    let mut _load = None;
    match trouble {
        Trouble::Thinking => mesh.origin.handle(INDEX, move |_| {
            sleep(SPELL);
            reply.clone()
        }),
        Trouble::Full(queue) => {
            mesh.uplink().shape("256kbit", queue);
            let script =
                format!("for i in 1 2 3 4; do curl -s -m 60 -o /dev/null {bulk_url} & done; wait");
            _load =
                Some(mesh.node(2).spawn(std::process::Command::new("sh").args(["-c", &script])));
        }
        Trouble::Lossy => mesh.uplink().lose(20),
    }
    let (began, is_over) = (Instant::now(), AtomicBool::new(false));
    let says_down = |it: &&Daemon| it.status().0["uplink"]["state"] == "down";
    scope(|scope| {
        let glances = scope.spawn(|| {
            let glance = || {
                sleep(Duration::from_millis(100));
                (!is_over.load(Ordering::Relaxed)).then(|| mesh.daemons().filter(says_down).count())
            };
            std::iter::from_fn(glance).sum::<usize>()
        });
        let mut wrong = 0;
        while began.elapsed() < SPELL {
            let response = mesh.daemon(3).get(&url);
            wrong += usize::from(response.status != 200 || response.header("warning").is_some());
            sleep(Duration::from_millis(200));
        }
        is_over.store(true, Ordering::Relaxed);
        (wrong + glances.join().unwrap()) as f64
    })
}
