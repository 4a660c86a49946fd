"""Makes ML-DSA-65 keys and signatures with dilithium-py, as an outside check on ours.

ml_dsa_peer.py generate FORM PRIVATE.pem              FORM is seed, expanded or both
ml_dsa_peer.py public PRIVATE.pem PUBLIC.pem
ml_dsa_peer.py sign PRIVATE.pem MESSAGE SIGNATURE
ml_dsa_peer.py verify PUBLIC.pem MESSAGE SIGNATURE    exits 1 if it does not verify
"""

import os
import sys
from pathlib import Path

from dilithium_py.ml_dsa import ML_DSA_65, pkcs


def generate(form: str, private_file: str) -> None:
    seed = os.urandom(32)
    _, expanded = ML_DSA_65.key_derive(seed)
    Path(private_file).write_bytes(pkcs.sk_to_pem(ML_DSA_65, expanded, seed, form))


def public(private_file: str, public_file: str) -> None:
    scheme, _, _, key = pkcs.sk_from_pem(Path(private_file).read_text())
    Path(public_file).write_bytes(pkcs.pk_to_pem(scheme, key))


def sign(private_file: str, message_file: str, signature_file: str) -> None:
    scheme, key, _, _ = pkcs.sk_from_pem(Path(private_file).read_text())
    Path(signature_file).write_bytes(scheme.sign(key, Path(message_file).read_bytes()))


def verify(public_file: str, message_file: str, signature_file: str) -> None:
    scheme, key = pkcs.pk_from_pem(Path(public_file).read_text())
    if not scheme.verify(key, Path(message_file).read_bytes(), Path(signature_file).read_bytes()):
        sys.exit(1)


if __name__ == "__main__":
    {"generate": generate, "public": public, "sign": sign, "verify": verify}[sys.argv[1]](*sys.argv[2:])
