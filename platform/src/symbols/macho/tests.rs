use std::path::Path;

use super::*;
use crate::testing::{Workshop, damaged_copies};

const HARDENED: u32 = 0x1_0000;

fn verdicts(file: &Path) -> Result<BTreeMap<String, String>> {
    let offers = list(&File::open(file).unwrap(), |_| true)?.into_iter();
    Ok(offers
        .map(|offer| (offer.name, offer.evidence.map_or_else(|why| why.to_string(), |_| "yes".to_owned())))
        .collect())
}

/// Puts a signature with these flags and entitlements in place of the linker's.
fn sign(file: &Path, flags: u32, entitlements: &[&str]) -> Vec<u8> {
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|word| word.to_be_bytes()));
    let mut bytes = std::fs::read(file).unwrap();
    let start = memchr::memmem::rfind(&bytes, &[0xFA, 0xDE, 0x0C, 0xC0]).unwrap();
    let mut directory = bytes.split_off(memchr::memmem::rfind(&bytes, &[0xFA, 0xDE, 0x0C, 0x02]).unwrap());
    directory[12..16].copy_from_slice(&flags.to_be_bytes());
    let keys = String::from_iter(
        entitlements.iter().map(|name| format!("<key>com.apple.security.{name}</key><true/>")),
    );
    let list = format!("<?xml version=\"1.0\"?><plist><dict>{keys}</dict></plist>");
    let (second, list_size) = (28 + directory.len() as u32, 8 + list.len() as u32);
    bytes.truncate(start);
    bytes.extend(
        [
            words(&[0xFADE_0CC0, second + list_size, 2, 0, 28, 5, second]),
            directory,
            words(&[0xFADE_7171, list_size]),
            list.into(),
        ]
        .concat(),
    );
    let command = memchr::memmem::find(&bytes, &[0x1D, 0, 0, 0, 16, 0, 0, 0]).unwrap();
    bytes[command + 12..command + 16].copy_from_slice(&(second + list_size).to_le_bytes());
    bytes
}

#[test]
fn only_calls_between_files_can_be_interposed_in_either_form_of_binding() {
    let Some(workshop) = Workshop::with(&["clang"]) else { return };
    for (cpu, fixups) in
        [("arm64", "-fixup_chains"), ("arm64", "-no_fixup_chains"), ("x86_64", "-fixup_chains")]
    {
        workshop.macos_app(cpu, fixups);
        let (app, library) =
            (verdicts(&workshop.path("app")).unwrap(), verdicts(&workshop.path("libshop.dylib")).unwrap());
        assert_eq!([&app["floats"], &app["access"], &library["floats"]], ["yes"; 3], "{cpu} {fixups}");
        assert!(app["internal"].contains("within its own file"), "{app:?}");
    }
    let misspelt = [Function::symbol("flaots").unwrap()];
    let image = read(&File::open(workshop.path("app")).unwrap(), Cpu::X86_64, None, &misspelt).unwrap();
    assert!(image.targets[0].as_ref().unwrap_err().to_string().ends_with("\"floats\"?"), "{image:?}");
}

#[test]
fn a_universal_file_gives_each_processor_its_own_part() {
    let Some(workshop) = Workshop::with(&["clang"]) else { return };
    let mut universal = vec![0xCAFE_BABE, 2];
    let parts = [("x86_64", 0x0100_0007, 3), ("arm64", 0x0100_000C, 0)].map(|(cpu, cpu_type, subtype)| {
        workshop.macos_app(cpu, "");
        let mut part = std::fs::read(workshop.path("app")).unwrap();
        universal.extend([cpu_type, subtype, (universal.len() as u32 / 5 + 1) << 17, part.len() as u32, 14]);
        part.resize(1 << 17, 0);
        part
    });
    let mut header = Vec::from_iter(universal.iter().flat_map(|word: &u32| word.to_be_bytes()));
    header.resize(1 << 17, 0);
    std::fs::write(workshop.path("both"), [header, parts.concat()].concat()).unwrap();
    assert_eq!(
        [Cpu::Arm64, Cpu::X86_64].map(|cpu| launch_obstacle(&workshop.path("both"), cpu)),
        [None, None]
    );
    let calls = |name, cpu| read(&File::open(workshop.path(name)).unwrap(), cpu, None, &[]).unwrap().calls;
    assert_eq!(calls("both", Cpu::Arm64), calls("app", Cpu::Arm64));
    assert_ne!(calls("both", Cpu::X86_64), calls("app", Cpu::Arm64));
    assert!(launch_obstacle(&workshop.path("app"), Cpu::X86_64).unwrap().contains("built for arm64"));
}

#[test]
fn a_program_that_would_ignore_the_interposer_or_abort_for_it_is_refused() {
    let Some(workshop) = Workshop::with(&["clang"]) else { return };
    workshop.macos_app("arm64", "");
    let both = ["cs.allow-dyld-environment-variables", "cs.disable-library-validation"];
    for (flags, entitlements, why) in [
        (2, &[][..], None),
        (HARDENED, &[], Some("hardened runtime")),
        (HARDENED, &both[..1], Some("sign it with com.apple.security.cs.disable-library-validation")),
        (HARDENED, &both, None),
        (0x800, &[], Some("restricted")),
        (0x2000, &both, Some("would abort it")),
        (2, &["app-sandbox"], Some("App Sandbox")),
    ] {
        std::fs::write(workshop.path("signed"), sign(&workshop.path("app"), flags, entitlements)).unwrap();
        let (obstacle, listed) = (
            launch_obstacle(&workshop.path("signed"), Cpu::Arm64),
            verdicts(&workshop.path("signed")).unwrap(),
        );
        assert_eq!(obstacle.as_deref().unwrap_or("yes"), listed["floats"]);
        assert!(listed["floats"].contains(why.unwrap_or("yes")), "{flags:#x} {entitlements:?}: {obstacle:?}");
    }
    workshop.shell("chmod u+s app");
    assert!(launch_obstacle(&workshop.path("app"), Cpu::Arm64).unwrap().contains("setuid"));
}

#[test]
fn a_damaged_file_is_read_or_refused_and_never_panics() {
    let Some(workshop) = Workshop::with(&["clang"]) else { return };
    for fixups in ["-fixup_chains", "-no_fixup_chains"] {
        workshop.macos_app("arm64", fixups);
        let whole = sign(&workshop.path("app"), HARDENED, &["app-sandbox"]);
        let refused = damaged_copies(&whole, 1500).filter(|copy| {
            std::fs::write(workshop.path("copy"), copy).unwrap();
            let file = File::open(workshop.path("copy")).unwrap();
            let resolved = read(&file, Cpu::Arm64, None, &[Function::symbol("floats").unwrap()]);
            list(&file, |_| true).is_err() || resolved.is_err()
        });
        assert!((375..1500).contains(&refused.count()));
    }
}
