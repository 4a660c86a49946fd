"""Recomputes the digests of execution evidence, following only docs/execution-evidence.md.

Usage: recompute_digests.py ENVELOPE TRACE
"""

import base64
import hashlib
import json
import sys
from pathlib import Path


def sha256(value):
    text = json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    return hashlib.sha256(text.encode("utf-8")).hexdigest()


def main(envelope_path, trace_path):
    envelope = json.loads(Path(envelope_path).read_bytes())
    predicate = json.loads(base64.b64decode(envelope["payload"]))["predicate"]
    trace = json.loads(Path(trace_path).read_bytes())
    observation = predicate["observation"]
    seed = predicate["determinism"].get("replay_seed")

    digests = {"trace_digest": "sha256:" + sha256(trace), "predicate_digest": sha256(predicate)}
    inputs = {
        "kind": observation["kind"],
        "max_hot_symbols": observation["max_hot_symbols"],
        "producer": observation["producer"],
        "replay_seed": seed,
        "timestamp": predicate["timestamp"],
        "trace_digest": digests["trace_digest"],
    }
    digests["inputs_digest"] = "sha256:" + sha256(inputs)
    if seed is not None:
        busiest = sorted(trace["events"], key=lambda event: (-event["hit_count"], event["symbol_id"]))
        summary = {
            "syscall_families_observed": trace["syscall_families"],
            "hot_symbols": [event["symbol_id"] for event in busiest[: observation["max_hot_symbols"]]],
            "hot_symbol_count": len(trace["events"]),
            "unique_call_paths": len(trace["call_paths"]) + trace["omitted_call_paths"],
            "address_canonicalized": True,
        }
        digests["expected_output_digest"] = "sha256:" + sha256(summary)
    print(json.dumps(digests))


if __name__ == "__main__":
    main(*sys.argv[1:])
