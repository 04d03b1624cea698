//! `cargo xtask conformance`: Mark Nottingham's HTTP caching tests, as released on npm, against a
//! daemon that mirrors their server. That server listens everywhere, so all runs in the lab.

use std::collections::HashMap;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use cache_lab::{Node, PROXY, Topology, find_program, wait_until};
use serde_json::Value;

use crate::install;
use crate::process::{Run, enter_lab};

const SUITE: &str = "http-cache-tests";
const RELEASE: &str = "0.4.5";
const PORT: u16 = 8000;

#[derive(clap::Args)]
pub struct Options {
    /// Also list the checks, which only record a behaviour
    #[arg(long)]
    checks: bool,
    /// More flags for the daemon, after `--`
    #[arg(last = true)]
    flags: Vec<String>,
}

pub fn run(options: &Options) -> Result<()> {
    install::packages(install::LAB)?;
    let suite = fetch_suite()?;
    enter_lab()?;
    let lab = Topology::chain(1).build();
    let router = lab.node(1);
    let _server = router.spawn(node(&suite, router).arg("server/server.mjs"));
    wait_until("the suite's server", || {
        router.enter(|| TcpStream::connect((PROXY.ip(), PORT)).is_ok())
    });
    let _daemon = router.daemon(&format!(
        "--mirror /=http://{}:{PORT} {}",
        PROXY.ip(),
        options.flags.join(" ")
    ));

    let ask = |command: &mut Command| serde_json::from_str::<Value>(&router.run(command).success());
    let results = ask(node(&suite, router).arg("cli.mjs"))?;
    let list = "import groups from './tests/index.mjs'; console.log(JSON.stringify(groups))";
    let groups = ask(node(&suite, router).args(["--input-type=module", "--eval", list]))?;
    Scores::new(&groups, &results).report(options.checks)
}

fn fetch_suite() -> Result<PathBuf> {
    let prefix = crate::workspace().join("target/conformance").join(RELEASE);
    let suite = prefix.join("node_modules").join(SUITE);
    if find_program("npm").is_none() {
        install::packages(&["nodejs", "npm"])?;
    }
    if !suite.exists() {
        let mut npm = Command::new("npm");
        npm.args([
            "install",
            "--ignore-scripts",
            "--no-audit",
            "--no-fund",
            "--loglevel=error",
            "--prefix",
        ]);
        npm.arg(&prefix)
            .arg(format!("{SUITE}@{RELEASE}"))
            .run()
            .context("cannot fetch the suite")?;
    }
    Ok(suite)
}

/// Node.js, with the settings that the suite expects npm to pass it.
fn node(suite: &Path, router: &Node) -> Command {
    let mut node = Command::new("node");
    node.current_dir(suite).arg("--no-warnings");
    node.env("npm_config_protocol", "http").env("npm_config_port", PORT.to_string());
    node.env("npm_config_pidfile", router.dir().join("server.pid"));
    node.env("npm_config_base", format!("http://{PROXY}")).env("npm_package_config_id", "");
    node
}

struct Scores<'a> {
    /// Those that apply to a shared cache, by id.
    tests: HashMap<&'a str, &'a Value>,
    results: &'a Value,
}

impl<'a> Scores<'a> {
    fn new(groups: &'a Value, results: &'a Value) -> Self {
        let tests = elements(groups).flat_map(|group| elements(&group["tests"]));
        let tests = tests.filter(|test| test["browser_only"] != true);
        Self {
            tests: tests.filter_map(|test| Some((test["id"].as_str()?, test))).collect(),
            results,
        }
    }

    /// As on the suite's own results page, a test counts only if those it depends on passed.
    fn failure(&self, id: &str) -> Option<String> {
        let mut needs =
            self.tests.get(id).into_iter().flat_map(|test| elements(&test["depends_on"]));
        let unmet =
            needs.find_map(|need| need.as_str().filter(|need| self.failure(need).is_some()));
        match &self.results[id] {
            Value::Bool(true) => unmet.map(|need| format!("passes, but depends on {need}")),
            result => Some(result[1].as_str().unwrap_or("did not run").to_owned()),
        }
    }

    fn report(&self, list_checks: bool) -> Result<()> {
        for kind in ["required", "optimal", "check"] {
            let of_kind = self
                .tests
                .iter()
                .filter(|(_, test)| test["kind"].as_str().unwrap_or("required") == kind);
            let mut ids: Vec<_> = of_kind.map(|(id, _)| *id).collect();
            ids.sort_unstable();
            ensure!(!ids.is_empty(), "the suite lists no {kind} tests");
            let failed: Vec<_> =
                ids.iter().filter_map(|id| Some((id, self.failure(id)?))).collect();
            println!("{kind}: {} of {}", ids.len() - failed.len(), ids.len());
            for (id, why) in failed.iter().filter(|_| kind != "check" || list_checks) {
                println!("  {id}: {why}");
            }
        }
        Ok(())
    }
}

fn elements(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}
