//! A tarball, a Debian package and OpenWrt packages of one daemon.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::apk;
use super::target::Target;
use crate::process::Run;

const VERSION: &str = env!("CARGO_PKG_VERSION");
const SUMMARY: &str = "cooperative HTTP cache for mesh routers";
const CONFIG: &str = "etc/cache-user.toml";
const UCI_CONFIG: &str = "etc/config/cache-user";
/// What OpenWrt gets besides the daemon and `CONFIG`, laid out as on the router.
const OPENWRT_FILES: &str = "packaging/openwrt/files";

pub struct Contents<'a> {
    pub target: Target,
    pub daemon: &'a Path,
    /// It is the small build, whose packages have another name.
    pub small: bool,
    /// The folder with the man page and the completions.
    pub manual: &'a Path,
    pub out: &'a Path,
}

/// A folder being filled with a package's files.
struct Tree(TempDir);

impl Tree {
    fn new(beside: &Path) -> Result<Self> {
        Ok(Self(tempfile::tempdir_in(beside)?))
    }

    /// Modes are set, so that the builder's umask does not reach the router.
    fn write(&self, to: &str, bytes: impl AsRef<[u8]>, mode: u32) -> Result<PathBuf> {
        let path = self.0.path().join(to);
        fs::create_dir_all(path.parent().context("a file needs a folder")?)?;
        for folder in path.ancestors().skip(1).take_while(|it| it.starts_with(&self.0)) {
            fs::set_permissions(folder, fs::Permissions::from_mode(0o755))?;
        }
        fs::write(&path, bytes)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(mode))?;
        Ok(path)
    }

    fn copy(&self, from: impl AsRef<Path>, to: &str) -> Result<PathBuf> {
        let from = from.as_ref();
        let bytes = fs::read(from).with_context(|| format!("cannot read {}", from.display()))?;
        let runs = from.metadata()?.permissions().mode() & 0o100 != 0;
        self.write(to, bytes, if runs { 0o755 } else { 0o644 })
    }

    fn copy_folder(&self, from: &Path, to: &Path) -> Result<()> {
        for entry in fs::read_dir(from)? {
            let entry = entry?;
            let (from, to) = (entry.path(), to.join(entry.file_name()));
            if from.is_dir() {
                self.copy_folder(&from, &to)?;
            } else {
                self.copy(from, &to.to_string_lossy())?;
            }
        }
        Ok(())
    }

    fn tar(&self, members: &[&str], to: &Path) -> Result<()> {
        let mut tar = Command::new("tar");
        tar.args([
            "--create",
            "--gzip",
            "--format=gnu",
            "--sort=name",
            "--numeric-owner",
            "--owner=0",
            "--group=0",
        ]);
        tar.arg("--file").arg(to).arg("--directory").arg(self.0.path()).args(members).run()
    }
}

