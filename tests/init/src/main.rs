//! The first process of an emulated router. Debian has no shell for big-endian MIPS, so this does
//! what the lab asks of it, over a network card that is no part of the mesh.
//!
//! Each TCP connection carries one line of words, and for `write` the file's bytes. The reply is the
//! output, and then a last line that is `ok` or the error. `cache_lab::Guest` is the other end.

mod netlink;

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::mount::{MsFlags, mount};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use nix::time::{ClockId, clock_settime};
use nix::unistd::Pid;

fn main() -> Result<()> {
    ensure!(std::process::id() == 1, "this program is only for the lab's emulated routers");
    for (kind, path) in
        [("devtmpfs", "/dev"), ("proc", "/proc"), ("sysfs", "/sys"), ("tmpfs", "/tmp")]
    {
        fs::create_dir_all(path)?;
        mount(Some(kind), path, Some(kind), MsFlags::empty(), None::<&str>)
            .with_context(|| format!("cannot mount {path}"))?;
    }
    if cfg!(target_arch = "mips") {
        share_pci_interrupts().context("cannot set up the interrupt controller")?;
    }
    // The kernel hands these over from its command line.
    let [mac, address] = ["control_mac", "control_address"].map(std::env::var);
    let address: std::net::SocketAddr = address?.parse()?;
    netlink::bring_up("00:00:00:00:00:00", "lo")?;
    netlink::bring_up(&mac?, "control")?;
    netlink::add_address("control", address.ip(), 30)?;
    for stream in TcpListener::bind(address)?.incoming() {
        let mut stream = stream?;
        // Reading a large file must not take the memory that a test has counted on.
        setsockopt(&stream, sockopt::SndBuf, &(32 << 10))?;
        thread::spawn(move || {
            let verdict =
                serve(&stream).map_or_else(|error| format!("{error:#}"), |()| "ok".into());
            // Nobody may be left to tell.
            _ = write!(stream, "\n{verdict}");
            _ = stream.shutdown(Shutdown::Write);
        });
    }
    Ok(())
}

/// Makes IRQs 10 and 11 level-triggered, which QEMU leaves undone. The
/// network cards share one, and with edges it stops for good once two raise it together.
fn share_pci_interrupts() -> io::Result<()> {
    const ELCR_8_TO_15: u64 = 0x4d1;
    File::options().write(true).open("/dev/port")?.write_all_at(&[0b1100], ELCR_8_TO_15)
}

fn serve(mut stream: &TcpStream) -> Result<()> {
    let (mut request, mut line) = (BufReader::new(stream), String::new());
    request.read_line(&mut line)?;
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        [] => {}
        ["link", mac, name] => netlink::bring_up(mac, name)?,
        ["address", device, addr, len] => {
            netlink::add_address(device, addr.parse()?, len.parse()?)?
        }
        ["route", to, via, device] => netlink::add_route(to.parse()?, via.parse()?, device)?,
        ["clock", seconds] => {
            clock_settime(ClockId::CLOCK_REALTIME, TimeSpec::new(seconds.parse()?, 0))?
        }
        ["read", path] => _ = io::copy(&mut File::open(path)?, &mut stream)?,
        ["write", path] => {
            fs::create_dir_all(Path::new(path).parent().context("a file has a folder")?)?;
            io::copy(&mut request, &mut File::create(path)?)?;
        }
        ["remove", path] => fs::remove_file(path)?,
        ["list", path] => {
            for entry in fs::read_dir(path)? {
                let entry = entry?;
                let mark = if entry.file_type().is_ok_and(|kind| kind.is_dir()) { "/" } else { "" };
                writeln!(stream, "{}{mark}", entry.file_name().display())?;
            }
        }
        // Not zeros, which would take no pages.
        ["occupy", bytes] => _ = std::hint::black_box(vec![1_u8; bytes.parse()?].leak()),
        ["peak", name] => report_peak(name, stream)?,
        ["signal", pid, name] => kill(Pid::from_raw(pid.parse()?), name.parse::<Signal>()?)?,
        ["run", program, ref args @ ..] => run(Command::new(program).args(args), stream)?,
        _ => bail!("no such request: {line}"),
    }
    Ok(())
}

/// Sends a field of `/proc/meminfo` as it is now, and its highest value once the other end has
/// finished sending. A peak may last for milliseconds, so the lab could not catch it by asking.
fn report_peak(name: &str, mut stream: &TcpStream) -> Result<()> {
    let read = || -> Result<u64> {
        let meminfo = fs::read_to_string("/proc/meminfo")?;
        let words = meminfo.split([':', ' ', '\n']).filter(|word| !word.is_empty());
        Ok(words.skip_while(|word| *word != name).nth(1).context("no such field")?.parse()?)
    };
    let mut peak = read()?;
    writeln!(stream, "{peak}")?;
    stream.set_read_timeout(Some(Duration::from_millis(1)))?;
    while stream.read(&mut [0]).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
        peak = peak.max(read()?);
    }
    Ok(write!(stream, "{peak}")?)
}

/// Sends a program's output to `stream`, and kills the program if the other end closes it.
fn run(command: &mut Command, stream: &TcpStream) -> Result<()> {
    let output = || stream.try_clone().map(OwnedFd::from);
    command.current_dir("/tmp").stdin(Stdio::null()).stdout(output()?).stderr(output()?);
    let mut child = command.spawn()?;
    let (pid, mut watched) = (Pid::from_raw(child.id().try_into()?), stream.try_clone()?);
    // A guest starts too few programs for an id to be used twice.
    thread::spawn(move || {
        _ = watched.read(&mut [0]);
        _ = kill(pid, Signal::SIGKILL);
    });
    let status = child.wait()?;
    ensure!(status.success(), "{status}");
    Ok(())
}
