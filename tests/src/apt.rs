//! Signed apt repositories, laid out as Debian's and Ubuntu's are, and the real apt as their client.
//! A test of them needs `apt-get`, `dpkg-deb`, `gpg`, `gpg-agent` and `xz`.

use std::fmt::Write;
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::SystemTime;

use crate::{Finished, Node, Origin, PROXY, Reply, content};

/// The suite `lab`, with the component `main` for amd64. Its package is `hello`.
#[derive(Clone)]
pub struct AptLayout {
    /// Its folder at the origin.
    pub root: &'static str,
    pub version: u32,
    pub package_len: usize,
    /// With `Acquire-By-Hash`.
    pub by_hash: bool,
    /// Otherwise there are only `Release` and `Release.gpg`.
    pub in_release: bool,
    /// The folder of `binary-amd64`, below the suite.
    pub component: &'static str,
    /// More lists below the suite, beside `Packages`.
    pub lists: &'static [&'static str],
    /// Of everything below `dists`.
    pub cache_control: &'static str,
    /// Shell commands that may change `Packages` before it is packed.
    pub edit_packages: &'static str,
    /// The same for `Release`, before it is signed.
    pub edit_release: &'static str,
}

/// A repository that an origin serves.
pub struct AptRepository {
    /// What `sources.list` names.
    pub url: String,
    /// The URL of `Packages.xz`.
    pub index: String,
    /// The bytes of `hello`.
    pub package: Vec<u8>,
    /// Where its files are.
    pub folder: PathBuf,
    component: &'static str,
    key: PathBuf,
}

impl AptLayout {
    pub fn debian() -> Self {
        Self {
            root: "/debian",
            version: 1,
            package_len: 60_000,
            by_hash: true,
            in_release: true,
            component: "main",
            lists: &[
                "main/binary-all/Packages",
                "main/i18n/Translation-en",
                "main/i18n/Translation-de",
                "main/Contents-amd64",
                "contrib/binary-amd64/Packages",
                "contrib/binary-all/Packages",
            ],
            cache_control: "public, max-age=120",
            edit_packages: "",
            edit_release: "",
        }
    }

    pub fn ubuntu() -> Self {
        Self {
            root: "/ubuntu",
            lists: &["main/i18n/Translation-en", "main/cnf/Commands-amd64"],
            cache_control: "max-age=0, proxy-revalidate, s-maxage=3300",
            ..Self::debian()
        }
    }

