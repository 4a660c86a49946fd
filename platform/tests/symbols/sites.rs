//! Choices that the end-to-end tests cannot show on every host.

use std::fmt::Write;

use execproof_platform::symbols::Cost;

use super::*;

#[test]
fn with_shadow_stacks_no_call_is_probed() {
    let folder = Folder::new();
    folder.shell("gcc -O2 -o program $programs/entries.c $programs/entries.S");
    let place = |name, shadow_stacks| {
        let resolved = resolve(
            &folder.path("program"),
            &Surroundings { shadow_stacks, ..Surroundings::default() },
            name,
        );
        let Resolved { sites, inexact } = resolved.unwrap();
        (sites[0].describe(), sites[0].cost, inexact.is_none())
    };
    assert_eq!(place("calls", false), ("call at +4".to_owned(), Cost::Emulated, true));
    assert_eq!(place("calls", true), ("sub at +0".to_owned(), Cost::Stepped, true));
    assert_eq!(place("calls_at_once", false), ("call at +0".to_owned(), Cost::Emulated, true));
    assert_eq!(place("calls_at_once", true), ("ret at +5".to_owned(), Cost::Stepped, false));
    assert_eq!(place("pushes", true), ("push at +4".to_owned(), Cost::Emulated, true));
}

#[test]
fn the_table_of_go_1_16_is_read() {
    let folder = Folder::new();
    folder.shell("gcc -static -nostdlib -s -o program $here/go116.s");
    let resolve = |name| resolve(&folder.path("program"), &Surroundings::default(), name);
    let outer = resolve("main.outer").unwrap();
    let site = &outer.sites[0];
    assert_eq!(
        (site.describe().as_str(), site.offset - site.entry_offset, outer.inexact),
        ("call at +19", 4, None)
    );
    assert!(resolve("main.inner").unwrap().inexact.unwrap().contains("also inlined"));
    assert!(resolve("main.gone").unwrap_err().to_string().contains("inlined into all its callers"));
}

#[test]
fn thousands_of_names_resolve_in_one_call_and_a_range_of_them_all_is_refused() {
    let (folder, mut source) = (Folder::new(), String::new());
    for number in 0..3000 {
        let name = format!("_ZN4shop5f{number:04}Ev");
        writeln!(
            source,
            ".type {name}, @function\n{name}: endbr64; push %rbx; pop %rbx; ret\n.size {name}, 7"
        )
        .unwrap();
    }
    folder.write("many.s", source);
    folder.shell("gcc -shared -nostdlib -o many many.s");
    let functions: Vec<_> = (0..4096).map(|number| function(&format!("shop::f{number:04}"))).collect();
    let file = File::open(folder.path("many")).unwrap();
    let results = symbols::resolve(&file, &Surroundings::default(), &functions).unwrap();
    let offsets: Vec<u64> =
        results.iter().map_while(|result| Some(result.as_ref().ok()?.sites[0].offset)).collect();
    assert_eq!(offsets, (0..3000).map(|number| offsets[0] + number * 7).collect::<Vec<_>>());
    assert!(results[3000..].iter().all(|result| matches!(result, Err(SymbolError::NotFound { .. }))));

    let everything = resolve(&folder.path("many"), &Surroundings::default(), "0x0-0xffffffffffffffff");
    assert!(everything.unwrap_err().to_string().contains("more than 1024 functions"));
}
