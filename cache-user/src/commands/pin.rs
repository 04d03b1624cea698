//! `cache-user pin` and `unpin`. The daemon does the fetching, so it goes on if the command ends.

use std::collections::VecDeque;
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use cache_core::quantity::Size;
use foldhash::HashSet;

use super::admin::AdminPort;
use super::pins::left_out;
use super::status::{counted, span};
use crate::config::{DEFAULT_LISTEN, text, text_of};
use crate::os::input::{read_at_most, read_file};
use crate::pins::limits::{MAX_NAMES, MAX_PINS};
use crate::pins::listing::{PinCondition, PinListing, PinStatus};
use crate::pins::{PinSpec, SiteLimits};
use crate::rules::kinds::matches;
use crate::rules::url::{Url, encode};
use crate::timers::{PIN_COMMAND_PATIENCE, PIN_COMMAND_POLL, PROGRESS_LINE_EVERY};

/// The pause after a look is at least so many times as long as the look took.
const REST: u32 = 10;

/// The longest file of URLs. `--match` may choose a few of many.
const MAX_LIST: u64 = 8 << 20;

/// Fetch files now, and keep them for when the uplink is gone
#[derive(clap::Args)]
#[group(id = "what", required = true, multiple = false, args = ["urls", "from", "site", "image", "model"])]
pub(crate) struct Args {
    #[arg(value_name = "URL")]
    urls: Vec<Url>,
    /// A file of URLs, "-" for standard input, or the URL of an index to follow: a Gluon manifest,
    /// a sha256sums, a Packages or a packages.adb. With --registry, a lockfile
    #[arg(long, value_name = "FILE|URL")]
    from: Option<String>,
    /// The mirror's URL that the client of a Cargo.lock, a package-lock.json or a uv.lock is given
    #[arg(long, value_name = "URL", requires = "from", conflicts_with_all = ["urls", "site", "image", "model"])]
    registry: Option<Url>,
    /// A container image of the mirror /v2
    #[arg(long, value_name = "NAME[:TAG|@DIGEST]", value_parser = image)]
    image: Option<Url>,
    /// A model, by its mirror's URL and its name
    #[arg(long, value_name = "URL/ORG/NAME[@REVISION]", value_parser = model)]
    model: Option<Url>,
    /// Only the files whose name, model, package or platform fits; * stands for any text; repeatable
    #[arg(long = "match", value_name = "GLOB", conflicts_with = "urls")]
    patterns: Vec<String>,
    /// A page or a folder, with what it needs and the pages below it
    #[arg(long, value_name = "URL", conflicts_with = "patterns")]
    site: Option<Url>,
    /// Of a site: the most links from its first page [default: 5]
    #[arg(long, value_name = "N", requires = "site", conflicts_with_all = ["urls", "from"])]
    depth: Option<u8>,
    /// Of a site: the most files [default: 1000]
    #[arg(long, value_name = "N", requires = "site", conflicts_with_all = ["urls", "from"],
          value_parser = clap::value_parser!(u16).range(1..=MAX_PINS as i64))]
    max_files: Option<u16>,
    /// Of a site: the most that they take together [default: 256M]
    #[arg(long, value_name = "SIZE", requires = "site", conflicts_with_all = ["urls", "from"])]
    max_size: Option<Size>,
    /// Show it to residents, on every router's --portal
    #[arg(long)]
    list: bool,
    /// The same, under this name
    #[arg(long, value_name = "TEXT", value_parser = text::<{ PinSpec::MAX_TITLE }>)]
    title: Option<String>,
    /// Do not wait for --pin-duty, --pin-rate or --pin-hours
    #[arg(long)]
    now: bool,
    /// Have the routers nearby keep it in shares, twice over
    #[arg(long)]
    spread: bool,
    #[command(flatten)]
    admin: AdminPort,
}

/// Remove pins. Their files stay until the room is needed
#[derive(clap::Args)]
#[group(id = "which", required = true, multiple = false, args = ["urls", "all"])]
pub(crate) struct UnpinArgs {
    /// As it was given to `pin`
    #[arg(value_name = "URL")]
    urls: Vec<Url>,
    /// All but those of the configuration
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    admin: AdminPort,
}

