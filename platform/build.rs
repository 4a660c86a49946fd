//! Builds the interposer, for macOS only. The crate embeds it, so that there is nothing else to install.

use std::env;
use std::path::PathBuf;

const FOLDER: &str = "src/macos/interposer";
const SOURCES: [&str; 5] = ["channel.c", "hooks.c", "images.c", "launch.c", "trampolines.S"];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if env::var("CARGO_CFG_TARGET_OS").as_deref() != Ok("macos") {
        return;
    }
    println!("cargo::rerun-if-changed={FOLDER}");
    let library =
        PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR")).join("libexecproof.dylib");
    // It runs in other people's processes, so it is built the same way whatever the profile.
    let mut compiler = cc::Build::new().opt_level(2).debug(false).get_compiler().to_command();
    compiler.args([
        "-dynamiclib",
        "-fvisibility=hidden",
        "-Wl,-install_name,@rpath/libexecproof.dylib",
        "-o",
    ]);
    compiler.arg(library).args(SOURCES.map(|source| format!("{FOLDER}/{source}")));
    match compiler.status() {
        Ok(status) if status.success() => {}
        outcome => panic!("cannot build the interposer with {compiler:?}: {outcome:?}"),
    }
}
