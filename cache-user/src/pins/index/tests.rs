use std::io;

use cache_lab::Adb;
use proptest::prelude::*;
use sha2::{Digest, Sha256};

use super::IndexReader;
use super::checker::Checker;
use super::hash::Hash;
use super::selection::{Listed, MAX_FILES};
use crate::pins::seeded;
use crate::rules::url::Url;

fn read(index: &str, patterns: &[&str], text: &[u8], chunk: usize) -> io::Result<Vec<Listed>> {
    let (index, patterns) =
        (index.parse().unwrap(), Vec::from_iter(patterns.iter().map(|it| it.to_string())));
    let mut reader = IndexReader::new(&patterns, &[], 1 << 20);
    text.chunks(chunk).try_for_each(|bytes| reader.push(bytes))?;
    let (selection, _) = reader.finish(&index)?;
    let root = selection.roots(&index)[0];
    let mut files = Vec::from_iter(selection.into_files(&index, root));
    files.sort_by_key(|it| it.url.to_string());
    Ok(files)
}

fn urls(index: &str, patterns: &[&str], text: &str) -> Vec<String> {
    let text = text.replace("HASH", &"aB".repeat(32));
    let listed = read(index, patterns, text.as_bytes(), 5).unwrap();
    listed.iter().map(|it| format!("{} {:?} {}", it.url, it.len, !it.hashes.is_empty())).collect()
}

#[test]
fn a_gluon_manifest_is_selected_by_model_or_by_file() {
    let text = "BRANCH=stable\nDATE=2024-01-01 00:00:00+01:00\nPRIORITY=0\n\n\
        c7 1.2 HASH g-c7.bin\nc7 1.2 HASH 5 g-c7.bin\nx86 1.2 HASH 7 g+x86.gz\n---\nHASHHASH\n";
    assert_eq!(
        urls("http://h/s/stable.manifest", &["c7"], text),
        ["http://h/s/g-c7.bin Some(5) true"]
    );
    assert_eq!(urls("http://h/s/m", &["*.gz"], text), ["http://h/s/g+x86.gz Some(7) true"]);
    assert_eq!(urls("http://h/s/m", &[], text).len(), 2);
}

#[test]
fn checksums_and_lists_may_come_from_windows() {
    let text = "\u{feff}HASH *a b.bin\r\nHASH  sub/50%?.bin\r\n# http://no/\r\nhttp://o/x # why";
    let expected = [
        "http://h/a%20b.bin None true",
        "http://h/sub/50%25%3F.bin None true",
        "http://o/x None false",
    ];
    assert_eq!(urls("http://h/sha256sums", &[], text), expected);
}

#[test]
fn packages_get_the_urls_that_their_clients_ask_for() {
    let apt = "Package: a\nDescription: x\n HASH y\nFilename: pool/a_1+b~c.deb\nSize: 3\nSHA256: HASH\n\n\
        Package: b\nFilename: pool/b.deb";
    let index = "http://h/debian/dists/stable/main/binary-all/Packages.gz";
    assert_eq!(urls(index, &["a"], apt), ["http://h/debian/pool/a_1%2Bb~c.deb Some(3) true"]);
    assert_eq!(urls(index, &["b.deb"], apt), ["http://h/debian/pool/b.deb None false"]);
    let opkg = "Package: a\nFilename: a_1+b.ipk\nSize: 3\nSHA256sum: HASH\n";
    assert_eq!(
        urls("http://h/base/Packages", &[], opkg),
        ["http://h/base/a_1%2Bb.ipk Some(3) true"]
    );
}

#[test]
fn an_index_that_selects_nothing_or_too_much_says_so() {
    let error = |patterns, text: &str| {
        read("http://h/i", patterns, text.as_bytes(), 99).unwrap_err().to_string()
    };
    assert!(error(&[], "<html>").contains("lists no files"));
    assert!(error(&["b"], "http://h/a").contains("none of its 1 files"));
    let many: String = (0..=MAX_FILES).map(|it| format!("http://h/{it}\n")).collect();
    assert!(error(&[], &many).contains("choose some"));
}

