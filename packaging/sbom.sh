# shellcheck shell=bash
# Says what is linked into the programs: a CycloneDX SBOM, and the libraries' own licence texts.
# shellcheck source=packaging/lib.sh
source "${root:?}/packaging/lib.sh"

# Writes the SBOM of these crates on one system, and $work/SYSTEM.notices.
make_sbom() {
    local system=$1 triple=$2 crates=("${@:3}") label licence folder file digest
    # `cargo metadata` also lists what only tests, build scripts and unused features need.
    cargo tree --locked --quiet --target "$triple" --edges normal,no-proc-macro --prefix none --format '{p}' \
        "${crates[@]/#/--package=}" | awk 'NF { print $1 "@" substr($2, 2) }' | sort -u >"$work/linked"
    cargo metadata --locked --quiet --format-version 1 --filter-platform "$triple" >"$work/metadata.json"
    jq --rawfile linked "$work/linked" '
        (.resolve.nodes | INDEX(.id)) as $nodes
        | .packages | map(select("\(.name)@\(.version)" | IN($linked | split("\n")[])))
        | map(.purl = "pkg:cargo/\(.name)@\(.version | @uri)") | INDEX(.id) as $all
        | map(.uses = [$nodes[.id].deps[] | select(any(.dep_kinds[]; .kind == null)) | $all[.pkg].purl // empty])
        | sort_by(.purl)' "$work/metadata.json" >"$work/crates.json"

    jq --arg version "$version" --arg triple "$triple" --argjson time "$SOURCE_DATE_EPOCH" '{
        bomFormat: "CycloneDX", specVersion: "1.5", version: 1,
        metadata: {
            timestamp: ($time | todate),
            component: {type: "application", "bom-ref": "release", name: "execproof", $version, description: "Built for \($triple)"}
        },
        components: map({type: "library", "bom-ref": .purl, name, version, purl}
            + if .license then {licenses: [{expression: .license | gsub(" ?/ ?"; " OR ")}]} else {} end),
        dependencies: ([{ref: "release", dependsOn: map(select(.name | IN($ARGS.positional[])).purl)}]
            + map({ref: .purl, dependsOn: .uses}))
    }' "$work/crates.json" --args "${crates[@]}" >"$out/execproof-$version-$system.cdx.json"

    local -A seen=()
    jq -r '.[] | select(.source) | ["\(.name) \(.version)", .license // "see below", .manifest_path] | @tsv' "$work/crates.json" |
        while IFS=$'\t' read -r label licence folder; do
            folder=${folder%/*}
            printf '\n==== %s: %s\n' "$label" "$licence"
            # A crate that bundles a C library has that library's licence further down.
            while read -r digest file; do
                if [[ -v seen[$digest] ]]; then
                    printf '\n%s is the same as %s.\n' "${file#"$folder"/}" "${seen[$digest]}"
                else
                    seen[$digest]="${file#"$folder"/} of $label"
                    printf '\n%s:\n\n%s\n' "${file#"$folder"/}" "$(<"$file")"
                fi
            done < <(find "$folder" -maxdepth 2 -type f -regextype egrep -iregex '.*/(licen[cs]e|copying|notice)[^/]*' \
                ! -name '*.rs' -exec sha256sum {} + | sort -k 2)
        done >"$work/$system.notices"
}
