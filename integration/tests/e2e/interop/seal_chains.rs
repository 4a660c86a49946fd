//! Judging the chains of qualified seals that OpenSSL issued.

use std::time::{Duration, SystemTime};

use execproof_evidence::Timestamp;
use execproof_evidence::keys::seal::{Seal, inspect};
use execproof_evidence::keys::{KeyError, PublicKey};
use execproof_integration::{CertificateRequest as Request, *};

const DAY: Duration = Duration::from_secs(86_400);

fn now() -> Timestamp {
    SystemTime::now().into()
}

fn judge_at(at: Timestamp, chain: &[&Certificate], roots: &[&Certificate]) -> Result<Seal, KeyError> {
    let pem: String = chain.iter().map(|certificate| certificate.pem()).collect();
    let roots: Vec<_> = roots.iter().map(|root| root.der()).collect();
    let roots: Vec<_> = roots.iter().map(Vec::as_slice).collect();
    inspect(pem.as_bytes(), &PublicKey::from_pem(pem.as_bytes()).unwrap(), at, &roots)
}

fn judge(chain: &[&Certificate], roots: &[&Certificate]) -> Result<Seal, KeyError> {
    judge_at(now(), chain, roots)
}

#[track_caller]
fn assert_refused(verdict: Result<Seal, KeyError>, reason: &str) {
    let error = verdict.unwrap_err().to_string();
    assert!(error.contains(reason), "wanted {reason:?}: {error}");
}

#[test]
fn a_chain_is_anchored_only_by_its_own_root() {
    needs!(has_tool("openssl"));
    let scratch = Scratch::new();
    let [root, namesake] = [(); 2].map(|()| Request { name: "Root", ..Request::CA }.issue(&scratch, None));
    let ca = Request::CA.issue(&scratch, Some(&root));
    let leaf = Request::SEAL.issue(&scratch, Some(&ca));

    let seal = judge(&[&leaf, &ca, &root], &[&namesake, &root]).unwrap();
    assert_eq!(seal.subject, "C=DE, O=Example GmbH, CN=Test seal");
    assert_eq!(
        (&*seal.issuer, seal.on_qscd, seal.anchored),
        ("C=DE, O=Example GmbH, CN=Test CA", true, true)
    );
    assert!(judge(&[&leaf, &ca], &[&root]).unwrap().anchored);
    assert!(judge(&[&leaf, &ca, &root], &[&ca]).unwrap().anchored);
    assert!(!judge(&[&leaf, &ca, &root], &[&namesake]).unwrap().anchored);
    assert!(!judge(&[&leaf], &[&root]).unwrap().anchored);
    assert_refused(judge(&[&leaf, &ca, &namesake], &[&namesake]), "does not bear its issuer's signature");
    assert_refused(judge(&[&leaf, &root], &[&root]), "not followed by that of its issuer");
    assert_refused(judge(&[&leaf; 9], &[]), "more than 8");
    let stranger = PublicKey::from_pem(ca.pem().as_bytes()).unwrap();
    assert_refused(inspect(leaf.pem().as_bytes(), &stranger, now(), &[]), "is not for key");
}

#[test]
fn each_kind_of_ca_signature_is_checked() {
    needs!(has_tool("openssl"));
    let scratch = Scratch::new();
    let pss = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen";
    for (options, signatures) in [
        (
            Request::RSA,
            &["-sha256", "-sha512", &format!("-sha256 {pss}:max"), &format!("-sha384 {pss}:20")][..],
        ),
        (Request::P384, &["-sha256", "-sha384"]),
        ("ec -pkeyopt ec_paramgen_curve:P-521", &["-sha512"]),
    ] {
        let [ca, namesake] = [(); 2].map(|()| Request { options, ..Request::CA }.issue(&scratch, None));
        let issue = |signature| {
            Request { options: &format!("{} {signature}", Request::P256), ..Request::SEAL }
                .issue(&scratch, Some(&ca))
        };
        for leaf in signatures.iter().copied().map(issue) {
            assert!(judge(&[&leaf, &ca], &[&ca]).unwrap().anchored);
            assert_refused(judge(&[&leaf, &namesake], &[]), "does not bear its issuer's signature");
        }
        assert_refused(judge(&[&issue("-sha1"), &ca], &[&ca]), "not signed with SHA-2");
    }
}

