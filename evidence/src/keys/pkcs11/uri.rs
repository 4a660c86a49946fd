//! PKCS#11 URIs (RFC 7512). No error repeats a value from one, since a PIN may have strayed into it.

use std::path::PathBuf;

use super::failure;
use crate::keys::KeyError;

/// Which key, on which token, through which module. What is `None` matches anything.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Uri {
    pub token: Option<String>,
    pub manufacturer: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
    pub slot: Option<u64>,
    pub object: Option<Vec<u8>>,
    pub id: Option<Vec<u8>>,
    pub module: PathBuf,
    pub pin_file: Option<PathBuf>,
}

impl Uri {
    pub fn parse(text: &str) -> Result<Self, KeyError> {
        let scheme = text.split_once(':').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("pkcs11"));
        let (_, rest) = scheme.ok_or_else(|| failure("a key's URI starts with pkcs11:"))?;
        if rest.contains("pin-value") {
            return Err(failure(
                "pin-value would show the PIN to every process; put it in a file, and use pin-source=FILE",
            ));
        }
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        if path.contains("&pin") || query.contains(';') {
            return Err(failure("a URI joins its attributes with ; before the ? and with & after it"));
        }
        let mut uri = Self::default();
        let mut seen = Vec::new();
        for attribute in path.split(';').chain(query.split('&')).filter(|attribute| !attribute.is_empty()) {
            let (name, value) = attribute
                .split_once('=')
                .filter(|(name, _)| name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-'))
                .ok_or_else(|| failure("the URI has an attribute that is not NAME=VALUE"))?;
            if seen.contains(&name) {
                return Err(failure(format!("the URI has {name} twice")));
            }
            seen.push(name);
            uri.set(name, value)?;
        }
        // A bare name would be looked for along paths that the environment controls.
        if !uri.module.is_absolute() {
            return Err(failure("the URI needs ?module-path=FILE, the absolute path of the HSM's library"));
        }
        Ok(uri)
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), KeyError> {
        let invalid = || failure(format!("the URI's {name} is not valid"));
        let bytes = percent_decoded(value).ok_or_else(invalid)?;
        let text = || String::from_utf8(bytes.clone()).map_err(|_| invalid());
        match name {
            "token" => self.token = Some(text()?),
            "manufacturer" => self.manufacturer = Some(text()?),
            "model" => self.model = Some(text()?),
            "serial" => self.serial = Some(text()?),
            "slot-id" => self.slot = Some(text()?.parse().map_err(|_| invalid())?),
            "object" => self.object = Some(bytes),
            "id" => self.id = Some(bytes),
            "type" if bytes == b"private" => {}
            "type" => return Err(failure("the URI must name a private key: type=private")),
            "module-path" => self.module = text()?.into(),
            "pin-source" => {
                let source = text()?;
                let file = ["file://", "file:"].iter().find_map(|scheme| source.strip_prefix(scheme));
                self.pin_file = Some(file.unwrap_or(&source).into());
            }
            _ => {
                return Err(failure(format!(
                    "the URI's {name} is not supported; use token, manufacturer, model, serial, slot-id, object, id, type, module-path and pin-source"
                )));
            }
        }
        Ok(())
    }
}

fn percent_decoded(text: &str) -> Option<Vec<u8>> {
    let mut pieces = text.split('%');
    let mut bytes = pieces.next()?.as_bytes().to_vec();
    for piece in pieces {
        let (escape, rest) = piece.split_at_checked(2)?;
        bytes.extend(hex::decode(escape).ok()?);
        bytes.extend(rest.bytes());
    }
    Some(bytes)
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_file_uris_are_read() {
        let text = "pkcs11:token=Our%20seals;id=%01%fF;type=private;slot-id=7?module-path=/lib/hsm.so&pin-source=file:///etc/pin";
        let expected = Uri {
            token: Some("Our seals".into()),
            id: Some(vec![1, 255]),
            slot: Some(7),
            module: "/lib/hsm.so".into(),
            pin_file: Some("/etc/pin".into()),
            ..Uri::default()
        };
        assert_eq!(Uri::parse(text).unwrap(), expected);
    }

    #[test]
    fn a_mistake_is_named_and_a_stray_pin_is_not() {
        for (text, cause) in [
            ("8642", "starts with pkcs11:"),
            ("pkcs11:?module-path=/m&pin-value=8642", "use pin-source=FILE"),
            ("pkcs11:token=a&pin=8642?module-path=/m", "joins its attributes"),
            ("pkcs11:?module-path=/m;pin=8642", "joins its attributes"),
            ("pkcs11:?module-path=/m&pin=8642", "pin is not supported"),
            ("pkcs11:?module-path=/m&8642", "not NAME=VALUE"),
            ("pkcs11:token=a;token=8642?module-path=/m", "token twice"),
            ("pkcs11:id=8642%é?module-path=/m", "id is not valid"),
            ("pkcs11:type=cert?module-path=/m", "private key"),
            ("pkcs11:token=8642?module-path=hsm.so", "absolute path"),
        ] {
            let error = Uri::parse(text).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("8642"), "{text}: {error}");
        }
    }
}
