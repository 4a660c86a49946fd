# shellcheck shell=bash
# Makes the MSI, with the agent's service and the CLI.
# shellcheck source=packaging/lib.sh
source "${root:?}/packaging/lib.sh"

make_msi() {
    local build=$1 files=$work/msi msi=$out/execproof-$version-x86_64.msi name
    mkdir "$files"
    for name in execproof execproof-agent; do
        x86_64-w64-mingw32-strip -o "$files/$name.exe" "$build/$name.exe"
    done
    cp "$root/LICENSE" "$files/LICENSE.txt"
    cp "$work/windows.notices" "$files/THIRD-PARTY-NOTICES.txt"
    (cd "$files" && wixl --arch x64 --define "Version=$version" --output "$msi" "$root/packaging/msi/execproof.wxs")

    # What wixl has no words for. An action's type is a sum: 18 runs an installed program, 3072 does so later
    # and as SYSTEM, 8192 hides its arguments from the log, and 256 + 64 is for a rollback that may fail.
    # The old release goes right after InstallInitialize, which is 1500.
    msibuild "$msi" \
        -q "UPDATE CustomAction SET Type = $((18 + 3072 + 8192)) WHERE Action = 'InstallService'" \
        -q "UPDATE CustomAction SET Type = $((18 + 3072 + 256 + 64)) WHERE Action = 'UndoService'" \
        -q "UPDATE CustomAction SET Type = $((18 + 3072 + 256 + 64)) WHERE Action = 'RestoreService'" \
        -q "UPDATE InstallExecuteSequence SET Sequence = 1501 WHERE Action = 'RemoveExistingProducts'" \
        -q "UPDATE Property SET Value = 'JOIN_TOKEN;NEWER_FOUND;ANY_FOUND;SERVICE_FOUND' WHERE Property = 'SecureCustomProperties'"
}