#[test]
fn checksums_may_be_tagged_and_a_file_may_have_two() {
    let text = "-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n# a (1).iso: 5 bytes\n\
        SHA256 (a (1).iso) = HASH\nSHA512 (a (1).iso) = HASHHASH\nSHA2-256(b:c)= HASH\nBLAKE2b (d) = HASHHASH";
    let listed =
        read("http://h/CHECKSUM", &[], text.replace("HASH", &"0".repeat(64)).as_bytes(), 3);
    let found: Vec<_> =
        listed.unwrap().iter().map(|it| (it.url.to_string(), it.hashes.len())).collect();
    assert_eq!(found, [("http://h/a%20(1).iso".into(), 2), ("http://h/b:c".into(), 1)]);
}

#[test]
fn a_flat_repositorys_paths_may_begin_with_its_folder() {
    for (path, url) in [
        ("x/y/a.deb", "/r/x/y/a.deb"),
        ("./y/a.deb", "/r/x/y/a.deb"),
        ("z/a.deb", "/r/x/y/z/a.deb"),
    ] {
        let found = urls("http://h/r/x/y/Packages", &[], &format!("filename: {path}"));
        assert_eq!(found, [format!("http://h{url} None false")]);
    }
}

#[test]
fn apk_finds_packages_where_its_index_says() {
    let packages = [("g++", "mips", &[0xab; 32][..], 7), ("doc", "noarch", &[0xcd; 20], 8)];
    for (index, spec, paths) in [
        ("packages.adb", None, ["/mips/doc-1-r1.apk", "/mips/g++-1-r1.apk"]),
        ("Packages.adb", None, ["/mips/g++-1-r1.apk", "/noarch/doc-1-r1.apk"]),
        ("i.adb", Some("${name:1}/${name}.${hash:3}"), ["/mips/d/doc.cdc", "/mips/g/g++.aba"]),
    ] {
        let file = Adb::index(&packages, spec);
        for file in [Adb::deflated(&file), [&b"ADBc\0\0"[..], &file].concat(), file] {
            let listed = read(&format!("http://h/mips/{index}"), &[], &file, 3).unwrap();
            assert_eq!(Vec::from_iter(listed.iter().map(|it| it.url.path())), paths);
            assert_eq!(listed.iter().filter_map(|it| it.len).sum::<u64>(), 15);
            assert!(read("http://h/i", &[], &file[..file.len() - 30], 3).is_err());
        }
    }
    let huge = [&b"ADB.indx"[..], &(2_u32 << 20).to_le_bytes()].concat();
    assert!(
        read("http://h/i", &[], &huge, 99).unwrap_err().to_string().contains("1 MiB of memory")
    );
    let old = "APKINDEX\0\0C:Q1a=\nP:a\nV:1-r0\nS:5\nT:http://no/\np:b\n\n\0\0";
    assert_eq!(
        urls("http://h/x/APKINDEX.tar.gz", &["a"], old),
        ["http://h/x/a-1-r0.apk Some(5) false"]
    );
}

#[test]
fn an_apk_package_is_known_by_the_hash_of_its_first_block() {
    let digest = Sha256::digest(b"block");
    for hash in [&digest[..], &digest[..20]] {
        let hashes = [Hash::of_adb(hash).unwrap()];
        let matches = |file: &[u8]| {
            let mut checker = Checker::new(&hashes);
            file.chunks(5).for_each(|bytes| checker.update(bytes).unwrap());
            checker.matches()
        };
        assert!(matches(&Adb::deflated(&Adb::file(b"pckg", b"block"))));
        assert!(!matches(&Adb::file(b"pckg", b"other")) && !matches(b"<html>"));
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_damaged_adb_lists_only_files_of_its_origin(
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6),
    ) {
        let mut file = Adb::index(&[("a", "b", &[1; 20], 7), ("c", "d", &[2; 20], 8)], Some("${arch:1}/${name}"));
        damage.iter().for_each(|(at, byte)| *at.get_mut(&mut file) = *byte);
        for listed in read("http://h/d/Packages.adb", &[], &file, 9).unwrap_or_default() {
            prop_assert_eq!((listed.url.origin(), listed.url.query()), ("http://h", None));
        }
    }

    #[test]
    fn no_path_leads_to_another_origin(path in "[/:@.\\\\?#%a \u{e9}]{1,12}", chunk in 1..99_usize) {
        let text = format!("{} *{path}\n\nFilename: {path}\n", "0".repeat(64));
        for listed in read("http://h/d/i", &[], text.as_bytes(), chunk).unwrap_or_default() {
            prop_assert_eq!(listed.url.as_str().parse::<Url>().unwrap(), (*listed.url).clone());
            prop_assert_eq!((listed.url.origin(), listed.url.query()), ("http://h", None));
        }
    }
}
