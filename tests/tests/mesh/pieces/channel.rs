//! Packets that a radio would pay for, though they carry few bytes.

use cache_lab::{Link, Mesh, Topology, require_lab};

use super::{MB, host};

/// The packets that each end of `link` sends during `work`.
fn packets_during(link: &Link, work: impl FnOnce()) -> [u64; 2] {
    let count = || link.sh("cat /sys/class/net/$DEV/statistics/tx_packets");
    let (before, (), after) = (count(), work(), count());
    [0, 1]
        .map(|end| [&after, &before].map(|it| it[end].trim().parse::<u64>().unwrap()))
        .map(|[after, before]| after - before)
}

fn slow_chain(args: &str) -> Mesh {
    let lab = Topology::chain(3).build();
    lab.links().for_each(|link| link.shape("10mbit"));
    Mesh::start_with_uplink(lab, args)
}

#[test]
fn routers_that_download_at_once_send_few_acknowledgements() {
    require_lab!();
    let mesh = slow_chain("");
    let item = host(&mesh, 6 * MB).item();
    let [data, acknowledgements] = packets_during(&mesh.lab.link(2, 3), || {
        std::thread::scope(|scope| {
            scope.spawn(|| mesh.fetch(2, &item));
            mesh.fetch(3, &item);
        });
    });
    // TCP's usual is one for every two.
    assert!(3 * acknowledgements < data, "{acknowledgements} for {data} packets");
}

#[test]
fn a_relay_that_passes_data_on_as_it_comes_sends_full_packets() {
    require_lab!();
    let mesh = slow_chain("--set cache-list.always=true --set cache-list.spacing=1");
    let item = host(&mesh, 2 * MB).item();
    let mut passed_on = 0;
    let [received, _] = packets_during(&mesh.lab.link(1, 2), || {
        [passed_on, _] = packets_during(&mesh.lab.link(2, 3), || _ = mesh.fetch(3, &item));
    });
    assert!(mesh.daemon(2).status().counter("reply_bytes") >= 2 * MB);
    assert!(4 * passed_on < 5 * received, "{passed_on} packets for {received}");
}
