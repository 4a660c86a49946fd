# shellcheck shell=bash
# What the makers of each format share. scripts/package sets these, and sources the makers.
: "${root:?}" "${work:?}" "${out:?}" "${version:?}" "${revision:?}" "${maintainer:?}" "${fast?}"

# One line, and then a paragraph.
describe() {
    case $1 in
    execproof) echo "Command line to prove, with a signature, that software ran
It manages a fleet of agents, gates releases on their evidence, verifies
attestations and bundles offline, and watches a single command." ;;
    execproof-agent) echo "Host agent that watches functions and signs what it sees
It counts calls of the functions that its server names, from outside the
program, and signs in-toto attestations. It needs Linux 5.15 or later." ;;
    execproof-server) echo "Control plane that collects signed evidence that software ran
It enrols agents, tells them what to watch, verifies and keeps what they
sign, and shows it in a web console." ;;
    esac
}

# The newest version of glibc of which a program uses a symbol.
glibc_needed() {
    readelf --version-info --wide "$1" | grep -o 'GLIBC_[0-9.]*' | cut -d_ -f2 | sort -V | tail -n 1
}

# Lays out in $work/tree/NAME the files that the .deb and the .rpm of a command have in common.
stage() {
    local name=$1 build=$2 usr=$work/tree/$1/usr
    install -D "$build/$name" "$usr/bin/$name"
    strip --remove-section=.comment "$usr/bin/$name"
    "$usr/bin/$name" --write-manuals "$usr/share"
    gzip -9n "$usr"/share/man/man1/*
    install -d "$usr/share/doc/$name"
    gzip -9n <"$work/linux.notices" >"$usr/share/doc/$name/THIRD-PARTY-NOTICES.gz"
    if [[ $name == execproof ]]; then
        install -D -m 0644 -t "$usr/share/execproof/schemas" "$root"/docs/schemas/*.json
    else
        install -D -m 0644 -t "$usr/share/$name" "$root/packaging/systemd/${name#execproof-}.env"
    fi
}

# The shell commands that a service's package runs once its files are there.
preparation() {
    echo "role=${1#execproof-}"
    grep -v '^# shellcheck' "$root/packaging/systemd/prepare.sh"
}
