//! Stand-ins for registries of packages, images and models, and their real clients, in a mesh that
//! is set up as `docs/using/registries.md` says.

mod archive;
mod blob;
mod cargo;
mod client;
mod models;
mod npm;
mod oci;
mod python;
mod recipe;
mod web;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

pub use blob::Blob;
pub use client::Client;
pub use recipe::Recipe;
use serde_json::Value;
pub use web::{Answer, GUARDED_HOST, Web};

use crate::{Mesh, Process, Received, Topology, Uplink, find_program, lacking};

/// Where `cargo xtask test` installs what is not for the whole machine.
const TOOLS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/tools");

/// The leaves. The first two share a relay, and the third is on the gateway's other side.
pub const LEAVES: [usize; 3] = [3, 4, 5];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Registry {
    Python,
    Npm,
    Cargo,
    Oci,
    Models,
}

impl Registry {
    pub const ALL: [Self; 5] = [Self::Python, Self::Npm, Self::Cargo, Self::Oci, Self::Models];

    /// The heading of its recipe.
    pub fn title(self) -> &'static str {
        match self {
            Self::Python => "Python",
            Self::Npm => "npm",
            Self::Cargo => "Cargo",
            Self::Oci => "Container images",
            Self::Models => "Hugging Face models",
        }
    }

    /// Why its server or its client cannot run here.
    pub fn lacking(self) -> Option<String> {
        let programs: &[&str] = match self {
            Self::Python => &["registries/bin/uv"],
            Self::Npm => &["npm"],
            Self::Cargo => &[],
            Self::Oci => &["skopeo", "docker-registry"],
            Self::Models => &["registries/bin/hf"],
        };
        let missing = programs.iter().find(|name| program(name).is_none());
        lacking(&["openssl"]).or(missing.map(|name| format!("{name} is not installed")))
    }
}

fn program(name: &str) -> Option<PathBuf> {
    let ours = ["", "usr/bin"].map(|folder| Path::new(TOOLS).join(folder).join(name));
    ours.into_iter().find(|path| path.is_file()).or_else(|| find_program(name))
}

/// One version of a package, an image or a model.
pub struct Published {
    /// The small file and the large one that a client ends up with.
    pub payloads: [Blob; 2],
    /// What carries each of them from the registry.
    pub files: [Blob; 2],
    /// Its version, digest or commit.
    pub id: String,
}

/// What Python, npm and Cargo each wrap in their own way.
struct Package {
    name: String,
    version: String,
    /// Another package, at the same version.
    needs: Option<String>,
    payload: Blob,
}

/// A registry across the uplink of five routers, of which only the gateway is told of mirrors.
pub struct RegistryLab {
    pub registry: Registry,
    pub recipe: Recipe,
    pub web: Web,
    /// Whether Python's pages that are published from now on ignore a wish for JSON.
    pub html_only: bool,
    versions: Mutex<HashMap<String, Vec<Value>>>,
    server: Option<Process>,
    pub mesh: Mesh,
}

impl RegistryLab {
    /// Every daemon also gets `args`.
    pub fn start(registry: Registry, args: &str) -> Self {
        let recipe = Recipe::titled(registry.title());
        let lab = Topology::graph(5, &[(1, 2), (2, 3), (2, 4), (1, 5)]).build();
        let uplink = Uplink::new(lab.node(1));
        let web = Web::start(uplink.web(), lab.node(1));
        let (flags, root) = (recipe.gateway_flags(), web.root.display());
        let gateway = format!("{flags} --allow-origin 10.255.0.1/32 --ca-file {root}");
        let leaf = format!("--server {}", lab.node(1).addr());
        let mesh = Mesh::start_behind(uplink, lab, |node| {
            let role = if node.number() == 1 { &gateway } else { &leaf };
            Some(node.daemon(&format!("{role} {args}")))
        });
        mesh.wait_for_neighbours();
        let versions = Mutex::default();
        let mut lab =
            Self { registry, recipe, web, html_only: false, versions, server: None, mesh };
        match registry {
            Registry::Python => python::start(&lab),
            Registry::Npm => npm::start(&lab),
            Registry::Cargo => cargo::start(&lab),
            Registry::Oci => lab.server = Some(oci::start(&lab)),
            Registry::Models => models::start(&lab),
        }
        lab
    }

    /// Publishes the newest version of `name`, whose large file has `size` bytes. The recipes ask
    /// for `weather`. A package has its large file in the package `NAME-data`, which it needs.
    pub fn publish(&self, name: &str, version: u32, size: u64) -> Published {
        let payloads = [("small", 3_000), ("large", size)]
            .map(|(which, size)| Blob::generated(&format!("{name} {version} {which}"), size));
        let packages = |publish: fn(&Self, &Package) -> Blob| {
            let (version, data) = (format!("{version}.0.0"), format!("{name}-data"));
            let parts = [(name, Some(data.clone()), &payloads[0]), (&data, None, &payloads[1])];
            let files = parts.map(|(name, needs, payload)| {
                let (name, version, payload) = (name.into(), version.clone(), payload.clone());
                publish(self, &Package { name, version, needs, payload })
            });
            (files, version)
        };
        let (files, id) = match self.registry {
            Registry::Python => packages(python::publish),
            Registry::Npm => packages(npm::publish),
            Registry::Cargo => packages(cargo::publish),
            Registry::Oci => (payloads.clone(), oci::publish(self, name, &payloads)),
            Registry::Models => (payloads.clone(), models::publish(self, name, &payloads)),
        };
        Published { payloads, files, id }
    }

    /// The recipe's first line for a client, which gets all of `weather`.
    pub fn install_line(&self) -> String {
        self.recipe.line(match self.registry {
            Registry::Python => "pip install --index-url",
            Registry::Npm => "npm install",
            Registry::Cargo => "cargo fetch",
            Registry::Oci => "skopeo copy",
            Registry::Models => "snapshot_download",
        })
    }

    /// Notes one more entry of a package's index, and returns them all.
    fn add_version(&self, name: &str, entry: Value) -> Vec<Value> {
        let mut versions = self.versions.lock().unwrap();
        let entries = versions.entry(name.to_owned()).or_default();
        entries.push(entry);
        entries.clone()
    }
}

fn query(request: &Received, name: &str) -> Option<String> {
    let mut pairs = request.path.split_once('?')?.1.split('&');
    let value = pairs.find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    let escapes = [("%3A", ":"), ("%3a", ":"), ("%2F", "/"), ("%2f", "/")];
    Some(escapes.iter().fold(value.to_owned(), |text, (from, to)| text.replace(from, to)))
}

/// A CDN's signature depends on its spelling.
const SIGNATURE: &str = "a%7Eb%2bc";

/// A URL that is never the same twice, as a CDN's is not.
fn signed(place: &str) -> String {
    static SERIAL: AtomicU64 = AtomicU64::new(4_000_000_000);
    format!(
        "https://{place}?Expires={}&Signature={SIGNATURE}",
        SERIAL.fetch_add(1, Ordering::Relaxed)
    )
}

/// As an object store does, it refuses a request that has a second kind of credential.
fn with_signature(blob: &Blob) -> impl Fn(&Received) -> Answer + use<> {
    let file = Answer::file(blob);
    move |request| match (request.path.ends_with(SIGNATURE), request.header("authorization")) {
        (true, None) => file.clone(),
        (true, Some(_)) => Answer::new(400, "only one kind of credential is allowed"),
        (false, _) => Answer::new(403, "wrong signature"),
    }
}
