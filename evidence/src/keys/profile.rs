//! The names of the signature algorithms.

use std::fmt;
use std::str::FromStr;

use super::KeyError;

/// A signature algorithm with all of its parameters.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Profile {
    /// ECDSA on P-256 with SHA-256. Signatures are written as DER, and read as DER or raw `r‖s`.
    #[default]
    EcdsaP256,
    /// ECDSA on P-384 with SHA-384. Signatures are written as DER, and read as DER or raw `r‖s`.
    EcdsaP384,
    /// Pure Ed25519.
    Ed25519,
    /// RSASSA-PSS with SHA-256 and MGF1. The salt is written as 32 bytes, and read at any length.
    RsaPss,
    /// GOST R 34.10-2012 on a 256-bit curve, with Streebog-256.
    Gost256,
    /// SM2 with SM3 and the default id, `1234567812345678`.
    Sm2,
    /// Pure ML-DSA-65 with an empty context.
    MlDsa65,
    /// An ECDSA or RSA-PSS key in an HSM, with a qualified certificate for electronic seals.
    ///
    /// Only a [`PrivateKey`](super::PrivateKey) has this profile. Its public half has the profile of
    /// its algorithm, and [`seal::inspect`](super::seal::inspect) judges its certificate.
    EidasQsealc,
}

impl Profile {
    /// Every profile of this release.
    pub const ALL: &'static [Self] = &[
        Self::EcdsaP256,
        Self::EcdsaP384,
        Self::Ed25519,
        Self::RsaPss,
        Self::Gost256,
        Self::Sm2,
        Self::MlDsa65,
        Self::EidasQsealc,
    ];

    /// The name that commands and config files use.
    pub fn name(self) -> &'static str {
        match self {
            Self::EcdsaP256 => "ecdsa-p256",
            Self::EcdsaP384 => "ecdsa-p384",
            Self::Ed25519 => "ed25519",
            Self::RsaPss => "rsa-pss",
            Self::Gost256 => "gost-256",
            Self::Sm2 => "sm2",
            Self::MlDsa65 => "ml-dsa-65",
            Self::EidasQsealc => "eidas-qsealc",
        }
    }

    pub(super) fn names() -> Vec<&'static str> {
        Self::ALL.iter().map(|profile| profile.name()).collect()
    }
}

impl FromStr for Profile {
    type Err = KeyError;

    fn from_str(name: &str) -> Result<Self, KeyError> {
        let found = Self::ALL.iter().find(|profile| profile.name().eq_ignore_ascii_case(name));
        found.copied().ok_or_else(|| KeyError::UnknownProfile(name.to_owned()))
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}
