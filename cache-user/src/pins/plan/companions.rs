//! What an index's client asks for besides the index and its files: signatures, other lists, and
//! names that do not exist. A client goes on after a 404, but gives up at any other error.

use std::rc::Rc;

use crate::pins::attempt::PinAttempt;
use crate::pins::error::PinError;
use crate::pins::index::apt_release::{
    AptRelease, COMPRESSIONS, Demand, List, ReleaseReader, split_compression,
};
use crate::pins::index::selection::{IndexFormat, Listed, folder_of, url_in};
use crate::pins::pinned_url::PinnedUrl;
use crate::pins::snapshot::SnapshotFile;
use crate::rules::packages::spelling::APT_ESCAPES;
use crate::rules::url::Url;

/// What a list of checksums may be signed in.
const SIGNATURES: [&str; 4] = [".asc", ".sig", ".gpg", ".sign"];

/// The most lists, and the most bytes of them, that are pinned although not every client needs them.
const MAX_EXTRAS: (usize, u64) = (128, 32 << 20);

/// About what a list takes beside its bytes.
const OVERHEAD: u64 = 40 << 10;

pub(in crate::pins) struct Companions<'a> {
    attempt: &'a PinAttempt<'a>,
    index: &'a Rc<Url>,
    pub parts: Vec<SnapshotFile>,
    /// What some clients ask for, and is not pinned.
    pub left_out: Vec<String>,
}

/// An apt repository's release, and its folder. With no `file`, apt guesses which lists there are.
pub(in crate::pins) struct Suite {
    folder: String,
    file: Option<Rc<Url>>,
    release: AptRelease,
}

impl Suite {
    /// What it says of the index as that is packed, and as it is unpacked.
    pub(in crate::pins) fn describe(&self, index: &Rc<Url>) -> [Listed; 2] {
        let list = self.release.lists.get(&self.release.index);
        [split_compression(index.path()).1, COMPRESSIONS.len() - 1].map(|compression| {
            match list.and_then(|list| list.files.get(&compression)) {
                Some(it) => Listed { url: index.clone(), len: Some(it.len), hashes: it.hashes() },
                None => Listed::plain(index),
            }
        })
    }

    /// The same list as the index, packed with gzip, if the release has a hash of that.
    pub(in crate::pins) fn gzipped(&self, index: &Url) -> Option<Listed> {
        let path = [split_compression(index.path()).0, ".gz"].concat();
        let url = index.with_path(&path, None).ok().filter(|url| url != index)?;
        let [packed, _] = self.describe(&url.into());
        Some(packed).filter(|it| !it.hashes.is_empty())
    }

    /// The error for something that apt would not accept.
    pub(in crate::pins) fn fault(&self, why: &str) -> PinError {
        let error = PinError::Inconsistent(why.into());
        match &self.file {
            Some(file) => error.at(file),
            None => error,
        }
    }
}

/// The folders that may have the release of `index`, the likeliest first. Both a suite's name and a
/// component's may have slashes.
fn suite_folders(index: &Url) -> Vec<&str> {
    let folder = folder_of(index);
    let (Some(dists), Some(binary)) = (folder.rfind("/dists/"), folder.rfind("/binary-")) else {
        return vec![folder];
    };
    let component = folder[..binary].trim_end_matches("/debian-installer");
    let ends = component.rmatch_indices('/').map(|(at, _)| at);
    let folders = ends.filter(|&at| at > dists + "/dists/".len()).map(|at| &folder[..=at]);
    Some(Vec::from_iter(folders.take(3))).filter(|it| !it.is_empty()).unwrap_or(vec![folder])
}

impl<'a> Companions<'a> {
    pub(in crate::pins) fn new(attempt: &'a PinAttempt<'a>, index: &'a Rc<Url>) -> Self {
        Self { attempt, index, parts: Vec::new(), left_out: Vec::new() }
    }

