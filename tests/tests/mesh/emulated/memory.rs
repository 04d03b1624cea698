//! A router with little memory, whose kernel panics when that runs out, as Gluon's does.

use cache_lab::{Guest, StaticFile, Topology, burst, require_lab};

use super::{restart, start};
use crate::placement::INTERCEPT;

const MB: u64 = 1_000_000;
const IMAGE: u64 = 14 * MB;

/// As the rest of a firmware would.
fn leave_available(guest: &Guest, bytes: u64) {
    // The kernel's estimate does not fall byte for byte.
    while let Some(excess @ 50_000..) = guest.available_memory().checked_sub(bytes) {
        guest.occupy(excess / 2);
    }
}

#[test]
#[ignore = "run by `cargo xtask vm --arch mips`"]
#[should_panic = "the kernel of N2 has panicked: Out of memory: system-wide panic_on_oom"]
fn running_out_of_memory_fails_a_test() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let guest = Guest::boot(&lab, 2);
    // Less than the free pages, but some of those are the kernel's reserve.
    guest.occupy((guest.number("/proc/meminfo", "MemFree").unwrap() << 10) - 2 * MB);
}

#[test]
#[ignore = "run by `cargo xtask vm --arch mips`"]
fn with_12_mb_available_the_programs_load_and_a_burst_of_clients_is_served() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let guest = Guest::boot(&lab, 2);
    leave_available(&guest, 12 * MB);
    let (mesh, slab) = guest.slab_growth(|| start(lab, &guest, |_| Some("--datapath tc".into())));
    let walked = guest.verified_instructions();
    println!("loading took {slab} bytes of slab, and the verifier walked {walked:?} instructions");
    assert!((MB..=5 << 20).contains(&slab));
    assert!(walked.len() == 3 && walked.iter().all(|&count| count <= 40_000));

    let daemon = guest.daemon_id().unwrap();
    let request = |n| {
        let item = mesh.origin.host(&format!("/burst?{n}"), StaticFile::new(50_000)).item();
        (mesh.daemon(2).request(&item.url), item.body)
    };
    assert_eq!(burst(&Vec::from_iter((0..200).map(request))), [""; 0]);
    assert_eq!(guest.daemon_id(), Some(daemon));
}

#[test]
#[ignore = "run by `cargo xtask vm --arch mips`"]
fn with_20_mb_available_and_a_full_cache_a_14_mb_image_fits_in_tmpfs() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let guest = Guest::boot(&lab, 2);
    leave_available(&guest, 20 * MB);
    let mut mesh = start(lab, &guest, |_| Some(INTERCEPT.to_owned()));
    let image = mesh.origin.host("/firmware.bin", StaticFile::new(IMAGE)).item();

    // By default the cache is small. A size chosen by the operator has to give way.
    for (round, args) in ["", "--memory 12M"].into_iter().enumerate() {
        if round > 0 {
            restart(&mut mesh, &guest, 2, &format!("{INTERCEPT} {args}"));
        }
        let (relay, idle) = (mesh.daemon(2), guest.available_memory());
        let daemon = guest.daemon_id().unwrap();
        for name in ["VmRSS", "RssAnon"] {
            let kib = guest.number(&format!("/proc/{daemon}/status"), name).unwrap();
            println!("{args:?}: the idle daemon's {name} is {kib} KiB");
        }
        let is_full = (1..=400).any(|n| {
            let len = if n % 2 == 0 { 200_000 } else { 7_000 };
            relay.fetch(&mesh.publish(&format!("/{round}/{n}"), len, 3_600));
            // The newest item may still be on its way into the store.
            relay.status().items() + 2 < n
        });
        let full = guest.available_memory();
        assert!(is_full);
        assert!(round == 0 || full < IMAGE, "the image fits beside the cache, in {full} bytes");

        let listen = Guest::listen_flag();
        guest.cache_user(&format!("get {listen} --output firmware.bin {}", image.url));
        let left = guest.available_memory();
        println!("{args:?}: {idle} bytes available when idle, {full} when full, {left} at the end");
        assert!(guest.read("/tmp/firmware.bin") == *image.body);
        assert_eq!(guest.daemon_id(), Some(daemon));
        relay.fetch(&mesh.publish(&format!("/{round}/after"), 7_000, 60));
        guest.remove("/tmp/firmware.bin");
    }
}