#[test]
fn the_leaf_must_be_qualified_and_for_seals() {
    needs!(has_tool("openssl"));
    let scratch = Scratch::new();
    let ca = Request::CA.issue(&scratch, None);
    let with =
        |extensions| judge(&[&Request { extensions, ..Request::SEAL }.issue(&scratch, Some(&ca)), &ca], &[]);
    assert!(!with("qcStatements = ASN1:SEQUENCE:seal").unwrap().on_qscd);
    for (extensions, reason) in [
        ("keyUsage = nonRepudiation", "has no QC statements"),
        ("qcStatements = ASN1:NULL", "damaged QC statements"),
        ("qcStatements = ASN1:SEQUENCE:unqualified_seal", "lacks the statement QcCompliance"),
        ("qcStatements = ASN1:SEQUENCE:signature", "lacks the statement QcType eSeal"),
        ("qcStatements = ASN1:SEQUENCE:seal\nkeyUsage = keyAgreement", "does not allow signing"),
        ("qcStatements = ASN1:SEQUENCE:seal\n1.2.3.4 = critical, ASN1:NULL", "critical extension 1.2.3.4"),
    ] {
        assert_refused(with(extensions), reason);
    }
}

#[test]
fn an_issuer_must_be_allowed_to_issue() {
    needs!(has_tool("openssl"));
    let scratch = Scratch::new();
    for (extensions, reason) in [
        ("basicConstraints = CA:FALSE", "not that of a CA"),
        ("keyUsage = keyCertSign", "not that of a CA"),
        ("basicConstraints = CA:TRUE\nkeyUsage = cRLSign", "does not allow issuing"),
        ("basicConstraints = CA:TRUE, pathlen:0", "path length"),
    ] {
        let root = Request { name: "Root", extensions, ..Request::CA }.issue(&scratch, None);
        let ca = Request::CA.issue(&scratch, Some(&root));
        let leaf = Request::SEAL.issue(&scratch, Some(&ca));
        assert_refused(judge(&[&leaf, &ca, &root], &[&root]), reason);
        assert!(!judge(&[&leaf, &ca], &[&root]).unwrap().anchored);
    }
}

#[test]
fn the_whole_chain_must_be_valid_at_the_given_time() {
    needs!(has_tool("openssl"));
    let scratch = Scratch::new();
    let ca = Request { days: 10, ..Request::CA }.issue(&scratch, None);
    let leaf = Request { days: 20, ..Request::SEAL }.issue(&scratch, Some(&ca));
    let at = |time| judge_at(time, &[&leaf, &ca], &[&ca]);
    assert!(at(now().plus(9 * DAY)).unwrap().anchored);
    assert_refused(at(now().minus(DAY)), "Test seal\" is valid from");
    assert_refused(at(now().plus(11 * DAY)), "Test CA\" is valid from");
    assert_refused(at(now().plus(21 * DAY)), "Test seal\" is valid from");
    assert!(!judge_at(now().plus(11 * DAY), &[&leaf], &[&ca]).unwrap().anchored);
}

#[test]
fn no_changed_digit_leaves_a_leaf_anchored() {
    needs!(has_tool("openssl"));
    let scratch = Scratch::new();
    let ca = Request::CA.issue(&scratch, None);
    let (pem, root) = (Request::SEAL.issue(&scratch, Some(&ca)).pem().into_bytes(), ca.der());
    let key = PublicKey::from_pem(&pem).unwrap();
    let anchored = |pem: &[u8]| inspect(pem, &key, now(), &[&root]).is_ok_and(|seal| seal.anchored);
    assert!(anchored(&pem));
    for at in (0..pem.len()).filter(|at| pem[*at].is_ascii_alphanumeric()) {
        let mut changed = pem.clone();
        changed[at] = if pem[at] == b'A' { b'/' } else { b'A' };
        assert!(!anchored(&changed), "at {at}");
    }
}
