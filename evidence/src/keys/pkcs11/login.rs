//! From a URI to a logged-in session on its token.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::SystemTime;

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error, RvError};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::{Slot, TokenInfo};
use cryptoki::types::RawAuthPin;

use super::uri::Uri;
use super::{failed, failure};
use crate::files;
use crate::keys::{KeyError, Secret};
use crate::text::quoted;

const MAX_PIN_FILE_BYTES: usize = 1 << 10;

/// A module's state belongs to the whole process, and many crash if they are unloaded. So each stays.
static MODULES: Mutex<BTreeMap<PathBuf, Pkcs11>> = Mutex::new(BTreeMap::new());

/// Tokens lock after a few wrong PINs, so a caller that retries must not offer one again.
static REFUSED: Mutex<Vec<Attempt>> = Mutex::new(Vec::new());

#[derive(PartialEq)]
struct Attempt {
    token_serial: String,
    pin: Secret,
    /// Touching the file allows another try, for when it was the token that changed.
    written: Option<SystemTime>,
}

pub fn open(uri: &Uri) -> Result<Session, KeyError> {
    let module = load(&uri.module)?;
    let (slot, token) = find_token(&module, uri)?;
    let session = module.open_ro_session(slot).map_err(failed("open a session"))?;
    match &uri.pin_file {
        Some(file) => log_in_with_pin(&session, &token, file)?,
        None if !token.login_required() => {}
        None if token.protected_authentication_path() => {
            once_for_all_sessions(session.login(UserType::User, None)).map_err(failed("log in"))?
        }
        None => {
            return Err(failure(format!(
                "token {} needs a PIN; add &pin-source=FILE",
                quoted(token.label())
            )));
        }
    }
    Ok(session)
}

fn load(path: &Path) -> Result<Pkcs11, KeyError> {
    let mut modules = MODULES.lock().unwrap_or_else(PoisonError::into_inner);
    let module = match modules.get(path) {
        Some(module) => module.clone(),
        None => Pkcs11::new(path).map_err(failed("load the module"))?,
    };
    modules.insert(path.to_owned(), module.clone());
    // Every time, since a module that has lost its device may have finalised itself.
    match module.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
        Ok(()) | Err(Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => Ok(module),
        Err(error) => Err(failed("start the module")(error)),
    }
}

fn find_token(module: &Pkcs11, uri: &Uri) -> Result<(Slot, TokenInfo), KeyError> {
    let slots = module.get_slots_with_token().map_err(failed("list the tokens"))?;
    // Someone else's broken token must not hide ours.
    let tokens = slots.into_iter().filter_map(|slot| Some((slot, module.get_token_info(slot).ok()?)));
    let (mut matching, others): (Vec<_>, Vec<_>) =
        tokens.filter(|(_, token)| token.token_initialized()).partition(|(slot, token)| {
            let wanted = [&uri.token, &uri.manufacturer, &uri.model, &uri.serial];
            let found = [token.label(), token.manufacturer_id(), token.model(), token.serial_number()];
            uri.slot.is_none_or(|id| id == slot.id())
                && wanted
                    .iter()
                    .zip(found)
                    .all(|(wanted, found)| wanted.as_ref().is_none_or(|text| text == found))
        });
    match matching.len() {
        1 => Ok(matching.swap_remove(0)),
        0 => {
            let labels: Vec<_> = others.iter().map(|(_, token)| quoted(token.label())).collect();
            Err(failure(format!("no token matches the URI; the module has [{}]", labels.join(", "))))
        }
        count => Err(failure(format!("{count} tokens match the URI; add token=LABEL or serial=NUMBER"))),
    }
}

fn log_in_with_pin(session: &Session, token: &TokenInfo, file: &Path) -> Result<(), KeyError> {
    // The path is left out: it would be the PIN itself if someone took pin-source for pin-value.
    let unreadable =
        |error: std::io::Error| failure(format!("cannot read the pin-source file: {}", error.kind()));
    let mut pin = Secret::new(files::read(file, MAX_PIN_FILE_BYTES).map_err(unreadable)?);
    while pin.pop_if(|byte| b"\r\n".contains(byte)).is_some() {}
    if pin.is_empty() {
        return Err(failure("the pin-source file is empty"));
    }
    let written = file.metadata().and_then(|metadata| metadata.modified()).ok();
    let attempt = Attempt { token_serial: token.serial_number().to_owned(), pin, written };
    let label = quoted(token.label());

    let mut refused = REFUSED.lock().unwrap_or_else(PoisonError::into_inner);
    if refused.contains(&attempt) {
        return Err(failure(format!(
            "token {label} refused the PIN before; so as not to lock it, the PIN is not tried again until its file changes"
        )));
    }
    let pin = RawAuthPin::new(Box::new(attempt.pin.to_vec()));
    match once_for_all_sessions(session.login_with_raw(UserType::User, &pin)) {
        Err(Error::Pkcs11(RvError::PinIncorrect | RvError::PinInvalid | RvError::PinLenRange, _)) => {
            refused.push(attempt);
            Err(failure(format!("token {label} refused the PIN in the pin-source file")))
        }
        other => other.map_err(failed("log in")),
    }
}

/// All of a process's sessions on a token share one login.
fn once_for_all_sessions(login: Result<(), Error>) -> Result<(), Error> {
    match login {
        Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => Ok(()),
        other => other,
    }
}