    /// Pins the file, or else the 404 that stands for it.
    async fn ask(&mut self, listed: Listed) -> Result<Option<Rc<PinnedUrl>>, PinError> {
        let pinned_url = match self.attempt.kept(&listed) {
            Some(pinned_url) => pinned_url,
            None => {
                let asked = self.attempt.obtain_any(&listed.url, false).await;
                asked.map_err(|error| error.at(&listed.url))?
            }
        };
        let is_absent = pinned_url.record.is_absent;
        let listed = if is_absent { Listed::plain(&listed.url) } else { listed };
        self.attempt.spend(SnapshotFile::new(listed.clone(), None).memory(self.index))?;
        self.parts.push(SnapshotFile {
            is_companion: true,
            ..SnapshotFile::new(listed, Some(Rc::clone(&pinned_url)))
        });
        Ok(Some(pinned_url).filter(|_| !is_absent))
    }

    /// The same for what a client may do without, if the origin's answer cannot be stored.
    async fn try_ask(&mut self, folder: &str, name: &str) -> Result<bool, PinError> {
        let url = self.url(folder, name)?;
        match self.ask(Listed::plain(&url)).await {
            Err(error) if error.is_unstorable() => {
                self.left_out.push(name.into());
                Ok(false)
            }
            asked => asked.map(|pinned_url| pinned_url.is_some()),
        }
    }

    fn url(&self, folder: &str, name: &str) -> Result<Rc<Url>, PinError> {
        let too_long = || PinError::Unfit(format!("the URL of its {name} is too long"));
        url_in(self.index, folder, name, APT_ESCAPES).map(Rc::new).ok_or_else(too_long)
    }

    /// For any client but apt.
    pub(in crate::pins) async fn add_signatures(
        &mut self,
        format: IndexFormat,
    ) -> Result<(), PinError> {
        let (folder, own) = (folder_of(self.index), self.index.file_name());
        let names = match format {
            IndexFormat::Opkg => vec!["Packages.gz".into(), "Packages.sig".into()],
            IndexFormat::Checksums => {
                let own = String::from_utf8_lossy(&self.index.decoded_path()).into_owned();
                let own = own.rsplit('/').next().unwrap_or_default();
                SIGNATURES.iter().map(|ending| format!("{own}{ending}")).collect()
            }
            _ => Vec::new(),
        };
        for name in names.iter().filter(|name| *name != own) {
            self.try_ask(folder, name).await?;
        }
        Ok(())
    }

    /// Finds and reads the release, as apt does.
    pub(in crate::pins) async fn find_suite(
        &mut self,
        patterns: &[String],
    ) -> Result<Suite, PinError> {
        let (cx, folders) = (self.attempt.cx, suite_folders(self.index));
        let reader =
            |folder: &str| ReleaseReader::new(&self.index.path()[folder.len()..], patterns);
        let mut readers: Vec<_> = folders.iter().map(|it| (*it, reader(it))).rev().collect();
        let none = reader(folders[0]).finish().map_err(PinError::Unreadable)?;
        while let Some((folder, mut reader)) = readers.pop() {
            for name in ["InRelease", "Release"] {
                let url = self.url(folder, name)?;
                let Some(pinned_url) = self.ask(Listed::plain(&url)).await? else { continue };
                pinned_url.pin_whole(cx)?;
                let mut sink = |bytes: &[u8]| reader.push(bytes).map_err(PinError::Unreadable);
                pinned_url.read(cx, Some(&mut sink)).await.map_err(|error| error.at(&url))?;
                let release = reader.finish().map_err(PinError::Unreadable)?;
                let suite = Suite { folder: folder.into(), file: Some(url), release };
                let [earliest, latest] = pinned_url.origin_time(cx)?;
                suite.release.check_dates(earliest, latest).map_err(|why| suite.fault(&why))?;
                if name == "Release" {
                    self.ask(Listed::plain(&self.url(folder, "Release.gpg")?)).await?;
                }
                return Ok(suite);
            }
        }
        Ok(Suite { folder: folders[0].into(), file: None, release: none })
    }

