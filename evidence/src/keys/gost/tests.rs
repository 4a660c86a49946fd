use x509_parser::asn1_rs::oid;

use super::curve::Constants;
use super::*;

/// Example 1 of GOST R 34.10-2012, annex A, which RFC 7091 repeats in section 7.
const EXAMPLE: Constants = Constants {
    p: "8000000000000000000000000000000000000000000000000000000000000431",
    a: "7",
    b: "5FBFF498AA938CE739B8E022FBAFEF40563F6E6A3472FC2A514C0CE9DAE23B7E",
    q: "8000000000000000000000000000000150FE8A1892976154C59CFC193ACCF5B3",
    x: "2",
    y: "08E2A8A0E65147D4BD6316030E16D19C85C97F0A9CA267122B96ABBCEA7E8FC8",
};
const D: U256 = U256::from_be_hex("7A929ADE789BB9BE10ED359DD39A72C11B60961F49397EEE1D19CE9891EC3B28");
const X: U256 = U256::from_be_hex("7F2B49E270DB6D90D8595BEC458B50C58585BA1D4E9B788F6689DBD8E56FD80B");
const Y: U256 = U256::from_be_hex("26F1B489D6701DD185C8413A977B3CBBAF64D1C593D26627DFFB101A87FF77DA");
const E: U256 = U256::from_be_hex("2DFBC1B372D89A1188C09C52E0EEC61FCE52032AB1022E8E67ECE6672B043EE5");
const K: U256 = U256::from_be_hex("77105C9B20BCD3122823C8CF6FCC7B956DE33814E95B7FE64FED924594DCEAB3");
const R: U256 = U256::from_be_hex("41AA28D2F1AB148280CD9ED56FEDA41974053554A42767B83AD043FD39DC0493");
const S: U256 = U256::from_be_hex("01456C64BA4642A1653C235A98A60249BCD6D3F746B631DF928014F6C5BF9C40");

fn example() -> (Private, Public) {
    let curve = Curve::new(&EXAMPLE);
    let private = Private::new(Curve::new(&EXAMPLE), Zeroizing::new(D)).unwrap();
    (private, Public { point: curve.point(&X, &Y).unwrap(), curve })
}

fn signature(s: U256, r: U256) -> Vec<u8> {
    [s.to_be_bytes().as_slice(), r.to_be_bytes().as_slice()].concat()
}

#[test]
fn the_standards_example_is_reproduced() {
    let (private, public) = example();
    assert_eq!(private.public, (X, Y));
    assert_eq!(private.sign_hash(&E, &K), Some(signature(S, R)));
    assert!(public.verifies_hash(&E, &signature(S, R)));
    assert!(!public.verifies_hash(&K, &signature(S, R)));
}

#[test]
fn numbers_out_of_range_never_verify_or_sign() {
    let (_, public) = example();
    let q = *public.curve.order();
    for (s, r) in [(S + q, R), (S, R + q), (U256::ZERO, U256::ZERO), (q, q)] {
        assert!(!public.verifies_hash(&E, &signature(s, r)));
    }
    for scalar in [U256::ZERO, q, U256::MAX] {
        assert!(Private::new(Curve::new(&EXAMPLE), Zeroizing::new(scalar)).is_err());
    }
}

#[test]
fn a_hash_of_zero_counts_as_one() {
    let (private, public) = example();
    assert!(public.verifies_hash(&U256::ONE, &private.sign_hash(public.curve.order(), &K).unwrap()));
}

#[test]
fn each_wrapping_of_a_private_key_is_read() {
    let (little, big) = (D.to_le_bytes(), D.to_be_bytes());
    let (string, integer) =
        (der::element(OCTET_STRING, &[little.as_slice()]), der::element(der::INTEGER, &[big.as_slice()]));
    for key in [little.as_slice(), &string, &integer] {
        assert_eq!(read_scalar(key).as_deref(), Some(&D));
    }
}

#[test]
fn a_point_of_order_two_is_refused() {
    let set = der::element(der::SEQUENCE, &[&der::element(der::OID, &[&oid!(raw 1.2.643.7.1.2.1.1.1)])]);
    let x = U256::from_be_hex("0100FE73F595FF158E974B44D478D9588744FE5C192AC47EA63075DCE7A14AAA");
    let key = der::element(OCTET_STRING, &[x.to_le_bytes().as_slice(), &[0; BYTES]]);
    let wrapped = Wrapped { algorithm: Algorithm { oid: container::GOST_256, parameters: &set }, key: &key };
    assert!(matches!(verifier(&wrapped), Err(KeyError::Weak(_))));
}
