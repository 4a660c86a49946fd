# shellcheck shell=bash
# Makes an OCI archive with one service and the CLI. It has no shell, and of Debian only what those need.
# shellcheck source=packaging/lib.sh
source "${root:?}/packaging/lib.sh"

pack() {
    tar --create --sort=name --numeric-owner --owner=0 --group=0 --mtime="@$SOURCE_DATE_EPOCH" "$@"
}

# Copies this machine's build of the libraries, with the records by which scanners know them.
add_libraries() {
    local tree=$1 library package
    ldd "$tree"/usr/bin/* | grep -o '[[:space:]]/[^ ]*' | sort -u | while read -r library; do
        install -D "$library" "$tree$library"
        package=$(dpkg-query --search "*/${library##*/}" | grep -m 1 -o "^lib[^:]*:$(dpkg --print-architecture)")
        mkdir -p "$tree/var/lib/dpkg/status.d"
        dpkg-query --status "$package" >"$tree/var/lib/dpkg/status.d/${package%:*}"
        install -D -m 0644 {,"$tree"}"/usr/share/doc/${package%:*}/copyright"
    done
    install -D -m 0644 {,"$tree"}/etc/os-release
    # From the package, since the machine's own bundle may trust a private CA as well.
    mkdir -p "$tree/etc/ssl/certs"
    awk 1 /usr/share/ca-certificates/mozilla/*.crt >"$tree/etc/ssl/certs/ca-certificates.crt"
}

# Moves a file among the blobs of $layout, and prints its descriptor.
add_blob() {
    local file=$1 type=application/vnd.oci.image.$2 digest
    digest=$(sha256sum "$file" | cut -c -64)
    jq -n --arg type "$type" --arg digest "sha256:$digest" --argjson size "$(stat -c %s "$file")" \
        '{mediaType: $type, $digest, $size}'
    mv "$file" "$layout/blobs/sha256/$digest"
}

make_image() {
    local name=$1 tree=$work/image/$1/tree layout=$work/image/$1/layout scratch=$work/image/$1 level=-9 user=0
    local variables=("EXECPROOF_DATA_DIR=/var/lib/$name" PATH=/usr/bin) command architecture
    architecture=$(dpkg --print-architecture)
    mkdir -p "$tree/usr/bin" "$layout/blobs/sha256"
    for command in execproof "$name"; do ln "$work/tree/$command/usr/bin/$command" "$tree/usr/bin"; done
    install -D -m 0644 -t "$tree/usr/share/doc/execproof" "$root/LICENSE" "$work"/tree/execproof/usr/share/doc/execproof/*
    add_libraries "$tree"
    install -d -m 1777 "$tree/tmp"
    install -d "$tree/var/lib"
    pack --directory "$tree" --file "$scratch/layer" .
    if [[ $name == execproof-server ]]; then
        user=65532
        variables+=(EXECPROOF_LISTEN=0.0.0.0:7443 "EXECPROOF_CONTEXT=/var/lib/$name/admin.context")
    fi
    install -d -m 0700 "$tree/var/lib/$name"
    tar --append --numeric-owner --owner=$user --group=$user --mtime="@$SOURCE_DATE_EPOCH" \
        --directory "$tree" --file "$scratch/layer" "./var/lib/$name"

    jq -nc --arg name "$name" --arg user "$user:$user" --arg version "$version" --arg architecture "$architecture" \
        --arg layer "sha256:$(sha256sum "$scratch/layer" | cut -c -64)" --arg description "$(describe "$name" | head -n 1)" \
        --argjson time "$SOURCE_DATE_EPOCH" '{
            created: ($time | todate), $architecture, os: "linux", rootfs: {type: "layers", diff_ids: [$layer]},
            config: {
                User: $user, Entrypoint: ["/usr/bin/\($name)"], Env: $ARGS.positional, Volumes: {"/var/lib/\($name)": {}},
                Labels: ({title: $name, $version, $description, licenses: "Apache-2.0"}
                    | with_entries(.key |= "org.opencontainers.image." + .))
            }
        }' --args "${variables[@]}" >"$scratch/config"
    [[ -z $fast ]] || level=-1
    gzip -n $level "$scratch/layer"
    {
        add_blob "$scratch/config" config.v1+json
        add_blob "$scratch/layer.gz" layer.v1.tar+gzip
    } | jq -sc '{schemaVersion: 2, mediaType: "application/vnd.oci.image.manifest.v1+json", config: .[0], layers: .[1:]}' \
        >"$scratch/manifest"
    # podman reads the first annotation, and containerd the second.
    add_blob "$scratch/manifest" manifest.v1+json | jq -c --arg reference "localhost/$name:$version" '{schemaVersion: 2, manifests: [
        .annotations = {"org.opencontainers.image.ref.name": $reference, "io.containerd.image.name": $reference}
    ]}' >"$layout/index.json"
    echo '{"imageLayoutVersion":"1.0.0"}' >"$layout/oci-layout"
    pack --directory "$layout" --file "$out/$name-$version-$architecture.oci.tar" oci-layout index.json blobs
}
