//! Which system calls belong to which family on this architecture.

pub(super) const FILESYSTEM: u8 = 1;
pub(super) const NETWORK: u8 = 2;
pub(super) const PROCESS: u8 = 4;
const BY_DESCRIPTOR: u8 = 8;
pub(super) const MAX_SYSCALLS: usize = 512;

/// Calls that name a file or folder. `readlink` is left out, since the C library's start-up code makes it.
const ON_FILES: &[libc::c_long] = &[
    libc::SYS_openat,
    libc::SYS_openat2,
    libc::SYS_open_by_handle_at,
    libc::SYS_getdents64,
    libc::SYS_mkdirat,
    libc::SYS_mknodat,
    libc::SYS_unlinkat,
    libc::SYS_renameat2,
    libc::SYS_linkat,
    libc::SYS_symlinkat,
    libc::SYS_fchmodat,
    libc::SYS_fchownat,
    libc::SYS_faccessat,
    libc::SYS_faccessat2,
    libc::SYS_utimensat,
    libc::SYS_truncate,
    libc::SYS_statfs,
    libc::SYS_chdir,
    libc::SYS_chroot,
    libc::SYS_mount,
    libc::SYS_umount2,
    libc::SYS_getxattr,
    libc::SYS_setxattr,
    libc::SYS_sync,
];
#[cfg(target_arch = "x86_64")]
const ON_FILES_OLDER: &[libc::c_long] = &[
    libc::SYS_open,
    libc::SYS_creat,
    libc::SYS_stat,
    libc::SYS_lstat,
    libc::SYS_access,
    libc::SYS_getdents,
    libc::SYS_mkdir,
    libc::SYS_mknod,
    libc::SYS_rmdir,
    libc::SYS_unlink,
    libc::SYS_rename,
    libc::SYS_renameat,
    libc::SYS_link,
    libc::SYS_symlink,
    libc::SYS_chmod,
    libc::SYS_chown,
    libc::SYS_lchown,
];
/// `renameat`, which the `libc` crate does not name here.
#[cfg(target_arch = "aarch64")]
const ON_FILES_OLDER: &[libc::c_long] = &[38];

const ON_SOCKETS: &[libc::c_long] = &[
    libc::SYS_socket,
    libc::SYS_connect,
    libc::SYS_bind,
    libc::SYS_listen,
    libc::SYS_accept,
    libc::SYS_accept4,
    libc::SYS_sendto,
    libc::SYS_recvfrom,
    libc::SYS_sendmsg,
    libc::SYS_recvmsg,
    libc::SYS_sendmmsg,
    libc::SYS_recvmmsg,
    libc::SYS_shutdown,
];

const ON_DESCRIPTORS: &[libc::c_long] = &[
    libc::SYS_read,
    libc::SYS_write,
    libc::SYS_readv,
    libc::SYS_writev,
    libc::SYS_pread64,
    libc::SYS_pwrite64,
    libc::SYS_preadv,
    libc::SYS_pwritev,
    libc::SYS_preadv2,
    libc::SYS_pwritev2,
    libc::SYS_splice,
    libc::SYS_copy_file_range,
    libc::SYS_fsync,
    libc::SYS_fdatasync,
    libc::SYS_ftruncate,
    libc::SYS_fallocate,
    if cfg!(target_arch = "x86_64") { 40 } else { 71 }, // sendfile
];

/// Offsets in `pt_regs` of the first argument, the instruction and the mode word; then the bits of that
/// word to look at, and their value in a 64-bit program.
pub(super) const REGISTERS: [u32; 5] =
    if cfg!(target_arch = "x86_64") { [112, 128, 136, 0xFFFF, 0x33] } else { [0, 256, 264, 0x10, 0] };

/// The family of each system call's number, or 0. New processes are seen at the scheduler instead.
pub(super) fn table() -> [u8; MAX_SYSCALLS] {
    let mut table = [0; MAX_SYSCALLS];
    let groups = [
        (ON_FILES, FILESYSTEM),
        (ON_FILES_OLDER, FILESYSTEM),
        (ON_SOCKETS, NETWORK),
        (ON_DESCRIPTORS, BY_DESCRIPTOR),
        (&[libc::SYS_execve, libc::SYS_execveat], PROCESS),
    ];
    for (numbers, family) in groups {
        numbers.iter().for_each(|&number| table[number as usize] = family);
    }
    table
}
