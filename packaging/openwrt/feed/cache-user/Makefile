# This Makefile has not been through the OpenWrt SDK. docs/openwrt.md says how to try it.

include $(TOPDIR)/rules.mk

PKG_NAME:=cache-user
PKG_VERSION:=0.1.0
PKG_RELEASE:=1
PKG_LICENSE:=MIT OR Apache-2.0
PKG_LICENSE_FILES:=LICENSE-MIT LICENSE-APACHE
PKG_MAINTAINER:=The mesh cache contributors
PKG_BUILD_DEPENDS:=rust/host
PKG_BUILD_PARALLEL:=1

# The source is the checkout that this feed is in.
CHECKOUT:=$(realpath $(CURDIR)/../../../..)

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/rust/rust-package.mk

define Package/cache-user
  SECTION:=net
  CATEGORY:=Network
  TITLE:=Cooperative HTTP cache for mesh routers
  DEPENDS:=$(RUST_ARCH_DEPENDS)
endef

define Package/cache-user/description
  Routers of a mesh cache firmware, packages and map tiles for each other.
  Before Linux 6.6, the eBPF datapath needs kmod-sched-core and kmod-sched-bpf.
endef

define Package/cache-user/conffiles
/etc/config/cache-user
/etc/cache-user.toml
endef

define Build/Prepare
	$(INSTALL_DIR) $(PKG_BUILD_DIR)
	git -C $(CHECKOUT) archive HEAD | $(TAR) -x -C $(PKG_BUILD_DIR)
endef

define Build/Compile
	$(call Build/Compile/Cargo,cache-user)
endef

define Package/cache-user/install
	$(INSTALL_DIR) $(1)/usr/bin $(1)/etc
	$(INSTALL_BIN) $(PKG_INSTALL_DIR)/bin/cache-user $(1)/usr/bin/
	$(INSTALL_DATA) $(PKG_BUILD_DIR)/packaging/cache-user.toml $(1)/etc/
	$(CP) $(PKG_BUILD_DIR)/packaging/openwrt/files/. $(1)/
endef

$(eval $(call BuildPackage,cache-user))