    /// The lists that every client of the index asks for.
    pub(in crate::pins) async fn add_lists(&mut self, suite: &Suite) -> Result<(), PinError> {
        let Suite { folder, release, .. } = suite;
        if release.has_lists {
            if !release.lists.contains_key(&release.index) {
                return Err(suite.fault(&format!("it does not list {}", release.index)));
            }
            for (path, list) in release.lists.iter().filter(|(_, it)| it.demand == Demand::All) {
                self.add_list(suite, path, list).await?;
            }
            return Ok(());
        }
        let others = match release.target() {
            Some((component, _)) => ["binary-all/Packages", "i18n/Translation-en"]
                .map(|it| format!("{component}/{it}"))
                .into(),
            None => vec!["en".to_owned()],
        };
        for path in others.iter().filter(|it| **it != release.index).chain([&release.index]) {
            for name in COMPRESSIONS.map(|ending| format!("{path}{ending}")) {
                if self.url(folder, &name)? == *self.index || self.try_ask(folder, &name).await? {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Asks for a list under each name that apt tries, until one is there.
    async fn add_list(&mut self, suite: &Suite, path: &str, list: &List) -> Result<(), PinError> {
        for (&compression, file) in &list.files {
            let by_hash = file.by_hash().filter(|_| suite.release.by_hash);
            let by_hash = by_hash.map(|it| [path.trim_end_matches(|it| it != '/'), &it].concat());
            for name in by_hash.into_iter().chain([[path, COMPRESSIONS[compression]].concat()]) {
                let url = self.url(&suite.folder, &name)?;
                let is_index = url == *self.index;
                let listed = Listed { url, len: Some(file.len), hashes: file.hashes() };
                if is_index || self.ask(listed).await?.is_some() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// The lists that only some clients ask for, as far as they fit in a small part of the store and
    /// in `room` more bytes.
    pub(in crate::pins) async fn add_extras(
        &mut self,
        suite: &Suite,
        mut room: u64,
    ) -> Result<(), PinError> {
        let len_of = |list: &List| list.files.values().next().map_or(0, |file| file.len);
        let mut lists = Vec::from_iter(&suite.release.lists);
        lists.retain(|(_, list)| list.demand != Demand::All);
        lists.sort_by_key(|(_, list)| (list.demand, len_of(list)));
        let mut budget = MAX_EXTRAS.1.min(self.attempt.cx.options().limit() / 8);
        for (count, (path, list)) in lists.into_iter().enumerate() {
            let (len, before) = (len_of(list), self.parts.len());
            if count < MAX_EXTRAS.0 && len <= budget {
                let added = self.add_list(suite, path, list).await;
                let new = self.parts[before..].iter().map(|part| self.attempt.cost(part, false));
                let cost = new.filter(|&cost| cost > 0).map(|cost| cost + OVERHEAD).sum();
                match (added, room.checked_sub(cost)) {
                    (Ok(()), Some(left)) => {
                        (budget, room) = (budget - len, left);
                        continue;
                    }
                    (Err(error), _) if !error.is_about_room() && !error.is_unstorable() => {
                        return Err(error);
                    }
                    _ => self.parts.truncate(before),
                }
            }
            self.left_out.push(path.clone());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_is_looked_for_above_the_component_or_beside_a_flat_index() {
        for (path, folders) in [
            ("/d/dists/s/main/binary-all/Packages.xz", &["/d/dists/s/"][..]),
            ("/dists/s/main/debian-installer/binary-i386/Packages", &["/dists/s/"]),
            ("/dists/s/updates/main/binary-all/Packages", &["/dists/s/updates/", "/dists/s/"]),
            ("/dists/flat/Packages", &["/dists/flat/"]),
            ("/binary-all/dists/Packages", &["/binary-all/dists/"]),
        ] {
            assert_eq!(suite_folders(&format!("http://h{path}").parse().unwrap()), folders);
        }
    }
}
