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

/// The data packets and the acknowledgements on the last link, while two routers download.
fn packets_at_once(has_one_interface: bool) -> [u64; 2] {
    let lab = Topology::chain(3).build();
    lab.links().for_each(|link| link.shape("10mbit"));
    if has_one_interface {
        let relay = lab.node(2);
        relay.ip("link add name radio type bridge");
        for port in relay.interfaces() {
            relay.ip(&format!(
                "address flush dev {port}
                 link set dev {port} master radio
                 link set dev {port} type bridge_slave isolated on"
            ));
        }
        relay.adopt("radio");
        relay.route([1, 3].map(|number| (lab.node(number), lab.node(number), "radio".into())));
    }
    let mesh = Mesh::start_with_uplink(lab, "");
    let item = host(&mesh, if has_one_interface { 6 * MB } else { 3 * MB }).item();
    packets_during(&mesh.lab.link(2, 3), || {
        std::thread::scope(|scope| {
            scope.spawn(|| mesh.fetch(2, &item));
            mesh.fetch(3, &item);
        });
    })
}

#[test]
fn routers_that_download_at_once_on_one_channel_send_few_acknowledgements() {
    require_lab!();
    let [data, acknowledgements] = packets_at_once(true);
    // TCP's usual is one for every two.
    assert!(3 * acknowledgements < data, "{acknowledgements} for {data} packets");
}

#[test]
fn on_separate_links_they_take_no_turns() {
    require_lab!();
    let [data, acknowledgements] = packets_at_once(false);
    assert!(3 * acknowledgements > data, "{acknowledgements} for {data} packets");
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
