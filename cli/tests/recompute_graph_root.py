"""Recomputes a graph's root, following only docs/graph.md. It reads no id that the graph states.

Usage: recompute_graph_root.py DIR
"""

import hashlib
import json
import sys
from pathlib import Path


def sha256(data):
    return hashlib.sha256(data).digest()


def canonical(value):
    # This is RFC 8785 as long as no payload has a fraction, an exponent, or a key beyond U+FFFF.
    return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode("utf-8")


def hash_without(entry, *fields):
    return sha256(canonical({key: value for key, value in entry.items() if key not in fields}))


def record_id(record, folder):
    if "payload" in record:
        payload = canonical(record["payload"])
    else:
        name = record["externalPayloadCid"].removeprefix("sha256:")
        payload = (folder / "payloads" / f"{name}.json").read_bytes()
    content = {**record, "payloadDigest": "sha256:" + sha256(payload).hex()}
    return hash_without(content, "evidenceId", "payload", "externalPayloadCid", "signatures")


def tree(hashes):
    if len(hashes) == 1:
        return hashes[0]
    split = 1 << ((len(hashes) - 1).bit_length() - 1)
    return sha256(b"\x01" + tree(hashes[:split]) + tree(hashes[split:]))


def main(folder):
    graph = json.loads((folder / "graph.json").read_bytes())
    entries = sorted(
        [b"N" + hash_without(node, "id") for node in graph["nodes"]]
        + [b"E" + hash_without(edge, "id") for edge in graph["edges"]]
        + [b"R" + record_id(record, folder) for record in graph["evidence"]]
        + [b"I" + sha256(canonical({"_canonVersion": "stella:canon:v1", **graph["inputs"]}))]
    )
    secret = sha256(b"execproof graph salt v1" + b"".join(entries))
    leaves = sorted(sha256(b"\x00" + entry + sha256(entry + secret)) for entry in entries)
    print("sha256:" + tree(leaves).hex())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
