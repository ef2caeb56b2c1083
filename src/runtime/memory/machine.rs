//! How much memory the machine, or the container, lets this process have.

use std::path::Path;

/// Where one version of Linux's control groups keeps its limits.
struct Hierarchy {
    mount: &'static str,
    limit_files: &'static [&'static str],
}

const UNIFIED: Hierarchy = Hierarchy {
    mount: "sys/fs/cgroup",
    limit_files: &["memory.max", "memory.high"],
};
const LEGACY: Hierarchy = Hierarchy {
    mount: "sys/fs/cgroup/memory",
    limit_files: &["memory.limit_in_bytes"],
};

/// The least of the machine's memory and the limits of this process's control groups, in bytes.
///
/// `root` is where `/proc` and `/sys` are. `None` on a system that has neither.
pub(super) fn memory_limit(root: &Path) -> Option<u64> {
    let groups = std::fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    let limits = groups.lines().filter_map(|line| group_limit(root, line));
    limits.chain(physical_memory(root)).min()
}

fn physical_memory(root: &Path) -> Option<u64> {
    let report = std::fs::read_to_string(root.join("proc/meminfo")).ok()?;
    let total = report
        .lines()
        .find_map(|line| line.strip_prefix("MemTotal:"))?;
    let kibibytes: u64 = total.strip_suffix("kB")?.trim().parse().ok()?;
    kibibytes.checked_mul(1024)
}

/// The limit for one line of `/proc/self/cgroup`, which reads `number:controllers:path`.
fn group_limit(root: &Path, line: &str) -> Option<u64> {
    let (_number, rest) = line.split_once(':')?;
    let (controllers, group) = rest.split_once(':')?;
    let Hierarchy { mount, limit_files } = if controllers.is_empty() {
        UNIFIED
    } else if controllers
        .split(',')
        .any(|controller| controller == "memory")
    {
        LEGACY
    } else {
        return None;
    };
    // A parent's limit binds too. A container may see its own group as the top one, whatever the
    // path says.
    let group = Path::new(group.trim_start_matches('/'));
    let directories = group.ancestors().map(|group| root.join(mount).join(group));
    let paths =
        directories.flat_map(|directory| limit_files.iter().map(move |file| directory.join(file)));
    // "max", for no limit, is not a number.
    paths
        .filter_map(|path| std::fs::read_to_string(path).ok()?.trim().parse().ok())
        .min()
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;

    fn limit_with(groups: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        let usual = [
            ("proc/self/cgroup", groups),
            (
                "proc/meminfo",
                "MemTotal:        8388608 kB\nMemFree: 1 kB\n",
            ),
        ];
        for (name, contents) in usual.iter().chain(files) {
            let path = root.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, contents).unwrap();
        }
        memory_limit(root.path())
    }

    #[test]
    fn a_container_has_the_limit_of_its_control_group() {
        assert_eq!(
            limit_with("0::/\n", &[("sys/fs/cgroup/memory.max", "1073741824\n")]),
            Some(GIB)
        );
        let legacy = [("sys/fs/cgroup/memory/memory.limit_in_bytes", "1073741824\n")];
        assert_eq!(
            limit_with("5:cpu:/\n4:hugetlb,memory:/docker/1f\n0::/\n", &legacy),
            Some(GIB)
        );
    }

    #[test]
    fn the_least_limit_of_a_group_and_its_parents_holds() {
        let files = [
            ("sys/fs/cgroup/shop.slice/feed.service/memory.max", "max\n"),
            ("sys/fs/cgroup/shop.slice/memory.max", "3221225472\n"),
            ("sys/fs/cgroup/shop.slice/memory.high", "2147483648\n"),
            ("sys/fs/cgroup/other.slice/memory.max", "1\n"),
        ];
        assert_eq!(
            limit_with("0::/shop.slice/feed.service\n", &files),
            Some(2 * GIB)
        );
    }

    #[test]
    fn with_no_limit_it_is_the_memory_of_the_machine() {
        let unlimited = [(
            "sys/fs/cgroup/memory/memory.limit_in_bytes",
            "9223372036854771712\n",
        )];
        assert_eq!(
            limit_with("4:memory:/\nnonsense\n", &unlimited),
            Some(8 * GIB)
        );
        assert_eq!(memory_limit(tempfile::tempdir().unwrap().path()), None);
    }
}
