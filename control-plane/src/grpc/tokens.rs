//! Tokens, between the wire and the store.

use std::num::NonZeroU32;
use std::time::Duration;

use execproof_evidence::{EnvironmentId, Timestamp};
use execproof_proto::access::Secret;
use execproof_proto::{timestamp_to_wire, v1};
use tonic::Status;

use super::wire;
use crate::access::Role;
use crate::ids::{generate_secret, generate_token_id};
use crate::limits::{
    DEFAULT_API_TOKEN_LIFETIME, DEFAULT_TOKEN_LIFETIME, MAX_TOKEN_LIFETIME, MAX_TOKEN_NAME_BYTES,
};
use crate::store::{Grant, Token, TokenRecord};

/// A token that is not stored yet.
pub fn mint(
    grant: Grant,
    environment: Option<EnvironmentId>,
    name: String,
    lifetime: Option<impl TryInto<Duration>>,
    now: Timestamp,
) -> Result<(Token, Secret), Status> {
    let usual =
        if matches!(grant, Grant::Join { .. }) { DEFAULT_TOKEN_LIFETIME } else { DEFAULT_API_TOKEN_LIFETIME };
    let lifetime = lifetime
        .map_or(Some(usual), |asked| asked.try_into().ok())
        .filter(|lifetime| (Duration::from_secs(1)..=MAX_TOKEN_LIFETIME).contains(lifetime))
        .ok_or_else(|| wire::invalid("a token's lifetime must be from 1 second to 366 days"))?;
    if name.len() > MAX_TOKEN_NAME_BYTES {
        return Err(wire::invalid(format!("a token's name may have at most {MAX_TOKEN_NAME_BYTES} bytes")));
    }
    let (id, secret) =
        (generate_token_id().map_err(wire::internal)?, generate_secret().map_err(wire::internal)?);
    Ok((Token { id, name, grant, environment, expires_at: Some(now.plus(lifetime)) }, secret))
}

pub fn to_wire(TokenRecord { token, created_at, uses, revoked_at }: TokenRecord) -> v1::Token {
    let (role, max_uses) = match token.grant {
        Grant::Join { max_uses } => (v1::Role::Unspecified, max_uses),
        Grant::Role(Role::Admin) => (v1::Role::Admin, None),
        Grant::Role(Role::Reader) => (v1::Role::Reader, None),
        Grant::Role(Role::Ingest) => (v1::Role::Ingest, None),
    };
    v1::Token {
        id: token.id,
        name: token.name,
        join: matches!(token.grant, Grant::Join { .. }),
        role: role.into(),
        environment: token.environment.map(String::from).unwrap_or_default(),
        created_at: Some(timestamp_to_wire(created_at)),
        expires_at: token.expires_at.map(timestamp_to_wire),
        revoked_at: revoked_at.map(timestamp_to_wire),
        uses,
        max_uses: max_uses.map_or(0, NonZeroU32::get),
    }
}
