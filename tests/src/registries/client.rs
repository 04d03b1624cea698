//! A user of a registry, with an empty home and none of this machine's settings.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use super::{Blob, Recipe, Registry, RegistryLab, TOOLS};
use crate::program::search_path;
use crate::{Finished, Node, Program, patience};

pub struct Client {
    /// Its home, which is also its project.
    pub dir: PathBuf,
    /// How long a command may take.
    pub patience: Duration,
    node: Node,
    recipe: Recipe,
    /// The root that it trusts, if it uses no cache.
    root: Option<PathBuf>,
}

impl RegistryLab {
    /// A new user of the mirror on that router.
    pub fn client(&self, router: usize) -> Client {
        self.new_client(router, None)
    }

    /// A new user on the gateway, whose commands go straight to the registry.
    pub fn direct_client(&self) -> Client {
        self.new_client(1, Some(self.web.root.clone()))
    }

    fn new_client(&self, router: usize, root: Option<PathBuf>) -> Client {
        let node = self.mesh.node(router).clone();
        let dir = tempfile::tempdir_in(node.dir()).unwrap().keep();
        let client = Client { dir, patience: patience(), node, recipe: self.recipe, root };
        match self.registry {
            Registry::Python => client.write(
                "pyproject.toml",
                "[project]\nname = 'app'\nversion = '1'\nrequires-python = '>=3.8,<4'\ndependencies = ['weather']\n",
            ),
            Registry::Npm => client.write("package.json", r#"{"name": "app", "dependencies": {}}"#),
            Registry::Cargo => {
                let manifest = "[package]\nname = 'app'\nedition = '2021'\n[dependencies]\nweather = '*'\n";
                client.write("Cargo.toml", manifest);
                client.write("src/lib.rs", "");
                let config = self.recipe.blocks("toml").next().expect("Cargo's recipe has a config");
                client.write(".cargo/config.toml", &client.adapt(config));
            }
            Registry::Oci | Registry::Models => {}
        }
        client
    }
}

impl Client {
    pub fn write(&self, name: &str, text: &str) {
        let path = self.dir.join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.dir.join(name)).unwrap()
    }

    /// Runs a script that must succeed, and says how long it took.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Duration {
        let start = Instant::now();
        let Finished { status, stdout, stderr } = self.run(script);
        let router = self.node.number();
        assert!(status.success(), "N{router}: {script}\n{status}\n{stdout}{stderr}");
        start.elapsed()
    }

    /// Kills the script when its patience ends.
    pub fn run(&self, script: &str) -> Finished {
        let toolchain = Path::new(env!("CARGO")).parent().unwrap().display();
        let path = format!("{TOOLS}/registries/bin:{toolchain}:{}", search_path().display());
        let mut command = Command::new("env");
        command.current_dir(&self.dir).args(["-i", &format!("PATH={path}")]);
        // Without these, pip and uv would install beside themselves, and skopeo would keep notes
        // in /var/lib.
        for (name, folder) in [
            ("HOME", ""),
            ("PIP_TARGET", "site"),
            ("VIRTUAL_ENV", ".venv"),
            ("XDG_RUNTIME_DIR", ""),
        ] {
            command.arg(format!("{name}={}", self.dir.join(folder).display()));
        }
        command.args(["_CONTAINERS_ROOTLESS_UID=1", "PIP_CONFIG_FILE=/dev/null"]);
        command.args(["npm_config_globalconfig=/dev/null", "UV_PYTHON_DOWNLOADS=never"]);
        if let Some(root) = &self.root {
            let names = ["SSL_CERT_FILE", "PIP_CERT", "NODE_EXTRA_CA_CERTS", "CARGO_HTTP_CAINFO"];
            command.args(names.map(|name| format!("{name}={}", root.display())));
            command.arg("HF_HUB_DISABLE_XET=1");
        }
        let daemon = format!("'{}' pin", Program::under_test().path().display());
        let script = self.adapt(script).replace("cache-user pin", &daemon);
        let (start, process) =
            (Instant::now(), self.node.spawn(command.args(["sh", "-ec", &script])));
        // `Process::wait` polls too seldom for a benchmark.
        while process.exit_status().is_none() && start.elapsed() < self.patience {
            std::thread::sleep(Duration::from_millis(3));
        }
        process.kill();
        process.wait()
    }

    /// Asserts that it has a file with the bytes of each of `payloads`.
    #[track_caller]
    pub fn assert_has(&self, payloads: &[Blob]) {
        for Blob { size, sha256, .. } in payloads {
            let sums = self.run(&format!("find . -type f -size {size}c -exec sha256sum {{}} +"));
            let (sums, router) = (sums.success(), self.node.number());
            assert!(sums.contains(sha256), "N{router} lacks {sha256}, of {size} bytes: {sums}");
        }
    }

    fn adapt(&self, text: &str) -> String {
        if self.root.is_some() { self.recipe.direct(text) } else { text.to_owned() }
    }
}
