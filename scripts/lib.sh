# shellcheck shell=bash
# What the scripts share. Source it; it runs nothing by itself.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
target=${CARGO_TARGET_DIR:-$root/target}
# RHEL 8 has this one, and Ubuntu 20.04 a later one.
# shellcheck disable=SC2034
oldest_glibc=2.28
export PATH="$PATH:$HOME/.cargo/bin:/usr/sbin:/sbin"
# The scripts reach only servers that they started. Installers still get the usual proxy variables.
export EXECPROOF_PROXY=

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Says that a step was left out. CI must leave nothing out, so there it fails.
skip() {
    [[ ${CI:-} != true ]] || fail "cannot skip in CI: $*"
    echo "SKIPPED: $*" >&2
}

is_debian_12() {
    grep -qs '^12\.' /etc/debian_version
}

is_installed() {
    [[ $(dpkg-query -Wf '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]
}

# Installs the Debian packages that are missing. Returns 1, naming them, if it cannot.
install_packages() {
    local package missing=()
    for package; do
        is_installed "$package" || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)) || ! command -v apt-get >/dev/null; then
        echo "${0##*/}: as root on Debian, this would install: ${missing[*]}" >&2
        return 1
    fi
    echo "${0##*/}: installing ${missing[*]}" >&2
    apt-get update -qq >&2 || echo "${0##*/}: using the package lists as they are" >&2
    DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600 install -qqy --no-install-recommends \
        "${missing[@]}" >/dev/null
}

# Installs servers of which only the programs are wanted. Debian also starts each as a service, now and at
# every boot, so that is undone for those that were not here before.
install_servers() {
    local package new=()
    for package; do
        is_installed "$package" || new+=("$package")
    done
    ((${#new[@]})) || return 0
    install_packages "${new[@]}" || return 1
    [[ ! -d /run/systemd/system ]] || systemctl --quiet disable --now "${new[@]}"
}

need_compilers() {
    command -v cargo >/dev/null || fail "cargo is not on PATH; install Rust 1.95 or later"
    command -v cc >/dev/null || install_packages gcc libc6-dev || fail "a C compiler is needed"
}

# Puts these PyPI packages in a virtual environment under the build folder, and its tools on PATH.
install_python_packages() {
    local venv=$target/tools/python
    if [[ $(cat "$venv/packages" 2>/dev/null) != "$*" ]]; then
        python3 -c 'import ensurepip' 2>/dev/null || install_packages python3-venv || return 1
        python3 -m venv "$venv" && "$venv/bin/pip" install --quiet --disable-pip-version-check "$@" || return 1
        echo "$*" >"$venv/packages"
    fi
    export PATH="$venv/bin:$PATH"
}
