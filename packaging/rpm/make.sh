# shellcheck shell=bash
# Makes a command's .rpm from its staged tree.
# shellcheck source=packaging/lib.sh
source "${root:?}/packaging/lib.sh"

make_rpm() {
    local name=$1 tree=$work/rpm/$1 role='%{nil}' payload=w6.xzdio
    mkdir -p "$work/rpm"
    cp -al "$work/tree/$name" "$tree"
    install -D -m 0644 -t "$tree/usr/share/licenses/$name" "$root/LICENSE"
    if [[ $name != execproof ]]; then
        role=${name#execproof-}
        install -D -m 0644 -t "$tree/usr/lib/systemd/system" "$root/packaging/systemd/$name.service"
    fi
    [[ -z $fast ]] || payload=w1.gzdio
    describe "$name" | tail -n +2 >"$work/paragraph"
    preparation "$name" >"$work/preparation"
    local macro macros=()
    for macro in "command $name" "command_version $version" "revision $revision" "role $role" "tree $tree" \
        "maintainer $maintainer" "headline $(describe "$name" | head -n 1)" \
        "paragraph %(cat '$work/paragraph')" "preparation %(cat '$work/preparation')" \
        "date $(date -ud "@$SOURCE_DATE_EPOCH" '+%a %b %d %Y')" "_binary_payload $payload" \
        "_topdir $work/rpm/top" "_dbpath $work/rpm/db" "_rpmdir $out" '_rpmfilename %%{NVRA}.rpm' \
        "_buildhost execproof" "use_source_date_epoch_as_buildtime 1" "clamp_mtime_to_source_date_epoch 1" \
        "_build_id_links none" "debug_package %{nil}" "__os_install_post %{nil}"; do
        macros+=(--define "$macro")
    done
    rpmbuild --quiet -bb "${macros[@]}" "$root/packaging/rpm/package.spec"
}