pub(crate) async fn unpin(UnpinArgs { urls, all, admin }: UnpinArgs) -> Result<()> {
    let count = admin.ask("/unpin", Some(&serde_json::to_string(&(!all).then_some(urls))?)).await?;
    println!("removed {}", counted(count, "pin"));
    Ok(())
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let specs = match args.from.as_ref().zip(args.registry.as_ref()) {
        Some((name, registry)) => args.specs_of_lockfile(name, registry).await?,
        None => args.specs()?,
    };
    let admin = args.admin;
    let route = if args.now { "/pin?now" } else { "/pin" };
    admin.ask::<()>(route, Some(&serde_json::to_string(&specs)?)).await?;
    let (pins, on_disk) = tokio::select! {
        ended = wait(admin, &specs, args.now) => ended?,
        _ = tokio::signal::ctrl_c() => bail!("interrupted; the daemon goes on, and `unpin` stops it"),
    };
    let (held, failed): (Vec<_>, Vec<_>) =
        pins.iter().partition(|pin| pin.state == PinCondition::Held);
    if args.registry.is_some() {
        let bytes = held.iter().map(|it| it.bytes).sum();
        println!("pinned {}: {}", counted(held.len(), "file"), Size(bytes));
    }
    for pin in held.iter().filter(|_| args.registry.is_none()) {
        let files = if pin.index || pin.site {
            format!(" in {}", counted(pin.file_count, "file"))
        } else {
            String::new()
        };
        println!(
            "{} {}: {}{files}",
            if pin.spread { "spread" } else { "pinned" },
            pin.url,
            Size(pin.bytes)
        );
        left_out(pin).iter().for_each(|note| eprintln!("note: {note}"));
        if pin.site && !pin.listed {
            eprintln!("note: residents see it on the portal only if it is pinned with --list");
        }
    }
    if !on_disk && held.iter().any(|pin| !pin.spread && !pin.in_config) {
        eprintln!("note: the daemon has no --store, so a restart loses what is pinned");
    }
    let describe = |pin: &&PinStatus| {
        let outlook =
            if pin.state == PinCondition::Failed { " (the daemon keeps trying)" } else { "" };
        format!("cannot pin {}: {}{outlook}", pin.url, pin.error.as_deref().unwrap_or_default())
    };
    let refused = failed.iter().filter(|pin| pin.state == PinCondition::Refused && !pin.index);
    let refused: Vec<_> = refused.map(|pin| &pin.url).collect();
    if !refused.is_empty() {
        _ = admin.ask::<usize>("/unpin", Some(&serde_json::to_string(&refused)?)).await;
    }
    match &*Vec::from_iter(failed.iter().map(describe)) {
        [] => Ok(()),
        [only] if pins.len() == 1 => bail!("{only}"),
        all => {
            all.iter().for_each(|line| eprintln!("{line}"));
            bail!("{} of {} are not held", all.len(), counted(pins.len(), "URL"))
        }
    }
}

impl Args {
    fn specs(&self) -> Result<Vec<PinSpec>> {
        let listed = self.title.clone().or(self.list.then(String::new)).map(Into::into);
        let spec =
            |url| PinSpec { spread: self.spread, listed: listed.clone(), ..PinSpec::of_url(url) };
        if let Some(url) = self.site.clone() {
            let limits = SiteLimits::new(self.depth, self.max_files, self.max_size.map(|it| it.0));
            return Ok(vec![PinSpec { site: Some(limits), ..spec(url) }]);
        }
        if let Some(url) = self.image.clone().or(self.model.clone()) {
            ensure!(
                cfg!(feature = "registries"),
                crate::small_build::lacks("pins of images and models")
            );
            return Ok(vec![PinSpec {
                is_index: true,
                patterns: self.patterns.clone(),
                ..spec(url)
            }]);
        }
        let urls = match self.from.as_deref() {
            None => distinct(self.urls.iter().cloned().map(Ok))?,
            Some(from) if from.contains("://") => {
                let url: Url = from.parse().with_context(|| format!("--from {from}"))?;
                return Ok(vec![PinSpec {
                    is_index: true,
                    patterns: self.patterns.clone(),
                    ..spec(url)
                }]);
            }
            Some(from) => read_list(from, &self.patterns)?,
        };
        ensure!(
            urls.len() == 1 || self.title.is_none(),
            "--title names one pin: give one URL, or --list"
        );
        Ok(urls.into_iter().map(spec).collect())
    }

