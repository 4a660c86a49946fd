use super::*;
use crate::testing::{Workshop, damaged_copies};

fn find(file: &Path, name: &str) -> Result<Vec<Range<u32>>> {
    resolve(&File::open(file).unwrap(), file, &[Function::named(name).unwrap()])?.remove(0)
}

fn span(file: &Path, name: &str) -> Range<u32> {
    let pieces = find(file, name).unwrap_or_else(|error| panic!("{name}: {error}"));
    pieces.iter().map(|piece| piece.start).min().unwrap()..pieces.iter().map(|piece| piece.end).max().unwrap()
}

fn refusal(file: &Path, name: &str) -> String {
    find(file, name).unwrap_err().to_string()
}

/// The offset that the linker's own map gives a symbol.
fn mapped(workshop: &Workshop, symbol: &str, base: u64) -> u32 {
    let map = std::fs::read_to_string(workshop.path("shop.map")).unwrap();
    let line =
        map.lines().find(|line| line.split_whitespace().nth(1).is_some_and(|name| name.starts_with(symbol)));
    (u64::from_str_radix(line.unwrap().split_whitespace().nth(2).unwrap(), 16).unwrap() - base) as u32
}

#[test]
fn a_pdb_names_and_measures_functions_where_the_linker_put_them() {
    let Some(workshop) = Workshop::with(&["clang"]) else { return };
    for (target, base) in [("x86_64", 0x1_4000_0000), ("i686", 0x40_0000), ("aarch64", 0x1_4000_0000)] {
        let shop = workshop.windows_shop(target, "/map:shop.map");
        let (subtotal, total) = (span(&shop, "shop::Cart::subtotal"), span(&shop, "total"));
        assert_eq!(
            [subtotal.start, total.start],
            ["?subtotal@", "?total@"].map(|symbol| mapped(&workshop, symbol, base))
        );
        assert!(subtotal.end <= total.start && total.start - subtotal.end < 16, "{target}");
        assert_eq!(
            span(&shop, &format!("{:#x}-{:#x}", base + u64::from(total.start), base + u64::from(total.end))),
            total
        );
        assert!(refusal(&shop, "add_tip").contains("proves neither"), "{target}");
        assert!(refusal(&shop, "Cart::totl").contains("\"shop::Cart::total\""), "{target}");

        let folded = mapped(&workshop, if target == "i686" { "_add_tax" } else { "add_tax" }, base);
        let named =
            enclosing(&File::open(&shop).unwrap(), &shop, &[1, total.end - 1, folded].into()).unwrap();
        let expected =
            [(total.end - 1, (total.start, Some("shop::Cart::total".to_owned()))), (folded, (folded, None))];
        assert_eq!((named.functions, named.is_unwindable), (expected.into(), target != "i686"));
    }
}

#[test]
fn without_its_pdb_a_file_has_its_exports_and_a_pdb_of_another_build_is_named() {
    let Some(workshop) = Workshop::with(&["clang"]) else { return };
    let shop = workshop.windows_shop("x86_64", "");
    let names = ["checkout", "leaf", "shop::Cart::total", "?total@Cart@shop@@QEAAHH@Z"];
    let measured = names.map(|name| span(&shop, name));
    workshop.shell("mv shop.pdb old.pdb");
    assert_eq!(names.map(|name| span(&shop, name)), measured);
    assert!(refusal(&shop, "subtotal").starts_with("no function"));
    assert!(refusal(&shop, "0x1000-0x2000").contains("image base, 0x140000000"));

    workshop.windows_shop("x86_64", "/export:start");
    workshop.shell("mv old.pdb shop.pdb");
    assert!(refusal(&shop, "subtotal").ends_with("\"shop.pdb\" is of another build"));
    let (offers, problem) = list(&File::open(&shop).unwrap(), &shop, |_| true).unwrap();
    assert!(
        offers.iter().map(|offer| &offer.name).eq(["checkout", "leaf", "shop::Cart::total", "start"])
            && problem.is_some()
    );
}

#[test]
fn mingw_and_stripped_go_programs_agree_with_their_own_tools() {
    let Some(workshop) = Workshop::with(&["x86_64-w64-mingw32-gcc", "go"]) else { return };
    let addresses = workshop.shell(
        "echo 'int checkout(int n) { return n * 3; } int main(int n) { return checkout(n); }' >shop.c
         x86_64-w64-mingw32-gcc -o mingw.exe shop.c
         printf 'package main\\n//go:noinline\\nfunc checkout() { println() }\\nfunc main() { checkout() }' >shop.go
         export GOOS=windows GOARCH=amd64 GOFLAGS= GOTOOLCHAIN=local
         go build -o whole.exe shop.go && go build -ldflags='-s -w' -o go.exe shop.go
         x86_64-w64-mingw32-nm mingw.exe | grep ' checkout$'
         x86_64-w64-mingw32-nm whole.exe | grep ' main.checkout$'",
    );
    for (line, file) in addresses.lines().zip(["mingw.exe", "go.exe"].map(|name| workshop.path(name))) {
        let (offers, _) =
            list(&File::open(&file).unwrap(), &file, |name| name.ends_with("checkout")).unwrap();
        assert_eq!(offers[0].address, u64::from_str_radix(&line[..16], 16).ok());
        assert!((8..=128).contains(&span(&file, "checkout").len()), "{file:?}");
    }
}

#[test]
fn a_damaged_file_or_pdb_is_read_or_refused_and_never_panics() {
    let Some(workshop) = Workshop::with(&["clang"]) else { return };
    let shop = workshop.windows_shop("x86_64", "");
    for name in ["shop.pdb", "shop.exe"] {
        let whole = std::fs::read(workshop.path(name)).unwrap();
        let refused = damaged_copies(&whole, 1000).filter(|copy| {
            std::fs::write(workshop.path(name), copy).unwrap();
            let file = File::open(&shop).unwrap();
            let outcomes = [
                list(&file, &shop, |_| true).is_err(),
                enclosing(&file, &shop, &(0x1000..0x1100).collect()).is_err(),
            ];
            find(&shop, "subtotal").is_err() || outcomes.contains(&true)
        });
        assert!((200..1000).contains(&refused.count()), "{name}");
        std::fs::write(workshop.path(name), whole).unwrap();
    }
}
