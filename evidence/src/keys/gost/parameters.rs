//! The 256-bit parameter sets of RFC 4357 and RFC 7836. Nine identifiers name four curves.

use x509_parser::asn1_rs::oid;

use super::curve::{Constants, Curve};
use crate::keys::KeyError;
use crate::keys::der::{self, OID, Reader, SEQUENCE};

const STREEBOG_256: &[u8] = &oid!(raw 1.2.643.7.1.1.2.2);

/// The first is that of new keys: its order is prime, and every GOST library has it.
const SETS: &[(&[u8], &Constants)] = &[
    (&oid!(raw 1.2.643.2.2.35.1), &CRYPTOPRO_A),
    (&oid!(raw 1.2.643.2.2.35.2), &CRYPTOPRO_B),
    (&oid!(raw 1.2.643.2.2.35.3), &CRYPTOPRO_C),
    (&oid!(raw 1.2.643.2.2.36.0), &CRYPTOPRO_A),
    (&oid!(raw 1.2.643.2.2.36.1), &CRYPTOPRO_C),
    (&oid!(raw 1.2.643.7.1.2.1.1.1), &TC26_A),
    (&oid!(raw 1.2.643.7.1.2.1.1.2), &CRYPTOPRO_A),
    (&oid!(raw 1.2.643.7.1.2.1.1.3), &CRYPTOPRO_B),
    (&oid!(raw 1.2.643.7.1.2.1.1.4), &CRYPTOPRO_C),
];

const CRYPTOPRO_A: Constants = Constants {
    p: "FFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFD97",
    a: "FFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFD94",
    b: "A6",
    q: "FFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFF6C611070995AD10045841B09B761B893",
    x: "1",
    y: "8D91E471E0989CDA27DF505A453F2B7635294F2DDF23E3B122ACC99C9E9F1E14",
};

const CRYPTOPRO_B: Constants = Constants {
    p: "8000000000000000000000000000000000000000000000000000000000000C99",
    a: "8000000000000000000000000000000000000000000000000000000000000C96",
    b: "3E1AF419A269A5F866A7D3C25C3DF80AE979259373FF2B182F49D4CE7E1BBC8B",
    q: "800000000000000000000000000000015F700CFFF1A624E5E497161BCC8A198F",
    x: "1",
    y: "3FA8124359F96680B83D1C3EB2C070E5C545C9858D03ECFB744BF8D717717EFC",
};

const CRYPTOPRO_C: Constants = Constants {
    p: "9B9F605F5A858107AB1EC85E6B41C8AACF846E86789051D37998F7B9022D759B",
    a: "9B9F605F5A858107AB1EC85E6B41C8AACF846E86789051D37998F7B9022D7598",
    b: "805A",
    q: "9B9F605F5A858107AB1EC85E6B41C8AA582CA3511EDDFB74F02F3A6598980BB9",
    x: "0",
    y: "41ECE55743711A8C3CBF3783CD08C0EE4D4DC440D4641A8F366E550DFDB3BB67",
};

/// A twisted Edwards curve with cofactor 4, in Weierstrass form.
const TC26_A: Constants = Constants {
    p: "FFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFD97",
    a: "C2173F1513981673AF4892C23035A27CE25E2013BF95AA33B22C656F277E7335",
    b: "295F9BAE7428ED9CCC20E7C359A9D41A22FCCD9108E17BF7BA9337A6F8AE9513",
    q: "400000000000000000000000000000000FD8CDDFC87B6635C115AF556C360C67",
    x: "91E38443A5E82C0D880923425712B2BB658B9196932E02C78B2582FE742DAA28",
    y: "32879423AB1A0375895786C4BB46E9565FDE0B5344766740AF268ADB32322E5C",
};

/// The algorithm parameters of a new key.
pub fn for_new_keys() -> Vec<u8> {
    der::element(SEQUENCE, &[&der::element(OID, &[SETS[0].0]), &der::element(OID, &[STREEBOG_256])])
}

/// The curve that a key's algorithm parameters name.
pub fn curve(parameters: &[u8]) -> Result<Curve, KeyError> {
    let named =
        Reader::of_sequence(parameters).and_then(|mut fields| Some((fields.take(OID)?, fields.take(OID))));
    let (set, digest) = named.ok_or(KeyError::Damaged("it names no GOST parameter set"))?;
    if digest.is_some_and(|digest| digest != STREEBOG_256) {
        return Err(KeyError::Unsupported("a GOST key bound to a digest other than Streebog-256".to_owned()));
    }
    match SETS.iter().find(|(known, _)| *known == set) {
        Some((_, constants)) => Ok(Curve::new(constants)),
        None => Err(KeyError::Unsupported(format!("the GOST parameter set {}", der::dotted(set)))),
    }
}
