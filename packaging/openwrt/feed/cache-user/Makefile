# This Makefile has not been through the OpenWrt SDK. docs/using/openwrt.md says how to try it.

include $(TOPDIR)/rules.mk

PKG_NAME:=cache-user
PKG_VERSION:=0.1.0
PKG_RELEASE:=1
PKG_LICENSE:=MIT OR Apache-2.0
PKG_LICENSE_FILES:=LICENSE-MIT LICENSE-APACHE
PKG_MAINTAINER:=The mesh cache contributors
# bpf.mk and its LLVM are not needed: the eBPF objects of both byte orders are in the repository.
PKG_BUILD_DEPENDS:=rust/host
PKG_BUILD_PARALLEL:=1
# Cargo hands TARGET_CFLAGS to the C code of the TLS client, and Rust's own code is never MIPS16.
PKG_BUILD_FLAGS:=no-mips16

# The source is the checkout that this feed is in. A change there must start a new build.
CHECKOUT:=$(realpath $(CURDIR)/../../../..)
PKG_FILE_DEPENDS:=$(wildcard $(addprefix $(CHECKOUT)/,Cargo.* cache-*/Cargo.toml cache-*/src packaging))

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/rust/rust-package.mk

# As `cargo xtask dist` builds it. The release profile would optimise the core for speed.
CARGO_PKG_PROFILE:=$(if $(filter small,$(BUILD_VARIANT)),dist-small,dist)
# procd restarts a daemon that aborts. With OpenWrt's `unwind` it could run on without a task.
CARGO_PKG_VARS+=CARGO_PROFILE_RELEASE_PANIC=abort

define Package/cache-user/Default
  SECTION:=net
  CATEGORY:=Network
  TITLE:=Cooperative HTTP cache for mesh routers
  DEPENDS:=$(RUST_ARCH_DEPENDS)
endef

define Package/cache-user
  $(call Package/cache-user/Default)
  VARIANT:=full
  DEFAULT_VARIANT:=1
endef

define Package/cache-user-small
  $(call Package/cache-user/Default)
  TITLE+= (small)
  VARIANT:=small
  CONFLICTS:=cache-user
endef

define Package/cache-user/description
  Routers of a mesh cache firmware, packages and map tiles for each other.
  Before Linux 6.6, the eBPF datapath needs kmod-sched-core and kmod-sched-bpf.
endef

define Package/cache-user-small/description
$(Package/cache-user/description)
  This build has no TLS client, so it cannot be a gateway to HTTPS origins.
endef

define Package/cache-user/conffiles
/etc/config/cache-user
/etc/cache-user.toml
endef
Package/cache-user-small/conffiles=$(Package/cache-user/conffiles)

define Build/Prepare
	$(INSTALL_DIR) $(PKG_BUILD_DIR)
	git -C $(CHECKOUT) archive HEAD | $(TAR) -x -C $(PKG_BUILD_DIR)
endef

define Build/Compile
	$(call Build/Compile/Cargo,cache-user,$(if $(filter small,$(BUILD_VARIANT)),--no-default-features))
endef

define Package/cache-user/install
	$(INSTALL_DIR) $(1)/usr/bin $(1)/etc
	$(INSTALL_BIN) $(PKG_INSTALL_DIR)/bin/cache-user $(1)/usr/bin/
	$(INSTALL_DATA) $(PKG_BUILD_DIR)/packaging/cache-user.toml $(1)/etc/
	$(CP) $(PKG_BUILD_DIR)/packaging/openwrt/files/. $(1)/
endef
Package/cache-user-small/install=$(Package/cache-user/install)

$(eval $(call BuildPackage,cache-user))
$(eval $(call BuildPackage,cache-user-small))
