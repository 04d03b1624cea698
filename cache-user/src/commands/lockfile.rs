//! The files that a lockfile of Cargo, npm or uv needs, as URLs of the mirrors.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use http::Method;
use serde::Deserialize;
use serde_json::Value;

use super::admin;
use crate::pins::{Hash, PinSpec};
use crate::proxy::state::digests::hex_of_integrity;
use crate::rules::packages::registries::crate_folder;
use crate::rules::url::Url;

/// Of Cargo and of uv.
#[derive(Deserialize)]
struct Lock {
    #[serde(default)]
    package: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    #[serde(default)]
    version: String,
    /// A string for Cargo, and a table for uv.
    #[serde(default)]
    source: Value,
    checksum: Option<String>,
    sdist: Option<Distribution>,
    #[serde(default)]
    wheels: Vec<Distribution>,
}

#[derive(Deserialize)]
struct Distribution {
    url: Option<String>,
    hash: Option<String>,
}

#[derive(Deserialize)]
struct NpmLock {
    packages: Option<BTreeMap<String, NpmPackage>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct NpmPackage {
    name: Option<String>,
    version: Option<String>,
    resolved: Option<String>,
    integrity: Option<String>,
    #[serde(default)]
    link: bool,
    #[serde(default)]
    in_bundle: bool,
}

/// One file, and the package that it is of.
pub(super) struct Needed {
    pub package: String,
    pub spec: PinSpec,
}

#[derive(Default)]
pub(super) struct Needs {
    pub files: Vec<Needed>,
    /// The packages that come from no registry.
    pub elsewhere: Vec<String>,
}

impl Needs {
    fn add(&mut self, package: &str, url: &str, hex: Option<&str>) -> Result<()> {
        let url = url.parse().with_context(|| format!("the URL of {package:?}"))?;
        let hash = hex
            .map(|it| Hash::parse(it).with_context(|| format!("{package:?} has a malformed hash")));
        let spec = PinSpec { hash: hash.transpose()?, ..PinSpec::of_url(url) };
        self.files.push(Needed { package: package.into(), spec });
        Ok(())
    }
}

/// `registry` is the URL that the lockfile's client is given.
pub(super) async fn read(text: &str, registry: &Url) -> Result<Needs> {
    let base = registry.as_str().trim_end_matches('/');
    if text.trim_start().starts_with('{') {
        return of_npm(&serde_json::from_str(text)?, base);
    }
    let Lock { package: packages } = toml::from_str(text)?;
    ensure!(!packages.is_empty(), "it is no Cargo.lock, package-lock.json or uv.lock");
    if packages.iter().any(|it| it.source.is_object()) {
        of_uv(&packages, base)
    } else {
        of_cargo(&packages, base, &download_template(registry).await?)
    }
}

/// The `dl` of a Cargo registry, as its mirror gives it.
async fn download_template(registry: &Url) -> Result<String> {
    let address =
        tokio::net::lookup_host(registry.authority()).await.ok().and_then(|mut it| it.next());
    let address = address.context("give --registry as a router's URL, with its port")?;
    let path = format!("{}/config.json", registry.path().trim_end_matches('/'));
    let config = admin::exchange(address, "--registry", Method::GET, &path, "").await?;
    let config: Value = serde_json::from_slice(&config).context("the registry's config.json")?;
    let template = config["dl"].as_str().context("the registry's config.json has no `dl`")?;
    ensure!(
        template.starts_with(&format!("http://{address}/")),
        "Cargo would fetch from {template:?} itself: give the gateway a --mirror for that host"
    );
    Ok(template.into())
}

fn of_cargo(packages: &[Package], base: &str, template: &str) -> Result<Needs> {
    let mut needs = Needs::default();
    needs.add("", &format!("{base}/config.json"), None)?;
    for Package { name, version, source, checksum, .. } in packages {
        let Some((checksum, folder)) = checksum.as_ref().zip(crate_folder(name)) else {
            needs.elsewhere.extend(source.is_string().then(|| name.clone()));
            continue;
        };
        let file = match template.contains('{') {
            true => (template.replace("{crate}", name).replace("{version}", version))
                .replace("{prefix}", &folder)
                .replace("{lowerprefix}", &folder.to_lowercase())
                .replace("{sha256-checksum}", checksum),
            false => format!("{template}/{name}/{version}/download"),
        };
        needs.add(name, &format!("{base}/{}", format!("{folder}/{name}").to_lowercase()), None)?;
        needs.add(name, &file, Some(checksum))?;
    }
    Ok(needs)
}

fn of_npm(lock: &NpmLock, base: &str) -> Result<Needs> {
    let Some(packages) = &lock.packages else {
        bail!("its lockfileVersion is too old: run `npm install` with npm 7 or later")
    };
    let mut needs = Needs::default();
    for (path, package) in packages.iter().filter(|it| !it.1.link && !it.1.in_bundle) {
        let Some((_, folder)) = path.rsplit_once("node_modules/") else { continue };
        let name = package.name.as_deref().unwrap_or(folder);
        let hex = package.integrity.as_deref().and_then(hex_of_integrity);
        let file = match (&package.resolved, &package.version) {
            (Some(url), _) if url.starts_with("http") => {
                url.rsplit_once("/-/").map(|it| it.1.into())
            }
            (None, Some(version)) => {
                // With no URL in the lockfile, npm looks it up.
                needs.add(name, &format!("{base}/{}", name.replace('/', "%2f")), None)?;
                name.rsplit('/').next().map(|stem| format!("{stem}-{version}.tgz"))
            }
            _ => None,
        };
        match file {
            Some(file) => needs.add(name, &format!("{base}/{name}/-/{file}"), hex.as_deref())?,
            None => needs.elsewhere.push(name.into()),
        }
    }
    Ok(needs)
}

fn of_uv(packages: &[Package], base: &str) -> Result<Needs> {
    let mut needs = Needs::default();
    for Package { name, source, sdist, wheels, .. } in packages {
        if source["registry"].is_null() {
            let is_remote = !source["git"].is_null() || !source["url"].is_null();
            needs.elsewhere.extend(is_remote.then(|| name.clone()));
            continue;
        }
        needs.add(name, &format!("{base}/{name}/"), None)?;
        for Distribution { url, hash } in sdist.iter().chain(wheels) {
            let hex = hash.as_deref().and_then(|it| it.strip_prefix("sha256:"));
            url.iter().try_for_each(|url| needs.add(name, url, hex))?;
        }
    }
    Ok(needs)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn urls(needs: &Needs) -> Vec<&str> {
        needs.files.iter().map(|it| it.spec.url.as_str()).collect()
    }

    #[test]
    fn a_crate_is_where_the_template_says() {
        let text = format!(
            "[[package]]\nname = 'own'\n[[package]]\nname = 'g'\nsource = 'git+x'\n\
             [[package]]\nname = 'Log'\nversion = '1.0.0'\nsource = 'registry+x'\nchecksum = '{}'",
            "ab".repeat(32)
        );
        let Lock { package } = toml::from_str(&text).unwrap();
        let needs =
            of_cargo(&package, "http://r/c", "http://r/f/{lowerprefix}/{crate}-{version}").unwrap();
        assert_eq!(
            urls(&needs),
            ["http://r/c/config.json", "http://r/c/3/l/log", "http://r/f/3/l/Log-1.0.0"]
        );
        assert_eq!(needs.elsewhere, ["g"]);
    }

    #[test]
    fn an_npm_package_is_found_by_its_real_name() {
        let text = r#"{"packages": {"": {"name": "app"}, "node_modules/w": {"link": true},
            "node_modules/a/node_modules/b": {"name": "@s/c", "resolved": "https://n/@s/c/-/c-1.0.0.tgz"},
            "node_modules/g": {"resolved": "git+ssh://x"}}}"#;
        let needs = of_npm(&serde_json::from_str(text).unwrap(), "http://r/npm").unwrap();
        assert_eq!(urls(&needs), ["http://r/npm/@s/c/-/c-1.0.0.tgz"]);
        assert_eq!(needs.elsewhere, ["g"]);
    }
}