impl Contents<'_> {
    pub fn tarball(&self) -> Result<PathBuf> {
        let (tree, name) =
            (Tree::new(self.out)?, format!("{}-{VERSION}-{}", self.name(), self.target.triple()));
        let page = self.manual.join("cache-user.8");
        let texts = ["README.md", "LICENSE-APACHE", "LICENSE-MIT", "packaging/cache-user.toml"];
        for file in texts.map(Path::new).into_iter().chain([&*page]) {
            tree.copy(file, &format!("{name}/{}", file.file_name().unwrap_or_default().display()))?;
        }
        tree.copy(self.daemon, &format!("{name}/cache-user"))?;
        tree.copy("packaging/openwrt/install.sh", &format!("{name}/install.sh"))?;
        tree.copy_folder(OPENWRT_FILES.as_ref(), &Path::new(&name).join("openwrt"))?;
        let tarball = self.out.join(format!("{name}.tar.gz"));
        tree.tar(&[&name], &tarball)?;
        Ok(tarball)
    }

    /// `None` for a target that gets no Debian package.
    pub fn deb(&self) -> Result<Option<PathBuf>> {
        let Some(arch) = self.target.debian_arch().filter(|_| !self.small) else { return Ok(None) };
        let tree = self.base()?;
        tree.copy("packaging/debian/cache-user.service", "lib/systemd/system/cache-user.service")?;
        tree.copy("LICENSE-MIT", "usr/share/doc/cache-user/copyright")?;
        tree.copy("README.md", "usr/share/doc/cache-user/README.md")?;
        for (from, to) in [
            ("cache-user.bash", "usr/share/bash-completion/completions/cache-user"),
            ("cache-user.fish", "usr/share/fish/vendor_completions.d/cache-user.fish"),
            ("_cache-user", "usr/share/zsh/vendor-completions/_cache-user"),
        ] {
            tree.copy(self.manual.join(from), to)?;
        }
        let page =
            tree.copy(self.manual.join("cache-user.8"), "usr/share/man/man8/cache-user.8")?;
        Command::new("gzip").arg("-9n").arg(page).run()?;

        let kib = self.daemon.metadata()?.len() / 1024;
        let fields =
            format!("Installed-Size: {kib}\nPriority: optional\nRecommends: ca-certificates\n");
        self.control(&tree, "DEBIAN/", VERSION, arch, &fields)?;
        tree.write("DEBIAN/conffiles", format!("/{CONFIG}\n"), 0o644)?;
        for script in ["postinst", "postrm", "prerm"] {
            tree.copy(format!("packaging/debian/{script}"), &format!("DEBIAN/{script}"))?;
        }
        let deb = self.out.join(format!("cache-user_{VERSION}_{arch}.deb"));
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zgzip", "--build"])
            .arg(tree.0.path())
            .arg(&deb)
            .read()?;
        Ok(Some(deb))
    }

    /// `arch` is one of the target's `openwrt_archs`.
    pub fn ipk(&self, arch: &str) -> Result<PathBuf> {
        let (data, control, outer) = (self.base()?, Tree::new(self.out)?, Tree::new(self.out)?);
        data.copy_folder(OPENWRT_FILES.as_ref(), "".as_ref())?;
        let (version, bytes) = (format!("{VERSION}-1"), self.daemon.metadata()?.len());
        // No kernel modules: tcx needs none, and self-built firmware cannot install them.
        let fields = format!("Installed-Size: {bytes}\nLicense: MIT OR Apache-2.0\n");
        let other = self.other_build();
        self.control(&control, "", &version, arch, &format!("{fields}Conflicts: {other}\n"))?;
        control.write("conffiles", format!("/{CONFIG}\n/{UCI_CONFIG}\n"), 0o644)?;
        for script in ["postinst", "prerm"] {
            control.copy(format!("packaging/openwrt/{script}"), script)?;
        }
        outer.write("debian-binary", "2.0\n", 0o644)?;
        data.tar(&["."], &outer.0.path().join("data.tar.gz"))?;
        control.tar(&["."], &outer.0.path().join("control.tar.gz"))?;
        let ipk = self.out.join(format!("{}_{version}_{arch}.ipk", self.name()));
        outer.tar(&["./debian-binary", "./data.tar.gz", "./control.tar.gz"], &ipk)?;
        Ok(ipk)
    }

    /// The same for OpenWrt 25.12 and later.
    pub fn apk(&self, arch: &str) -> Result<PathBuf> {
        let (data, control, name) = (self.base()?, Tree::new(self.out)?, self.name());
        data.copy_folder(OPENWRT_FILES.as_ref(), "".as_ref())?;
        // OpenWrt's scripts find the service in this list.
        let paths = apk::paths(data.0.path())?;
        let files = paths.iter().filter(|path| data.0.path().join(path).is_file());
        let list: String = files.flat_map(|path| ["/", path, "\n"]).collect();
        data.write(&format!("lib/apk/packages/{name}.list"), list, 0o644)?;

        let version = format!("{VERSION}-r1");
        let (path, files) =
            (self.out.join(format!("{name}_{version}_{arch}.apk")), apk::files(data.0.path())?);
        fs::write(&path, &files)?;
        let (hash, size) = (apk::hash("sha256sum", &path)?, self.daemon.metadata()?.len());
        let info = format!(
            "pkgname = {name}\npkgver = {version}\npkgdesc = {SUMMARY}\narch = {arch}\n\
             size = {size}\nlicense = MIT OR Apache-2.0\ndepend = !{}\ndatahash = {hash}\n",
            self.other_build()
        );
        control.write(".PKGINFO", info, 0o644)?;
        for (script, upgrade, call) in [
            (".post-install", 0, "default_postinst"),
            (".post-upgrade", 1, "default_postinst"),
            (".pre-deinstall", 0, "default_prerm"),
        ] {
            let text = format!(
                "#!/bin/sh\nexport pkgname={name} PKG_UPGRADE={upgrade}\n\
                 . \"${{IPKG_INSTROOT}}/lib/functions.sh\"\n{call}\n"
            );
            control.write(script, text, 0o755)?;
        }
        fs::write(&path, [apk::control(control.0.path())?, files].concat())?;
        Ok(path)
    }

    fn other_build(&self) -> &'static str {
        Self { small: !self.small, ..*self }.name()
    }

    fn name(&self) -> &'static str {
        if self.small { "cache-user-small" } else { "cache-user" }
    }

    fn base(&self) -> Result<Tree> {
        let tree = Tree::new(self.out)?;
        tree.copy(self.daemon, "usr/bin/cache-user")?;
        tree.copy("packaging/cache-user.toml", CONFIG)?;
        Ok(tree)
    }

    fn control(
        &self,
        tree: &Tree,
        folder: &str,
        version: &str,
        arch: &str,
        fields: &str,
    ) -> Result<()> {
        let name = self.name();
        let control = format!(
            "Package: {name}\nVersion: {version}\nArchitecture: {arch}\nSection: net\n\
             Maintainer: The mesh cache contributors\n{fields}Description: {SUMMARY}\n"
        );
        tree.write(&format!("{folder}control"), control, 0o644).map(drop)
    }
}
