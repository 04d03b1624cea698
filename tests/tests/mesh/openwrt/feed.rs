//! The feed's Makefiles, with just enough of OpenWrt's build around them to see what they ask for.

use cache_lab::{Topology, require_lab};

use super::PACKAGING;

const PACKAGE_MK: &str = "define BuildPackage
$(1):
\t@echo $$(Build/Compile) $$(strip $$(Package/$(1)/conffiles))
\t$$(call Package/$(1)/install,$(1))
endef";

#[test]
fn the_feed_has_a_full_and_a_small_build() {
    require_lab!("make");
    let lab = Topology::chain(2).build();
    let node = lab.node(1);
    node.sh("mkdir -p feeds/packages/lang/rust");
    node.write("rules.mk", "INCLUDE_DIR:=$(TOPDIR)");
    node.write("package.mk", PACKAGE_MK);
    node.write(
        "feeds/packages/lang/rust/rust-package.mk",
        "CARGO_PKG_PROFILE:=release\nBuild/Compile/Cargo=$(CARGO_PKG_PROFILE) $(1) $(2)",
    );
    for (name, variant, cargo) in [
        ("cache-user", "full", "dist cache-user  /etc"),
        ("cache-user-small", "small", "dist-small cache-user --no-default-features /etc"),
    ] {
        let said = node.sh(&format!(
            "make -n -f {PACKAGING}/openwrt/feed/cache-user/Makefile TOPDIR=$PWD \
             BUILD_VARIANT={variant} {name}"
        ));
        assert!(said.contains(cargo) && said.contains(&format!("files/. {name}/")), "{said}");
    }
}

#[test]
fn the_feed_has_the_workspaces_version() {
    for name in ["cache-user", "gluon-cache-user"] {
        let makefile = std::fs::read_to_string(format!("{PACKAGING}/openwrt/feed/{name}/Makefile"));
        let version = concat!("PKG_VERSION:=", env!("CARGO_PKG_VERSION"), "\n");
        assert!(makefile.unwrap().contains(version));
    }
}
