//! What 16 KB from the middle of a 100 GB file costs.

use cache_lab::{Mesh, StaticFile, Topology};

use super::{Finding, MB, RATE};
use crate::bench::figures::Target::{AtLeast, AtMost};

pub(super) fn measure(args: &str) -> [Finding; 3] {
    let mesh = Mesh::start_with_uplink(Topology::testbed().build(), &format!("--memory 8M {args}"));
    mesh.lab.links().for_each(|link| link.shape(RATE));
    let file = mesh.origin.host("/map", StaticFile::new(100_000 * MB));
    // The worst case: across the border of two pieces.
    let start = (file.size() / 2).next_multiple_of(1 << 20) - 8_192;
    let range = start..start + 16_384;
    let traffic = mesh.traffic_during(|| {
        mesh.daemon(4).fetch_range(&file, range.clone());
        file.wait_until_idle();
    });
    mesh.origin.stop();
    mesh.lab.link(1, 2).down();
    let offline = mesh.daemon(5).request(&file.url).range(&range).send().ok();
    let served = offline.filter(|it| it.status == 206).map(|it| file.check_range(range, &it));
    let cost = |name, bytes: u64| Finding(name, bytes as f64 / 1e3, AtMost(110.0));
    [
        cost("16 KB of 100 GB: KB on the uplink", traffic.uplink),
        cost("16 KB of 100 GB: KB on the busiest link", traffic.busiest_link()),
        Finding("Neighbours that get that range offline", served.is_some().into(), AtLeast(1.0)),
    ]
}
