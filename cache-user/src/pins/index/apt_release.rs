//! An apt repository's `Release` or `InRelease`: its dates, and the lists that apt will ask for.

use std::io;
use std::time::{Duration, SystemTime};

use super::hash::Hash;
use super::selection::MAX_FILES;
use super::text::Lines;
use crate::pins::limits::ReadingMemory;
use crate::rules::kinds::matches;
use crate::sorted::SortedMap;

/// The endings of a list's name, in the order in which apt tries them.
pub(in crate::pins) const COMPRESSIONS: [&str; 7] =
    [".xz", ".bz2", ".lzma", ".gz", ".lz4", ".zst", ""];

/// No list has a longer path.
const MAX_PATH: usize = 256;

/// What a list takes, and the hashes of each of its files.
const LIST_MEMORY: usize = 900;
const FILE_MEMORY: usize = 240;

/// How far the clocks of an origin and of its repository's signer may differ.
const SKEW: Duration = Duration::from_secs(600);

/// Which clients ask for a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::pins) enum Demand {
    /// Every one that uses the pinned index; or the operator has named it.
    All,
    OtherComponent,
    OtherLanguage,
    /// Those with a graphical software centre.
    Desktop,
}

/// One list in one compression.
#[derive(Debug, Default)]
pub(in crate::pins) struct ListFile {
    pub len: u64,
    /// SHA-256 and SHA-512.
    hashes: [Option<Hash>; 2],
}

pub(in crate::pins) struct List {
    pub demand: Demand,
    /// In the order of [`COMPRESSIONS`].
    pub files: SortedMap<usize, ListFile>,
}

#[derive(Default)]
pub(in crate::pins) struct AptRelease {
    /// The pinned index's path below the release's folder, without its compression.
    pub index: String,
    patterns: Vec<String>,
    /// Those that some client of the index asks for, by such a path.
    pub lists: SortedMap<String, List>,
    /// It names any list at all. Otherwise apt guesses.
    pub has_lists: bool,
    pub by_hash: bool,
    /// `Packages` of each architecture includes that of `all`.
    has_all_inside: bool,
    date: Option<String>,
    valid_until: Option<String>,
    /// The field that is being continued, in lower case.
    field: String,
    memory: ReadingMemory,
}

/// A path without its compression, and that one's place in [`COMPRESSIONS`].
pub(in crate::pins) fn split_compression(path: &str) -> (&str, usize) {
    let split = |(at, ending)| Some((path.strip_suffix(ending)?, at));
    COMPRESSIONS.into_iter().enumerate().find_map(split).unwrap_or((path, 0))
}

impl ListFile {
    pub(in crate::pins) fn hashes(&self) -> Vec<Hash> {
        self.hashes.iter().flatten().cloned().collect()
    }

    /// Its name in its list's folder, by the strongest hash.
    pub(in crate::pins) fn by_hash(&self) -> Option<String> {
        match &self.hashes {
            [_, Some(hash)] => Some(format!("by-hash/SHA512/{}", hash.as_str())),
            [Some(hash), None] => Some(format!("by-hash/SHA256/{}", hash.as_str())),
            [None, None] => None,
        }
    }
}

/// Takes the file in any chunks.
pub(in crate::pins) struct ReleaseReader(Lines, AptRelease);

impl ReleaseReader {
    /// `index` is the path of the pinned `Packages` below the release's folder.
    pub(in crate::pins) fn new(index: &str, patterns: &[String]) -> Self {
        let (index, patterns) = (split_compression(index).0.into(), patterns.into());
        Self(Lines::default(), AptRelease { index, patterns, ..AptRelease::default() })
    }

    pub(in crate::pins) fn push(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.push(bytes, &mut |line| self.1.take(line))
    }

    pub(in crate::pins) fn finish(mut self) -> io::Result<AptRelease> {
        self.push(b"\n")?;
        let AptRelease { lists, index, has_all_inside, .. } = &mut self.1;
        if *has_all_inside && !index.contains("binary-all/") {
            lists.retain(|path, _| !path.ends_with("/binary-all/Packages"));
        }
        Ok(self.1)
    }
}

