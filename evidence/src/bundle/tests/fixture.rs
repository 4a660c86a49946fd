//! A root with a server and two agents, and ways to take their bundles apart.

use std::collections::BTreeMap;
use std::io::{Cursor, Read, Write};
use std::sync::Arc;

use serde_json::Value;

use crate::beacon::window::{Stream, Window};
use crate::beacon::{Kind, Source};
use crate::bundle::write::{Attachment, Plan, Record, WriteError, Writer};
use crate::bundle::{Contents, Section, Selection, SigningProfile, Verdict, verify};
use crate::dsse::Envelope;
use crate::execution::{Capture, ExecutionEvidence, Frame, Inputs, Sample, Trace, TraceSource};
use crate::keys::{PrivateKey, Profile};
use crate::statement::Statement;
use crate::trust::Role;
use crate::trust::issue::{CertifiedKey, Certifier};
use crate::{ArtifactId, Digest, Timestamp};

pub const CHUNK: &str = "attestations/00001.jsonl";
pub const SEALED_AT: i64 = 60;
pub const VEX: &str = r#"{"@context": "https://openvex.dev/ns/v0.2.0"}"#;
const SBOM: &str = r#"{"bomFormat": "CycloneDX", "specVersion": "1.6"}"#;

pub type Files = BTreeMap<String, Vec<u8>>;

pub fn minute(minutes: i64) -> Timestamp {
    Timestamp::from_unix_millis(1_771_502_400_000 + minutes * 60_000)
}

pub fn selection() -> Selection {
    Selection::new(ArtifactId(Digest::of(b"app")), "staging".parse().unwrap(), None, None)
}

pub fn new_key(profile: Profile) -> Arc<PrivateKey> {
    Arc::new(PrivateKey::generate(profile).unwrap())
}

pub struct World {
    root: Certifier,
    server: Certifier,
    pub agents: [CertifiedKey; 2],
    /// The trust root.
    pub pem: String,
}

impl World {
    pub fn new() -> Self {
        let key = new_key(Profile::EcdsaP256);
        let root =
            Certifier::new(key.clone(), &Certifier::root_certificate(&key, minute(0)).unwrap()).unwrap();
        let under = |role: Role| {
            let key = new_key(Profile::EcdsaP256);
            Certifier::new(key.clone(), &root.delegate(&role, key.public_key(), minute(0)).unwrap()).unwrap()
        };
        let agents = ["a0", "a1"].map(|id| {
            let agent = under(Role::Agent { id: id.into(), environment: selection().environment });
            agent.certify(new_key(Profile::EcdsaP256), minute(0)).unwrap()
        });
        Self { server: under(Role::Server), agents, pem: root.certificate_pem(), root }
    }

    pub fn revoke(&mut self, agent: usize, from: Timestamp) {
        self.pem += &self.root.revocation_list(&[(format!("a{agent}"), from)], from).unwrap();
    }

    pub fn server_key(&self, profile: SigningProfile) -> CertifiedKey {
        self.server.certify(new_key(profile.key_profile()), minute(0)).unwrap()
    }

    /// One event of ten hits, which ended at minute 5.
    pub fn beacon(&self, agent: usize, sequence: u64) -> Record {
        window(&self.agents[agent], format!("a{agent}.x"), Kind::FunctionEntry, sequence)
    }

    pub fn execution(&self) -> Record {
        let Selection { artifact, environment, .. } = selection();
        let capture = Capture {
            samples: vec![Sample::new(vec![Frame::Symbol("main".into())], 9)],
            ..Capture::default()
        };
        let trace =
            Trace::new(artifact, environment, TraceSource::Ebpf, minute(1)..minute(5), &capture).unwrap();
        let evidence = ExecutionEvidence::new(
            &trace,
            Inputs::new(Kind::SampledInFunction, 50, "a0.x".into(), minute(5)),
        );
        let envelope =
            Statement::new(evidence.unwrap()).sign_certified(&self.agents[0]).unwrap().into_bytes();
        Record { envelope, trace: Some(trace.to_bytes().unwrap()), received_at: minute(6) }
    }

    pub fn writer<W: Write>(&self, out: W, profile: SigningProfile, selection: Selection) -> Writer<W> {
        Writer::new(out, Plan { selection, profile, produced_at: minute(SEALED_AT), trust_root: &self.pem })
            .unwrap()
    }

