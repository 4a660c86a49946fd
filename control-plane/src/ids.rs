//! The names and secrets that the server hands out.

use std::fmt;
use std::str::FromStr;

use execproof_evidence::text::quoted;
use execproof_evidence::{Digest, EnvironmentId};
use execproof_proto::access::Secret;

/// The owner of a row. Every query names one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct TenantId(pub i64);

impl TenantId {
    /// The tenant that the first migration makes.
    pub const DEFAULT: Self = Self(1);
}

/// What people call a tenant.
#[derive(Debug, Clone)]
pub struct TenantName(pub String);

impl FromStr for TenantName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let plain = text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
        if plain && (1..=63).contains(&text.len()) && !text.starts_with('-') {
            return Ok(Self(text.to_owned()));
        }
        Err(format!(
            "{} is not a tenant's name: use 1 to 63 lower-case letters, digits and hyphens, with no hyphen first",
            quoted(text)
        ))
    }
}

/// One tenant's environment.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Scope {
    pub tenant: TenantId,
    pub environment: EnvironmentId,
}

/// 16 random hex digits, unique across tenants.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct AgentId(pub String);

impl AgentId {
    pub fn generate() -> Result<Self, RandomError> {
        random_hex::<8>().map(Self)
    }
}

impl fmt::Display for AgentId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.0)
    }
}

/// All that the store knows of a secret. Secrets have 256 random bits, so a fast hash is enough.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SecretHash(Digest);

impl From<Digest> for SecretHash {
    fn from(hash: Digest) -> Self {
        Self(hash)
    }
}

impl SecretHash {
    pub fn of(secret: &str) -> Self {
        Self(Digest::of(secret.as_bytes()))
    }

    pub fn as_bytes(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }
}

pub fn generate_secret() -> Result<Secret, RandomError> {
    random_hex::<32>().map(Secret)
}

pub fn generate_token_id() -> Result<String, RandomError> {
    random_hex::<8>()
}

#[derive(Debug, thiserror::Error)]
#[error("the system's random source failed")]
pub struct RandomError;

fn random_hex<const BYTES: usize>() -> Result<String, RandomError> {
    let mut bytes = [0; BYTES];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| RandomError)?;
    Ok(hex::encode(bytes))
}
