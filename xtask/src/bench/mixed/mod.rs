//! Every router of a cloud fetches the image of its own model, from a server beyond the VPN.

mod cloud;
mod release;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use cache_lab::{Item, Mesh, Node, PROXY, Request, StaticFile, Topology};

pub use self::cloud::Cloud;
pub use self::release::Release;
use super::figures::Target::AtMost;
use super::figures::{Samples, heading, row};
use super::firmware::Order;
use super::{memory, peers};

pub const MEMORY: u8 = 8;
const RATES: (&str, &str) = ("20mbit", "40mbit");

/// The last of 36 routers that fetch at once with no cache waits for a minute.
const PATIENCE: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Options of mixed")]
pub struct Options {
    /// A JSON map with `nodes` and `links`, and a `model` for each node [default: a generated one]
    #[arg(long = "map", value_name = "FILE", num_args = 1..)]
    maps: Vec<PathBuf>,
    /// An image for each model, in the order in which the map first has them [default: generated ones]
    #[arg(long = "image", value_name = "FILE", num_args = 1..)]
    images: Vec<PathBuf>,
}

#[derive(Clone, Copy, PartialEq)]
enum Way {
    Cache,
    Plain,
    /// Each router's parent is the next towards the server. It has so many bytes of room.
    Nginx(u64),
}

/// Copies of a mean image.
struct Cost {
    vpn: f64,
    others: f64,
    seconds: f64,
    peak_mb: f64,
}

pub fn run(options: &super::Options) -> Result<()> {
    let clouds = options.mixed.maps.iter().map(|path| Cloud::read(path));
    let mut cases = Vec::from_iter(
        clouds.collect::<Result<Vec<_>>>()?.into_iter().zip([false].into_iter().cycle()),
    );
    if cases.is_empty() {
        cases = vec![(Cloud::generate(), false), (Cloud::generate(), true)];
        cases.truncate(if options.mixed.images.is_empty() { 2 } else { 1 });
    }
    let mut ways = vec![(Way::Cache, "This cache")];
    if !options.alone {
        ways.extend([
            (Way::Nginx(peers::room_of_daemon(MEMORY)), "nginx"),
            (Way::Plain, "No cache"),
        ]);
    }
    let orders = [(Order::InTurn, "in turn", 1.3), (Order::AtOnce, "at once", 1.6)];
    for (cloud, unrelated) in cases {
        let release = match &options.mixed.images[..] {
            [] => Release::build(cloud.model_count(), unrelated)?,
            files => Release::read(files, cloud.model_count())?,
        };
        let distinct = release.distinct_bytes() as f64 / release.mean_len();
        let title = format!(
            "`{}`: {} routers, {} {}images of {:.1} MB",
            cloud.name,
            cloud.models.len(),
            release.0.len(),
            if unrelated { "unrelated " } else { "" },
            release.mean_len() / 1e6
        );
        heading(&[
            &title,
            "Copies on the VPN",
            "On other links",
            "Seconds",
            "VPN over distinct",
            "Peak, MB",
        ]);
        let figure = |value: f64| Samples::from_iter([value]);
        row("Floor by URL", &[&release.0.len(), &"", &"", &"", &""]);
        row("Floor by distinct bytes", &[&figure(distinct), &"", &"", &"", &""]);
        for (order, when, target) in orders.into_iter().filter(|it| options.runs(it.0)) {
            for &(way, name) in &ways {
                let cost = roll_out(&cloud, &release, way, order, &options.daemon_args)?;
                let [vpn, others, seconds, ratio, peak] =
                    [cost.vpn, cost.others, cost.seconds, cost.vpn / distinct, cost.peak_mb]
                        .map(figure);
                let [ratio, peak] = match way {
                    Way::Cache => [(ratio, AtMost(target)), (peak, memory::bound(MEMORY))]
                        .map(|(it, target)| format!("{it} ({})", target.judge(&it))),
                    _ => [ratio.to_string(), String::new()],
                };
                row(format!("{name}, {when}"), &[&vpn, &others, &seconds, &ratio, &peak]);
            }
        }
    }
    Ok(())
}

fn roll_out(cloud: &Cloud, release: &Release, way: Way, order: Order, args: &str) -> Result<Cost> {
    let lab = Topology::graph(cloud.models.len() + 1, &cloud.links).build();
    for &(a, b) in &cloud.links {
        lab.link(a, b).shape(if a == 1 { RATES.0 } else { RATES.1 });
    }
    let server = lab.node(1).addr();
    let mut mesh = Mesh::start_each(lab, |node| {
        (way == Way::Cache).then(|| match node.number() {
            1 => node.daemon(&format!("--gateway --allow-origin {server}/32 --memory 256M {args}")),
            _ => node.daemon(&format!("--server {server} --memory {MEMORY}M {args}")),
        })
    });
    mesh.origin = cache_lab::Origin::start_at(mesh.node(1), (server, 80).into());
    mesh.wait_for_neighbours();
    let host = |(model, image): (_, &Vec<u8>)| {
        mesh.origin.host(&format!("/model-{model}.bin"), StaticFile::of(image)).item()
    };
    let images = Vec::from_iter(release.0.iter().enumerate().map(host));
    let routers = &mesh.lab.nodes()[1..];
    let room = if let Way::Nginx(room) = way { Some(room) } else { None };
    let _caches = room.map(|room| peers::nginx_tree(&mesh.lab, routers, mesh.origin.addr(), room));

    let fetch =
        |router: &Node| fetch(&mesh, way, router, &images[cloud.models[router.number() - 2]]);
    let began = Instant::now();
    let traffic = mesh.traffic_during(|| {
        std::thread::scope(|scope| {
            let clients = match order {
                Order::InTurn => vec![scope.spawn(|| routers.iter().for_each(fetch))],
                Order::AtOnce => routers.iter().map(|it| scope.spawn(move || fetch(it))).collect(),
            };
            while room.is_some() && !clients.iter().all(|it| it.is_finished()) {
                routers.iter().for_each(|router| _ = peers::nginx_bytes(router, room));
                std::thread::sleep(Duration::from_millis(50));
            }
        });
    });
    let seconds = began.elapsed().as_secs_f64();
    let vpn: u64 =
        cloud.links.iter().filter(|link| link.0 == 1).map(|&(a, b)| traffic.link(a, b)).sum();
    let [vpn, others] = [vpn, traffic.mesh() - vpn].map(|it| it as f64 / release.mean_len());
    let peaks =
        mesh.daemons().skip(1).map(|it| memory::peak_with_maps(it)).collect::<Result<Vec<_>>>()?;
    Ok(Cost { vpn, others, seconds, peak_mb: peaks.into_iter().fold(0.0, f64::max) })
}

fn fetch(mesh: &Mesh, way: Way, router: &Node, image: &Item) {
    let path = &image.url[mesh.origin.url("").len()..];
    let request = match way {
        Way::Cache => Request::new(router, PROXY, &image.url),
        Way::Plain => Request::new(router, mesh.origin.addr(), path),
        Way::Nginx(_) => Request::new(router, (PROXY.ip(), peers::PORT).into(), path),
    };
    let response = request.waiting(PATIENCE).send().expect("a download has failed");
    assert!(response.status == 200 && response.body == *image.body, "{response:?}");
}