    #[cfg(feature = "registries")]
    async fn specs_of_lockfile(&self, name: &str, registry: &Url) -> Result<Vec<PinSpec>> {
        let needs = super::lockfile::read(&read_text(name)?, registry).await;
        let needs = needs.with_context(|| format!("cannot pin {name}"))?;
        if !needs.elsewhere.is_empty() {
            eprintln!("note: these come from no registry, and are left out: {:?}", needs.elsewhere);
        }
        // An index has no hash, and is needed for whatever is chosen.
        let chosen = needs.files.into_iter().filter(|it| {
            let fits = |glob: &String| {
                matches(glob, &it.package) || matches(glob, it.spec.url.file_name())
            };
            self.patterns.is_empty() || it.spec.hash.is_none() || self.patterns.iter().any(fits)
        });
        let mut seen = HashSet::default();
        let specs = chosen.filter(|it| seen.insert(it.spec.url.hash()));
        let specs: Vec<_> = specs.map(|it| PinSpec { spread: self.spread, ..it.spec }).collect();
        ensure!(!specs.is_empty(), "{name} has no package from a registry");
        ensure!(
            specs.len() <= MAX_PINS,
            "{name} has over {MAX_PINS} files: choose some with --match"
        );
        Ok(specs)
    }

    #[cfg(not(feature = "registries"))]
    fn specs_of_lockfile(&self, _: &str, _: &Url) -> std::future::Ready<Result<Vec<PinSpec>>> {
        std::future::ready(Err(anyhow!(crate::small_build::lacks("pins of lockfiles"))))
    }
}

/// The URL of an image's manifest. Its name may begin with a router's, as its client is given it.
fn image(text: &str) -> Result<Url, String> {
    let router = text.split_once('/').filter(|it| it.0.contains(':') && !it.1.starts_with('/'));
    let (router, image) = router.unwrap_or((DEFAULT_LISTEN, text));
    let (name, digest) = image.split_once('@').map_or((image, None), |it| (it.0, Some(it.1)));
    let (name, tag) = name.split_once(':').unwrap_or((name, "latest"));
    let reference = digest.unwrap_or(tag);
    let is_plain = |it: &str, more| {
        !it.is_empty()
            && it.chars().all(|it| it.is_ascii_alphanumeric() || "._-".contains(it) || it == more)
    };
    let url = format!("http://{router}/v2/{name}/manifests/{reference}").parse().ok();
    let url = url.filter(|_| is_plain(name, '/') && is_plain(reference, ':'));
    url.ok_or("write it as library/alpine:3.20, or with @sha256:... in place of the tag".into())
}

/// The URL of a model's description.
fn model(text: &str) -> Result<Url, String> {
    let (url, revision) = text.rsplit_once('@').unwrap_or((text, "main"));
    let parts: Vec<_> = url.trim_end_matches('/').rsplitn(3, '/').collect();
    let url = match parts[..] {
        [name, org, root] if root.contains("://") => {
            let (root, kind) =
                root.strip_suffix("/datasets").map_or((root, "models"), |it| (it, "datasets"));
            let revision = encode(revision.as_bytes(), b"");
            format!("{root}/api/{kind}/{org}/{name}/revision/{revision}").parse().ok()
        }
        _ => None,
    };
    url.ok_or("write it as http://127.0.0.1:3128/hf/ORG/NAME@main".into())
}