    /// Builds it in the folder of `node`, and has `origin` serve it in place of any earlier version.
    pub fn publish(&self, node: &Node, origin: &Origin) -> AptRepository {
        let Self { root, version, component, edit_packages, edit_release, .. } = self;
        let (name, deb) = (format!("apt{root}"), format!("pool/hello_{version}+b1_amd64.deb"));
        node.sh(&format!("rm -rf {name}"));
        let control = format!(
            "Package: hello\nVersion: {version}+b1\nArchitecture: amd64\n\
             Maintainer: Lab <lab@example.org>\nDescription: x\n"
        );
        node.write("apt/hello/DEBIAN/control", &control);
        node.write("apt/hello/data", content(&deb, self.package_len));
        let lists = self.lists.join(" ");
        let by_hash = if self.by_hash { "yes" } else { "no" };
        let clearsign = if self.in_release { "gpg --clearsign -o InRelease Release" } else { "" };
        node.sh(&format!(
            r#"top=$PWD/apt; export GNUPGHOME=$top/gnupg
            if [ ! -d $GNUPGHOME ]; then
                mkdir -m 700 $GNUPGHOME
                gpg -q --batch --passphrase '' --quick-generate-key lab@example.org ed25519 sign never
                gpg --export > $top/key.gpg
            fi
            sum() {{ sha256sum $1 | cut -c -64; }}
            mkdir -p {name}/pool {name}/dists/lab/{component}/binary-amd64; chmod 755 $top/hello/DEBIAN
            cd {name}; dpkg-deb -Znone --build $top/hello {deb}
            {{ cat $top/hello/DEBIAN/control; echo "Filename: {deb}"; echo "Size: $(wc -c < {deb})"
              echo "SHA256: $(sum {deb})"; }} > dists/lab/{component}/binary-amd64/Packages
            cd dists/lab; (cd {component}/binary-amd64; :; {edit_packages})
            for list in {lists}; do
                mkdir -p ${{list%/*}}
                case $list in
                    */Packages) printf 'Package: other\nVersion: {version}\nArchitecture: all\n' ;;
                    *) printf 'Package: hello\nDescription-md5: %032d\nDescription-en: x\n' {version} ;;
                esac > $list
            done
            {{ printf 'Suite: lab\nCodename: lab\nDate: %s\n' "$(date -Ru)"
              echo "Valid-Until: $(date -Ru -d '7 days')"; echo 'Acquire-By-Hash: {by_hash}'
              printf 'Architectures: all amd64\nComponents: main contrib\nSHA256:\n'
              for list in {component}/binary-amd64/Packages {lists}; do
                  gzip -nk $list; xz -k $list; hashes=${{list%/*}}/by-hash/SHA256
                  for it in $list $list.gz $list.xz; do echo " $(sum $it) $(wc -c < $it) $it"; done
                  rm $list
                  if [ {by_hash} = yes ]; then
                      mkdir -p $hashes; for it in $list.gz $list.xz; do cp $it $hashes/$(sum $it); done
                  fi
              done; }} > Release
            {edit_release}
            gpg --armor --detach-sign -o Release.gpg Release
            {clearsign}"#
        ));
        let folder = node.dir().join(&name);
        for file in node.sh(&format!("cd {name}; find . -type f")).lines() {
            let said = if file.starts_with("./dists/") { self.cache_control } else { "public" };
            let body = fs::read(folder.join(file)).unwrap();
            serve_file(origin, &format!("{root}{}", &file[1..]), &body, said);
        }
        AptRepository {
            url: origin.url(root),
            index: origin.url(&format!("{root}/dists/lab/{component}/binary-amd64/Packages.xz")),
            package: fs::read(folder.join(deb)).unwrap(),
            folder,
            component,
            key: node.dir().join("apt/key.gpg"),
        }
    }
}

/// Serves `body` as a web server does a file: with a date and an ETag, however `+` is spelt.
pub fn serve_file(origin: &Origin, path: &str, body: &[u8], cache_control: &str) {
    let tag = format!("\"{}\"", &blake3::hash(body).to_hex()[..16]);
    let replies = [Reply::new(200, body), Reply::new(304, "")]
        .map(|reply| reply.header("ETag", &tag).header("Cache-Control", cache_control));
    for plus in ["+", "%2b", "%2B"] {
        let (replies, tag) = (replies.clone(), tag.clone());
        origin.handle(&path.replace('+', plus), move |request| {
            let is_known = request.header("if-none-match").is_some_and(|it| it == tag);
            let date = httpdate::fmt_http_date(SystemTime::now());
            replies[usize::from(is_known)].clone().header("Date", &date)
        });
    }
}

impl AptRepository {
    /// A client on `node` that checks the signature.
    pub fn client(&self, node: &Node) -> Apt {
        let (key, Self { url, component, .. }) = (self.key.display(), self);
        Apt::new(node, &format!("[signed-by={key}] {url} lab {component}"))
    }
}

/// The real apt, which begins each run with no lists, and uses its router's proxy.
pub struct Apt {
    node: Node,
    /// The line of `sources.list`, after `deb`.
    pub source: String,
    /// Lines of `apt.conf`. A later one overrules an earlier one.
    pub settings: String,
}

impl Apt {
    pub fn new(node: &Node, source: &str) -> Self {
        let settings = format!(
            r#"Acquire::http::Proxy "http://{PROXY}"; Acquire::Retries "0"; Acquire::Languages "en";"#
        );
        Self { node: node.clone(), source: source.to_owned(), settings }
    }

    pub fn with(mut self, setting: &str) -> Self {
        _ = write!(self.settings, "\n{setting}");
        self
    }

    /// Runs `apt-get update`, which may have no error, and `apt-get download hello`.
    pub fn run(&self) -> Finished {
        let Self { node, source, settings } = self;
        node.sh("rm -rf client; mkdir -p client/var/lib/apt/lists/partial client/var/cache/apt");
        node.write("client/etc/apt/sources.list", format!("deb {source}\n"));
        let dir = node.dir().join("client");
        let settings = format!(
            r#"Dir "{}"; Dir::State::status "/dev/null"; APT::Sandbox::User "root";
            APT::Architecture "amd64"; APT::Architectures "amd64"; {settings}"#,
            dir.display()
        );
        let script = "apt-get --error-on=any update; apt-get download hello; mv hello_*.deb got";
        let mut command = Command::new("sh");
        command.args(["-ec", script]).env("APT_CONFIG", node.write("client/apt.conf", settings));
        node.run(command.current_dir(dir))
    }

    /// The bytes of `hello`, from a run that must succeed.
    #[track_caller]
    pub fn download(&self) -> Vec<u8> {
        self.run().success();
        fs::read(self.node.dir().join("client/got")).unwrap()
    }
}
