//! The machine's name, and the memory that this process may use.

use std::path::{Path, PathBuf};

/// What we assume if the machine does not tell.
const UNKNOWN_MEMORY_BYTES: u64 = 2 << 30;

pub(super) fn name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// The machine's memory, or the limit of this process's cgroup if that is less.
pub(super) fn memory_bytes() -> u64 {
    linux_memory_bytes(|path| {
        std::fs::read(path).ok().map(|it| String::from_utf8_lossy(&it).into())
    })
    .or_else(sysctl_memory_bytes)
    .unwrap_or(UNKNOWN_MEMORY_BYTES)
}

/// macOS and the BSDs have no `/proc/meminfo`.
fn sysctl_memory_bytes() -> Option<u64> {
    let (program, key) = match cfg!(target_os = "macos") {
        true => ("/usr/sbin/sysctl", "hw.memsize"),
        false => ("/sbin/sysctl", "hw.physmem"),
    };
    let output = std::process::Command::new(program).args(["-n", key]).output().ok()?;
    str::from_utf8(&output.stdout).ok()?.trim().parse().ok()
}

/// `read` returns the text of a file. The files' formats are in proc(5) and cgroups(7).
pub(crate) fn linux_memory_bytes(read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    let text = |path: &str| read(path.as_ref()).unwrap_or_default();
    let total = text("/proc/meminfo").lines().find_map(|line| {
        let kib = line.strip_prefix("MemTotal:")?.trim().strip_suffix(" kB")?;
        kib.parse::<u64>().ok()?.checked_mul(1024)
    });
    let memberships = text("/proc/self/cgroup");
    let mounts = text("/proc/self/mountinfo");
    let files = mounts.lines().filter_map(|mount| limit_files(mount, &memberships)).flatten();
    // A cgroup without a limit says "max", or a number beyond any machine's memory.
    let limits = files.filter_map(|file| read(&file)?.trim().parse().ok());
    limits.chain(total).filter(|&bytes| bytes > 0).min()
}

/// If `mount` is a memory cgroup's, the files with the limits of our cgroup and of its ancestors.
fn limit_files(mount: &str, memberships: &str) -> Option<Vec<PathBuf>> {
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let (place, filesystem) = mount.split_once(" - ")?;
    let (file, is_v2) = match filesystem.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => ("memory.max", true),
        ["cgroup", _, options] if has_memory(options) => ("memory.limit_in_bytes", false),
        _ => return None,
    };
    let [_, _, _, root, mount_point, ..] = place.split(' ').collect::<Vec<_>>()[..] else {
        return None;
    };
    let cgroup = memberships.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        (if is_v2 { controllers.is_empty() } else { has_memory(controllers) }).then_some(path)
    });
    // A container often sees its own cgroup at the mount point, under another name.
    let below_root = cgroup.and_then(|it| Path::new(it).strip_prefix(root).ok());
    let ancestors = below_root.unwrap_or(Path::new("")).ancestors();
    Some(ancestors.map(|it| Path::new(mount_point).join(it).join(file)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    const V1: &str = "36 32 0:33 /docker/a /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory";
    const V2: &str = "42 32 0:39 / /sys/fs/cgroup rw shared:9 - cgroup2 cgroup2 rw";

    fn memory(mounts: &str, memberships: &str, limits: &[(&str, &str)]) -> Option<u64> {
        let of_proc = [
            ("/proc/meminfo", "MemTotal:        4096 kB\nMemFree: 1 kB\n"),
            ("/proc/self/mountinfo", mounts),
            ("/proc/self/cgroup", memberships),
        ];
        linux_memory_bytes(|path| {
            let mut files = of_proc.iter().chain(limits);
            files.find(|(name, _)| Path::new(name) == path).map(|(_, text)| text.to_string())
        })
    }

    #[test]
    fn the_lowest_limit_of_the_cgroup_its_ancestors_and_the_machine_holds() {
        let own = "/sys/fs/cgroup/system.slice/topkd/memory.max";
        let parent = "/sys/fs/cgroup/system.slice/memory.max";
        let sibling = "/sys/fs/cgroup/other/memory.max";
        let memory = |limits: &[_]| memory(V2, "0::/system.slice/topkd\n", limits);
        assert_eq!(memory(&[(own, "max\n"), (sibling, "5\n")]), Some(4 << 20));
        assert_eq!(memory(&[(own, "1000\n"), (parent, "2000\n")]), Some(1000));
        assert_eq!(memory(&[(own, "max\n"), (parent, "2000\n")]), Some(2000));
        assert_eq!(memory(&[(own, "9223372036854771712\n")]), Some(4 << 20));
    }

    #[test]
    fn a_container_finds_its_limit_at_the_mount_point() {
        let v1 = [("/sys/fs/cgroup/memory/memory.limit_in_bytes", "3000\n")];
        assert_eq!(memory(V1, "5:cpu:/x\n4:memory:/docker/a\n0::/\n", &v1), Some(3000));
        assert_eq!(memory(V1, "4:memory:/elsewhere\n", &v1), Some(3000));
        assert_eq!(memory(V2, "0::/\n", &[("/sys/fs/cgroup/memory.max", "7000\n")]), Some(7000));
    }
}