/// Each URL once. It stops at the first that the daemon would have no room for.
fn distinct(urls: impl Iterator<Item = Result<Url>>) -> Result<Vec<Url>> {
    let (mut all, mut seen, mut bytes) = (Vec::new(), HashSet::default(), 0);
    for url in urls {
        let url = url?;
        if seen.insert(url.hash()) {
            bytes += url.as_str().len();
            all.push(url);
        }
        ensure!(all.len() <= MAX_PINS, "a router takes at most {MAX_PINS} pins: give fewer URLs");
        ensure!(
            bytes <= MAX_NAMES,
            "the URLs of one command may have {} together: give fewer at a time",
            Size(MAX_NAMES as u64)
        );
    }
    Ok(all)
}

fn read_text(name: &str) -> Result<String> {
    let read = match name {
        "-" => read_at_most(io::stdin(), MAX_LIST),
        path => read_file(path.as_ref(), MAX_LIST),
    };
    let cannot = || format!("cannot read {name}, a list of at most {MAX_PINS} pins");
    text_of(&read.with_context(cannot)?, &name)
}

fn read_list(name: &str, patterns: &[String]) -> Result<Vec<Url>> {
    let text = read_text(name)?;
    let is_lockfile = name.ends_with(".lock") || name.ends_with("-lock.json");
    ensure!(
        !is_lockfile,
        "give a lockfile with --registry, and the mirror's URL that its client uses"
    );
    ensure!(parse_list(&text).next().is_some(), "{name} has no URL");
    let is_chosen = |url: &Url| {
        let fits = |it: &String| matches(it, url.file_name()) || matches(it, url.as_str());
        patterns.is_empty() || patterns.iter().any(fits)
    };
    let urls = parse_list(&text).filter(|url| url.as_ref().map_or(true, is_chosen));
    let urls = distinct(urls.map(|it| it.map_err(|(line, why)| anyhow!("{name}:{line}: {why}"))))?;
    ensure!(!urls.is_empty(), "no URL in {name} fits --match");
    Ok(urls)
}

/// One URL on each line. An error has the number of its line.
fn parse_list(text: &str) -> impl Iterator<Item = Result<Url, (usize, String)>> {
    let parse = |(line, number): (&str, usize)| {
        let mut words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
        let url = words.next()?.trim_matches(['"', '\'', '\u{feff}']).parse::<Url>();
        Some(match (url, words.next()) {
            (Ok(url), None) => Ok(url),
            (Ok(_), Some(_)) => {
                Err((number, "give one URL on each line, with %20 for a space".into()))
            }
            (Err(error), _) => {
                Err((number, format!("{error}; an index is given by its URL, not as a file")))
            }
        })
    };
    text.lines().zip(1..).filter_map(parse)
}

/// What the URLs of all `specs` begin with, as far as that can go in a query as it is.
fn common_prefix(specs: &[PinSpec]) -> &str {
    let first = specs.first().map_or("", |spec| spec.url.as_str());
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b":/.-_~%+".contains(&byte);
    let shared = |spec: &PinSpec| {
        let pairs = first.bytes().zip(spec.url.as_str().bytes());
        pairs.take_while(|&(a, b)| a == b && is_plain(a)).count()
    };
    &first[..specs.iter().map(shared).min().unwrap_or(0)]
}

