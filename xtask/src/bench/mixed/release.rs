//! A firmware release, with one image for each model, packed as OpenWrt packs them.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use fastcdc::v2020::FastCDC;
use rand::rngs::StdRng;
use rand::{Rng, RngCore, SeedableRng};

use crate::process::Run;

/// How many images' worth of distinct bytes so many real images have, in a Gluon release of 2016.
const REAL: [(usize, f64); 2] = [(7, 3.5), (13, 5.7)];

const KERNEL: usize = 1_800_000;
const PROGRAMS: usize = 110;

/// How many programs each package set adds, such as drivers for USB or a second radio.
const PACKAGE_SETS: [usize; 5] = [0, 4, 10, 16, 30];

/// One for each model.
pub struct Release(pub Vec<Vec<u8>>);

impl Release {
    /// Models of one target share a kernel and most programs. If `unrelated`, each is its own target.
    pub fn build(models: usize, unrelated: bool) -> Result<Self> {
        let dir = tempfile::tempdir()?;
        let (mut images, mut members, mut roots) = (Vec::new(), Vec::new(), HashMap::new());
        for model in 0..models {
            // The distinct bytes of real releases grow about as this power of their images.
            let targets =
                if unrelated { models } else { ((model + 1) as f64).powf(0.55).round() as _ };
            let target = if members.len() < targets { members.len() } else { model % targets };
            members.resize(members.len().max(target + 1), 0);
            let set = PACKAGE_SETS[members[target] % PACKAGE_SETS.len()];
            members[target] += 1;
            let root = match roots.remove(&(target, set)) {
                Some(root) => root,
                None => root_file_system(dir.path(), target, set)?,
            };
            images.push(image(model, &kernel(dir.path(), target, model)?, &root));
            roots.insert((target, set), root);
        }
        for (count, real) in REAL.into_iter().filter(|&(count, _)| count <= models) {
            let distinct = distinct_bytes(&images[..count]) as f64 / mean_len(&images[..count]);
            ensure!(
                distinct >= real,
                "{count} images are more alike than real ones: {distinct:.2}"
            );
        }
        Ok(Self(images))
    }

    pub fn read(files: &[PathBuf], models: usize) -> Result<Self> {
        ensure!(files.len() >= models, "the map has {models} models, and each needs an --image");
        let read = |path: &PathBuf| {
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
        };
        files[..models].iter().map(read).collect::<Result<_>>().map(Self)
    }

    pub fn mean_len(&self) -> f64 {
        mean_len(&self.0)
    }

    /// In chunks of about 8 KiB that are cut by their content.
    pub fn distinct_bytes(&self) -> usize {
        distinct_bytes(&self.0)
    }
}

fn mean_len(images: &[Vec<u8>]) -> f64 {
    images.iter().map(Vec::len).sum::<usize>() as f64 / images.len() as f64
}

fn distinct_bytes(images: &[Vec<u8>]) -> usize {
    let chunks = images.iter().flat_map(|image| {
        FastCDC::new(image, 2 << 10, 8 << 10, 32 << 10).map(|it| &image[it.offset..][..it.length])
    });
    HashSet::<&[u8]>::from_iter(chunks).into_iter().map(<[u8]>::len).sum()
}

fn random(name: &str) -> StdRng {
    StdRng::from_seed(*blake3::hash(name.as_bytes()).as_bytes())
}

/// Bytes that pack to about two thirds.
fn code(name: &str, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    random(name).fill_bytes(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte &= 0x1f);
    bytes
}

/// The model's device tree is appended before LZMA.
fn kernel(dir: &Path, target: usize, model: usize) -> Result<Vec<u8>> {
    let (path, tree) = (dir.join("kernel"), code(&format!("tree {model}"), 8_000 + 97 * model));
    std::fs::write(&path, [code(&format!("kernel {target}"), KERNEL), tree].concat())?;
    Command::new("xz").args(["--format=lzma", "--force", "-1"]).arg(&path).run()?;
    Ok(std::fs::read(path.with_extension("lzma"))?)
}

fn root_file_system(dir: &Path, target: usize, extra: usize) -> Result<Vec<u8>> {
    let (root, packed) = (tempfile::tempdir_in(dir)?, dir.join("root.squashfs"));
    for number in (0..PROGRAMS).chain(1_000 * extra..1_001 * extra) {
        // Most are small, and a few fill blocks of their own. Packages add theirs all over the tree.
        let mut shape = random(&format!("program {number}"));
        let len = 2e3 * 300_f64.powf(shape.random::<f64>().powi(2));
        let name = format!("{:08x}", shape.next_u32());
        std::fs::write(
            root.path().join(&name),
            code(&format!("{name} {target}"), len as usize / 2),
        )?;
    }
    Command::new("mksquashfs")
        .args([root.path(), &packed])
        .args(["-noappend", "-nopad", "-quiet", "-no-progress", "-no-xattrs", "-all-root"])
        .args(["-comp", "xz", "-b", "256k", "-mkfs-time", "0", "-all-time", "0"])
        .run()?;
    Ok(std::fs::read(packed)?)
}

/// Each vendor has its own header, and its own alignment of the root file system.
fn image(model: usize, kernel: &[u8], root: &[u8]) -> Vec<u8> {
    let vendor = model % 4;
    let mut image = code(&format!("header {model}"), [512, 64, 268, 1_180][vendor]);
    image.extend(kernel);
    image.resize(image.len().next_multiple_of([4, 1 << 16, 1, 1 << 12][vendor]), 0xff);
    image.extend(root);
    image.extend(code(&format!("metadata {model}"), 300));
    image
}
