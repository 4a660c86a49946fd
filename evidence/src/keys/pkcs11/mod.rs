//! Seal keys that stay in an HSM and sign through its PKCS#11 module.

mod login;
mod objects;
mod uri;

use std::sync::{Mutex, PoisonError};

use aws_lc_rs::digest::{SHA256, SHA384, digest};
use cryptoki::error::Error;
use cryptoki::mechanism::rsa::{PkcsMgfType, PkcsPssParams};
use cryptoki::mechanism::{Mechanism, MechanismType};
use cryptoki::object::ObjectHandle;
use cryptoki::session::Session;

use self::uri::Uri;
use super::{KeyError, Profile, PublicKey, armor, der, rsa, seal};

/// Signed once, to prove that the certificate is the key's: a token need not show a public key.
/// No DSSE message starts like this.
const PROBE: &[u8] = b"execproof checks that this key matches its certificate";

pub struct SealKey {
    uri: Uri,
    pub public: PublicKey,
    pub chain: String,
    /// A session serves one operation at a time.
    connection: Mutex<Option<Connection>>,
}

struct Connection {
    session: Session,
    key: ObjectHandle,
}

impl SealKey {
    pub fn open(uri: &str, chain: Option<&[u8]>) -> Result<Self, KeyError> {
        let uri = Uri::parse(uri)?;
        let connection = Connection::open(&uri)?;
        let chain = match chain {
            // Written anew, so that nothing else in the file travels on with the certificates.
            Some(pem) => armor::decode(pem, &["CERTIFICATE"])?
                .iter()
                .map(|block| armor::encode(&block.label, &block.der))
                .collect(),
            None => objects::chain(&connection.session, connection.key)?,
        };
        let public = PublicKey::from_pem(chain.as_bytes())?;
        seal::judge(chain.as_bytes(), &public, None, &[])?;
        connection.sign(&public, PROBE)?;
        Ok(Self { uri, public, chain, connection: Mutex::new(Some(connection)) })
    }

    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        let mut kept = self.connection.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(Ok(signature)) = kept.as_ref().map(|connection| connection.sign(&self.public, message)) {
            return Ok(signature);
        }
        // Modules report a lost session under many codes, so any failure earns one fresh start. The
        // old session is closed first, or its number might by then be the new one's.
        *kept = None;
        kept.insert(Connection::open(&self.uri)?).sign(&self.public, message)
    }
}

impl Connection {
    fn open(uri: &Uri) -> Result<Self, KeyError> {
        let session = login::open(uri)?;
        Ok(Self { key: objects::private_key(&session, uri)?, session })
    }

    /// Hashes here, since every token has the mechanisms that take a digest.
    fn sign(&self, public: &PublicKey, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        let sign = |mechanism, algorithm| {
            self.session.sign(&mechanism, self.key, digest(algorithm, message).as_ref()).map_err(|error| {
                failure(format!(
                    "the key cannot sign as {}, which its certificate is for: {error}",
                    public.profile()
                ))
            })
        };
        let signature = match public.profile() {
            Profile::EcdsaP256 => der::from_raw_signature(&sign(Mechanism::Ecdsa, &SHA256)?),
            Profile::EcdsaP384 => der::from_raw_signature(&sign(Mechanism::Ecdsa, &SHA384)?),
            Profile::RsaPss => {
                let (hash_alg, mgf, s_len) =
                    (MechanismType::SHA256, PkcsMgfType::MGF1_SHA256, rsa::SALT_BYTES.try_into());
                let s_len = s_len.map_err(failed("sign"))?;
                sign(Mechanism::RsaPkcsPss(PkcsPssParams { hash_alg, mgf, s_len }), &SHA256)?
            }
            other => {
                return Err(KeyError::Seal(format!("its key is {other}, not ECDSA P-256, P-384 or RSA")));
            }
        };
        // Every time: after a reconnection, the URI may name a key that has been replaced.
        if !public.verifies(message, &signature) {
            return Err(KeyError::Seal("its certificate is not for the key that the URI names".to_owned()));
        }
        Ok(signature)
    }
}

fn failure(what: impl Into<String>) -> KeyError {
    KeyError::Pkcs11(what.into())
}

fn failed(action: &'static str) -> impl Fn(Error) -> KeyError {
    move |error| failure(format!("cannot {action}: {error}"))
}
