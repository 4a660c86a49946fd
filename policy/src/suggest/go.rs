//! Go's advisories write `Type.Method` whatever the receiver, and leave out type parameters.

use std::fmt::Write;

use super::without_groups;

/// The first, `path.Type.Method`, resolves to either kind of receiver and to every generic instance.
pub(super) fn spellings(package: &str, name: &str) -> Vec<String> {
    let package = as_linked(package);
    let name = without_groups(name, ['[', ']']).replace(['(', '*', ')'], "");
    let names = match name.split_once('.') {
        Some((receiver, method)) => vec![
            name.clone(),
            format!("(*{receiver}).{method}"),
            format!("{receiver}[...].{method}"),
            format!("(*{receiver}[...]).{method}"),
        ],
        None => vec![name.clone(), format!("{name}[...]")],
    };
    names.iter().map(|name| format!("{package}.{name}")).collect()
}

/// The linker escapes a dot after the last slash, so that the first one there ends the path:
/// `gopkg.in/yaml%2ev3`.
fn as_linked(package: &str) -> String {
    let last_slash = package.rfind('/');
    let mut linked = String::new();
    for (at, byte) in package.bytes().enumerate() {
        if !byte.is_ascii_graphic() || b"%\"".contains(&byte) || byte == b'.' && Some(at) > last_slash {
            let _ = write!(linked, "%{byte:02x}");
        } else {
            linked.push(byte.into());
        }
    }
    linked
}
