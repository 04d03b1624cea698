//! The least of zip, tar and gzip that package managers accept.

use std::io::Write;

use flate2::write::GzEncoder;
use flate2::{Compression, Crc};

pub(super) fn gzip(bytes: &[u8], level: Compression) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), level);
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub(super) fn tar_gz(files: &[(String, Vec<u8>)]) -> Vec<u8> {
    let mut tar = Vec::new();
    for (name, bytes) in files {
        let numbers =
            format!("0000644\x000000000\x000000000\0{:011o}\x0014000000000\0", bytes.len());
        let mut head =
            format!("{name:\0<100}{numbers}        0{:\0<100}ustar\x0000", "").into_bytes();
        head.resize(512, 0);
        let sum: u32 = head.iter().map(|&byte| u32::from(byte)).sum();
        head[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
        tar.extend_from_slice(&head);
        tar.extend_from_slice(bytes);
        tar.resize(tar.len().next_multiple_of(512), 0);
    }
    tar.resize(tar.len() + 1024, 0);
    gzip(&tar, Compression::none())
}

pub(super) fn zip(files: &[(String, Vec<u8>)]) -> Vec<u8> {
    let (mut zip, mut directory) = (Vec::new(), Vec::new());
    let long = |number: usize| (number as u32).to_le_bytes();
    for (name, bytes) in files {
        let mut crc = Crc::new();
        crc.update(bytes);
        let (name, size, offset) = (name.as_bytes(), long(bytes.len()), long(zip.len()));
        // Version 2.0, no flags, not compressed, 1 January 1980.
        let start: &[u8] = &[20, 0, 0, 0, 0, 0, 0, 0, 0x21, 0];
        let fields = [start, &crc.sum().to_le_bytes(), &size, &size, &long(name.len())].concat();
        zip.extend([b"PK\x03\x04", &fields[..], name, bytes].concat());
        directory.extend([b"PK\x01\x02\x14\0", &fields[..], &[0; 10], &offset, name].concat());
    }
    let count = (files.len() as u16).to_le_bytes();
    let (size, offset) = (long(directory.len()), long(zip.len()));
    [&zip[..], &directory, b"PK\x05\x06\0\0\0\0", &count, &count, &size, &offset, &[0; 2]].concat()
}
