//! `cache-user get`: a download through the local daemon's proxy.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail};
use cache_core::quantity::Size;
use http::{Request, Response, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;

use super::connection;
use crate::config::{DEFAULT_LISTEN, socket};
use crate::os::with_suffix;
use crate::rules::fields::STORY;
use crate::rules::url::Url;

const MAX_REDIRECTS: usize = 10;

/// Fetch a URL through the daemon
#[derive(clap::Args)]
pub(crate) struct Args {
    /// An http:// or https:// URL; redirects are followed
    url: Url,
    /// Save it here, and only if it arrives whole [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Tell the steps tried, who answered, and who kept a copy
    #[arg(short, long)]
    verbose: bool,
    /// Fail if only an expired copy can be had
    #[arg(long)]
    fresh: bool,
    /// The daemon's proxy port
    #[arg(long, value_name = "ADDR:PORT", default_value = super::connection::setting("listen", DEFAULT_LISTEN), value_parser = socket)]
    listen: SocketAddr,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let began = Instant::now();
    let mut output = Output::open(args.output.as_deref())?;
    let download = async {
        let mut body = args.follow_redirects().await?;
        #[cfg(feature = "terminal")]
        let bar = progress_bar(hyper::body::Body::size_hint(&body).exact(), args.output.is_none())?;
        let mut len = 0;
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| anyhow!("the transfer broke off after {}", Size(len)))?;
            let bytes = frame.into_data().unwrap_or_default();
            output.write(&bytes)?;
            len += bytes.len() as u64;
            #[cfg(feature = "terminal")]
            bar.set_position(len);
        }
        anyhow::Ok(len)
    };
    let len = tokio::select! {
        len = download => len?,
        _ = tokio::signal::ctrl_c(), if args.output.is_some() => bail!("interrupted"),
    };
    output.finish()?;
    if args.verbose {
        eprintln!("{} in {:.1?}", Size(len), began.elapsed());
    }
    Ok(())
}

impl Args {
    /// Returns the body of a successful response.
    async fn follow_redirects(&self) -> Result<Incoming> {
        let mut url = self.url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let response = self.request(&url).await?;
            if self.verbose {
                tell(&url, &response);
            }
            let status = response.status();
            let mut warnings = response.headers().get_all(header::WARNING).iter();
            if self.fresh && warnings.any(|it| it.as_bytes().starts_with(b"110")) {
                bail!("{url}: only an expired copy can be had");
            }
            match response.headers().get(header::LOCATION) {
                _ if status.is_success() => return Ok(response.into_body()),
                Some(location) if status.is_redirection() => {
                    let next = url.join(&String::from_utf8_lossy(location.as_bytes()));
                    url = next.with_context(|| format!("cannot follow the redirect from {url}"))?;
                }
                _ => bail!("{url}: {status}{}", daemons_reason(response).await.unwrap_or_default()),
            }
        }
        bail!("{} redirects more than {MAX_REDIRECTS} times", self.url)
    }

    async fn request(&self, url: &Url) -> Result<Response<Incoming>> {
        let proxy = self.listen;
        let mut sender = connection::open(proxy, "--listen").await?;
        let mut request = Request::get(url.as_str()).header(header::HOST, url.authority());
        if self.verbose {
            request = request.header(STORY, "?1");
        }
        let response = sender.send_request(request.body(Full::default())?).await;
        response
            .with_context(|| format!("the daemon at {proxy} broke off before answering for {url}"))
    }
}

fn tell(url: &Url, response: &Response<Incoming>) {
    eprintln!("{url}: {}", response.status());
    let headers = response.headers();
    for (number, step) in (1..).zip(headers.get_all(STORY)) {
        eprintln!("{number:>3}  {}", printable(step.as_bytes()));
    }
    if !headers.contains_key(STORY) && headers.contains_key(header::CACHE_STATUS) {
        eprintln!("  1  answered by the origin, and not shared");
    }
}

/// The daemon's own errors are a line of text. An origin's error page is not worth showing.
async fn daemons_reason(response: Response<Incoming>) -> Option<String> {
    let body = Limited::new(response.into_body(), 1024).collect().await.ok()?.to_bytes();
    body.strip_prefix(b"cache-user").map(printable)
}

fn printable(text: &[u8]) -> String {
    String::from_utf8_lossy(text).replace(char::is_control, "")
}

#[cfg(feature = "terminal")]
fn progress_bar(len: Option<u64>, to_stdout: bool) -> Result<indicatif::ProgressBar> {
    use std::io::IsTerminal;

    use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

    let template = match len {
        Some(_) => "{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}",
        None => "{spinner} {bytes} {bytes_per_sec}",
    };
    let target = match to_stdout && io::stdout().is_terminal() {
        true => ProgressDrawTarget::hidden(),
        false => ProgressDrawTarget::stderr(),
    };
    Ok(ProgressBar::with_draw_target(len, target)
        .with_style(ProgressStyle::with_template(template)?))
}

/// Where the body goes. A file is written under another name until it is whole, so that half a
/// firmware image is never there to be flashed.
struct Output {
    writer: Box<dyn Write>,
    name: String,
    /// The draft, and the file that it becomes.
    rename: Option<(PathBuf, PathBuf)>,
}

impl Output {
    fn open(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path.filter(|&path| path != Path::new("-")) else {
            return Ok(Self {
                writer: Box::new(io::stdout()),
                name: "standard output".into(),
                rename: None,
            });
        };
        let name = path.display().to_string();
        // A device, a pipe or a link is written through, and never replaced.
        let in_place = path.symlink_metadata().is_ok_and(|found| !found.is_file());
        let draft = with_suffix(path, &format!(".{}.part", std::process::id()));
        let file = if in_place { File::create(path) } else { File::create_new(&draft) };
        let writer = Box::new(file.with_context(|| format!("cannot write {name}"))?);
        Ok(Self { writer, name, rename: (!in_place).then(|| (draft, path.into())) })
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.writer.write_all(bytes).with_context(|| format!("cannot write {}", self.name))
    }

    fn finish(mut self) -> Result<()> {
        let flushed = self.writer.flush();
        let named = flushed.and_then(|()| {
            self.rename.iter().try_for_each(|(draft, path)| fs::rename(draft, path))
        });
        named.with_context(|| format!("cannot write {}", self.name))
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        if let Some((draft, _)) = &self.rename {
            let _ = fs::remove_file(draft);
        }
    }
}
