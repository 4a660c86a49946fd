use execproof_policy::purl::Purl;

fn purl(text: &str) -> Purl {
    text.parse().unwrap()
}

#[test]
fn every_spelling_of_a_package_has_one_normal_form() {
    for spellings in [
        &[
            "pkg:deb/debian/attr@1:2.4-1%2Bb1?arch=amd64&distro=debian-10",
            "pkg:deb/debian/attr@1%3A2.4-1+b1?arch=amd64&upstream=attr&distro=debian-10&package-id=55b1",
            "pkg:deb/debian/attr@2.4-1%2Bb1?arch=amd64&distro=debian-10.2&epoch=1",
            "PKG://DEB/Debian/attr@1:2.4-1+b1?Distro=buster&arch=amd64&empty=",
        ][..],
        &[
            "pkg:apk/alpine/musl@1.2.3-r4?distro=alpine-3.17",
            "pkg:apk/alpine/musl@1.2.3-r4?distro=3.17.2",
            "pkg:alpine/musl@1.2.3-r4?distro=alpine-3.17.0",
        ],
        &["pkg:apk/wolfi/curl@8-r0", "pkg:apk/wolfi/curl@8-r0?distro=wolfi-20230201"],
        &["pkg:rpm/redhat/Judy@1-2?distro=redhat-8&epoch=3", "pkg:rpm/rhel/Judy@3:1-2?distro=rhel-8.6"],
        &["pkg:rpm/fedora/a@1-2", "pkg:rpm/fedora/a@1-2?epoch=0"],
        &[
            "pkg:golang/github.com/azure/go@v0.2.1",
            "pkg:golang/github.com/Azure/go@0.2.1",
            "pkg:golang/github.com%2FAzure/go@v0.2.1?type=module&goos=linux&goarch=arm64",
        ],
        &["pkg:golang/stdlib@1.22.1", "pkg:golang/stdlib@v1.22.1", "pkg:golang/std@go1.22.1 X:boringcrypto"],
        &["pkg:npm/%40babel/core", "pkg:npm/@babel/core"],
        &["pkg:npm/%40babel/core@7.0.0", "pkg:npm/@babel/core@7.0.0?file_path=a"],
        &["pkg:pypi/zope-interface@5", "pkg:pypi/Zope._interface@5"],
        &["pkg:maven/org.a/B@1", "pkg:maven/org.a/B@1?type=jar"],
        &["pkg:oci/app@sha256:ab", "pkg:oci/app@sha256%3AAB?repository_url=example.com/app&tag=1"],
    ] {
        for spelling in spellings {
            assert_eq!(purl(spelling).to_string(), spellings[0]);
            assert_eq!(purl(spelling), purl(spellings[0]));
        }
    }
}

#[test]
fn what_identifies_a_package_keeps_it_apart() {
    for (plain, qualifier) in [
        ("pkg:deb/debian/a@1", "arch=i386"),
        ("pkg:deb/debian/a@1", "distro=debian-12"),
        ("pkg:rpm/centos/a@1", "epoch=2"),
        ("pkg:maven/g/a@1", "classifier=sources"),
        ("pkg:maven/g/a@1", "repository_url=example.com"),
        ("pkg:golang/a/b@v1.0.0", "type=package"),
        ("pkg:generic/a@1", "download_url=example.com"),
        ("pkg:cargo/a@1", "unheard_of=1"),
    ] {
        assert_ne!(purl(plain), purl(&format!("{plain}?{qualifier}")));
    }
}

#[test]
fn a_purl_covers_the_packages_that_only_add_to_it() {
    let package = purl("pkg:apk/alpine/musl@1.2-r4?arch=x86_64&distro=3.17.2");
    for (pattern, covers) in [
        ("", true),
        ("@1.2-r4?distro=alpine-3.17.0", true),
        ("@1.2-r5", false),
        ("?arch=arm", false),
        ("-utils", false),
    ] {
        assert_eq!(purl(&format!("pkg:apk/alpine/musl{pattern}")).covers(&package), covers, "{pattern}");
    }
    let names =
        ["pkg:maven/org.a/b", "pkg:npm/%40a/b", "pkg:deb/debian/b"].map(|text| purl(text).package_name());
    assert_eq!(names, ["org.a:b", "@a/b", "b"]);
}

#[test]
fn what_is_no_purl_is_refused_with_the_cause() {
    for (text, cause) in [
        ("npm/a", "does not begin"),
        ("pkg:npm/", "no name"),
        ("pkg:npm/@1", "no name"),
        ("pkg:n m/a", "its type"),
        ("pkg:npm/%ff", "not UTF-8"),
        ("pkg:npm/a?x=1&X=2", "two values"),
        (&format!("pkg:npm/{}", "+".repeat(2000)), "4096 bytes"),
    ] {
        assert!(text.parse::<Purl>().unwrap_err().to_string().contains(cause), "{text}");
    }
}

#[test]
fn the_normal_form_reads_back_as_itself() {
    let kinds = ["deb/debian", "rpm", "rpm/rhel", "alpine", "golang", "npm", "pypi", "oci", "generic"];
    let pieces: Vec<&str> = "a B é 0 1 1.2 1: / @ : - . _ + % %2F %40 %20 # v go std @1:2 ?distro= ?epoch= &epoch= debian rhel buster".split(' ').collect();
    let mut random = fastrand::Rng::with_seed(7);
    let mut parsed = 0;
    for _ in 0..50_000 {
        let tail: String = (0..random.usize(1..9)).map(|_| *random.choice(&pieces).unwrap()).collect();
        let text = format!("pkg:{}/{tail}", random.choice(kinds).unwrap());
        if let Ok(once) = text.parse::<Purl>() {
            assert_eq!(once.to_string().parse().as_ref(), Ok(&once), "{text}");
            parsed += 1;
        }
    }
    assert!(parsed > 20_000);
}