impl AptRelease {
    fn take(&mut self, line: &str) -> io::Result<()> {
        if line.starts_with([' ', '\t']) {
            return self.take_file(line);
        }
        let (name, value) = line.split_once(':').unwrap_or_default();
        let value = value.trim();
        self.field = name.to_ascii_lowercase();
        match &*self.field {
            "date" => self.date = Some(value.into()),
            "valid-until" => self.valid_until = Some(value.into()),
            "acquire-by-hash" => self.by_hash = matches!(&*value.to_lowercase(), "yes" | "true"),
            "no-support-for-architecture-all" => self.has_all_inside = value.contains("Packages"),
            _ => {}
        }
        Ok(())
    }

    fn take_file(&mut self, line: &str) -> io::Result<()> {
        let slot = match &*self.field {
            "md5sum" | "sha1" => None,
            "sha256" => Some(0),
            "sha512" => Some(1),
            _ => return Ok(()),
        };
        let &[hash, len, path] = &*Vec::from_iter(line.split_whitespace()) else { return Ok(()) };
        self.has_lists = true;
        let (name, compression) = split_compression(path.trim_start_matches("./"));
        let (Some(demand), Ok(len), ..=MAX_PATH) = (self.demand(name), len.parse(), path.len())
        else {
            return Ok(());
        };
        let known = self.lists.get(name).map(|list| list.files.contains_key(&compression));
        self.memory.add(match known {
            None => LIST_MEMORY + FILE_MEMORY + name.len(),
            Some(false) => FILE_MEMORY,
            Some(true) => 0,
        })?;
        let list =
            self.lists.get_or_insert_with(name.into(), || List { demand, files: SortedMap::new() });
        let file = list.files.get_or_insert_with(compression, ListFile::default);
        file.len = len;
        slot.into_iter().for_each(|slot| file.hashes[slot] = Some(Hash::of_field(hash)));
        if self.lists.len() > MAX_FILES {
            return Err(io::Error::other(format!("it has over {MAX_FILES} lists")));
        }
        Ok(())
    }

    /// The component and the architecture of the index, unless its repository is flat.
    pub(in crate::pins) fn target(&self) -> Option<(&str, &str)> {
        self.index.strip_suffix("/Packages")?.rsplit_once("/binary-")
    }

    fn demand(&self, path: &str) -> Option<Demand> {
        let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
        // A pattern that is meant for packages, such as `*`, does not select every list there is.
        let is_named = self.patterns.iter().any(|it| it.contains('/') && matches(it, path));
        if path == self.index || is_named {
            return Some(Demand::All);
        }
        let Some((own, arch)) = self.target() else {
            let is_language = folder.is_empty() && name.len() == 2;
            return is_language.then_some(if name == "en" {
                Demand::All
            } else {
                Demand::OtherLanguage
            });
        };
        let (component, kind) = folder.rsplit_once('/')?;
        let is_for = |it: &str| it == arch || it == "all" || arch == "all";
        let demand = match (kind, name.split_once('-').unwrap_or((name, ""))) {
            ("i18n", ("Translation", "en")) => Demand::All,
            ("i18n", ("Translation", _)) => Demand::OtherLanguage,
            ("cnf", ("Commands", it)) if is_for(it) => Demand::All,
            ("dep11", ("Components", it)) if is_for(it.trim_end_matches(".yml")) => Demand::Desktop,
            ("dep11", ("icons", _)) => Demand::Desktop,
            (_, ("Packages", "")) if kind.strip_prefix("binary-").is_some_and(is_for) => {
                Demand::All
            }
            _ => return None,
        };
        match () {
            _ if component == own && arch != "all" => Some(demand),
            _ if component != own && component.ends_with("/debian-installer") => None,
            _ => Some(demand.max(Demand::OtherComponent)),
        }
    }

    /// Why apt would refuse it, if the time is somewhere from `earliest` to `latest`.
    pub(in crate::pins) fn check_dates(
        &self,
        earliest: SystemTime,
        latest: SystemTime,
    ) -> Result<(), String> {
        if let Some(text) = &self.valid_until {
            let end =
                parse_date(text).ok_or_else(|| format!("its Valid-Until is no date: {text}"))?;
            if end < earliest {
                return Err(format!("it has expired: its Valid-Until is {text}"));
            }
        }
        match &self.date {
            Some(text) if parse_date(text).is_some_and(|date| date > latest + SKEW) => {
                Err(format!("it is not valid yet: its Date is {text}"))
            }
            _ => Ok(()),
        }
    }
}

