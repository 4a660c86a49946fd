//! The one-line texts that let someone reach a server: join tokens and operators' contexts.

use std::fmt;
use std::str::FromStr;

use execproof_evidence::Digest;

const JOIN_PREFIX: &str = "execproof-join-v1";
const CONTEXT_PREFIX: &str = "execproof-context-v1";
const MAX_BYTES: usize = 1024;

/// Why a text is not a token or context. It never repeats the text, which may hold a secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum AccessError {
    #[error("this is not a join token; `execproof token create` prints one, starting with {JOIN_PREFIX}/")]
    NotJoinToken,
    #[error("this is not a context; the server writes one to admin.context in its data folder")]
    NotContext,
    #[error("it was cut short or changed: its {0} is not valid")]
    Damaged(&'static str),
}

/// Where a server is, and how to know it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Server {
    /// `HOST:PORT`.
    pub address: String,
    /// The SHA-256 of the server's DER CA certificate.
    pub ca_pin: Digest,
}

/// 64 hex digits that `Debug` hides.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub String);

/// `execproof-join-v1/HOST:PORT/PIN/SECRET`: admits agents to one environment.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct JoinToken {
    pub server: Server,
    pub secret: Secret,
}

/// `execproof-context-v1/HOST:PORT/PIN/SECRET`: an operator's access. The secret is the bearer token.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Context {
    pub server: Server,
    pub secret: Secret,
}

impl JoinToken {
    /// The token's text, secret included.
    pub fn reveal(&self) -> String {
        write(JOIN_PREFIX, &self.server, &self.secret)
    }
}

impl Context {
    /// The context file's one line, secret included.
    pub fn reveal(&self) -> String {
        write(CONTEXT_PREFIX, &self.server, &self.secret)
    }
}

impl FromStr for JoinToken {
    type Err = AccessError;

    fn from_str(text: &str) -> Result<Self, AccessError> {
        let (server, secret) = read(JOIN_PREFIX, text).ok_or(AccessError::NotJoinToken)??;
        Ok(Self { server, secret })
    }
}

impl FromStr for Context {
    type Err = AccessError;

    fn from_str(text: &str) -> Result<Self, AccessError> {
        let (server, secret) = read(CONTEXT_PREFIX, text).ok_or(AccessError::NotContext)??;
        Ok(Self { server, secret })
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

/// Whether `text` is `HOST:PORT`, with an IPv6 host in brackets.
pub fn is_address(text: &str) -> bool {
    text.rsplit_once(':').is_some_and(|(host, port)| {
        !host.is_empty()
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte))
            && port.parse::<u16>().is_ok()
    })
}

fn write(prefix: &str, server: &Server, secret: &Secret) -> String {
    format!("{prefix}/{}/{}/{}", server.address, server.ca_pin.hex(), secret.0)
}

/// `None` if the text is of another kind.
fn read(prefix: &str, text: &str) -> Option<Result<(Server, Secret), AccessError>> {
    let rest = text.trim().strip_prefix(prefix)?.strip_prefix('/').filter(|rest| rest.len() <= MAX_BYTES)?;
    let mut parts = rest.splitn(3, '/');
    let mut next = || parts.next().unwrap_or_default();
    let (address, pin, secret) = (next(), next(), next());
    Some(match pin.parse() {
        _ if !is_address(address) => Err(AccessError::Damaged("address")),
        Err(_) => Err(AccessError::Damaged("CA pin")),
        Ok(_) if secret.len() != 64 || !secret.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
            Err(AccessError::Damaged("secret"))
        }
        Ok(ca_pin) => {
            Ok((Server { address: address.to_owned(), ca_pin }, Secret(secret.to_ascii_lowercase())))
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn token() -> JoinToken {
        let server = Server { address: "[::1]:7443".into(), ca_pin: Digest::of(b"ca") };
        JoinToken { server, secret: Secret("5e".repeat(32)) }
    }

    #[test]
    fn a_token_survives_pasting_and_debug_hides_its_secret() {
        assert_eq!(format!(" {}\r\n", token().reveal()).parse(), Ok(token()));
        assert!(!format!("{:?}", token()).contains("5e5e"));
    }

    #[test]
    fn a_cut_token_or_the_wrong_kind_is_named() {
        let text = token().reveal();
        assert_eq!(text[..text.len() - 1].parse::<JoinToken>(), Err(AccessError::Damaged("secret")));
        assert_eq!(text[..40].parse::<JoinToken>(), Err(AccessError::Damaged("CA pin")));
        assert_eq!(text.parse::<Context>(), Err(AccessError::NotContext));
    }
}
