//! OCI image archives, made from folders.

use std::path::{Path, PathBuf};
use std::process::Command;

use execproof_evidence::{ArtifactId, Digest};
use serde_json::{Value, json};

use crate::{Run, Scratch};

#[derive(Debug, Clone)]
pub struct Image {
    pub reference: String,
    pub archive: PathBuf,
    pub artifact: ArtifactId,
    pub config: Digest,
    /// What the archive's name points at: the manifest, or an index above it.
    pub target: Digest,
}

impl Image {
    /// `localhost/NAME`, with one layer for each folder, lowest first. A folder always gives the same layer.
    pub fn build(scratch: &Scratch, name: &str, layers: &[&Path]) -> Self {
        Self::assemble(scratch, name, layers, false)
    }

    /// The same below an index that also lists a platform whose content is absent, as after a pull.
    pub fn build_with_index(scratch: &Scratch, name: &str, layers: &[&Path]) -> Self {
        Self::assemble(scratch, name, layers, true)
    }

    fn assemble(scratch: &Scratch, name: &str, layers: &[&Path], with_index: bool) -> Self {
        let folder = format!("images/{}-{:x}", name.replace([':', '/'], "-"), fastrand::u32(..));
        let blob = |bytes: &[u8], kind: &str| {
            scratch.write(&format!("{folder}/blobs/sha256/{}", Digest::of(bytes).hex()), bytes);
            json!({"mediaType": format!("application/vnd.oci.image.{kind}"), "digest": Digest::of(bytes), "size": bytes.len()})
        };
        let document = |mut json: Value, kind: &str| {
            json["schemaVersion"] = json!(2);
            json["mediaType"] = json!(format!("application/vnd.oci.image.{kind}"));
            blob(json.to_string().as_bytes(), kind)
        };
        let pack = |layer: &&Path| {
            Command::new("tar")
                .args(["--sort=name", "--mtime=@1", "-c", "-C"])
                .arg(layer)
                .arg(".")
                .output()
                .unwrap()
                .stdout
        };
        let layers: Vec<Value> = layers.iter().map(|layer| blob(&pack(layer), "layer.v1.tar")).collect();
        let diff_ids: Vec<&Value> = layers.iter().map(|layer| &layer["digest"]).collect();
        let architecture = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };
        let config = json!({
            "architecture": architecture, "os": "linux",
            "config": {"Cmd": ["/bin/pause"]}, "rootfs": {"type": "layers", "diff_ids": diff_ids},
        });
        let config = blob(config.to_string().as_bytes(), "config.v1+json");
        let mut manifest = document(json!({"config": config, "layers": layers}), "manifest.v1+json");
        let mut target = manifest.clone();
        if with_index {
            let mut absent = manifest.clone();
            (absent["digest"], absent["platform"]) =
                (json!(Digest::of(b"absent")), json!({"os": "linux", "architecture": "s390x"}));
            manifest["platform"] = json!({"os": "linux", "architecture": architecture});
            target = document(json!({"manifests": [absent, manifest]}), "index.v1+json");
        }
        let reference = format!("localhost/{name}");
        target["annotations"] =
            json!({"io.containerd.image.name": reference, "org.opencontainers.image.ref.name": reference});
        scratch.write(
            &format!("{folder}/index.json"),
            json!({"schemaVersion": 2, "manifests": [target]}).to_string(),
        );
        scratch.write(&format!("{folder}/oci-layout"), r#"{"imageLayoutVersion":"1.0.0"}"#);
        let archive = scratch.path(&format!("{folder}.tar"));
        Command::new("tar")
            .arg("-cf")
            .arg(&archive)
            .arg("-C")
            .arg(scratch.path(&folder))
            .args(["oci-layout", "index.json", "blobs"])
            .succeed();
        let digest = |descriptor: &Value| descriptor["digest"].as_str().unwrap().parse().unwrap();
        Self {
            reference,
            archive,
            artifact: ArtifactId(digest(&manifest)),
            config: digest(&config),
            target: digest(&target),
        }
    }
}

/// Copies a program and the libraries that it loads into `root`, each at its own path.
pub fn copy_with_libraries(scratch: &Scratch, program: &Path, root: &str) {
    let listed = Command::new("ldd").arg(program).succeed();
    for path in listed.split_whitespace().filter(|word| word.starts_with('/')).map(Path::new).chain([program])
    {
        scratch.copy(path, &format!("{root}{}", path.display()));
    }
}
