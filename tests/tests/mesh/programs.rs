//! Asks the kernel which eBPF programs exist, since `tc` cannot show what tcx attached.

use cache_lab::wait_until;

/// The ids of the programs that a process has open.
pub fn held_by(pid: u32) -> Vec<u32> {
    let descriptors = std::fs::read_dir(format!("/proc/{pid}/fdinfo")).unwrap();
    let infos = descriptors.filter_map(|entry| std::fs::read_to_string(entry.ok()?.path()).ok());
    let id = |line: &str| line.strip_prefix("prog_id:")?.trim().parse().ok();
    infos.filter_map(|info| info.lines().find_map(id)).collect()
}

/// The kernel frees a program only when nothing has it attached or open.
pub fn wait_until_unloaded(ids: &[u32]) {
    wait_until("the programs to be unloaded", || {
        aya::programs::loaded_programs().flatten().all(|program| !ids.contains(&program.id()))
    });
}