    pub fn try_bundle(&self, selection: Selection, records: Vec<Record>) -> Result<Vec<u8>, WriteError> {
        let mut bundle = Vec::new();
        let mut writer = self.writer(&mut bundle, SigningProfile::default(), selection);
        for (section, name, text) in [
            (Section::Sbom, "app.json", SBOM),
            (Section::Sbom, "APP.json", SBOM),
            (Section::Vex, "app.json", VEX),
            (Section::Policy, "gate.yaml", "a: 1"),
        ] {
            writer.attach(Attachment::new(section, name, text.into())?)?;
        }
        records.into_iter().try_for_each(|record| writer.push(record))?;
        writer.seal(self.server_key(SigningProfile::default()), false)?.finish(None)?;
        Ok(bundle)
    }

    pub fn bundle(&self, records: Vec<Record>) -> Vec<u8> {
        self.try_bundle(selection(), records).unwrap()
    }

    /// A bundle with one of everything.
    pub fn sample(&self) -> Vec<u8> {
        let reported = window(&self.server_key(SigningProfile::Fips), "client.ci".into(), Kind::Reported, 40);
        self.bundle(vec![self.beacon(0, 1), self.beacon(1, 1), self.beacon(0, 2), self.execution(), reported])
    }

    pub fn verdict(&self, bundle: &[u8]) -> Verdict {
        verify(Cursor::new(bundle), self.pem.as_bytes()).verdict
    }

    #[track_caller]
    pub fn passes(&self, bundle: &[u8]) -> Contents {
        match self.verdict(bundle) {
            Verdict::Pass(contents) => *contents,
            other => panic!("{other:?}"),
        }
    }

    /// An empty `file` stands for the archive as a whole.
    #[track_caller]
    pub fn fails(&self, bundle: &[u8], file: &str, cause: &str) {
        let verdict = self.verdict(bundle);
        let fits = matches!(&verdict, Verdict::Fail(problem) if problem.file.as_deref().unwrap_or_default() == file && problem.cause.contains(cause));
        assert!(fits, "wanted {file}: {cause}, got {verdict:?}");
    }
}

pub fn window(key: &CertifiedKey, producer: String, kind: Kind, sequence: u64) -> Record {
    let Selection { artifact, environment, .. } = selection();
    let stream = Stream {
        producer,
        artifact,
        environment,
        function: "main".into(),
        source: Source::EbpfUprobe,
        kind,
        binary_digest: None,
    };
    let window = Window {
        stream,
        start: minute(0),
        end: minute(5),
        first_sequence: sequence,
        last_sequence: sequence,
        events: 1,
        hits: 10,
        exact: true,
        armed_ms: 0,
    };
    let envelope = Statement::new(window.into_predicate(minute(5))).sign_certified(key).unwrap().into_bytes();
    Record { envelope, trace: None, received_at: minute(6) }
}

pub fn statement(envelope: &[u8]) -> Value {
    serde_json::from_slice(&Envelope::parse(envelope).unwrap().unverified_payload().bytes).unwrap()
}

pub fn unpack(bundle: &[u8]) -> Files {
    let mut archive = tar::Archive::new(flate2::read::GzDecoder::new(bundle));
    let read = |mut entry: tar::Entry<'_, _>| {
        let mut bytes = Vec::new();
        entry.read_to_end(&mut bytes).unwrap();
        (String::from_utf8(entry.path_bytes().into_owned()).unwrap(), bytes)
    };
    archive.entries().unwrap().map(Result::unwrap).map(read).collect()
}

/// A header with any name, which the library's own setter would refuse.
pub fn header(path: &str, kind: tar::EntryType, size: u64) -> Vec<u8> {
    let mut header = tar::Header::new_gnu();
    header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
    header.set_entry_type(kind);
    header.set_size(size);
    header.set_cksum();
    header.as_bytes().to_vec()
}

pub fn entry(path: &str, kind: tar::EntryType, content: &[u8]) -> Vec<u8> {
    let mut bytes = [&header(path, kind, content.len() as u64), content].concat();
    bytes.resize(bytes.len().next_multiple_of(512), 0);
    bytes
}

/// Tar entries, without the archive's end.
pub fn entries<'a>(files: impl IntoIterator<Item = (&'a String, &'a Vec<u8>)>) -> Vec<u8> {
    files.into_iter().flat_map(|(path, bytes)| entry(path, tar::EntryType::Regular, bytes)).collect()
}

pub fn gzip(parts: &[&[u8]]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    parts.iter().for_each(|part| encoder.write_all(part).unwrap());
    encoder.finish().unwrap()
}

pub fn pack<'a>(files: impl IntoIterator<Item = (&'a String, &'a Vec<u8>)>) -> Vec<u8> {
    gzip(&[&entries(files), &[0; 1024]])
}
