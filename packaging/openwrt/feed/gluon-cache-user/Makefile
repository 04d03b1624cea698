# This Makefile has not been through Gluon's build. docs/using/firmwares.md says how to try it.

include $(TOPDIR)/rules.mk

PKG_NAME:=gluon-cache-user
PKG_VERSION:=0.1.0
PKG_RELEASE:=1
PKG_LICENSE:=MIT OR Apache-2.0

GLUON_RULES:=$(wildcard $(TOPDIR)/../package/gluon.mk)
# Plain OpenWrt reads this feed too.
include $(or $(GLUON_RULES),$(INCLUDE_DIR)/package.mk)

define Package/gluon-cache-user
  TITLE:=Fetch firmware through the mesh cache
  DEPENDS:=+gluon-core +gluon-autoupdater +!PACKAGE_cache-user:cache-user-small
endef

ifneq ($(GLUON_RULES),)
$(eval $(call BuildPackageGluon,gluon-cache-user))
endif
