//! Signing in. The cookie names a token by its hash and is signed by the server, so it works on every replica, opens
//! nothing but the console, and ends with its token.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use execproof_evidence::{Digest, Timestamp};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::header::{COOKIE, SET_COOKIE};
use hyper::http::request::Parts;
use hyper::{Response, StatusCode};
use maud::html;
use tonic::body::Body;

use super::frame::Page;
use super::problem::Problem;
use super::{Answer, Console, Query, ROOT, link, redirect};
use crate::access::{self, Denial, Need, Operator, Peer, Throttle};
use crate::ids::SecretHash;
use crate::pki::Authority;
use crate::store::Store;

/// With this prefix a browser lets no other host set it, nor plain HTTP.
const NAME: &str = "__Host-execproof";
const LIFE: Duration = Duration::from_hours(12);
const MAX_FORM_BYTES: usize = 8 << 10;
const FORM_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(super) struct Sessions {
    store: Arc<Store>,
    throttle: Arc<Throttle>,
    key: hmac::Key,
}

impl Sessions {
    pub(super) fn new(store: Arc<Store>, throttle: Arc<Throttle>, authority: &Authority) -> Self {
        Self { store, throttle, key: authority.derive_key("console sessions") }
    }

    pub(super) async fn find(&self, peer: &Peer, head: &Parts) -> Result<Option<Operator>, Problem> {
        let cookies =
            head.headers.get_all(COOKIE).iter().flat_map(|line| line.to_str().unwrap_or_default().split(';'));
        let mut own = cookies.filter_map(|cookie| cookie.trim().strip_prefix(NAME)?.strip_prefix('='));
        match own.find_map(|cookie| open(&self.key, cookie, crate::now())) {
            Some(secret) => Ok(self.authorize(peer, secret).await?.ok()),
            None => Ok(None),
        }
    }

    pub(super) async fn sign_in(&self, peer: &Peer, head: &Parts, body: Incoming) -> Answer {
        let read = tokio::time::timeout(FORM_PATIENCE, Limited::new(body, MAX_FORM_BYTES).collect()).await;
        let bytes = read.ok().and_then(Result::ok).ok_or_else(|| {
            Problem::new(
                StatusCode::BAD_REQUEST,
                "The form is larger than 8 KiB, or did not arrive in 10 seconds.",
            )
        })?;
        let fields = Query::parse(&String::from_utf8_lossy(&bytes.to_bytes()));
        let query = Query::parse(head.uri.query().unwrap_or_default());
        let next = Some(query.text("next"))
            .filter(|next| Console::serves(next.split('?').next().unwrap_or_default()));
        // A whole context ends in its secret.
        let secret = SecretHash::of(fields.text("token").rsplit('/').next().unwrap_or_default());
        Ok(match self.authorize(peer, secret).await? {
            Ok(_) => with_cookie(
                redirect(next.unwrap_or(ROOT)),
                &seal(&self.key, secret, crate::now().plus(LIFE)),
                LIFE,
            ),
            Err(Denial::Unauthenticated(_)) => {
                form(next.unwrap_or(ROOT), Some("That token is not valid, has expired or was revoked."))
            }
            Err(_) => {
                form(next.unwrap_or(ROOT), Some("That token cannot read. Use a reader's or an admin's."))
            }
        })
    }

    async fn authorize(&self, peer: &Peer, secret: SecretHash) -> Result<Result<Operator, Denial>, Problem> {
        match access::authorize(&self.store, &self.throttle, peer, Some(secret), Need::READER).await {
            Err(Denial::Store(error)) => Err(error.into()),
            outcome => Ok(outcome),
        }
    }
}

pub(super) fn sign_out() -> Response<Body> {
    with_cookie(redirect(ROOT), "", Duration::ZERO)
}

/// It stands in for any page, which follows once the token is right.
pub(super) fn form(next: &str, complaint: Option<&str>) -> Response<Body> {
    let content = html! {
        form #sign-in method="post" action=(link("/sign-in", &[("next", next)])) {
            @if let Some(complaint) = complaint { p.bad role="alert" { (complaint) } }
            label for="token" { "Token" }
            input #token name="token" type="password" autocomplete="off" required autofocus;
            button { "Sign in" }
        }
        p.quiet { "Make one with " code { "execproof token create --role reader" } "." }
    };
    Page::new("Sign in", content).respond(StatusCode::UNAUTHORIZED, None)
}

fn with_cookie(mut response: Response<Body>, value: &str, life: Duration) -> Response<Body> {
    // With `Lax`, a link from elsewhere opens its page, and no form from elsewhere carries the cookie.
    let cookie =
        format!("{NAME}={value}; Path=/; Max-Age={}; Secure; HttpOnly; SameSite=Lax", life.as_secs());
    response.headers_mut().extend(cookie.parse().ok().map(|cookie| (SET_COOKIE, cookie)));
    response
}

fn seal(key: &hmac::Key, secret: SecretHash, until: Timestamp) -> String {
    let claim = format!("{}.{}", hex::encode(secret.as_bytes()), until.unix_millis());
    format!("{claim}.{}", hex::encode(hmac::sign(key, claim.as_bytes())))
}

fn open(key: &hmac::Key, cookie: &str, now: Timestamp) -> Option<SecretHash> {
    let (claim, tag) = cookie.rsplit_once('.')?;
    hmac::verify(key, claim.as_bytes(), &hex::decode(tag).ok()?).ok()?;
    let (hash, until) = claim.split_once('.')?;
    let hash = Digest::from_bytes(hex::decode(hash).ok()?.try_into().ok()?);
    (now.unix_millis() < until.parse().ok()?).then_some(hash.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_holds_until_its_time_under_its_own_key_and_only_unchanged() {
        let [key, other] = [b"one", b"two"].map(|bytes| hmac::Key::new(hmac::HMAC_SHA256, bytes));
        let (secret, now) = (SecretHash::of("token"), crate::now());
        let cookie = seal(&key, secret, now.plus(LIFE));
        assert_eq!(
            [(&key, now), (&key, now.plus(LIFE)), (&other, now)].map(|(key, at)| open(key, &cookie, at)),
            [Some(secret), None, None]
        );
        for at in 0..cookie.len() {
            let changed = format!(
                "{}{}{}",
                &cookie[..at],
                if &cookie[at..=at] == "1" { 2 } else { 1 },
                &cookie[at + 1..]
            );
            assert_eq!(open(&key, &changed, now), None, "{changed}");
        }
    }
}
