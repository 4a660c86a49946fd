//! Folders and files that are private from the moment that they exist.

use std::ffi::c_void;
use std::fs::File;
use std::os::windows::fs::{MetadataExt, OpenOptionsExt};
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::path::Path;
use std::{io, ptr, slice};

use execproof_evidence::files::{self, Access};
use execproof_evidence::text::printable;
use windows_sys::Win32::Foundation::{GENERIC_READ, GENERIC_WRITE, INVALID_HANDLE_VALUE, LocalFree};
use windows_sys::Win32::Security::Authorization::{
    ConvertSidToStringSidW, ConvertStringSecurityDescriptorToSecurityDescriptorW, GetSecurityInfo,
    SDDL_REVISION_1, SE_FILE_OBJECT,
};
use windows_sys::Win32::Security::{
    ACCESS_ALLOWED_ACE, ACE_HEADER, ACL, CheckTokenMembership, CreateWellKnownSid, DACL_SECURITY_INFORMATION,
    GetAce, GetTokenInformation, OWNER_SECURITY_INFORMATION, PSID, SECURITY_ATTRIBUTES, TOKEN_QUERY,
    TOKEN_USER, TokenUser, WinBuiltinAdministratorsSid,
};
use windows_sys::Win32::Storage::FileSystem::{
    CREATE_NEW, CreateDirectoryW, CreateFileW, FILE_ATTRIBUTE_DIRECTORY, FILE_ATTRIBUTE_NORMAL,
    FILE_ATTRIBUTE_REPARSE_POINT, FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_OPEN_REPARSE_POINT,
    FILE_READ_ATTRIBUTES, FILE_SHARE_DELETE, FILE_SHARE_READ, READ_CONTROL,
};
use windows_sys::Win32::System::SystemServices::{ACCESS_ALLOWED_ACE_TYPE, ACCESS_DENIED_ACE_TYPE};
use windows_sys::Win32::System::Threading::{GetCurrentProcess, OpenProcessToken};

use super::{check, check_code, wide};
use crate::system::privacy::{Account, Permissions};

/// Room for the longest SID, of 68 bytes, and a `TOKEN_USER` before it, aligned for both.
type SidBuffer = [u64; 16];

/// Makes a folder for SYSTEM and the administrators, and for this user if it is neither. One that exists is
/// refused unless it is as private, since any user can make a folder in `ProgramData` and wait.
pub fn create_private_folder(path: &Path) -> io::Result<()> {
    if let Some(parent) = path.parent() {
        files::create_folder(parent, Access::Everyone)?;
    }
    create_or_check(path).map_err(|error| {
        let path = path.to_string_lossy();
        io::Error::new(error.kind(), format!("cannot keep secrets in {}: {error}", printable(&path)))
    })
}

/// Writes a new file, durably, that only this user, SYSTEM and the administrators can read.
pub fn create_private_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let descriptor = Local::descriptor(&account()?.file_descriptor())?;
    files::create_through(path, bytes, |temporary| {
        let (name, attributes) = (wide(temporary)?, descriptor.attributes());
        let (access, sharing) = (GENERIC_READ | GENERIC_WRITE, FILE_SHARE_READ | FILE_SHARE_DELETE);
        // SAFETY: `name` ends in a NUL, and `descriptor` outlives the call.
        let handle = unsafe {
            CreateFileW(
                name.as_ptr(),
                access,
                sharing,
                &attributes,
                CREATE_NEW,
                FILE_ATTRIBUTE_NORMAL,
                ptr::null_mut(),
            )
        };
        check((handle != INVALID_HANDLE_VALUE).into())?;
        // SAFETY: the handle is open, and nothing else owns it.
        Ok(unsafe { File::from_raw_handle(handle) })
    })
}

fn create_or_check(path: &Path) -> io::Result<()> {
    let account = account()?;
    let (name, descriptor) = (wide(path)?, Local::descriptor(&account.folder_descriptor())?);
    // SAFETY: `name` ends in a NUL, and `descriptor` outlives the call.
    match check(unsafe { CreateDirectoryW(name.as_ptr(), &descriptor.attributes()) }) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
        // A new folder is checked too: FAT takes a descriptor and keeps none.
        _ => {}
    }
    let folder = File::options()
        .access_mode(READ_CONTROL | FILE_READ_ATTRIBUTES)
        .custom_flags(FILE_FLAG_BACKUP_SEMANTICS | FILE_FLAG_OPEN_REPARSE_POINT)
        .open(path)?;
    let kind =
        folder.metadata()?.file_attributes() & (FILE_ATTRIBUTE_DIRECTORY | FILE_ATTRIBUTE_REPARSE_POINT);
    let objection = if kind == FILE_ATTRIBUTE_DIRECTORY {
        account.objection(&permissions(&folder)?)
    } else {
        Some("it is a file or a link".to_owned())
    };
    objection.map_or(Ok(()), |objection| {
        let advice = "remove it, or name a folder on an NTFS volume that does not exist yet";
        Err(io::Error::new(io::ErrorKind::PermissionDenied, format!("{objection}; {advice}")))
    })
}

