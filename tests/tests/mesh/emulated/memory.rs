//! The cache makes room for the firmware that it delivers.

use cache_lab::{Guest, StaticFile, Topology, require_lab};

use super::{restart, start};
use crate::placement::INTERCEPT;

const MB: u64 = 1_000_000;
const IMAGE: u64 = 14 * MB;

#[test]
#[ignore = "run by `cargo xtask vm --arch mips`"]
fn with_20_mb_available_and_a_full_cache_a_14_mb_image_fits_in_tmpfs() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let guest = Guest::boot(&lab, 2);
    // The kernel's estimate does not fall byte for byte.
    while let Some(excess @ 50_000..) = guest.available_memory().checked_sub(20 * MB) {
        guest.occupy(excess / 2);
    }
    let mut mesh = start(lab, &guest, |_| Some(INTERCEPT.to_owned()));
    let image = mesh.origin.host("/firmware.bin", StaticFile::new(IMAGE)).item();

    // By default the cache is small. A size chosen by the operator has to give way.
    for (round, args) in ["", "--memory 12M"].into_iter().enumerate() {
        if round > 0 {
            restart(&mut mesh, &guest, 2, &format!("{INTERCEPT} {args}"));
        }
        let (relay, idle) = (mesh.daemon(2), guest.available_memory());
        let is_full = (1..=400).any(|n| {
            let len = if n % 2 == 0 { 200_000 } else { 7_000 };
            relay.fetch(&mesh.publish(&format!("/{round}/{n}"), len, 3_600));
            // The newest item may still be on its way into the store.
            relay.status().items() + 2 < n
        });
        let full = guest.available_memory();
        assert!(is_full);
        assert!(round == 0 || full < IMAGE, "the image fits beside the cache, in {full} bytes");

        let (listen, daemon) = (Guest::listen_flag(), guest.daemon_id());
        guest.cache_user(&format!("get {listen} --output firmware.bin {}", image.url));
        let left = guest.available_memory();
        println!("{args:?}: {idle} bytes available when idle, {full} when full, {left} at the end");
        assert!(guest.read("/tmp/firmware.bin") == *image.body);
        assert_eq!(guest.daemon_id(), daemon);
        relay.fetch(&mesh.publish(&format!("/{round}/after"), 7_000, 60));
        guest.remove("/tmp/firmware.bin");
    }
}
