//! Files in apk 3's binary format.

/// The first block of a file, as it is being written.
pub struct Adb(Vec<u8>);

impl Default for Adb {
    fn default() -> Self {
        Self(vec![0; 8])
    }
}

impl Adb {
    /// An index of packages, each a name, an architecture, a hash and a size. All have version `1-r1`.
    pub fn index(packages: &[(&str, &str, &[u8], u32)], name_spec: Option<&str>) -> Vec<u8> {
        let mut adb = Self::default();
        let describe = |&(name, arch, hash, len): &(&str, &str, &[u8], u32)| {
            let mut fields = [0; 13];
            for (at, bytes) in [(0, name.as_bytes()), (1, b"1-r1"), (2, hash), (4, arch.as_bytes())]
            {
                fields[at] = adb.blob(bytes);
            }
            fields[12] = 0x1000_0000 | len;
            adb.list(0xe, &fields)
        };
        let packages: Vec<_> = packages.iter().map(describe).collect();
        let fields =
            [0, adb.list(0xd, &packages), name_spec.map_or(0, |it| adb.blob(it.as_bytes()))];
        let root = adb.list(0xe, &fields);
        adb.0[4..8].copy_from_slice(&root.to_le_bytes());
        Self::file(b"indx", &adb.0)
    }

    /// A file with this first `block`, and a signature's after it.
    pub fn file(schema: &[u8; 4], block: &[u8]) -> Vec<u8> {
        let mut file = [b"ADB.", schema, &(block.len() as u32 + 4).to_le_bytes(), block].concat();
        file.resize(file.len().next_multiple_of(8), 0);
        [&file[..], &(1_u32 << 30 | 8).to_le_bytes(), b"sign"].concat()
    }

    /// `file` as apk packs it by default. This deflate stream is one stored block.
    pub fn deflated(file: &[u8]) -> Vec<u8> {
        let len = u16::try_from(file.len()).unwrap();
        [&b"ADBd\x01"[..], &len.to_le_bytes(), &(!len).to_le_bytes(), file].concat()
    }

    fn add(&mut self, kind: u32, bytes: &[u8]) -> u32 {
        let at = self.0.len().next_multiple_of(4);
        self.0.resize(at, 0);
        self.0.extend(bytes);
        kind << 28 | at as u32
    }

    fn blob(&mut self, bytes: &[u8]) -> u32 {
        self.add(0x8, &[&[bytes.len() as u8], bytes].concat())
    }

    fn list(&mut self, kind: u32, values: &[u32]) -> u32 {
        let words = [values.len() as u32 + 1].into_iter().chain(values.iter().copied());
        self.add(kind, &Vec::from_iter(words.flat_map(u32::to_le_bytes)))
    }
}