fn account() -> io::Result<Account> {
    let mut token = ptr::null_mut();
    // SAFETY: the process's own handle is always valid, and on success the token is ours to close.
    let token = unsafe {
        check(OpenProcessToken(GetCurrentProcess(), TOKEN_QUERY, &mut token))?;
        OwnedHandle::from_raw_handle(token)
    };
    let mut buffer = SidBuffer::default();
    let (start, room, mut used) = (buffer.as_mut_ptr().cast::<c_void>(), size_of::<SidBuffer>() as u32, 0);
    // SAFETY: `start` has `room` bytes. On success they begin with a `TOKEN_USER`, whose SID lies behind it.
    let user = unsafe {
        check(GetTokenInformation(token.as_raw_handle(), TokenUser, start, room, &mut used))?;
        sid_text((*start.cast::<TOKEN_USER>()).User.Sid)?
    };
    let (mut room, mut is_member) = (room, 0);
    // SAFETY: `start` has `room` bytes, and holds a SID after the first call. No token means the thread's own.
    unsafe {
        check(CreateWellKnownSid(WinBuiltinAdministratorsSid, ptr::null_mut(), start, &mut room))?;
        check(CheckTokenMembership(ptr::null_mut(), start, &mut is_member))?;
    }
    Ok(Account { user, is_administrator: is_member != 0 })
}

fn permissions(file: &File) -> io::Result<Permissions> {
    let (mut owner, mut list, mut descriptor) = (ptr::null_mut(), ptr::null_mut(), Local(ptr::null_mut()));
    let parts = OWNER_SECURITY_INFORMATION | DACL_SECURITY_INFORMATION;
    // SAFETY: the handle is open. `owner` and `list` are null or point into `descriptor`, which outlives their use.
    unsafe {
        let (no_group, no_audits) = (ptr::null_mut(), ptr::null_mut());
        check_code(GetSecurityInfo(
            file.as_raw_handle(),
            SE_FILE_OBJECT,
            parts,
            &mut owner,
            no_group,
            &mut list,
            no_audits,
            &mut descriptor.0,
        ))?;
        Ok(Permissions {
            owner: if owner.is_null() { "unknown".to_owned() } else { sid_text(owner)? },
            admitted: if list.is_null() { None } else { admitted(list)? },
        })
    }
}

/// # Safety
/// `list` points to a valid access control list.
unsafe fn admitted(list: *const ACL) -> io::Result<Option<Vec<String>>> {
    let mut sids = Vec::new();
    // SAFETY: each entry of a valid list begins with a header, whose type says what follows.
    unsafe {
        for index in 0..(*list).AceCount {
            let mut entry = ptr::null_mut();
            check(GetAce(list, index.into(), &mut entry))?;
            match u32::from((*entry.cast::<ACE_HEADER>()).AceType) {
                ACCESS_ALLOWED_ACE_TYPE => {
                    sids.push(sid_text((&raw mut (*entry.cast::<ACCESS_ALLOWED_ACE>()).SidStart).cast())?);
                }
                ACCESS_DENIED_ACE_TYPE => {}
                _ => return Ok(None),
            }
        }
    }
    Ok(Some(sids))
}

/// # Safety
/// `sid` points to a valid SID.
unsafe fn sid_text(sid: PSID) -> io::Result<String> {
    let mut text = ptr::null_mut();
    // SAFETY: on success `text` ends in a NUL, and is ours to free.
    unsafe {
        check(ConvertSidToStringSidW(sid, &mut text))?;
        let _owner = Local(text.cast());
        let length = (0..).take_while(|&index| *text.add(index) != 0).count();
        Ok(String::from_utf16_lossy(slice::from_raw_parts(text, length)))
    }
}

/// Memory that the system allocated for us, or null.
struct Local(*mut c_void);

impl Local {
    fn descriptor(sddl: &str) -> io::Result<Self> {
        let (sddl, mut descriptor) = (wide(sddl)?, Self(ptr::null_mut()));
        // SAFETY: `sddl` ends in a NUL, and the last argument is optional.
        check(unsafe {
            ConvertStringSecurityDescriptorToSecurityDescriptorW(
                sddl.as_ptr(),
                SDDL_REVISION_1,
                &mut descriptor.0,
                ptr::null_mut(),
            )
        })?;
        Ok(descriptor)
    }

    fn attributes(&self) -> SECURITY_ATTRIBUTES {
        SECURITY_ATTRIBUTES {
            nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
            lpSecurityDescriptor: self.0,
            bInheritHandle: 0,
        }
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        // SAFETY: the memory came from `LocalAlloc` and is freed once. Null is ignored.
        unsafe { LocalFree(self.0) };
    }
}
