//! Opening, listing and searching a published folder, with no way out of it. All of this blocks.

use std::collections::{BTreeSet, VecDeque};
use std::ffi::OsStr;
use std::fs::{DirEntry, File, Metadata};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::Instant;

use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

use super::{Entry, Listing, PAGE, Words};
use crate::rules::url::{decode, encode};

pub(crate) const INDEX: &str = "index.html";

/// The names with a leading dot that are meant to be fetched. OpenWrt's servers have the last two.
const NOT_HIDDEN: [&str; 3] = [".well-known", ".overview.json", ".versions.json"];

/// The most bytes in the paths of the folders that wait to be searched.
const MAX_WAITING: usize = 256 << 10;

fn is_hidden(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b".") && NOT_HIDDEN.iter().all(|it| name != *it)
}

/// The folder itself, and where `path` leads in it once links are followed.
fn resolve(folder: &Path, path: &[u8]) -> io::Result<(PathBuf, PathBuf)> {
    let (folder, asked) = (folder.canonicalize()?, [b".", path].concat());
    let asked = Path::new(OsStr::from_bytes(&asked));
    let resolved = folder.join(asked).canonicalize()?;
    let outside = |_| io::Error::other("it leads out of the folder");
    let inside = resolved.strip_prefix(&folder).map_err(outside)?.to_owned();
    match asked.iter().skip(1).chain(&inside).any(is_hidden) {
        true => Err(io::Error::other("it is hidden")),
        false => Ok((folder, inside)),
    }
}

/// The resolved path is opened a step at a time, following no link, so one that is swapped in after
/// the check leads nowhere.
pub(crate) fn open(folder: &Path, path: &[u8]) -> io::Result<(File, Metadata)> {
    let (folder, inside) = resolve(folder, path)?;
    // Opening a FIFO must not wait for a writer.
    let flags = OFlag::O_RDONLY
        | OFlag::O_NOFOLLOW
        | OFlag::O_NONBLOCK
        | OFlag::O_CLOEXEC
        | OFlag::O_NOCTTY;
    let step = |parent: File, name| openat(parent, name, flags, Mode::empty()).map(File::from);
    let file = inside.iter().try_fold(File::open(&folder)?, step)?;
    let metadata = file.metadata()?;
    Ok((file, metadata))
}

struct Name {
    bytes: Vec<u8>,
    is_folder: bool,
    is_link: bool,
}

/// What is published of the folder at `path`, which ends in a slash.
fn names<'a>(folder: &'a Path, path: &'a [u8]) -> io::Result<impl Iterator<Item = Name> + 'a> {
    let (root, inside) = resolve(folder, path)?;
    let describe = move |entry: DirEntry| {
        let name = Some(entry.file_name()).filter(|it| !it.as_bytes().starts_with(b"."))?;
        let (bytes, mut kind) = (name.into_vec(), entry.file_type().ok()?);
        let is_link = kind.is_symlink();
        if is_link {
            kind = open(folder, &[path, &bytes].concat()).ok()?.1.file_type();
        }
        let is_folder = kind.is_dir();
        (is_folder || kind.is_file()).then_some(Name { bytes, is_folder, is_link })
    };
    Ok(root.join(inside).read_dir()?.flatten().filter_map(describe))
}

/// For the file or folder at `path`. The link leaves out the first `skip` bytes of that.
fn entry(folder: &Path, path: &[u8], skip: usize, is_folder: bool) -> Entry {
    let file = || folder.join(OsStr::from_bytes(&[b".", path].concat())).metadata().ok();
    let link = encode(&path[skip..], b"/") + if is_folder { "/" } else { "" };
    Entry { link, bytes: (!is_folder).then(file).flatten().map(|it| it.len()) }
}

/// Folders come first. Only one page is ever in memory, however many names there are.
pub(crate) fn list(folder: &Path, path: &[u8], after: &str) -> io::Result<Listing> {
    let place = |name: Vec<u8>, is_folder: bool| (!is_folder, name.to_ascii_lowercase(), name);
    let after =
        place(decode(after.trim_end_matches('/')), after.is_empty() || after.ends_with('/'));
    let (mut page, mut has_more, mut has_index) = (BTreeSet::new(), false, false);
    for name in names(folder, path)? {
        has_index |= name.bytes == INDEX.as_bytes();
        page.extend(Some(place(name.bytes, name.is_folder)).filter(|it| *it > after));
        has_more |= page.len() > PAGE && page.pop_last().is_some();
    }
    let entries =
        Vec::from_iter(page.into_iter().map(|(is_file, _, name)| {
            entry(folder, &[path, &name].concat(), path.len(), !is_file)
        }));
    let next = entries.last().filter(|_| has_more).map(|it| it.link.clone());
    Ok(Listing { entries, next, has_index })
}

