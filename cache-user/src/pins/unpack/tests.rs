use std::io::{self, Seek, Write};
use std::process::Command;
use std::sync::LazyLock;

use proptest::prelude::*;

use super::Unpacker;
use crate::pins::seeded;

const PACKERS: [&str; 6] = ["gzip", "xz", "xz -9", "bzip2", "zstd", "zstd --long=27 --no-check"];

fn pack(command: &str, text: &[u8]) -> Vec<u8> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(text).and_then(|()| file.rewind()).unwrap();
    let output = Command::new("sh").args(["-c", command]).stdin(file).output().unwrap();
    assert!(output.status.success(), "{command}: {output:?}");
    output.stdout
}

fn unpack(file: &[u8], chunk: usize) -> io::Result<Vec<u8>> {
    let mut unpacker = Unpacker::new(Vec::new(), 1 << 20);
    file.chunks(chunk).try_for_each(|bytes| unpacker.push(bytes))?;
    unpacker.finish()
}

fn text(lines: u32) -> Vec<u8> {
    let line =
        |number: u32| format!("Package: {:.20}\n", blake3::hash(&number.to_le_bytes()).to_hex());
    (0..lines).flat_map(|number| line(number).into_bytes()).collect()
}

fn lacks_packers() -> bool {
    let missing =
        ["xz", "zstd", "bzip2"].into_iter().find(|it| cache_lab::find_program(it).is_none());
    missing.inspect(|name| cache_lab::skip(&format!("{name} is not installed"))).is_some()
}

#[test]
fn every_stream_of_a_file_is_undone_in_any_chunks_unless_it_is_cut() {
    if lacks_packers() {
        return;
    }
    let text = text(5000);
    for packer in PACKERS {
        let packed = [pack(packer, &text), pack(packer, b"end")].concat();
        for chunk in [1, 7, 1 << 20] {
            assert!(unpack(&packed, chunk).unwrap() == [&text[..], b"end"].concat(), "{packer}");
        }
        for len in [packed.len() / 2, packed.len() - 1] {
            assert!(unpack(&packed[..len], 64).is_err(), "{packer}");
        }
        let bomb = unpack(&pack(packer, &vec![0; 3 << 20]), 4096).unwrap_err().to_string();
        assert!(bomb.contains("hundred times") || bomb.contains("of memory"), "{packer}: {bomb}");
    }
    assert_eq!(unpack(b"a\n", 1).unwrap(), b"a\n");
}

#[test]
fn a_dictionary_is_refused_only_when_the_text_would_fill_more_than_is_allowed() {
    if lacks_packers() {
        return;
    }
    let text = text(45_000).repeat(2);
    for packer in ["xz --lzma2=preset=0,dict=64M", "zstd --long=27"] {
        let error = unpack(&pack(packer, &text), 4096).unwrap_err().to_string();
        assert!(error.contains("over 1 MiB of memory"), "{packer}: {error}");
    }
    for packer in ["xz --lzma2=preset=0,dict=1M", "zstd --zstd=wlog=20"] {
        assert!(unpack(&pack(packer, &text), 4096).unwrap() == text, "{packer}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn damage_ends_in_an_error_or_in_bounded_text(
        which in 0..PACKERS.len(),
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        static PACKED: LazyLock<Option<[Vec<u8>; 6]>> =
            LazyLock::new(|| (!lacks_packers()).then(|| PACKERS.map(|it| pack(it, &text(20)))));
        let Some(mut packed) = PACKED.as_ref().map(|all| all[which].clone()) else { return Ok(()) };
        damage.iter().for_each(|(at, byte)| *at.get_mut(&mut packed) = *byte);
        prop_assert!(unpack(&packed, 50).unwrap_or_default().len() < 2 << 20);
    }
}
