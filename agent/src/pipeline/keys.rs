//! The key that signs now, in the profile that the config asks for.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use execproof_evidence::Timestamp;
use execproof_evidence::keys::{PrivateKey, Profile, seal};
use execproof_evidence::statement::{Predicate, Statement};
use execproof_evidence::text::printable;
use execproof_evidence::trust::issue::{Certifier, KeySource, RotatingKey};
use tokio::sync::watch;

/// How long a profile that failed is left alone. An HSM that is away can be slow to say so.
const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(crate) enum Keys {
    /// One key with no certificate, which its user answers for.
    Given(Arc<PrivateKey>),
    Certified(Box<CertifiedKeys>),
}

/// What the agent signs with.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Signing {
    pub profile: Profile,
    /// Why that is not the profile of the config.
    pub problem: Option<String>,
}

/// A window that cannot be signed as asked is signed with the default profile, and not lost.
pub(crate) struct CertifiedKeys {
    certifier: Certifier,
    /// From the host's own settings, never from the server: it names a library to load.
    seal_uri: Option<String>,
    /// The name in the config.
    wanted: String,
    chosen: Option<(RotatingKey, KeySource)>,
    failed_at: Option<Timestamp>,
    fallback: RotatingKey,
    status: watch::Sender<Signing>,
}

impl fmt::Debug for CertifiedKeys {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("CertifiedKeys").field("wanted", &self.wanted).finish_non_exhaustive()
    }
}

impl Keys {
    /// `now` must be the predicate's `timestamp`, which is when its key is judged.
    pub(crate) fn sign<P: Predicate>(&mut self, predicate: P, now: Timestamp) -> anyhow::Result<Vec<u8>> {
        let statement = Statement::new(predicate);
        match self {
            Self::Given(key) => Ok(statement.sign(key)?.into_bytes()),
            Self::Certified(keys) => keys.sign(&statement, now),
        }
    }
}

impl CertifiedKeys {
    pub(crate) fn new(certifier: Certifier, seal_uri: Option<String>, profile: &str) -> Self {
        Self {
            fallback: RotatingKey::new(certifier.clone(), KeySource::Fresh(Profile::default())),
            certifier,
            seal_uri,
            wanted: profile.to_owned(),
            chosen: None,
            failed_at: None,
            status: watch::Sender::default(),
        }
    }

    pub(crate) fn status(&self) -> watch::Receiver<Signing> {
        self.status.subscribe()
    }

    /// Makes the key at once, so that the status tells of a problem before any window closes.
    pub(super) fn use_profile(&mut self, profile: String, now: Timestamp) {
        if profile != self.wanted {
            (self.wanted, self.chosen) = (profile, None);
        }
        self.failed_at = None;
        self.with_chosen(now, |key| Ok(key.at(now).map(drop)?));
    }

    pub(super) fn use_certifier(&mut self, certifier: Certifier) {
        self.fallback = RotatingKey::new(certifier.clone(), KeySource::Fresh(Profile::default()));
        (self.certifier, self.chosen) = (certifier, None);
    }

    fn sign<P: Predicate>(&mut self, statement: &Statement<P>, now: Timestamp) -> anyhow::Result<Vec<u8>> {
        let sign = |key: &mut RotatingKey| Ok(statement.sign_certified(key.at(now)?)?.into_bytes());
        self.with_chosen(now, sign).map_or_else(|| sign(&mut self.fallback), Ok)
    }

    /// `None` if the wanted profile does not work now.
    fn with_chosen<T>(
        &mut self,
        now: Timestamp,
        work: impl FnOnce(&mut RotatingKey) -> anyhow::Result<T>,
    ) -> Option<T> {
        if self.failed_at.is_some_and(|at| (at..at.plus(RETRY_AFTER)).contains(&now)) {
            return None;
        }
        let outcome = self.chosen.take().map_or_else(|| self.open(), Ok).and_then(|(mut key, source)| {
            let profile = match &source {
                KeySource::Fresh(profile) => *profile,
                // The server would reject what an expired seal signs.
                KeySource::Fixed(key) => {
                    seal::inspect(
                        key.seal_chain().unwrap_or_default().as_bytes(),
                        key.public_key(),
                        now,
                        &[],
                    )?;
                    key.profile()
                }
            };
            let value = work(&mut key)?;
            self.chosen = Some((key, source));
            Ok((profile, value))
        });
        self.failed_at = outcome.is_err().then_some(now);
        let status = match &outcome {
            Ok((profile, _)) => Signing { profile: *profile, problem: None },
            Err(error) => Signing { profile: Profile::default(), problem: Some(format!("{error:#}")) },
        };
        if *self.status.borrow() != status {
            match &status.problem {
                Some(problem) => {
                    tracing::error!(cause = %printable(problem), "cannot sign as configured; using {}", status.profile)
                }
                None => tracing::info!("signing with {}", status.profile),
            }
            self.status.send_replace(status);
        }
        outcome.ok().map(|(_, value)| value)
    }

    fn open(&self) -> anyhow::Result<(RotatingKey, KeySource)> {
        let profile = if self.wanted.is_empty() { Ok(Profile::default()) } else { self.wanted.parse() };
        let source = match profile.context("this agent is too old for the config's profile")? {
            Profile::EidasQsealc => {
                let uri = self.seal_uri.as_deref().context("eidas-qsealc needs --seal-key on this host")?;
                KeySource::Fixed(Arc::new(PrivateKey::from_pkcs11(uri, None)?))
            }
            profile => KeySource::Fresh(profile),
        };
        Ok((RotatingKey::new(self.certifier.clone(), source.clone()), source))
    }
}