/// Up to `most` names that fit, the least deep first. Also says whether that is all of them.
pub(crate) fn search(
    folder: &Path,
    words: &Words,
    most: usize,
    until: Instant,
) -> (Vec<Entry>, bool) {
    let (mut found, mut is_all) = (Vec::new(), true);
    let (mut waiting, mut waiting_bytes) = (VecDeque::from([b"/".to_vec()]), 1);
    while let Some(path) = waiting.pop_front() {
        waiting_bytes -= path.len();
        for name in names(folder, &path).into_iter().flatten() {
            let whole = [&path[..], &name.bytes].concat();
            if words.fit(&name.bytes) {
                found.push(entry(folder, &whole, 1, name.is_folder));
            }
            if found.len() > most || Instant::now() >= until {
                found.truncate(most);
                return (found, false);
            }
            // What a link leads to is searched where it lies.
            if name.is_folder && !name.is_link {
                is_all &= waiting_bytes < MAX_WAITING;
                if waiting_bytes < MAX_WAITING {
                    waiting_bytes += whole.len() + 1;
                    waiting.push_back([&whole[..], b"/"].concat());
                }
            }
        }
    }
    (found, is_all)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::fs;
    use std::os::unix::fs::symlink;
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn neither_a_dotfile_nor_a_link_to_one_or_to_the_outside_is_published() {
        let dir = tempfile::tempdir().unwrap();
        let at = |name: &str| dir.path().join(name);
        [".git", ".well-known"].iter().for_each(|it| fs::create_dir(at(it)).unwrap());
        for name in [".env", ".git/config", ".well-known/config", "Öl.txt"] {
            fs::write(at(name), "x").unwrap();
        }
        for (to, name) in [(".env", "env"), ("/etc", "etc"), ("Öl.txt", ".oil"), (".", "loop")] {
            symlink(to, at(name)).unwrap();
        }
        for path in ["/.env", "/env", "/.oil", "/.git/config", "/loop/.env", "/etc/passwd"] {
            assert!(open(dir.path(), path.as_bytes()).is_err(), "{path}");
        }
        assert!(open(dir.path(), b"/.well-known/config").is_ok());
        assert!(list(dir.path(), b"/.git/", "").is_err());
        let links = |all: Vec<Entry>| Vec::from_iter(all.into_iter().map(|it| it.link));
        assert_eq!(links(list(dir.path(), b"/", "").unwrap().entries), ["loop/", "%C3%96l.txt"]);
        let until = Instant::now() + Duration::from_secs(60);
        let found = |text| links(search(dir.path(), &Words::of(text), 9, until).0);
        assert_eq!([found("TXT öL"), found("config")], [vec!["%C3%96l.txt"], vec![]]);
    }

    proptest! {
        #![proptest_config(proptest::test_runner::Config { cases: 6, ..crate::rules::fixtures::seeded() })]

        #[test]
        fn the_pages_have_every_name_once(
            names: Vec<(Vec<u8>, bool)>,
            more in prop::collection::vec(("[aA]{1,9}", any::<bool>()), 0..900),
        ) {
            let is_name = |it: &[u8]| !it.is_empty() && it[0] != b'.' && !it.contains(&0) && !it.contains(&b'/');
            let all = names.into_iter().chain(more.into_iter().map(|(name, it)| (name.into(), it)));
            let all = BTreeMap::from_iter(all.filter(|(name, _)| is_name(name)));
            let dir = tempfile::tempdir().unwrap();
            for (name, &is_folder) in &all {
                let path = dir.path().join(OsStr::from_bytes(name));
                if is_folder { fs::create_dir(path) } else { fs::write(path, "") }.unwrap();
            }
            let (mut listed, mut after) = (Vec::new(), Some(String::new()));
            while let Some(page) = after.map(|it| list(dir.path(), b"/", &it).unwrap()) {
                prop_assert!(page.entries.len() <= PAGE);
                listed.extend(page.entries.iter().map(|it| decode(it.link.trim_end_matches('/'))));
                after = page.next;
            }
            listed.sort();
            prop_assert_eq!(listed, Vec::from_iter(all.into_keys()));
        }
    }
}
