//! The search for debug files stays below its roots, and accepts only the file's own.

use super::*;

const BY_ID: &str = "usr/lib/debug/.build-id/ab/cdef01.debug";

/// A stripped `program`, its `debug` file, the debug file of an `other` build with the same id, and two roots.
fn stripped() -> Folder {
    let folder = Folder::new();
    folder.shell(&format!(
        "build() {{ gcc $1 -g -Wl,--build-id=0xabcdef01 -o program $programs/clones.c $programs/twin.c
                    objcopy --only-keep-debug program $2; }}
         build -O0 other; build -O2 debug; strip program; mkdir -p $(dirname upper/{BY_ID} lower/{BY_ID})"
    ));
    folder
}

fn finds_names(folder: &Folder) -> bool {
    let roots = vec![folder.path("upper"), folder.path("lower")];
    let surroundings = Surroundings { roots, path: "/opt/program".into(), ..Surroundings::default() };
    match resolve(&folder.path("program"), &surroundings, "twin") {
        Ok(resolved) => {
            assert_eq!((resolved.sites.len(), resolved.inexact), (2, None));
            true
        }
        Err(error) => {
            assert!(matches!(error, SymbolError::NotFound { .. }), "{error}");
            false
        }
    }
}

#[test]
fn each_root_is_tried_and_another_build_is_passed_over() {
    let folder = stripped();
    assert!(!finds_names(&folder));
    folder.shell(&format!("cp other upper/{BY_ID}"));
    assert!(!finds_names(&folder));
    folder.shell(&format!("cp debug lower/{BY_ID}"));
    assert!(finds_names(&folder));
    folder.shell(&format!("objcopy --remove-section=.note.gnu.build-id debug lower/{BY_ID}"));
    assert!(!finds_names(&folder));
}

#[test]
fn a_link_is_followed_within_the_root_and_never_out_of_it() {
    let folder = stripped();
    for target in ["$PWD/debug", "../../../../../../debug"] {
        folder.shell(&format!("ln -sf {target} upper/{BY_ID}; test -f upper/{BY_ID}"));
        assert!(!finds_names(&folder), "{target}");
    }
    folder.shell(&format!("cp debug upper/inside; ln -sf /inside upper/{BY_ID}"));
    assert!(finds_names(&folder));
}

#[test]
fn a_fifo_or_a_folder_in_its_place_is_passed_over() {
    let folder = stripped();
    folder.shell(&format!("mkfifo upper/{BY_ID}; mkdir lower/{BY_ID}"));
    assert!(!finds_names(&folder));
    folder.shell(&format!("rmdir lower/{BY_ID}; cp debug lower/{BY_ID}"));
    assert!(finds_names(&folder));
}

#[test]
fn a_debug_link_is_also_looked_for_under_the_debug_folder() {
    let folder = stripped();
    folder.shell("objcopy --add-gnu-debuglink=debug program; mkdir lower/usr/lib/debug/opt");
    assert!(!finds_names(&folder));
    folder.shell("cp debug lower/usr/lib/debug/opt");
    assert!(finds_names(&folder));
}
