//! Letting go of the code that only the start needed.

/// Unmaps the pages of the program's code and constants. They stay in the page cache, and those
/// that are used again come back at once. The kernel is slow to evict mapped code, so it would
/// otherwise keep the parsers of the settings and of the eBPF object for good.
pub(crate) fn unmap_idle_code() {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
    let Ok(program) = std::env::current_exe() else { return };
    let program = program.to_string_lossy();
    for (start, end) in maps.lines().filter_map(|mapping| never_written(mapping, &program)) {
        // SAFETY: nothing has written to these pages, so the file gives the same bytes again.
        unsafe { libc::madvise(start as *mut _, end - start, libc::MADV_DONTNEED) };
    }
}

/// The program's code, or its read-only start. What is read-only further on has been relocated, and
/// in a small library so may the start.
fn never_written(mapping: &str, program: &str) -> Option<(usize, usize)> {
    let number = |hex| usize::from_str_radix(hex, 16).ok();
    let [range, access, offset, ..] = Vec::from_iter(mapping.split_whitespace())[..] else {
        return None;
    };
    let is_clean = access == "r-xp" || access == "r--p" && number(offset) == Some(0);
    let (start, end) = range.split_once('-').filter(|_| is_clean && mapping.ends_with(program))?;
    number(start).zip(number(end))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_pages_that_a_file_can_give_again_are_unmapped() {
        for (rest, is_clean) in [
            ("r-xp 0000a000 fe:00 7 /usr/bin/a", true),
            ("r--p 00000000 fe:00 8 /usr/lib/b.so", false),
            ("r--p 00000000 fe:00 7 /usr/bin/a", true),
            ("r--p 0000a000 fe:00 7 /usr/bin/a", false),
            ("rw-p 00000000 fe:00 7 /usr/bin/a", false),
            ("r-xp 00000000 00:00 0 [vdso]", false),
            ("r-xp 00000000 00:00 0", false),
        ] {
            let found = never_written(&format!("1000-3000 {rest}"), "/usr/bin/a");
            assert_eq!(found, is_clean.then_some((0x1000, 0x3000)), "{rest}");
        }
    }
}