/// Such as `Sat,  1 Aug 2026  9:12:01 UTC`, which is looser than HTTP's dates.
fn parse_date(text: &str) -> Option<SystemTime> {
    const MONTHS: [&str; 12] =
        ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
    let words: Vec<_> =
        text.rsplit(',').next()?.split([' ', ':']).filter(|it| !it.is_empty()).collect();
    let &[day, month, year, hour, minute, second, zone] = &*words else { return None };
    let number = |text: &str| text.parse::<u16>().ok().map(u64::from);
    let month = MONTHS.iter().position(|it| it.eq_ignore_ascii_case(month))? as u64;
    // With years that begin in March, the leap day is a year's last.
    let (year, month) = (number(year)?.checked_sub(u64::from(month < 2))?, (month + 10) % 12);
    let days =
        year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + number(day)?;
    let hours = days.saturating_sub(719_469) * 24 + number(hour)?;
    let seconds = (hours * 60 + number(minute)?) * 60 + number(second)?;
    let is_utc = matches!(zone, "UTC" | "GMT" | "Z" | "+0000" | "-0000");
    SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds)).filter(|_| is_utc)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::pins::seeded;

    fn read(index: &str, patterns: &[&str], text: &str) -> AptRelease {
        let patterns: Vec<_> = patterns.iter().map(|it| it.to_string()).collect();
        let mut reader = ReleaseReader::new(index, &patterns);
        text.as_bytes().chunks(7).for_each(|bytes| reader.push(bytes).unwrap());
        reader.finish().unwrap()
    }

    #[test]
    fn lists_are_ranked_by_who_asks_for_them() {
        use Demand::{All, Desktop, OtherComponent, OtherLanguage};
        let lists = [
            ("main/binary-arm64/Packages", Some(All)),
            ("main/binary-all/Packages", Some(All)),
            ("main/i18n/Translation-en", Some(All)),
            ("main/cnf/Commands-arm64", Some(All)),
            ("main/source/Sources", Some(All)),
            ("contrib/binary-arm64/Packages", Some(OtherComponent)),
            ("main/i18n/Translation-pt_BR", Some(OtherLanguage)),
            ("main/dep11/Components-arm64.yml", Some(Desktop)),
            ("main/binary-i386/Packages", None),
            ("main/Contents-arm64", None),
            ("main/debian-installer/binary-arm64/Packages", None),
        ];
        let files = lists.map(|(path, _)| format!(" {} 5 {path}.gz\n", "0".repeat(64))).concat();
        let read = |head| {
            read(
                "main/binary-arm64/Packages.xz",
                &["*", "*/Sources"],
                &format!("{head}SHA256:\n{files}"),
            )
        };
        let release = read("");
        for (path, demand) in lists {
            assert_eq!(release.lists.get(path).map(|it| it.demand), demand, "{path}");
        }
        let release = read("No-Support-for-Architecture-all: Packages\n");
        assert!(!release.lists.contains_key("main/binary-all/Packages"));
    }

    #[test]
    fn it_is_valid_from_its_date_to_its_end() {
        let text =
            "Date: Sat,  1 Aug 2026  9:12:01 UTC\nValid-Until: Sat, 08 Aug 2026 09:12:01 +0000";
        let check = |text, day: &str| {
            let now = httpdate::parse_http_date(&format!("{day} 2026 09:12:01 GMT")).unwrap();
            read("Packages", &[], text).check_dates(now, now).err().unwrap_or_default()
        };
        assert_eq!([check(text, "Sat, 01 Aug"), check(text, "Sat, 08 Aug")], ["", ""]);
        assert!(check(text, "Fri, 31 Jul").contains("not valid yet"));
        assert!(check(text, "Sun, 09 Aug").contains("has expired"));
        assert!(check("Valid-Until: soon", "Sun, 09 Aug").contains("no date"));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_date_is_read_as_http_reads_it(seconds in 0..1_u64 << 33) {
            let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
            prop_assert_eq!(parse_date(&httpdate::fmt_http_date(time)), Some(time));
        }

        #[test]
        fn any_text_gives_only_lists_that_have_files(
            text in "(SHA256:\n|Date: [0-9]{1,5} Feb [0-9]{1,5} 1:1:1 Z\n| a 1 [a/é]{0,3}(/i18n/Translation-|.xz)?\n|[ :\n])*",
        ) {
            let release = read("a/binary-b/Packages", &[], &text);
            _ = release.check_dates(SystemTime::UNIX_EPOCH, SystemTime::UNIX_EPOCH);
            prop_assert!(release.lists.values().all(|list| !list.files.is_empty()));
        }
    }
}
