# shellcheck shell=bash
# Makes a command's .deb from its staged tree.
# shellcheck source=packaging/lib.sh
source "${root:?}/packaging/lib.sh"

make_deb() {
    local name=$1 tree=$work/deb/$1 here=$root/packaging/deb architecture depends script
    architecture=$(dpkg --print-architecture)
    mkdir -p "$work/deb"
    cp -al "$work/tree/$name" "$tree"
    mv "$tree"/usr/share/zsh/{site-functions,vendor-completions}
    install -m 0644 "$here/copyright" "$tree/usr/share/doc/$name"
    printf '%s (%s) unstable; urgency=medium\n\n  * Build execproof %s.\n\n -- %s  %s\n' "$name" "$version-$revision" \
        "$version" "$maintainer" "$(date -Rud "@$SOURCE_DATE_EPOCH")" |
        gzip -9n >"$tree/usr/share/doc/$name/changelog.Debian.gz"

    mkdir "$tree/DEBIAN"
    depends="libc6 (>= $(glibc_needed "$tree/usr/bin/$name"))"
    if readelf --dynamic "$tree/usr/bin/$name" | grep -q libgcc_s; then depends+=", libgcc-s1"; fi
    if [[ $name != execproof ]]; then
        depends+=", init-system-helpers (>= 1.52)"
        [[ $name != execproof-server ]] || depends+=", passwd"
        install -D -m 0644 -t "$tree/lib/systemd/system" "$root/packaging/systemd/$name.service"
        preparation "$name" >"$work/preparation"
        for script in postinst prerm postrm; do
            sed -e "s/@ROLE@/${name#execproof-}/g" -e "/# @PREPARE@/{r $work/preparation" -e 'd}' "$here/$script" \
                >"$tree/DEBIAN/$script"
            chmod 0755 "$tree/DEBIAN/$script"
        done
    fi
    (cd "$tree" && find . -path ./DEBIAN -prune -o -type f -printf '%P\0' | sort -z | xargs -0 md5sum) >"$work/md5sums"
    mv "$work/md5sums" "$tree/DEBIAN"
    cat >"$tree/DEBIAN/control" <<CONTROL
Package: $name
Version: $version-$revision
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $(du -sk --apparent-size --exclude=DEBIAN "$tree" | cut -f1)
Depends: $depends
Section: admin
Priority: optional
Description: $(describe "$name" | sed '2,$s/^/ /')
CONTROL
    local compression=(-Zxz)
    [[ -z $fast ]] || compression=(-Zgzip -z1)
    dpkg-deb --root-owner-group "${compression[@]}" --build "$tree" "$out/${name}_$version-${revision}_$architecture.deb" >/dev/null
}
