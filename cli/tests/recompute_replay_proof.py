"""Recomputes the digests of a replay proof from the recipes in docs/replay.md, with no code of execproof's."""

import base64
import hashlib
import io
import json
import subprocess
import sys
import tarfile
from pathlib import Path


def sha(data):
    return "sha256:" + hashlib.sha256(data).hexdigest()


def join(digests):
    return sha("|".join(digests).encode())


def canonical(value):
    """RFC 8785, for ASCII keys and whole numbers."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()


def unpack(path):
    plain = subprocess.run(["zstd", "-dc", path], capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(plain)) as tar:
        return {member.name: tar.extractfile(member).read() for member in tar}


def under(files, prefix):
    return [files[path] for path in sorted(files) if path.startswith(prefix)]


def tree(leaves):
    if len(leaves) <= 1:
        return hashlib.sha256(b"\0" + leaves[0] if leaves else b"").digest()
    split = 1 << ((len(leaves) - 1).bit_length() - 1)
    return hashlib.sha256(b"\1" + tree(leaves[:split]) + tree(leaves[split:])).digest()


def collection(prefix):
    return join(sha(data) for data in under(inputs, prefix))


def root(tag, prefix):
    return "sha256:" + tree([tag + data for data in under(outputs, prefix)]).hex()


folder = Path(sys.argv[1])
inputs, outputs = (unpack(folder / f"{name}bundle.tar.zst") for name in ("input", "output"))
payload = base64.b64decode(json.loads((folder / "proof.json").read_bytes())["payload"])
proof, manifest = json.loads(payload), json.loads((folder / "manifest.json").read_bytes())
assert payload == canonical(proof)
assert manifest == proof | {"_type": "https://stellaops.io/ReplayManifest/v1", "tenant": "default"}
del manifest["bundles"]["manifestDigest"]

feeds = {
    source: [sha(data) for data in under(inputs, f"feeds/{source}/")] for source in ("ghsa", "nvd", "osv")
}
six = {
    "sbomsDigest": collection("sboms/"),
    "vexDigest": collection("vex/"),
    "feedsDigest": sha(canonical(feeds | {"unreadable": 0})),
    "policyDigest": sha(inputs["policy/bundle.tar"]),
    "latticeDigest": sha(inputs["config/lattice.json"]),
    "seedsDigest": collection("seeds/"),
}
evidence = ("attestations/", "receipts/", "keys/", "trust-root.pem")
expected = six | {
    "rootDigest": join(six.values()),
    "evidenceDigest": join(collection(f"evidence/{part}") for part in evidence),
    "verdictMerkleRoot": root(b"V", "verdicts/"),
    "findingMerkleRoot": root(b"F", "findings/"),
    "manifestDigest": sha(canonical(manifest)),
    "inputBundleDigest": sha((folder / "inputbundle.tar.zst").read_bytes()),
    "outputBundleDigest": sha((folder / "outputbundle.tar.zst").read_bytes()),
}
signed = proof["inputDigest"] | proof["outputDigest"] | proof["bundles"]
for name, digest in expected.items():
    assert signed[name] == digest, name
print(len(expected), "digests agree")
