//! The Gluon package. Router 1 is the node, and 2 has the gateway and the site's mirrors.

use cache_lab::{Origin, Reply, require_lab, wait_until};

use super::{KEY, PACKAGING, Router, STAND_INS};

const CRON: &str = "7 4 * * * /usr/sbin/autoupdater\n7 5 * * * /usr/sbin/autoupdater --fallback\n";

/// Like Gluon's updater, it tries the mirrors on its command line in order, or else UCI's.
const UPDATER: &str = r#"[ "$1" != --fallback ] || shift
for mirror in ${*:-$(uci get autoupdater.stable.mirror)}; do
    wget -q -O /tmp/image "$mirror/image.bin" && wget -q -O - "$mirror/stable.manifest" && exit
done
exit 1"#;

fn node() -> Router {
    let router = Router::installed();
    router.0.node(1).sh(&format!(
        r#"cd root; mkdir -p usr/lib/micron.d usr/sbin; cp {STAND_INS}/gluon.lua tmp
        for part in files luasrc; do cp -r {PACKAGING}/openwrt/feed/gluon-cache-user/$part/. .; done
        cp "$(command -v lua5.1)" usr/bin/lua
        cp --parents $(ldd usr/bin/lua | grep -o '\s/\S*') ."#
    ));
    router.add_program("/usr/sbin/autoupdater", UPDATER);
    router
}

fn reconfigure(router: &Router, site: &str) {
    router.write("/tmp/site.conf", site);
    router.write("/usr/lib/micron.d/autoupdater", CRON);
    router.sh("/usr/bin/lua /tmp/gluon.lua /lib/gluon/upgrade/510-cache-user");
}

#[test]
fn the_updater_goes_through_the_cache_and_around_a_dead_mirror_or_cache() {
    require_lab!("busybox", "lua5.1");
    let router = node();
    let far = router.0.node(2);
    let key = far.cache_user("keygen key").success();
    let _gateway = far.daemon(&format!("--gateway --sign key --allow-origin {}", far.addr()));
    let origins = ["old", "new"].map(|release| {
        let origin = Origin::start(far);
        let manifest = Reply::fresh(release, 600).header("Age", "598");
        origin.serve("/fw/stable.manifest", manifest);
        origin.publish("/fw/image.bin", 5000, 600);
        origin
    });
    let mirrors = origins.each_ref().map(|origin| origin.url("/fw"));

    let [first, second] = &mirrors;
    let site = format!(
        "cache_user = {{ trust = {{'{}'}}, server = {{'{}'}} }},
         autoupdater = {{ branches = {{ stable = {{ mirrors = {{'{}', '{second}'}} }} }} }}",
        key.trim(),
        far.addr(),
        first.trim_start_matches("http:"),
    );
    reconfigure(&router, &site);
    router.write(
        "/etc/config/autoupdater",
        format!(
            "config autoupdater settings\noption enabled 1\noption branch stable\n\
             config branch stable\nlist mirror {first}\nlist mirror {second}\n"
        ),
    );
    router.write(
        "/etc/config/cache-user",
        router.sh("cat /etc/config/cache-user") + "list interface to-n2\n",
    );
    router.start_daemon();
    router.sh("grep 'src mesh' /tmp/procd; grep -e --trust=ed25519 /tmp/command");

    let update = |line| {
        router.sh(&format!("$(sed -n {line}p /usr/lib/micron.d/autoupdater | cut -d ' ' -f 6-)"))
    };
    let downloads = || origins.each_ref().map(|origin| origin.hits("/fw/image.bin"));
    assert_eq!([1, 2].map(update), ["old"; 2]);
    assert_eq!(downloads(), [1, 0]);

    origins[0].stop();
    wait_until("the second mirror's release", || update(1) == "new");
    assert_eq!((&*update(1), downloads()), ("new", [1, 1]));

    origins[1].stop();
    let probe = "/usr/bin/cache-user get --fresh http://127.0.0.1:3128/autoupdater/stable/2/stable.manifest";
    wait_until("both copies to expire", || router.run(probe).stderr.contains("expired copy"));
    assert_eq!((&*update(1), downloads()), ("old", [1, 1]));

    origins[1].resume();
    router.sh("kill -KILL $(cat /tmp/pid)");
    assert_eq!((&*update(1), downloads()), ("new", [1, 2]));
}

#[test]
fn a_new_site_replaces_its_own_settings_and_leaves_the_owners() {
    require_lab!("busybox", "lua5.1");
    let router = node();
    router.set_uci("option memory 9M");
    for host in ["old", "new"] {
        let site = format!(
            "cache_user = {{ trust = {{'{KEY}'}} }}, autoupdater = {{ branches = {{
             beta = {{ mirrors = {{'http://{host}.example/a', 'https://{host}.example/b'}} }} }} }}"
        );
        reconfigure(&router, &site);
    }
    router.sh("/lib/gluon/reload.d/800-cache-user-reload");
    let report = router.check_command();
    assert!(["9 MiB", "trusted key"].iter().all(|it| report.contains(it)), "{report}");
    let settings = router.sh("cat /tmp/command");
    assert!(
        settings.contains("--mirror=/autoupdater/beta/2=https://new.example/b\n"),
        "{settings}"
    );
    assert!(!settings.contains("old.example"));
}
