//! Compiles the `.proto` files with protox, so that building needs no `protoc`.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=execproof");
    let mut files =
        fs::read_dir("execproof/v1")?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    files.sort();
    let descriptors = protox::compile(files, ["."])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    // These hold a secret, so their `Debug` is written by hand.
    let secret = [
        ".execproof.v1.EnrollRequest",
        ".execproof.v1.CreateJoinTokenResponse",
        ".execproof.v1.CreateApiTokenResponse",
        ".execproof.v1.TenantAdmin",
    ];
    tonic_prost_build::configure().skip_debug(secret).compile_fds(descriptors)?;
    Ok(())
}
