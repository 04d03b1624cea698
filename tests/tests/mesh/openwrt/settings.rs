//! How UCI's options become flags, and what is refused.

use cache_lab::require_lab;

use super::{KEY, Router};

#[test]
fn uci_options_become_flags_that_override_the_file() {
    require_lab!("busybox");
    let router = Router::installed();
    router.sh("sed -i 's/#list/list/; s/#option/option/; s/wlan0/to-n2/' /etc/config/cache-user");
    router.write("/etc/cache-user.toml", "memory = '9M'\nscheme = 'clir'\n");
    router.service("start");
    let report = router.check_command();
    assert!(["16 MiB", "clir", "to-n2"].iter().all(|it| report.contains(it)), "{report}");

    router.sh("mkdir '/tmp/a $b *'; rm /etc/cache-user.toml");
    router.set_uci(
        "list serve 'files.mesh=/tmp/a $b *'\noption allow_origin '10.0.0.1 10.0.0.2'
         option gateway 0\noption offline yes\noption store ''",
    );
    router.service("start");
    assert_eq!(
        router.sh("tail -n +2 /tmp/command"),
        "--serve=files.mesh=/tmp/a $b *\n--allow-origin=10.0.0.1\n--allow-origin=10.0.0.2\n--offline\n"
    );
    router.check_command();

    router
        .set_uci("option portal_title \"Ann's mesh\"\nlist portal_text 'a  b'\nlist portal_text c");
    router.service("start");
    let flags = router.sh("tail -n +2 /tmp/command");
    assert_eq!(flags, "--portal-title=Ann's mesh\n--portal-text=a  b\n--portal-text=c\n");

    router.set_uci("option enabled 0");
    assert!(!router.service("start").contains("procd_open_instance"));
    router.sh("rm /etc/config/cache-user");
    assert!(router.service("start").contains("procd_open_instance"));
}

#[test]
fn a_setting_that_is_not_understood_is_named_and_starts_nothing() {
    require_lab!("busybox");
    let router = Router::installed();
    for (uci, words) in [
        (&*format!("list trust '{KEY}"), "unterminated ') at line 2"),
        ("option parent-proxy http://proxy", "option parent-proxy"),
        ("optoin memory 9M", "optoin"),
        ("option memroy 9M", "--memroy"),
        ("option memory lots", "--memory"),
        ("option gateway ture", "'gateway' in /etc/config/cache-user is 1 or 0, and not 'ture'"),
        ("option enabled ture", "'enabled'"),
        ("config pin\noption url http://a/b", "[[pin]]"),
        ("config rule", "[[rule]]"),
        (&format!("config cache_user\nlist trust {KEY}"), "'config cache_user'"),
        ("list firewall_zone nosuch", "no zone 'nosuch'. The firewall has: mesh vpn"),
        ("list trust ''", "'trust'"),
        ("option sign ''", "'sign'"),
        (&format!("option store '/mnt\nlist trust {KEY}\n# It's ours"), "cannot read"),
        (&format!("option store '/mnt\nlist trust {KEY}\n# ours'"), "'store'"),
        ("option config /etc/nosuch.toml", "/etc/nosuch.toml"),
    ] {
        router.set_uci(uci);
        router.assert_refuses("start", words);
        router.assert_refuses("check", words);
    }
    router.set_uci("");
    router.sh("ln -sf /mnt/gone /etc/cache-user.toml");
    router.assert_refuses("start", "/etc/cache-user.toml");
}

#[test]
fn a_networks_name_stands_for_its_device() {
    require_lab!("busybox");
    let router = Router::installed();
    let networks = "config interface mesh\nconfig interface lan\noption device br-lan\n\
        config interface lo\noption device other\n";
    router.write("/etc/config/network", networks);
    router.sh("mkdir /tmp/up; echo to-n2 >/tmp/up/mesh");
    router.set_uci("list interface mesh\noption intercept 'lan lo'");
    assert!(router.service("start").contains("procd_add_reload_interface_trigger mesh\n"));
    let flags = router.sh("tail -n +3 /tmp/command");
    assert_eq!(flags, "--interface=to-n2\n--intercept=br-lan\n--intercept=lo\n");
}

#[test]
fn the_init_script_knows_which_flags_take_no_value() {
    require_lab!("busybox");
    let router = Router::installed();
    let switches = router
        .sh(r"/usr/bin/cache-user -h | sed -nE 's/^ +--([a-z-]+)(  .*)?$/\1/p' | grep -vx -e check -e print-settings");
    assert!(switches.contains("gateway"), "{switches}");
    for switch in switches.lines() {
        router.set_uci(&format!("option {} 1", switch.replace('-', "_")));
        router.service("start");
        assert_eq!(router.sh("tail -n 1 /tmp/command"), format!("--{switch}\n"));
    }
}

#[test]
fn interception_beside_dnsmasq_keeps_names_unless_the_operator_says_otherwise() {
    require_lab!("busybox");
    let router = Router::installed();
    let hosts_flags = |uci: &str, toml: &str| {
        router.set_uci(uci);
        router.write("/etc/cache-user.toml", toml);
        router.service("start");
        router.check_command();
        router.sh("grep -e --hosts /tmp/command || true")
    };
    assert_eq!(hosts_flags("list intercept lo", ""), "");
    router.write("/etc/init.d/dnsmasq", "");
    router.write("/bin/ubus", "#!/bin/sh\nprintf '%s|' \"$@\"\n");
    router.sh("chmod +x /etc/init.d/dnsmasq /bin/ubus");
    for (uci, toml) in [("list intercept lo", ""), ("", "intercept = ['lo']")] {
        assert!(hosts_flags(uci, toml).starts_with("--hosts-file=/tmp/hosts/cache-user\n"));
    }
    let told = router.sh(r#"sh -c "$(sed -n s/^--hosts-reload=//p /tmp/command)""#);
    assert_eq!(told, r#"call|service|signal|{"name":"dnsmasq","signal":1}|"#);
    let own_command = hosts_flags("list intercept lo", "hosts-reload = 'true'");
    assert_eq!(own_command, "--hosts-file=/tmp/hosts/cache-user\n");
    for (uci, toml) in [
        ("", ""),
        ("", "intercept = []"),
        ("list intercept lo\noption keep_names 0", ""),
        ("list intercept lo", "hosts_file = '/tmp/other'"),
    ] {
        assert_eq!(hosts_flags(uci, toml), "", "{uci} {toml}");
    }
}