/// Shows progress until each pin is held or has failed. Also returns whether they are on a disk.
async fn wait(
    admin: AdminPort,
    specs: &[PinSpec],
    is_urgent: bool,
) -> Result<(Vec<PinStatus>, bool)> {
    let key =
        |url: &str, kind: [bool; 2], patterns: &[String]| (url.to_owned(), kind, patterns.to_vec());
    let own = |it: &PinSpec| key(it.url.as_str(), [it.is_index, it.site.is_some()], &it.patterns);
    let (ours, mut pace): (HashSet<_>, _) = (specs.iter().map(own).collect(), Pace::default());
    let (mut pause, mut answered, mut progress) =
        (PIN_COMMAND_POLL.0, Instant::now(), Progress::new());
    let (path, mut rest) =
        (format!("/pins.json?limit=0&prefix={}", common_prefix(specs)), Duration::ZERO);
    loop {
        tokio::time::sleep(rest).await;
        let began = Instant::now();
        let listing = admin.ask(&path, None).await;
        rest = pause.max((REST * began.elapsed()).min(PROGRESS_LINE_EVERY));
        pause = pause.mul_f32(1.2).min(PIN_COMMAND_POLL.1);
        let PinListing { mut pins, waiting_for_hours, on_disk, .. } = match listing {
            Ok(listing) => listing,
            Err(_) if answered.elapsed() < PIN_COMMAND_PATIENCE => continue,
            Err(error) => return Err(error),
        };
        answered = Instant::now();
        pins.retain(|pin| ours.contains(&key(&pin.url, [pin.index, pin.site], &pin.patterns)));
        ensure!(
            pins.len() == ours.len(),
            "the pin is gone: it was unpinned, or the daemon restarted with no --store"
        );
        let is_pending =
            |pin: &&PinStatus| matches!(pin.state, PinCondition::Waiting | PinCondition::Fetching);
        if !pins.iter().any(|pin| is_pending(&pin)) {
            return Ok((pins, on_disk));
        }
        let (held, all) = pins
            .iter()
            .fold((0, 0), |sum, it| (sum.0 + it.held_bytes, it.bytes.saturating_add(sum.1)));
        progress.show(&match waiting_for_hours.filter(|_| !is_urgent) {
            Some(hours) => format!("waiting for --pin-hours {hours}"),
            None if all == 0 => "looking it up".to_owned(),
            None => {
                let left = pace.time_left(Instant::now(), held, all);
                let left =
                    left.map(|it| format!(", about {} left", span(it.as_secs().max(1) as i64)));
                let percent = held.saturating_mul(100) / all;
                format!("{} of {} ({percent}%){}", Size(held), Size(all), left.unwrap_or_default())
            }
        });
    }
}

/// How much was held at each look of the last minute.
#[derive(Default)]
struct Pace(VecDeque<(Instant, u64)>);

impl Pace {
    fn time_left(&mut self, now: Instant, held: u64, all: u64) -> Option<Duration> {
        self.0.retain(|&(at, then)| then <= held && now - at <= Duration::from_secs(60));
        self.0.push_back((now, held));
        let &(at, then) = self.0.front()?;
        let rate = (held - then) as f64 / (now - at).as_secs_f64();
        Duration::try_from_secs_f64(all.saturating_sub(held) as f64 / rate).ok()
    }
}

/// One line that is rewritten on a terminal, and a line now and then elsewhere.
struct Progress {
    on_terminal: bool,
    next_line: Instant,
    last: String,
}

impl Progress {
    fn new() -> Self {
        let next_line = Instant::now() + PIN_COMMAND_POLL.1;
        Self { on_terminal: io::stderr().is_terminal(), next_line, last: String::new() }
    }

    fn show(&mut self, line: &str) {
        if self.on_terminal {
            eprint!("\r{line}\x1b[K");
        } else if line != self.last && Instant::now() >= self.next_line {
            eprintln!("{line}");
            (self.next_line, self.last) = (Instant::now() + PROGRESS_LINE_EVERY, line.to_owned());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.on_terminal {
            eprint!("\r\x1b[K");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_list(text: &str) -> Result<Vec<Url>, (usize, String)> {
        super::parse_list(text).collect()
    }

    #[test]
    fn a_list_is_read_as_people_save_it() {
        let text = "\u{feff}# images\r\n\r\n  http://h/a\t# first\r\n\"http://h/b#part\"\u{a0}\r";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            let urls = parse_list(&text_of(bytes, &"list").unwrap()).unwrap();
            assert_eq!(Vec::from_iter(urls.iter().map(Url::as_str)), ["http://h/a", "http://h/b"]);
        }
        assert_eq!(parse_list("http://h/a\n\nh/b").unwrap_err().0, 3);
        assert!(parse_list("http://h/a b").unwrap_err().1.contains("%20"));
    }
}
