"""Signs and verifies DSSE envelopes with securesystemslib, as an outside check on ours.

dsse_peer.py verify PUBLIC.pem ENVELOPE     prints the payload, or fails
dsse_peer.py sign PRIVATE.pem TYPE PAYLOAD  prints an envelope
"""

import json
import sys
from pathlib import Path

from cryptography.hazmat.primitives.serialization import load_pem_private_key, load_pem_public_key
from securesystemslib.dsse import Envelope
from securesystemslib.signer import CryptoSigner, SSlibKey


def verify(key_file: str, envelope_file: str) -> None:
    document = json.loads(Path(envelope_file).read_bytes())
    # The library pairs keys with signatures by key id.
    key_id = document["signatures"][0]["keyid"]
    key = SSlibKey.from_crypto(load_pem_public_key(Path(key_file).read_bytes()), keyid=key_id)
    envelope = Envelope.from_dict(document)
    envelope.verify([key], 1)
    sys.stdout.buffer.write(envelope.payload)


def sign(key_file: str, payload_type: str, payload: str) -> None:
    envelope = Envelope(payload.encode(), payload_type, {})
    envelope.sign(CryptoSigner(load_pem_private_key(Path(key_file).read_bytes(), None)))
    print(json.dumps(envelope.to_dict()))


if __name__ == "__main__":
    if sys.argv[1] == "verify":
        verify(*sys.argv[2:])
    else:
        sign(*sys.argv[2:])
