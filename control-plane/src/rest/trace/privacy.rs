//! What is left of a system call's name, and of a symbol that came with its file.

use execproof_evidence::execution::Family;

/// Calls such as `read` and `close` are in no list: what they do depends on their descriptor.
const FAMILIES: [(Family, &str); 3] = [
    (
        Family::Filesystem,
        "access chdir chmod chown chroot creat faccessat faccessat2 fallocate fchmod fchmodat fchown fchownat \
         fdatasync fstatat fsync ftruncate getdents getdents64 getxattr lchown link linkat lstat mkdir mkdirat \
         mknod mknodat mount newfstatat open open_by_handle_at openat openat2 readlink readlinkat rename renameat \
         renameat2 rmdir setxattr stat statfs statx symlink symlinkat sync truncate umount2 unlink unlinkat \
         utimensat NtCreateFile NtDeleteFile NtOpenFile NtQueryDirectoryFile",
    ),
    (
        Family::Network,
        "accept accept4 bind connect getpeername getsockname getsockopt listen recv recvfrom recvmmsg recvmsg \
         send sendmmsg sendmsg sendto setsockopt shutdown socket",
    ),
    (
        Family::Process,
        "clone clone3 execve execveat fork posix_spawn vfork NtCreateProcess NtCreateProcessEx NtCreateUserProcess",
    ),
];

pub fn family_of(syscall: &str) -> Option<Family> {
    let prefixes = ["sys_enter_", "__x64_sys_", "__arm64_sys_", "sys_", "SYS_"];
    let name = prefixes.iter().find_map(|prefix| syscall.strip_prefix(prefix)).unwrap_or(syscall);
    let listed = |names: &str| names.split(' ').any(|known| known.eq_ignore_ascii_case(name));
    // A family's own name is the obvious thing to send for a tracer that knows no more.
    let found = FAMILIES.iter().find(|(family, names)| listed(family.name()) || listed(names));
    found.map(|(family, _)| *family)
}

/// A symbol without the absolute path that profilers put before it (`/lib/libc.so!read`) or after
/// it (`main (/srv/app.py:3)`). Other slashes belong to the name, as in Go's `net/http.Get`.
pub fn without_path(symbol: &str) -> &str {
    let symbol = symbol.trim();
    let name = match path_start(symbol) {
        Some(0) => symbol.rsplit_once(['!', '`']).map_or("", |(_, name)| name),
        _ => symbol,
    };
    match path_start(name) {
        Some(start) => name[..start].trim_end_matches(LEADS),
        None => name,
    }
}

/// What may stand right before a path.
const LEADS: [char; 11] = [' ', '\t', '(', '[', '<', '@', ':', '=', '!', '"', '\''];

fn path_start(text: &str) -> Option<usize> {
    let starts = text.match_indices(LEADS).map(|(at, _)| at + 1);
    [0].into_iter().chain(starts).find(|&at| match text.as_bytes()[at..] {
        // C++ has `operator /(a, b)` and `operator /=`.
        [b'/', next, ..] => !b" (=".contains(&next),
        [b'\\', b'\\', ..] => true,
        [drive, b':', b'\\' | b'/', ..] => drive.is_ascii_alphabetic(),
        _ => false,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_cut_from_a_symbol_and_a_slash_in_a_name_is_not() {
        let cut = [
            ("/usr/lib/libc.so.6!malloc", "malloc"),
            ("/usr/lib/dyld`start", "start"),
            ("C:\\Program Files\\shop.dll!Shop::pay", "Shop::pay"),
            ("\\\\host\\share\\shop.dll!pay [d:\\src\\pay.c @ 3]", "pay"),
            ("main (/srv/my app/main.py:12)", "main"),
            ("py::run:/srv/main.py", "py::run"),
            ("/srv/app/secret", ""),
        ];
        for (symbol, name) in cut {
            assert_eq!(without_path(symbol), name);
        }
        for name in
            ["net/http.(*Server).Serve", "Money::operator/(int)", "operator /=", "<T as a::B>::é", "a::b"]
        {
            assert_eq!(without_path(name), name);
        }
    }

    #[test]
    fn a_system_call_is_known_in_the_spellings_that_tracers_use() {
        let families =
            ["openat", "sys_enter_connect", "EXECVE", "network", "read", "futex", ""].map(family_of);
        let (file, network, process) =
            (Some(Family::Filesystem), Some(Family::Network), Some(Family::Process));
        assert_eq!(families, [file, network, process, network, None, None, None]);
    }
}
